"""Non-dominated sorting and crowding (Deb et al. 2002), and the IGD indicator."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jemto.backend.control import settled
from jemto.operators.ordering import argsort, ranks

FEW_OBJECTIVES = 3  # Beyond this, crowding no longer tells members apart; see `directions`.


def columns(cost: Array) -> list[Array]:
    """Each objective's (K, N) costs, of (K, N, M) or (K, N)."""
    return [cost] if cost.ndim == 2 else settled(list(jnp.moveaxis(cost, -1, 0)))


def dominators(cost: Array, violation: Array | None = None, repeats: bool = False) -> Array:
    """(K, N, N) whether the member of the column dominates that of the row. With `repeats`, an earlier equal does."""
    index = jnp.arange(cost.shape[1], dtype=jnp.int32)
    no_worse, gain = jnp.bool_(True), index < index[:, None] if repeats else jnp.bool_(False)
    for column in columns(cost):
        no_worse &= column[:, None, :] <= column[:, :, None]
        gain |= column[:, None, :] < column[:, :, None]
    if violation is None:
        return no_worse & gain
    theirs, mine = violation[:, None, :], violation[:, :, None]
    return (theirs < mine) | ((theirs == mine) & no_worse & gain)


def fronts(cost: Array, violation: Array | None = None, enough: int | None = None) -> Array:
    """Index of each member's front, (K, N); 0 is the non-dominated one.

    Args:
        cost: (K, N, M).
        violation: (K, N); a smaller violation dominates whatever the cost.
        enough: stop peeling a task once this many members are placed. The rest get front N.
    """
    count = cost.shape[1]
    # Members as bit sets make each peel 32 times smaller.
    beaten_by = _pack(dominators(cost, violation))

    def unfinished(front: Array) -> Array:
        return (front < count).sum(1) < min(enough or count, count)

    def peel(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        level, front = carry
        left = front == count
        free = ((beaten_by & _pack(left)[:, None, :]) == 0).all(-1)
        return level + 1, jnp.where(left & free & unfinished(front)[:, None], level, front)

    start = jnp.int32(0), jnp.full(cost.shape[:2], count, jnp.int32)
    return lax.while_loop(lambda carry: unfinished(carry[1]).any(), peel, start)[1]


def _pack(flags: Array) -> Array:
    flags = jnp.pad(flags, [(0, 0)] * (flags.ndim - 1) + [(0, -flags.shape[-1] % 32)])
    words = flags.reshape(*flags.shape[:-1], -1, 32).astype(jnp.uint32)
    return (words << jnp.arange(32, dtype=jnp.uint32)).sum(-1, dtype=jnp.uint32)


def crowding(cost: Array, front: Array) -> Array:
    """Crowding distance (K, N) of each member within its front; inf at a front's ends."""
    total = jnp.zeros(front.shape, cost.dtype)
    place = jnp.arange(front.shape[1], dtype=jnp.int32)
    for column in jnp.moveaxis(jnp.where(jnp.isfinite(cost), cost, 0), -1, 0):
        order = argsort(column, front)
        value, level = (jnp.take_along_axis(values, order, 1) for values in (column, front))
        first = (level != jnp.roll(level, 1, 1)) | (place == 0)
        last = jnp.roll(first, -1, 1)
        start = lax.cummax(jnp.where(first, place, 0), 1)
        end = lax.cummin(jnp.where(last, place, place[-1]), 1, reverse=True)
        span = jnp.take_along_axis(value, end, 1) - jnp.take_along_axis(value, start, 1)
        gap = (jnp.roll(value, -1, 1) - jnp.roll(value, 1, 1)) / jnp.where(span > 0, span, 1)
        # An objective in which a front does not vary, such as one that a task lacks, has no ends.
        ends = (first | last) & ((span > 0) | (first & last))
        total += jnp.take_along_axis(jnp.where(ends, jnp.inf, jnp.where(span > 0, gap, 0)), ranks(order), 1)
    return total


def pareto_order(cost: Array, violation: Array | None = None, enough: int | None = None) -> Array:
    """Members best first, (K, N): by front, then by falling crowding distance. Invalid ones come last."""
    front = fronts(cost, violation, enough)
    spread = jnp.where(jnp.isfinite(cost).all(-1), crowding(cost, front), -1)
    return argsort(-spread, front)


def igd(front: ArrayLike, reference: ArrayLike) -> float:
    """Inverted generational distance: the mean distance from each reference point to the front.

    Args:
        front: (n, M) objective vectors found. An empty front gives inf.
        reference: (r, M) points of the true front.

    Examples:
        >>> from jemto.operators import pareto
        >>> pareto.igd([[0, 1]], reference=[[0, 1], [0, 0]])
        0.5
    """
    gaps = np.asarray(reference)[:, None] - np.asarray(front)[None]
    return float(np.linalg.norm(gaps, axis=-1).min(1, initial=np.inf).mean())
