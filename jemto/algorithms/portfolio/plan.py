"""Which move each row of a generation belongs to."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators import allocation
from jemto.operators.population import pick, ranks


class Move(IntEnum):
    """The blocks of a generation's rows, in order."""

    GAUSSIAN = 0
    SCOUT = 1
    CENTRES = 2
    MERGE = 3
    COORDINATE = 4
    DE = 5
    SBX = 6
    BORROW = 7


class Centre(IntEnum):
    """The rows of the CENTRES block: own, the nearest partner's, the average of several, and a point beyond it."""

    OWN = 0
    NEAREST = 1
    AVERAGE = 2
    AHEAD = 3


class Plan(NamedTuple):
    """(K, moves) rows of each block and where it starts, and (K, rows) the move of each row."""

    counts: Array
    starts: Array
    move: Array

    @classmethod
    def of(cls, counts: Array, rows: int) -> "Plan":
        """Lay the blocks out one after another."""
        move, starts = allocation.lay_out(counts, rows)
        return cls(counts, starts, move)

    def place(self, move: Move) -> Array:
        """(K, rows) each row's distance from the start of a move's block."""
        return jnp.arange(self.move.shape[1], dtype=jnp.int32) - self.starts[:, move, None]

    def rows(self, move: Move, places: Array) -> Array:
        """The rows at `places` in a move's block, kept inside the generation."""
        return jnp.minimum(self.starts[:, move, None] + places, self.move.shape[1] - 1)


def within(order: Array, chosen: Array) -> tuple[Array, Array]:
    """Restrict a (K, rows) order to the `chosen` rows: the order with those first, and its ranks."""
    inside = pick(chosen, order)
    ahead = jnp.cumsum(inside, 1, dtype=jnp.int32)
    place = jnp.where(inside, ahead - 1, ahead[:, -1:] + jnp.arange(order.shape[1], dtype=jnp.int32) - ahead)
    restricted = pick(order, ranks(place))
    return restricted, ranks(restricted)
