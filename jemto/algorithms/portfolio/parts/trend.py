"""Telling whether selection keeps asking a Gaussian for the same change of shape.

Each generation's ranks ask for some change of the covariance. Where the shape already fits, or the
landscape is rugged, these requests are noise and cancel out; where it is wrong, they add up. A trend
is their running mean, in the frame where the distribution is round.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled, transposed
from jemto.backend.fastmath import matmul, total
from jemto.operators.population import used_genes

_FORGETTING = 0.05


class Trend(NamedTuple):
    """The (K, D, D) running mean, and (K,) the variance that random ranks would give it in any one direction."""

    mean: Array
    variance: Array


def freedom(dims: Array) -> Array:
    """The number of independent ways in which a shape in `dims` variables can change."""
    return (dims - 1) * (dims + 2) / 2


def start(like: Array) -> Trend:
    """No trend yet, for covariances shaped `like` this."""
    return Trend(jnp.zeros_like(like), jnp.zeros(len(like), like.dtype))


def observe(trend: Trend, white: Array, rank: Array, count: Array, dims: Array) -> Trend:
    """Add one generation's request. The arguments are those of `covariance.adapt`."""
    size = jnp.maximum(count, 1)[:, None].astype(white.dtype)
    rank = rank.reshape(len(rank), -1)
    weights = jnp.where(rank < count[:, None], 4 * (size - 1 - 2 * rank) / size**2, 0)
    weights = weights.reshape(*white.shape[:2], -1).sum(-1)  # A mirrored pair asks as one.
    request = matmul(transposed(weights[..., None] * white), white)
    # A change of overall size is the step's business.
    identity = jnp.eye(white.shape[2], dtype=white.dtype) * used_genes(dims, white.shape[2])[:, None]
    request -= identity * ((weights * total(white**2)).sum(1) / dims)[:, None, None]
    rate = (_FORGETTING * (count > 0)).astype(white.dtype)
    variance = (1 - rate) ** 2 * trend.variance + rate**2 * 2 * (weights**2).sum(1)
    return Trend(settled(trend.mean + rate[:, None, None] * (request - trend.mean)), variance)


def squared_size(mean: Array) -> Array:
    """(K,) of (K, D, D) mean trends."""
    return total(mean.reshape(len(mean), -1) ** 2)


def strength(trend: Trend, dims: Array) -> Array:
    """(K,) from 0 to 1: how far the trend's squared size is beyond that of random ranks, and one deviation more."""
    ways = freedom(dims).astype(trend.mean.dtype)
    chance = trend.variance * (ways + jnp.sqrt(2 * ways))
    return jnp.clip((squared_size(trend.mean) - chance) / 0.2, 0, 1)
