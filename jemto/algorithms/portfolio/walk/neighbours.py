"""The small changes of a discrete point. A point is (K, D) levels: an item's place, or a variable's value from 0."""

from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks
from jemto.operators.orders import Orders
from jemto.operators.population import where
from jemto.problem import Problem
from jemto.space.axes import Kind

MOST_VALUES = 16  # An integer with more is left to the moves for real variables.
_LONGEST_BLOCK, _LONE_ITEM = 3, 0.8  # Of an insertion; and the chance that it takes only one item.
_BY_ONE = 0.7  # The chance that an integer changes by one.


class Change(IntEnum):
    """The first three are for orders."""

    REVERSAL = 0
    INSERTION = 1
    SWAP = 2
    FLIP = 3
    EXCHANGE = 4  # One variable goes up and another down, or two choices trade their options.


class Layout(NamedTuple):
    """Fields are (K, D).

    Attributes:
        values: of each bit, small integer and choice, and 0 for the other genes.
        orders: None if no task has any.
    """

    values: Array
    unordered: Array
    orders: Orders | None

    @classmethod
    def of(cls, state: State, problem: Problem) -> "Layout":
        cells, own = state.tasks.cells, problem.axes
        assert cells is not None
        small = cells.unordered | ((own.kind == Kind.INTEGER) & (own.span <= MOST_VALUES))
        return cls(jnp.where(small & (cells.width > 0), own.span, 0).astype(jnp.int32), cells.unordered, cells.orders)

    @property
    def is_key(self) -> Array:
        return self.values < 0 if self.orders is None else self.orders.is_key

    @property
    def walked(self) -> Array:
        """The genes that a walk changes."""
        return self.is_key | (self.values > 0)

    def levels(self, u: Array) -> Array:
        """Of a (K, D) point. Genes that are not walked have 0."""
        values = jnp.clip((u * self.values).astype(jnp.int32), 0, jnp.maximum(self.values - 1, 0))
        return values if self.orders is None else jnp.where(self.is_key, self.orders.places(u), values)

    def points(self, levels: Array, u: Array) -> Array:
        """For (K, P, D) levels, with the other genes of the (K, D) point u."""
        values = self.values[:, None]
        points = jnp.where(values > 0, (levels + 0.5).astype(u.dtype) / jnp.maximum(values, 1), u[:, None])
        return points if self.orders is None else self.orders.keys(levels, points)

    def linked(self, levels: Array) -> "Points":
        """A (K, D) point as (K, 1)."""
        return Points(levels[:, None], None if self.orders is None else self.successors(levels)[:, None])

    def successors(self, levels: Array) -> Array:
        """(K, D) the item after each, and after the last the first. Any other gene has itself."""
        assert self.orders is not None
        first, length = self.orders
        items = ranks(jnp.where(self.is_key, levels, first))
        return pick(items, first + (levels - first + 1) % length)


class Points(NamedTuple):
    """(K, R, D) `levels`, and the `successors` of their items; None without orders."""

    levels: Array
    successors: Array | None


class Neighbours(NamedTuple):
    """Their `points`, and (K, R) which have been `guided`, and their `reach`: by how many places an item has moved."""

    points: Points
    guided: Array
    reach: Array


def drawn(
    key: Array, layout: Layout, levels: Array, donor: Array, change: Array, guided: Array, with_values: bool
) -> Neighbours:
    """One for each (K, R) `change`. One that is `guided` agrees with the `donor` in one more thing, if it can."""
    order_key, value_key = random.split(key)
    if layout.orders is None:
        return _revalued(value_key, layout, levels, donor, change, guided)
    reordered = _reordered(order_key, layout, levels, donor, change, guided)
    if not with_values:
        return reordered
    revalued = _revalued(value_key, layout, levels, donor, change, guided)
    revalued = revalued._replace(points=revalued.points._replace(successors=layout.linked(levels).successors))
    return jax.tree.map(partial(where, change >= Change.FLIP), revalued, reordered)


