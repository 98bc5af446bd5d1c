"""Dimension-aware selection (Binh et al.): cross over only the genes on which two tasks agree."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators import random


def crossover_probability(mean: Array, variance: Array, source: Array, rate: ArrayLike) -> Array:
    """PCD = exp(-rate KL(source || own task)) for each gene, at least 1/D (Algorithm 5).

    Args:
        mean, variance: (K, D) moments of each task's population.
        source: (K, n) the task that each of n children draws on.

    Returns:
        (K, n, D) in float32; exactly 1 where the source is the own task.
    """
    variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2)
    log_deviation = 0.5 * jnp.log(variance.astype(jnp.float32))

    def theirs(values: Array) -> Array:
        return values.at[source].get(mode="promise_in_bounds", wrap_negative_indices=False)

    spread = (theirs(variance) + (mean[:, None] - theirs(mean)) ** 2) * (0.5 / variance)[:, None]
    divergence = log_deviation[:, None] - theirs(log_deviation) + spread.astype(jnp.float32) - 0.5
    probability = jnp.clip(jnp.exp(-jnp.asarray(rate, jnp.float32) * divergence), 1 / mean.shape[1], 1)
    return jnp.where((source == jnp.arange(len(source))[:, None])[..., None], 1, probability)


def select_genes(key: Array, child: Array, parent: Array, probability: Array) -> Array:
    """Keep each of the child's genes with its `probability`, and at least one (Algorithm 4).

    The others return to the values of `parent`, which belongs to the receiving task. All are (K, N, D).
    """
    mask_key, gene_key = random.split(key)
    kept = random.uniform(mask_key, child.shape) <= probability
    spare = jnp.where(kept.any(-1), -1, random.integers(gene_key, child.shape[:2], child.shape[2]))
    return jnp.where(kept | (jnp.arange(child.shape[2], dtype=jnp.int32) == spare[..., None]), child, parent)
