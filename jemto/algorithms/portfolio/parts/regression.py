"""Predicting a task's optimum from its neighbours', by local linear regression on the descriptors.

The tasks are on the last axis here, as all others are too short to fill a vector. Only differences between
neighbours are worked on, and for those float32 is ample at any scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled, transposed

_RIDGE = 0.02  # On slopes, for offsets whose mean square is 1. It keeps few or clustered neighbours from misleading.
_NO_SIZE = 1e-30  # Below this mean square, neighbours have the task's own descriptors.


class Fit(NamedTuple):
    """A weighted least-squares fit for each task, as shares of its neighbours' values. It serves any such values.

    Attributes:
        own: (n, K) the shares that give the fit at the task's own descriptors.
        across: (F, n, K) the neighbours' descriptors, centred.
        slopes: (F, n, K) the shares that give the fit's slope along each of those.
    """

    own: Array
    across: Array
    slopes: Array

    def residual(self, shares: Array) -> Array:
        """(P, n, K) `shares` of how far the neighbours lie from the fit, as shares of their values. They sum to 0."""
        places = settled((shares[:, None] * self.across).sum(2))
        return shares - sum(places[:, axis, None] * slope for axis, slope in enumerate(self.slopes))


def gaps(values: Array, others: Array) -> Array:
    """(D, n, K) from each task's (K, D) values to those of its (n, K) `others`."""
    columns = transposed(values)
    theirs = columns.at[:, others].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return (theirs - columns[:, None]).astype(jnp.float32)


def combine(shares: Array, gaps: Array) -> Array:
    """(P, D, K) sums of the (D, n, K) `gaps`, by (P, n, K) `shares`."""
    return settled((settled(shares)[:, None] * gaps).sum(2))


def local_linear(offsets: Array, weights: Array) -> Fit:
    """Fit a plane around each task.

    Args:
        offsets: (F, n, K) the `gaps` in the descriptors. With F = 0 the fit is a mean.
        weights: (n, K), not all zero.
    """
    weights = settled(weights / weights.sum(0))
    if not len(offsets):
        return Fit(weights, offsets, offsets)
    offsets = settled(offsets)
    size, middle = settled((offsets**2).mean(1)).mean(0), (weights * offsets).sum(1, keepdims=True)
    across = offsets - middle
    weighted = weights * across
    # The matrices are tiny, so sums of products are quicker than matrix products, which would not fuse.
    ridge = _RIDGE * jnp.eye(len(offsets), dtype=weights.dtype)[..., None] * jnp.where(size > _NO_SIZE, size, 1)
    inverse = _inverted((weighted[:, None] * across).sum(2) + ridge)
    slopes = settled(jnp.asarray(sum(inverse[:, axis, None] * own for axis, own in enumerate(weighted))))
    return Fit(weights - sum(middle * slopes), across, slopes)


def _inverted(matrices: Array) -> Array:
    """Of (F, F, K) positive definite matrices, by sweeping one pivot after another."""
    for axis in range(len(matrices)):
        matrices = settled(matrices)
        here, pivot = jnp.arange(len(matrices)) == axis, 1 / matrices[axis, axis]
        row = jnp.where(here[:, None], 1, matrices[axis]) * pivot
        swept = jnp.where(here[:, None], 0, matrices) - matrices[:, axis, None] * row
        matrices = jnp.where(here[:, None, None], row, swept)
    return settled(matrices)
