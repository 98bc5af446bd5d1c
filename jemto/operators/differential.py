"""Parts of differential evolution (Storn and Price 1997; Zhang and Sanderson 2009)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.backend.control import by_platform, settled
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import where

REPAIRS = ("clip", "redraw", "between", "midpoint")


def distinct_rows(key: Array, shape: random.Shape, size: ArrayLike, count: int) -> list[Array]:
    """`count` (at most 3) row indices (K, N) below `size`, distinct from each other and from their own row.

    Examples:
        >>> from jemto.operators import differential
        >>> from jemto.operators import random
        >>> key, u = random.from_jax(jax.random.key(0)), jnp.ones((3, 10, 2))
        >>> first, second = differential.distinct_rows(key, u.shape[:2], size=10, count=2)
        >>> bool((first != second).all())
        True
    """
    rows = [jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape)]
    for part in random.split(key, count):
        rows.append(random.other_than(part, shape, size, *rows))
    return rows[1:]


def binomial(key: Array, parent: Array, donor: Array, rate: ArrayLike, dims: Array) -> Array:
    """Take each gene from `donor` with probability `rate`, and always one that the task reads.

    Args:
        parent: (K, N, D) the points whose other genes stay.
        donor: (K, N, D) the points whose genes are taken.
        rate: broadcasts against (K, N, D).
        dims: (K,) variables of each task.

    Examples:
        >>> from jemto.operators import differential
        >>> from jemto.operators import random
        >>> key, u = random.from_jax(jax.random.key(0)), jnp.ones((3, 10, 2))
        >>> child = differential.binomial(key, u, 0 * u, rate=0.0, dims=jnp.full(3, 2))
        >>> bool((child.sum(2) == 1).all())
        True
    """
    mask_key, gene_key = random.split(key)
    forced = settled(random.integers(gene_key, parent.shape[:2], dims[:, None]))
    taken = random.uniform(mask_key, parent.shape) < jnp.asarray(rate, jnp.float32)
    taken |= jnp.arange(parent.shape[2], dtype=jnp.int32) == forced[..., None]
    return jnp.where(taken, donor, parent)


def repair(key: Array, child: Array, parent: Array, how: str) -> Array:
    """Bring genes back into the cube: "clip", "redraw" anywhere, "between" parent and bound, or at their "midpoint"."""
    inside = jnp.clip(child, 0, 1)
    if how == "clip":
        return inside
    lot = 0.5 if how == "midpoint" else random.uniform(key, child.shape)
    fresh = lot if how == "redraw" else lot * parent + (1 - lot) * inside
    return jnp.where(inside == child, child, fresh)


def draw_controls(key: Array, scale: Array, rate: Array) -> tuple[Array, Array]:
    """JADE's per-child F (Cauchy, positive, at most 1) and CR (normal, in [0, 1]) around (K, N) centres."""
    scale_key, rate_key = random.split(key)
    # Inverting the distribution above zero equals redrawing until F is positive.
    low = jnp.arctan(-scale.astype(jnp.float32) / 0.1)
    angle = low + (1.5707962 - low) * random.uniform(scale_key, scale.shape)
    drawn = jnp.clip(scale + 0.1 * jnp.tan(angle), 1e-6, 1)
    return settled((drawn, jnp.clip(rate + 0.1 * random.normal(rate_key, rate.shape), 0, 1)))


def weighted_mean(values: Array, weights: Array) -> Array:
    """(K,) weighted means of (K, N) values; 0 where all weights are 0."""
    total = weights.sum(1)
    return (weights * values).sum(1) / jnp.where(total > 0, total, 1)


def lehmer_mean(values: Array, weights: Array) -> Array:
    """(K,) sum(w v**2) / sum(w v), which leans toward large values."""
    return weighted_mean(values, weights * values)


def store(
    key: Array, archive: Array, filled: Array, u: Array, chosen: Array, capacity: ArrayLike
) -> tuple[Array, Array]:
    """Add points to an archive; once it is full, each overwrites a random entry.

    Args:
        archive: (K, A, D), of which the first `filled` (K,) rows are in use.
        u, chosen: (K, N, D) points, and (K, N) which of them to add.
        capacity: rows that may be used, a scalar or (K, 1).

    Returns:
        The new archive and its fill.
    """
    tasks, rows = chosen.shape
    slot = filled[:, None] + jnp.cumsum(chosen, 1, dtype=jnp.int32) - 1
    slot = jnp.where(slot < capacity, slot, random.integers(key, (tasks, rows), capacity))
    slot = jnp.where(chosen, slot, archive.shape[1])
    # The last writer wins on every device, which a scatter with repeated indices does not promise.
    index = jnp.arange(rows, dtype=jnp.int32)
    writer = jax.vmap(lambda at: jnp.full(archive.shape[1], -1, jnp.int32).at[at].max(index, mode="drop"))(slot)

    def gathered(archive: Array) -> Array:
        return jnp.where(writer[..., None] >= 0, jax.vmap(lambda own, at: own[at])(u, jnp.maximum(writer, 0)), archive)

    def scattered(archive: Array) -> Array:
        last = chosen & (pick(writer, jnp.minimum(slot, archive.shape[1] - 1)) == index)
        places = jnp.where(last, slot, archive.shape[1] + index)
        return jax.vmap(lambda own, at, new: own.at[at].set(new, mode="drop", unique_indices=True))(archive, places, u)

    count = jnp.minimum(filled[:, None] + chosen.sum(1, keepdims=True, dtype=jnp.int32), capacity)
    return by_platform(archive, cpu=gathered, default=scattered), count[:, 0]


def pbest_rows(
    key: Array, order: Array, size: ArrayLike, filled: Array, share: ArrayLike
) -> tuple[Array, Array, Array]:
    """Rows (K, N) for current-to-pbest/1: one of the best `share`, and the two ends of a difference.

    The second end may be in the archive, whose `filled` (K, 1) rows are numbered from N on.
    """
    elite_key, plus_key, minus_key = random.split(key, 3)
    shape, rows = order.shape, jnp.arange(order.shape[1], dtype=jnp.int32)
    elite = pick(order, random.integers(elite_key, shape, jnp.maximum(jnp.round(share * size), 2)))
    plus = random.other_than(plus_key, shape, size, rows)
    minus = random.other_than(minus_key, shape, size + filled, rows, plus)
    return elite, plus, jnp.where(minus < size, minus, minus - size + shape[1])


def pick_with_archive(u: Array, archive: Array, row: Array, task: Array | None = None) -> Array:
    """`pick`, where rows from N on lie in the task's own archive."""
    size = u.shape[1]
    return where(row < size, pick(u, jnp.minimum(row, size - 1), task), pick(archive, jnp.maximum(row - size, 0)))
