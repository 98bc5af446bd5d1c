"""Derivatives from the rows of a batch, with steps that follow the function's response and not the size of x.

A fit gets forward differences, as its gradient's error vanishes with its residuals. Any other cost gets central ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.backend.fastmath import matmul
from jemto.descents.chart import Chart

_USUAL = 1 / 3  # A power of the precision: a step is at most this share of a variable's size or of 1, without cause.
_BEND = 2 / 3  # Another: over a step, a cost or a constraint should leave its tangent by this share.
_FEWEST_GRAINS, _WIDEST = 16, 0.1
_BLIND = 30  # Roundings, within which there is no response.
_BOLDEST, _BOLDEST_IF_BLIND = 100.0, 1e3  # A step changes by up to these factors from one point to the next.
_TOO_STRONG = 1e3  # Times the wanted response.


class Response(NamedTuple):
    """(K, D) for each variable, its step's effect over the wanted one, and whether that is lost in rounding."""

    strength: Array
    blind: Array


def first_steps(size: Array, central: bool) -> Array:
    """(K, D) for variables of such sizes. One at zero has none to go by."""
    eps = jnp.finfo(size.dtype).eps
    return eps ** (_USUAL if central else 0.5) * jnp.where(size > 2 * eps, size, 1)


def rows(u: Array, steps: Array, chart: Chart, central: bool) -> Array:
    """(K, P, D) a point of the cube, one with each gene moved by its step, and if `central` one for the other way."""
    point, box = chart.point(u), chart.box
    ahead, behind = point + steps, point - steps
    ends = [ahead, behind] if central else [jnp.where(ahead > box.upper, behind, ahead)]
    moved = (jnp.where(jnp.eye(u.shape[1], dtype=bool), chart.cube(box.clip(end))[:, None], u[:, None]) for end in ends)
    return jnp.concatenate([u[:, None], *moved], 1)


def ends(points: Array) -> list[Array]:
    """From such rows, the (K, D) values to which the genes have been moved, for each way."""
    ways = jnp.split(points[:, 1:], (points.shape[1] - 1) // points.shape[2], 1)
    return [jnp.diagonal(way, axis1=1, axis2=2) for way in ways]


def of_values(values: Array, moves: list[Array], free: Array, size: Array) -> tuple[Array, Response]:
    """(K, n, D) derivatives from n `values` (K, P, n) at central rows, which have made these (K, D) `moves`.

    Where one side is not finite, the other serves alone.
    """
    middle, eps, rises, runs = values[:, :1], jnp.finfo(values.dtype).eps, [], []
    for side, move in zip(jnp.split(values[:, 1:], 2, 1), moves, strict=True):
        usable = (free & jnp.isfinite(side).all(2))[..., None]
        rises.append(jnp.where(usable, side - middle, 0).mT)
        runs.append(jnp.where(usable, move[..., None], 0).mT)
    slopes = jnp.where(free[:, None], (rises[0] - rises[1]) / (runs[0] - runs[1]), 0)
    scale = jnp.abs(middle.mT) + jnp.nansum(jnp.abs(slopes) * size[:, None], 2, keepdims=True)
    effect = jnp.maximum(jnp.abs(rises[0]), jnp.abs(rises[1]))
    bend = jnp.where(runs[0] * runs[1] != 0, jnp.abs(rises[0] - slopes * runs[0]), 0)
    effect, bend = (jnp.where(own > 0, own / scale, 0).max(1) for own in (effect, bend))
    return slopes, Response(bend / eps**_BEND, effect <= _BLIND * eps)


def of_residuals(residuals: Array, move: Array, free: Array, grain: Array) -> tuple[Array, Response]:
    """(K, D + 1, D + 1) the products of the Jacobian's columns and the residuals, from (K, P, R) at forward rows."""
    here, eps = residuals[:, :1], jnp.finfo(move.dtype).eps
    jacobian = jnp.where(free[..., None], (residuals[:, 1:] - here) / move[..., None], 0)
    jacobian = jnp.where(jnp.isfinite(jacobian).all(2, keepdims=True), jacobian, 0)
    joined = jnp.concatenate([jacobian, here], 1)
    products = matmul(joined, joined.mT)
    lengths = jnp.sqrt(jnp.diagonal(products, axis1=1, axis2=2))
    lengths, misfit = lengths[:, :-1], lengths[:, -1:]
    rounding = eps * misfit + jnp.linalg.norm(lengths * grain, axis=1, keepdims=True)
    effect, wanted = lengths * jnp.abs(move), jnp.maximum(jnp.sqrt(rounding * misfit), rounding / eps**_USUAL)
    return products, Response(effect / wanted, ~(effect > rounding))


def adapted(steps: Array, response: Response, size: Array, grain: Array, central: bool) -> tuple[Array, Array]:
    """The (K, D) steps for the next point, and which of the last ones have given no derivative to rely on."""
    eps, span = jnp.finfo(steps.dtype).eps, jnp.maximum(size, 1)
    factor = jnp.nan_to_num(response.strength ** (-0.5 if central else -1), nan=1, posinf=_BOLDEST)
    wanted = steps * jnp.where(response.blind, _BOLDEST_IF_BLIND, jnp.clip(factor, 1 / _BOLDEST, _BOLDEST))
    longest = jnp.where(response.blind, _WIDEST * span, jnp.maximum(eps**_USUAL * span, steps))
    shortest = jnp.maximum(_FEWEST_GRAINS * grain, central * eps**0.5 * size)
    new = jnp.maximum(jnp.minimum(wanted, longest), shortest)
    return new, (response.blind & (new > 2 * steps)) | ((response.strength > _TOO_STRONG) & (new < steps / 2))
