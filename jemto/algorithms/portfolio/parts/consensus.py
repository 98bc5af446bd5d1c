"""Transfer between search distributions and between best points, as the portfolio uses it."""

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled
from jemto.backend.fastmath import small_matmul
from jemto.operators import random
from jemto.operators.indexing import of_tasks


def neighbourhood_means(
    centre: Array, dims: Array, table: Array, nearness: Array, usable: Array, sizes: Array
) -> Array:
    """(K, S, D) averages of the centres of each task's nearest partners, for S neighbourhood `sizes`.

    Tasks with one optimum err independently, so the mean of m centres is about sqrt(m) times closer.
    The task's own centre joins the average for every size above 1, and fills in genes that nobody reads.

    Args:
        nearness: (K, L) ranks of the partners in `table`, 0 for the nearest.
        usable: (K, L) which of them count.
        sizes: (K, S).
    """
    centre = settled(centre)
    member = ((nearness[:, None] < sizes[..., None]) & usable[:, None]).astype(centre.dtype)
    read = (jnp.arange(centre.shape[1]) < dims[table][..., None]).astype(centre.dtype)
    count = small_matmul(member, read) + (sizes[..., None] > 1)
    summed = small_matmul(member, read * (of_tasks(centre, table) - centre[:, None]))
    return centre[:, None] + summed / jnp.maximum(count, 1)


def share_left(move: Array, jump: Array) -> Array:
    """(K,) how much of each (K, D) `move` is still to be made after a `jump` from the same point, from 0 to 1."""
    squared = jnp.maximum((move**2).sum(1), jnp.finfo(move.dtype).tiny)
    return jnp.clip(1 - (jump * move).sum(1) / squared, 0, 1)


def borrow_genes(key: Array, own: Array, theirs: Array, shared: Array) -> Array:
    """(K, n, D) copies of the (K, D) point `own`, with some of the `shared` (K, n) first genes from `theirs`.

    A quarter take every gene. A quarter take the genes on which the two already agree best, which finds
    optima that coincide in part. The others take each gene at a rate drawn on a log scale.
    """
    kind_key, level_key, mask_key = random.split(key, 3)
    kind, level = (random.uniform(part, shared.shape)[..., None] for part in (kind_key, level_key))
    gap = jnp.abs(theirs - own[:, None])
    rate, near = (1 / shared[..., None]).astype(level.dtype) ** level, 0.5 * 0.01**level
    rate = jnp.where(kind < 0.25, 1, jnp.where(kind < 0.5, 0, rate))
    rate, near, shared = settled((rate, jnp.where(kind < 0.5, near, 0), shared))
    taken = (gap < near) | (random.uniform(mask_key, gap.shape) < rate)
    return jnp.where(taken & (jnp.arange(own.shape[1], dtype=jnp.int32) < shared[..., None]), theirs, own[:, None])
