"""Archive similarity, rewards and scores (Chen et al. 2020, MaTEA)."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jemto.operators.control import transposed
from jemto.operators.fastmath import matmul
from jemto.operators.gaussian import whitener
from jemto.operators.population import used_genes
from jemto.transfer.partners import is_complete


def symmetric_kl(mean: Array, covariance: Array, dims: Array, table: Array, distinct_dims: int = 1) -> Array:
    """Sim of Eq. 3 between each task and its partners, (K, L), over the genes that both read.

    The determinants of Eq. 2 cancel in the symmetric sum, so a pair costs O(D²).

    Args:
        mean, covariance: (K, D) and positive definite (K, D, D).
        distinct_dims: how many different values `dims` holds.
    """
    tasks, width = mean.shape
    inverse_root = whitener(covariance)
    flat = covariance.reshape(tasks, -1)

    def at_dimension(total: Array, dim: Array) -> tuple[Array, None]:
        # The first d rows of a triangular whitener whiten the first d genes.
        rows = inverse_root * used_genes(jnp.minimum(dims, dim), width)[..., None]
        precision = matmul(transposed(rows), rows)
        if is_complete(table):
            gap = mean[None] - mean[:, None]
            one_way = matmul(precision.reshape(tasks, -1), flat.T) + (matmul(gap, precision) * gap).sum(-1)
            both = one_way + one_way.T
        else:

            def column(other: Array) -> Array:
                gap = mean[other] - mean
                outer = gap[:, :, None] * gap[:, None]
                return (precision * (covariance[other] + outer) + precision[other] * (covariance + outer)).sum((1, 2))

            both = lax.map(column, table.T).T
        return jnp.where(jnp.minimum(dims[:, None], dims[table]) == dim, both / 4 - dim / 2, total), None

    levels = dims[:1] if distinct_dims == 1 else jnp.unique(dims, size=distinct_dims)
    divergence = lax.scan(at_dimension, jnp.zeros(table.shape, mean.dtype), levels)[0]
    largest = jnp.finfo(mean.dtype).max
    return jnp.clip(jnp.nan_to_num(divergence, nan=largest), 0, largest)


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
