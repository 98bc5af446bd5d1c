"""Predicting a task's optimum from its neighbours', by local linear regression on the descriptors."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators.control import settled
from jemto.operators.gaussian import solve
from jemto.operators.population import of_tasks, pick

_RIDGE = 0.02  # On slopes, for offsets whose mean square is 1. It keeps few or clustered neighbours from misleading.


class Fit(NamedTuple):
    """A weighted least-squares fit for each task, as shares of its neighbours' values. It serves any such values.

    Attributes:
        own: (K, n) the shares that give the fit at the task's own descriptors.
        across: (K, F, n) the neighbours' descriptors, centred and scaled.
        slopes: (K, F, n) the shares that give the fit's slope along each of those.
    """

    own: Array
    across: Array
    slopes: Array

    def residual(self, neighbour: Array) -> Array:
        """(K, P, n) the shares that give how far (K, P) neighbours lie from the fit, up to a term common to all."""
        chosen = neighbour[..., None] == jnp.arange(self.own.shape[1], dtype=jnp.int32)
        place = pick(self.across.mT, neighbour)
        return chosen - sum(place[..., axis, None] * self.slopes[:, None, axis] for axis in range(place.shape[2]))


def local_linear(offsets: Array, weights: Array) -> Fit:
    """Fit a plane around each task.

    Args:
        offsets: (K, F, n) the neighbours' descriptors less the task's own. With F = 0 the fit is a mean.
        weights: (K, n), not all zero.
    """
    weights = weights / weights.sum(1, keepdims=True)
    if not offsets.shape[1]:
        return Fit(weights, offsets, offsets)
    size = jnp.sqrt(jnp.mean(offsets**2, (1, 2), keepdims=True))
    offsets = offsets / jnp.where(size > 0, size, 1)
    middle = (weights[:, None] * offsets).sum(2, keepdims=True)
    across = offsets - middle
    weighted = weights[:, None] * across
    # The matrices are tiny, so sums of products are quicker than matrix products, which would not fuse.
    normal = (weighted[:, :, None] * across[:, None]).sum(3)
    slopes = solve(normal + _RIDGE * jnp.eye(offsets.shape[1], dtype=weights.dtype), weighted)
    return Fit(weights - (middle * slopes).sum(1), across, slopes)


def offsets_of(features: Array, others: Array) -> Array:
    """(K, F, n) for `local_linear`, from (K, F) features and (K, n) neighbours."""
    return settled(jnp.stack([of_tasks(column, others) - column[:, None] for column in features.T], 1))


def combine(shares: Array, gaps: Array) -> Array:
    """(K, P, D) sums of the neighbours' (K, n, D) `gaps` to a task's own point, by (K, P, n) `shares`."""
    return (settled(shares)[..., None] * gaps[:, None]).sum(2)
