"""Archive similarity, rewards and scores (Chen et al. 2020, MaTEA)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jemto.backend.control import in_batches, on_one_device, sums_fuse, transposed
from jemto.backend.fastmath import matmul
from jemto.operators.gaussian import whitener
from jemto.operators.indexing import of_tasks
from jemto.operators.population import used_genes
from jemto.transfer.partners import is_complete


class _Normal(NamedTuple):
    mean: Array
    covariance: Array
    precision: Array


def symmetric_kl(mean: Array, covariance: Array, dims: Array, table: Array, distinct_dims: int = 1) -> Array:
    """Sim of Eq. 3 between each task and its partners, (K, L), over the genes that both read.

    The determinants of Eq. 2 cancel in the symmetric sum, so a pair costs O(D²).

    Args:
        mean, covariance: (K, D) and positive definite (K, D, D).
        distinct_dims: how many different values `dims` holds.
    """
    tasks, width = mean.shape
    inverse_root = in_batches(whitener, covariance)
    flat = covariance.reshape(tasks, -1)

    def at_dimension(total: Array, dim: Array) -> tuple[Array, None]:
        precision = in_batches(_precision, inverse_root, jnp.minimum(dims, dim))
        if is_complete(table):
            gap = mean[None] - mean[:, None]
            one_way = matmul(precision.reshape(tasks, -1), flat.T) + (matmul(gap, precision) * gap).sum(-1)
            both = one_way + one_way.T
        else:
            everyone = _Normal(mean, covariance, precision)
            both = in_batches(lambda table, *own: _both_ways(_Normal(*own), everyone, table), table, *everyone)
        return jnp.where(jnp.minimum(dims[:, None], dims[table]) == dim, both / 4 - dim / 2, total), None

    levels = dims[:1] if distinct_dims == 1 else jnp.unique(dims, size=distinct_dims)
    divergence = lax.scan(at_dimension, jnp.zeros(table.shape, mean.dtype), levels)[0]
    largest = jnp.finfo(mean.dtype).max
    return jnp.clip(jnp.nan_to_num(divergence, nan=largest), 0, largest)


def diagonal_kl(mean: Array, variance: Array, dims: Array, table: Array) -> Array:
    """`symmetric_kl` without the correlations, for which only each task's (K, D) mean and variance are read."""
    variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2)
    their_mean, their_variance = jnp.moveaxis(of_tasks(jnp.stack([mean, variance], 1), table), 2, 0)
    gap, variance = (their_mean - mean[:, None]) ** 2, variance[:, None]
    both = (their_variance + gap) / variance + (variance + gap) / their_variance
    shared = jnp.arange(mean.shape[1]) < jnp.minimum(dims[:, None], dims[table])[..., None]
    return jnp.maximum(jnp.where(shared, both / 4 - 0.5, 0).sum(2), 0)


def _precision(inverse_root: Array, dims: Array) -> Array:
    """From whiteners, the inverses of the covariances of each task's first `dims` (K,) genes, padded with zeros."""
    # The first d rows of a triangular whitener whiten the first d genes.
    rows = inverse_root * used_genes(dims, inverse_root.shape[1])[..., None]
    return matmul(transposed(rows), rows)


def _both_ways(own: _Normal, everyone: _Normal, table: Array) -> Array:
    """The traces and quadratic forms of Eq. 2 in both directions, for some tasks and their rows of the table."""

    def column(partner: Array) -> Array:
        other = _Normal(*(values[partner] for values in everyone))
        gap = other.mean - own.mean
        outer = gap[:, :, None] * gap[:, None]
        return (own.precision * (other.covariance + outer) + other.precision * (own.covariance + outer)).sum((1, 2))

    if sums_fuse() and on_one_device():  # Otherwise a matrix for every pair would be stored or sent.
        return jax.vmap(column, 1, 1)(table)
    return lax.map(column, table.T).T


def update_reward(reward: Array, slot: Array, transferred: Array, improved: Array, shrink: ArrayLike) -> Array:
    """Divide the used source's reward by `shrink` if it improved the best, else multiply (Eq. 4).

    Args:
        reward: (K, L); kept within 1e±20 so that it stays finite in float32.
        slot, transferred, improved: (K,) the source, whether it was used, and the outcome.
    """
    used = jax.nn.one_hot(slot, reward.shape[1], dtype=bool) & transferred[:, None]
    changed = jnp.where(improved[:, None], reward / shrink, reward * shrink)
    return jnp.where(used, jnp.clip(changed, 1e-20, 1e20), reward)


def update_score(score: Array, reward: Array, divergence: Array, decay: ArrayLike) -> Array:
    """Eq. 5 with 1 + log(1 + Sim) below the line, which unlike log(Sim) is always positive. All (K, L)."""
    return decay * score + reward / (1 + jnp.log1p(divergence))
