"""Dimension-aware selection (Binh et al.): cross over only the genes on which two tasks agree."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.backend.control import settled
from jemto.backend.fastmath import total
from jemto.operators import random
from jemto.operators.indexing import of_tasks, pick


def crossover_probability(mean: Array, variance: Array, source: Array, rate: ArrayLike) -> Array:
    """PCD = exp(-rate KL(source || own task)) for each gene, at least 1/D (Algorithm 5).

    Args:
        mean: (K, D) of each gene in each task's population.
        variance: (K, D) of the same.
        source: (K, n) the task that each of n children draws on.

    Returns:
        (K, n, D) in float32; exactly 1 where the source is the own task.

    Examples:
        >>> from jemto.transfer import das
        >>> mean, variance, source = jnp.zeros((2, 1)), jnp.ones((2, 1)), jnp.array([[1], [0]])
        >>> das.crossover_probability(mean, variance, source, rate=1e-3).tolist()
        [[[1.0]], [[1.0]]]
    """
    tasks, children = source.shape
    if tasks < children:  # There are fewer pairs of tasks than children.
        everyone = jnp.broadcast_to(jnp.arange(tasks, dtype=jnp.int32), (tasks, tasks))
        return pick(settled(crossover_probability(mean, variance, everyone, rate)), source)
    variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2)
    their_mean, their_variance = of_tasks(mean, source), of_tasks(variance, source)
    spread = (their_variance + (mean[:, None] - their_mean) ** 2) * (0.5 / variance)[:, None]
    own_log, their_log = (jnp.log(own.astype(jnp.float32)) for own in (variance[:, None], their_variance))
    divergence = 0.5 * (own_log - their_log) + spread.astype(jnp.float32) - 0.5
    probability = jnp.clip(jnp.exp(-jnp.asarray(rate, jnp.float32) * divergence), 1 / mean.shape[1], 1)
    return jnp.where((source == jnp.arange(len(source))[:, None])[..., None], 1, probability)


def select_genes(key: Array, child: Array, parent: Array, probability: Array) -> Array:
    """Keep each of the child's genes with its `probability`, and at least one (Algorithm 4).

    The others return to the values of `parent`, which belongs to the receiving task. All are (K, N, D).

    Examples:
        >>> from jemto.transfer import das
        >>> from jemto.operators import random
        >>> key, u = random.from_jax(jax.random.key(0)), jnp.ones((3, 10, 2))
        >>> bool((das.select_genes(key, u, 0 * u, probability=u) == u).all())
        True
    """
    mask_key, gene_key = random.split(key)
    kept = random.uniform(mask_key, child.shape) <= probability
    none = total(kept.astype(jnp.float32)) == 0
    spare = settled(jnp.where(none, random.integers(gene_key, child.shape[:2], child.shape[2]), -1))
    return jnp.where(kept | (jnp.arange(child.shape[2], dtype=jnp.int32) == spare[..., None]), child, parent)
