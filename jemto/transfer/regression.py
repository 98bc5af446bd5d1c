"""Predicting a task's optimum from its neighbours', by local linear regression on the descriptors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators.gaussian import solve

_RIDGE = 0.02  # On slopes, for offsets whose mean square is 1. It keeps few or clustered neighbours from misleading.


class Fit(NamedTuple):
    """(K, D) the point at each task's own descriptors, and (K, n, D) how far its neighbours lie from the fit."""

    point: Array
    residuals: Array


def local_linear(offsets: Array, points: Array, weights: Array) -> Fit:
    """Weighted least squares for each task.

    Args:
        offsets: (K, n, F) the neighbours' descriptors less the task's own. With F = 0 the fit is a mean.
        points: (K, n, D) their best points.
        weights: (K, n), not all zero.
    """
    weights = (weights / weights.sum(1, keepdims=True))[..., None]
    middle, mean = (weights * offsets).sum(1, keepdims=True), (weights * points).sum(1, keepdims=True)
    if not offsets.shape[2]:
        return Fit(mean[:, 0], points - mean)
    size = jnp.sqrt(jnp.mean(offsets**2, (1, 2), keepdims=True))
    size = jnp.where(size > 0, size, 1)
    across, middle, centred = (offsets - middle) / size, middle / size, points - mean
    # The matrices are tiny, so sums of products are quicker than matrix products, which would not fuse.
    normal = ((weights * across)[..., None] * across[:, :, None]).sum(1)
    sides = ((weights * across)[..., None] * centred[:, :, None]).sum(1)
    slopes = solve(normal + _RIDGE * jnp.eye(offsets.shape[2], dtype=points.dtype), sides)[:, None]
    return Fit((mean - (middle[..., None] * slopes).sum(2))[:, 0], centred - (across[..., None] * slopes).sum(2))