def _reordered(key: Array, layout: Layout, levels: Array, donor: Array, change: Array, guided: Array) -> Neighbours:
    """A guided swap gives an item the donor's place, and the others give it the donor's successor."""
    assert layout.orders is not None
    item_key, place_key, block_key = random.split(key, 3)
    item = settled(random.roulette(item_key, layout.is_key.astype(jnp.float32), change.shape[1]))
    first, length, here = (pick(values, item) for values in (*layout.orders, levels))
    swapping, reversing = change == Change.SWAP, change == Change.REVERSAL
    wanted = jnp.where(swapping, pick(donor, item), pick(levels, pick(layout.successors(donor), item)))
    guided &= jnp.where(swapping, wanted != here, (wanted - here) % length != 1)
    guided &= ~reversing | ((here - wanted) % length != 1)
    there = jnp.where(guided, wanted, first + random.other_than(place_key, item.shape, length, here - first))

    joining, later = guided & ~swapping, there > here
    low, high = jnp.minimum(here, there) + (joining & (later | reversing)), jnp.maximum(here, there)
    lot = random.uniform(block_key, item.shape)
    block = 1 + jnp.ceil(jnp.maximum(lot - _LONE_ITEM, 0) / (1 - _LONE_ITEM) * (_LONGEST_BLOCK - 1)).astype(jnp.int32)
    block = jnp.minimum(block, high - low)
    low, high, shift = (own[..., None] for own in settled((low, high, jnp.where(later == joining, block, -block))))

    def moved(place: Array, shift: Array) -> Array:
        rotated = place + shift
        rotated += (high - low + 1) * ((rotated < low).astype(jnp.int32) - (rotated > high))
        inside = jnp.where(swapping[..., None], (place == low) | (place == high), (place >= low) & (place <= high))
        return jnp.where(inside, where(swapping | reversing, low + high - place, rotated), place)

    first, length = (values[:, None] for values in layout.orders)
    places = jnp.where(layout.is_key, levels, layout.orders.first)
    new = jnp.where(length > 1, moved(places[:, None], shift), first)
    came_from = moved(jnp.where(new + 1 < first + length, new + 1, first), -shift)
    successors = pick(ranks(places), came_from.reshape(len(levels), -1)).reshape(new.shape)
    return Neighbours(Points(jnp.where(length > 1, new, levels[:, None]), successors), guided, jnp.abs(there - here))


def _revalued(key: Array, layout: Layout, levels: Array, donor: Array, change: Array, guided: Array) -> Neighbours:
    gene_key, value_key, size_key, sign_key = random.split(key, 4)
    genes = settled(random.roulette(gene_key, (layout.values > 0).astype(jnp.float32), 2 * change.shape[1]))
    gene, other = genes[:, ::2], genes[:, 1::2]
    old, values, unordered, wanted = (pick(own, gene) for own in (levels, layout.values, layout.unordered, donor))
    rising = (old == 0) | ((old < values - 1) & (random.uniform(sign_key, gene.shape) < 0.5))
    by_one = ~unordered & (random.uniform(size_key, gene.shape) < _BY_ONE)
    new = jnp.where(by_one, old + 2 * rising - 1, random.other_than(value_key, gene.shape, values, old))
    guided &= wanted != old
    new = jnp.where(guided, wanted, new)

    theirs, exchanging = pick(levels, other), change == Change.EXCHANGE
    new = jnp.where(exchanging & unordered & ~guided, theirs, new)
    returned = jnp.where(unordered, old, theirs + old - new)
    # An exchange that is not possible changes nothing, and is then passed over.
    possible = (other != gene) & (returned >= 0) & (returned < pick(layout.values, other)) & (new < values)
    gene, other = jnp.where(exchanging & ~possible, -1, gene), jnp.where(exchanging & possible, other, -1)
    gene, other, new, returned = (own[..., None] for own in settled((gene, other, new, returned)))
    index = jnp.arange(levels.shape[1], dtype=jnp.int32)
    changed = jnp.where(index == gene, new, jnp.where(index == other, returned, levels[:, None]))
    return Neighbours(Points(changed, None), guided, jnp.ones_like(change))
