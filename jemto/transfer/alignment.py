"""Carrying points from one task's frame to another's, gene by gene: AT-MFEA, MFEA-GHS, G-MFEA and MTGA."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators import random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import argsort
from jemto.operators.population import used_genes

_TINY_MEAN = 1e-10


def affine(mean: Array, variance: Array, x: Array, source: Array, target: Array) -> Array:
    """AT-MFEA: the (K, N, D) points of the `source` (K, N) tasks, with the (K, D) moments of the `target` tasks."""
    spread = jnp.sqrt(jnp.maximum(variance, jnp.finfo(x.dtype).eps ** 2))
    return of_tasks(mean, target) + (x - of_tasks(mean, source)) * of_tasks(spread, target) / of_tasks(spread, source)


def rescale(mean: Array, x: Array, source: Array, target: Array) -> Array:
    """MFEA-GHS: the points times the ratio of the two tasks' (K, D) means, clipped to the cube."""
    return jnp.clip(x * of_tasks(mean + _TINY_MEAN, target) / of_tasks(mean + _TINY_MEAN, source), 0, 1)


def translation(mean: Array, progress: Array, scale: ArrayLike) -> Array:
    """G-MFEA: (K, D) moves that take each task's `mean` toward the centre of the cube, more so later in a run."""
    return scale * progress[:, None] ** 2 * (0.5 - mean)


def shuffled_genes(key: Array, dims: Array, width: int, task: Array) -> Array:
    """(K, n, D) for each of (K, n) tasks, the genes that it reads in a random order, which repeats to fill D.

    Each task is shuffled once, and each row starts at a random place of that.
    """
    order_key, start_key = random.split(key)
    order = argsort(jnp.where(used_genes(dims, width), random.uniform(order_key, (len(dims), width)), jnp.inf))
    length = dims[task]
    place = random.integers(start_key, task.shape, length)[..., None] + jnp.arange(width, dtype=jnp.int32)
    return pick(order, place % length[..., None], task[..., None])


def immigrants(key: Array, leaders: Array, dims: Array, source: Array) -> Array:
    """MTGA: the (K, n, D) `leaders` of each task's (K,) `source`, less their mean, shuffled, plus the task's own."""
    mean = leaders.mean(1, keepdims=True)
    genes = shuffled_genes(key, dims, leaders.shape[2], jnp.broadcast_to(source[:, None], leaders.shape[:2]))
    return mean + jnp.take_along_axis(of_tasks(leaders - mean, source), genes, 2)
