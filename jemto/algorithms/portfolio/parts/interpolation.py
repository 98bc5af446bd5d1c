"""A quadratic model of one task's function from scattered values, and its least point within a trust region.

Its curvature changes as little as the values allow (Powell 2006). A small cubic term and an error that grows with
the distance stand for the rest of the function, so far points need not be removed, nor near ones be well spread.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jemto.backend.fastmath import matmul

# Variances of a polynomial's terms at the trust region's edge, over that of the quadratic ones.
_LINEAR, _LINEAR_IN_SINGLE, _CUBIC, _REST = 1e3, 30.0, 1e-3, 1e-6
_JITTER = 500  # Roundings.
_FARTHEST = 1e3  # Radii.
_OUTLYING = 100.0  # A value that rises this much more than most is not believed.
_STALE = 0.5  # The last curvature is scaled down if the values bear out less than this share of it.
_NEWTON_STEPS = 8
_ASPECT, _FLATTEST = 0.35, 100  # The region's axes tend to this power of the curvatures, down to so many roundings.
# They go this share of the way with each model, and less beyond so many genes, whose curvature takes longer to learn.
_RESHAPING, _RESHAPING_GENES = 0.25, 5


class Points(NamedTuple):
    """(n, D) offsets from the centre in the region's units, (n,) which are `known`, and (n, 1 + C) rises in value."""

    offsets: Array
    known: Array
    rises: Array


def fit(points: Points, curvature: Array) -> tuple[Array, Array]:
    """The (1 + C, D) slopes of all values, and the first one's (D, D) curvature, which has been `curvature` so far."""
    offsets, known, rises = points
    eps, square = jnp.finfo(offsets.dtype).eps, (offsets**2).sum(1)
    known &= (square > 0) & (square < _FARTHEST**2) & jnp.isfinite(rises).all(1)
    offsets, rises = jnp.where(known[:, None], offsets, 0), jnp.where(known[:, None], rises, 0)
    square, linear = jnp.where(known, square, 1), _LINEAR if eps < 1e-10 else _LINEAR_IN_SINGLE

    steepness = jnp.abs(rises[:, 0]) / (jnp.sqrt(square) + square)
    counted = known & (steepness > 0)
    usual = jnp.exp(jnp.log(jnp.where(counted, steepness, 1)).sum() / jnp.maximum(counted.sum(), 1))
    doubt = jnp.minimum(steepness / (_OUTLYING * usual), 1 / eps) ** 2
    products = matmul(offsets, offsets.T)
    kernel = products * (linear + products * (1 + _CUBIC * products))
    own = square * (linear + square * (1 + _CUBIC * square))
    own = own * (1 + _JITTER * eps) + _REST * square**4 + jnp.where(doubt > 1, doubt * (square + square**2), 0)
    unit = lax.rsqrt(own)[:, None]
    factor = jnp.linalg.cholesky(jnp.where(jnp.eye(len(own), dtype=bool), 1, kernel * unit * unit.T))

    expected = (matmul(offsets, curvature) * offsets).sum(1, keepdims=True) / 2
    white = solve_triangular(factor, unit * jnp.hstack([expected, rises]), lower=True)
    borne_out = (white[:, 0] * white[:, 1]).sum() / (white[:, 0] ** 2).sum()
    kept = jnp.where(borne_out < _STALE, jnp.maximum(borne_out, 0), 1)
    white = white[:, 1:].at[:, 0].add(-kept * white[:, 0])
    weights = unit * solve_triangular(factor, white, lower=True, trans=1)
    slopes = linear * matmul(weights.T, offsets)
    curvature = kept * curvature + 2 * matmul(offsets.T * weights[:, 0], offsets)
    sound = jnp.isfinite(slopes).all() & jnp.isfinite(curvature).all()
    return jnp.where(sound, slopes, 0), jnp.where(sound, curvature, 0)


def region(curvature: Array, to_units: Array, free: Array) -> tuple[Array, Array, Array]:
    """The curvature's (D, D) axes as columns, its (D,) values along them, and the trust region's lengths along them.

    The lengths start from the last region, which `to_units` makes a ball. So the region grows as narrow as a valley
    only while the models agree on its direction. Its volume in the (D,) `free` genes is that of the unit ball.
    """
    size = jnp.maximum(jnp.abs(curvature).max(), jnp.finfo(curvature.dtype).tiny)
    values, axes = jnp.linalg.eigh(curvature / size)
    flattest = _FLATTEST * jnp.finfo(values.dtype).eps
    before = -jnp.log(jnp.linalg.norm(matmul(axes.T, to_units), axis=1))
    rate = _RESHAPING * jnp.minimum(_RESHAPING_GENES / free.sum(dtype=values.dtype), 1)
    logs = (1 - rate) * before - rate * _ASPECT * jnp.log(jnp.abs(values) + flattest)
    counted = (axes**2 * free[:, None]).sum(0)
    return axes, values * size, jnp.exp(logs - (counted * logs).sum() / jnp.maximum(counted.sum(), 1))


def damped(values: Array, slopes: Array) -> Array:
    """(D,) curvatures, raised alike until -slopes / them is a step down in the unit ball (Moré and Sorensen 1983)."""
    size = jnp.maximum(jnp.abs(values).max() + jnp.abs(slopes).max(), jnp.finfo(values.dtype).tiny)
    values, slopes = values / size, slopes / size
    values = values - jnp.minimum(values.min(), 0) + jnp.finfo(values.dtype).eps

    def improve(_: int, raised: Array) -> Array:
        step = slopes / raised
        length = jnp.linalg.norm(step)
        return raised + jnp.where(length > 1, (length - 1) * length**2 / (step**2 / raised).sum(), 0)

    return size * lax.fori_loop(0, _NEWTON_STEPS, improve, values + jnp.maximum((jnp.abs(slopes) - values).max(), 0))
