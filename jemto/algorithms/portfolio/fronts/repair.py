"""Bringing a promising child back to its constraints by secant steps (Broyden 1965), one in each generation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.fastmath import matmul
from jemto.operators import gaussian
from jemto.operators.population import where

LARGEST = 4096  # Constraints times variables, up to which children are repaired.
_MOST_STEPS = 5
_FORGETTING = 0.9  # Of the regression, each generation.
_RIDGE = 1e-4
_INSIDE = 0.01  # A step aims this share of a violation beyond the boundary.
_PASSES, _MOST_CONJUGATE_STEPS = 3, 6


class Memory(NamedTuple):
    """A linear model of each task's C constraints, and a repair under way in each of N rows.

    Attributes:
        gram, moments: (K, D, D) and (K, D, C), of a regression of the changes in the constraints on children's steps.
        point, excess, jacobian: (K, N, D), (K, N, C) and (K, N, C, D), at the row's last evaluation.
        steps: (K, N) that it has taken, and one more; 0 in a row that is free.
        widest: (K,) see `Problem._slack`.
    """

    gram: Array
    moments: Array
    point: Array
    excess: Array
    jacobian: Array
    steps: Array
    widest: Array


def start(u: Array, slots: int, widest: Array) -> Memory:
    """For a (K, N, D) population."""
    tasks, size, dim = u.shape
    model = jnp.zeros((tasks, dim, dim)), jnp.zeros((tasks, dim, slots))
    rows = jnp.zeros((tasks, size, slots)), jnp.zeros((tasks, size, slots, dim)), jnp.zeros((tasks, size), jnp.int32)
    return Memory(*model, u, *rows, widest)


def corrected(memory: Memory) -> Array:
    """(K, N, D) the nearest points of the cube at which the rows' linear models meet the constraints."""
    norm = jnp.linalg.norm(memory.jacobian, axis=3)
    scale = jnp.where(norm > 0, 1 / norm, 0)
    normals = memory.jacobian * scale[..., None]
    widest = memory.widest[:, None, None]
    margin = jnp.where(jnp.isfinite(widest), widest, _INSIDE * jnp.maximum(memory.excess, 0))

    def one_pass(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Constraints that are violated join, and genes that have hit a bound stay there."""
        point, active, free = carry
        expected = memory.excess + (memory.jacobian * (point - memory.point)[:, :, None]).sum(3)
        active |= expected > 0
        moved = point - _least_step(
            normals * active[..., None] * free[:, :, None], active * (expected + margin) * scale
        )
        return jnp.clip(moved, 0, 1), active, free & (moved >= 0) & (moved <= 1)

    first = memory.point, jnp.zeros(memory.excess.shape, bool), jnp.ones(memory.point.shape, bool)
    point = lax.fori_loop(0, _PASSES, one_pass, first)[0]
    return jnp.where(jnp.isfinite(point), point, memory.point)


def _least_step(normals: Array, wanted: Array) -> Array:
    """(K, N, D) with about these (K, N, C) products with the (K, N, C, D) `normals`, by conjugate gradients."""

    def ratio(a: Array, b: Array) -> Array:
        return jnp.where(b > jnp.finfo(b.dtype).tiny ** 0.5, a / b, 0)[..., None]

    def turn(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        step, left, way, size = carry
        slope = (normals * left[..., None]).sum(2)
        way = slope + ratio((slope**2).sum(2), size) * way
        size, change = (slope**2).sum(2), (normals * way[:, :, None]).sum(3)
        length = ratio(size, (change**2).sum(2))
        return step + length * way, left - length * change, way, size

    zero = jnp.zeros_like(normals[:, :, 0])
    return lax.fori_loop(0, min(*normals.shape[2:], _MOST_CONJUGATE_STEPS), turn, (zero, wanted, zero, zero[..., 0]))[0]


def regressed(memory: Memory, step: Array, change: Array, counted: Array) -> Memory:
    """Take in (K, N, D) steps from parents, and their (K, N, C) changes."""
    length = jnp.linalg.norm(step, axis=2, keepdims=True)
    counted &= (length[..., 0] > jnp.finfo(step.dtype).eps ** 0.5) & jnp.isfinite(change).all(2)
    step, change = (where(~counted, 0, own / length) for own in (step, change))
    return memory._replace(
        gram=_FORGETTING * memory.gram + matmul(step.mT, step),
        moments=_FORGETTING * memory.moments + matmul(step.mT, change),
    )


def advanced(memory: Memory, u: Array, excess: Array, promising: Array) -> Memory:
    """After the rows have been evaluated at u. Those that are `promising` (K, N) but not feasible go on."""
    dim, going = u.shape[2], memory.steps > 0
    ridge = _RIDGE * jnp.trace(memory.gram, axis1=1, axis2=2)[:, None, None] / dim + jnp.finfo(u.dtype).eps
    shared = gaussian.solve(memory.gram + ridge * jnp.eye(dim, dtype=u.dtype), memory.moments).mT[:, None]
    step = (u - memory.point)[:, :, None]
    surprise = excess - memory.excess - (memory.jacobian * step).sum(3)
    secant = memory.jacobian + surprise[..., None] * step / (step**2).sum(3, keepdims=True)
    jacobian = where(going, secant, jnp.broadcast_to(shared, secant.shape))
    sound = jnp.isfinite(jacobian).all((2, 3)) & jnp.isfinite(excess).all(2) & (jacobian != 0).any((2, 3))
    wanted = promising & sound & (excess > 0).any(2) & (memory.steps < _MOST_STEPS)
    return memory._replace(
        point=u,
        excess=where(~wanted, 0, excess),
        jacobian=where(~wanted, 0, jacobian),
        steps=jnp.where(wanted, memory.steps + 1, 0),
    )
