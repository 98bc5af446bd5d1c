"""Thinning a front to an even spread, as SPEA2 does (Zitzler et al. 2001)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import by_platform, settled
from jemto.operators.indexing import pick


class _Left(NamedTuple):
    """(K, n) at most each point's squared distance to its nearest, inf once dropped; and (K, 1) how many must go."""

    nearest: Array
    surplus: Array


_FAR = 1e30  # The nearest of a point that is alone.


def squared_distances(columns: list[Array]) -> Array:
    """(K, n, n) between points that are given as (K, n) columns."""
    return jnp.asarray(sum((column[:, :, None] - column[:, None]) ** 2 for column in columns))


def thinned(columns: list[Array], present: Array, size: int) -> Array:
    """(K, n) at most `size` of the `present` points, which are given as finite (K, n) columns.

    Of the two closest points, the one that is nearer to a third is dropped, until few enough are left.
    """
    index = jnp.arange(present.shape[1], dtype=jnp.int32)

    def measured(present: Array) -> Array:
        others = settled(present)[:, None] & (index != index[:, None])
        return jnp.where(present, jnp.where(others, squared_distances(columns), _FAR).min(2), jnp.inf)

    def around(row: Array, others: Array) -> Array:
        return jnp.where(others, jnp.asarray(sum((column - pick(column, row)) ** 2 for column in columns)), _FAR)

    def turn(left: _Left, exact: bool = False) -> _Left:
        first = lax.argmin(left.nearest, 1, jnp.int32)[:, None]
        others = (left.nearest < jnp.inf) & (index != first)
        from_first = around(first, others)
        second, gap = lax.argmin(from_first, 1, jnp.int32)[:, None], from_first.min(1, keepdims=True)
        others &= index != second
        first_next = jnp.where(others, from_first, _FAR).min(1, keepdims=True)
        second_next = around(second, others).min(1, keepdims=True)
        # If its nearest has been dropped since it was measured, that is all that this turn mends.
        closest = (left.surplus > 0) & (exact | (gap <= pick(left.nearest, first)))
        first_goes = (first_next < second_next) | ((first_next == second_next) & (first > second))
        nearest = jnp.where(
            index == first, jnp.where(closest, jnp.where(first_goes, jnp.inf, first_next), gap), left.nearest
        )
        nearest = jnp.where((index == second) & closest, jnp.where(first_goes, second_next, jnp.inf), nearest)
        return _Left(jnp.where(left.surplus > 0, nearest, left.nearest), left.surplus - closest)

    def as_needed(left: _Left) -> _Left:
        return lax.while_loop(lambda left: (left.surplus > 0).any(), turn, left)

    def in_fixed_turns(left: _Left) -> _Left:
        def afresh(_: Array, left: _Left) -> _Left:
            return turn(left._replace(nearest=measured(left.nearest < jnp.inf)), exact=True)

        return lax.fori_loop(0, max(len(index) - size, 0), afresh, left)

    left = _Left(measured(present), present.sum(1, keepdims=True, dtype=jnp.int32) - size)
    return by_platform(left, cpu=as_needed, default=in_fixed_turns).nearest < jnp.inf
