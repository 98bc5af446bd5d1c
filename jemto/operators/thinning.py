"""Thinning a front to an even spread, as SPEA2 does (Zitzler et al. 2001)."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import by_platform, settled
from jemto.operators.indexing import pick


class _Left(NamedTuple):
    """(K, n) at most each point's squared distance to its nearest, inf once dropped; and (K, 1) how many must go."""

    nearest: Array
    surplus: Array


class _Time(NamedTuple):
    """(K, n) when a pair has its turn: by its squared distance, and then by its number."""

    gap: Array
    pair: Array

    def before(self, other: "_Time") -> Array:
        return (self.gap < other.gap) | ((self.gap == other.gap) & (self.pair < other.pair))

    def at(self, index: Any) -> "_Time":
        return _Time(self.gap[index], self.pair[index])


_FAR = 1e30  # The nearest of a point that is alone.
_MOST_PAIRS = 2**25  # In all tasks. With more, a pass over them takes an accelerator longer than many short turns.


def squared_distances(columns: list[Array]) -> Array:
    """(K, n, n) between points that are given as (K, n) columns."""
    return jnp.asarray(sum((column[:, :, None] - column[:, None]) ** 2 for column in columns))


def thinned(columns: list[Array], present: Array, size: int) -> Array:
    """(K, n) at most `size` of the `present` points, which are given as finite (K, n) columns.

    Of the two closest points, the one that is nearer to a third is dropped, until few enough are left.
    """
    if present.size * present.shape[1] > _MOST_PAIRS:
        return _one_by_one(columns, present, size)
    return by_platform(columns, present, cpu=partial(_one_by_one, size=size), default=partial(_in_rounds, size=size))


def _one_by_one(columns: list[Array], present: Array, size: int) -> Array:
    index = jnp.arange(present.shape[1], dtype=jnp.int32)

    def measured(present: Array) -> Array:
        others = settled(present)[:, None] & (index != index[:, None])
        return jnp.where(present, jnp.where(others, squared_distances(columns), _FAR).min(2), jnp.inf)

    def around(row: Array, others: Array) -> Array:
        return jnp.where(others, jnp.asarray(sum((column - pick(column, row)) ** 2 for column in columns)), _FAR)

    def turn(left: _Left) -> _Left:
        first = lax.argmin(left.nearest, 1, jnp.int32)[:, None]
        others = (left.nearest < jnp.inf) & (index != first)
        from_first = around(first, others)
        second, gap = lax.argmin(from_first, 1, jnp.int32)[:, None], from_first.min(1, keepdims=True)
        others &= index != second
        first_next = jnp.where(others, from_first, _FAR).min(1, keepdims=True)
        second_next = around(second, others).min(1, keepdims=True)
        # If its nearest has been dropped since it was measured, that is all that this turn mends.
        closest = (left.surplus > 0) & (gap <= pick(left.nearest, first))
        first_goes = (first_next < second_next) | ((first_next == second_next) & (first > second))
        nearest = jnp.where(
            index == first, jnp.where(closest, jnp.where(first_goes, jnp.inf, first_next), gap), left.nearest
        )
        nearest = jnp.where((index == second) & closest, jnp.where(first_goes, second_next, jnp.inf), nearest)
        return _Left(jnp.where(left.surplus > 0, nearest, left.nearest), left.surplus - closest)

    left = _Left(measured(present), present.sum(1, keepdims=True, dtype=jnp.int32) - size)
    return lax.while_loop(lambda left: (left.surplus > 0).any(), turn, left).nearest < jnp.inf


def _in_rounds(columns: list[Array], present: Array, size: int) -> Array:
    """The same points, in a few wide steps.

    A round settles every two points that are each other's nearest, unless their third may go before their turn.
    It notes when the loser goes, and in the end the earliest have gone.
    """
    count = present.shape[1]
    index, surplus = jnp.arange(count, dtype=jnp.int32), present.sum(1, keepdims=True, dtype=jnp.int32) - size
    rows, others = jnp.s_[..., None], jnp.s_[:, None]

    def nearest(among: Array) -> tuple[Array, Array]:
        distances = jnp.where(among & (index != index[:, None]), squared_distances(columns), _FAR)
        return distances.min(2), lax.argmin(distances, 2, jnp.int32)

    def one_round(now: tuple[_Time, Array]) -> tuple[_Time, Array]:
        gone, staying = now[0], now[0].gap == jnp.inf
        gap, partner = nearest(staying[others])
        turn = _Time(
            jnp.where(staying, gap, jnp.inf), jnp.minimum(index, partner) * count + jnp.maximum(index, partner)
        )
        further, third = nearest(turn.at(rows).before(gone.at(others)) & (index != partner[rows]))
        certain = (further == _FAR) | turn.before(_Time(*(pick(own, third) for own in turn)))
        loses = (further < pick(further, partner)) | ((further == pick(further, partner)) & (index > partner))
        goes = staying & (gap < _FAR) & (pick(partner, partner) == index) & loses & certain
        gone = _Time(*(jnp.where(goes, new, old) for new, old in zip(turn, gone, strict=True)))
        # No point that is still there can go before its present turn.
        unsettled = jnp.where(goes | (gap == _FAR), jnp.inf, turn.gap).min(1, keepdims=True)
        return gone, (present & (gone.gap < unsettled)).sum(1, keepdims=True, dtype=jnp.int32)

    def two_rounds(now: tuple[_Time, Array]) -> tuple[_Time, Array]:
        """A round too many changes nothing, and takes less time than a test of the loop."""
        return one_round(one_round(now))

    never = _Time(jnp.where(present, jnp.inf, -1).astype(columns[0].dtype), jnp.zeros(present.shape, jnp.int32))
    gone = lax.while_loop(lambda now: (now[1] < surplus).any(), two_rounds, (never, 0 * surplus))[0]
    earlier = (present[others] & gone.at(others).before(gone.at(rows))).sum(2)
    return present & ((gone.gap == jnp.inf) | (earlier >= surplus))
