"""The changes of orders and of other discrete points, held against plain Python."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jemto.algorithms.portfolio.walk import neighbours
from jemto.algorithms.portfolio.walk.neighbours import Change, Layout
from jemto.operators import orders, random

# A permutation of 7, two bits, an integer, two choices and a permutation of 4.
NUMBER = np.array([[0] * 7 + [-1] * 5 + [7] * 4])
VALUES = np.array([[0] * 7 + [2, 2, 5, 3, 3] + [0] * 4], np.int32)
ORDERS = orders.Orders.of(NUMBER >= 0, NUMBER)
LAYOUT = Layout(jnp.asarray(VALUES), jnp.asarray(VALUES == 3), ORDERS)
STRETCHES = slice(0, 7), slice(12, 16)
seeds = given(st.integers(0, 2**31 - 1))


def items(places):
    """The two orders of one point."""
    return [np.argsort(places[own]).tolist() for own in STRETCHES]


def points(seed, *shape):
    return np.random.default_rng(seed).random((*shape, NUMBER.size), np.float32)


def key_of(seed):
    return random.from_jax(jax.random.key(seed))


def order_crossover(own, other, low, high):
    turned = other[high + 1 :] + other[: high + 1]
    rest = [item for item in turned if item not in own[low : high + 1]]
    after = len(own) - high - 1
    return rest[after:] + own[low : high + 1] + rest[:after]


@jax.jit
def bred(key, u):
    own, other = map(ORDERS.places, u)
    return own, other, orders.crossed(key, ORDERS, own, other), orders.swapped(key, ORDERS, own)


@seeds
def test_order_crossover_keeps_a_slice_and_the_mates_order(seed):
    u = points(seed, 2, 1, 12)
    u[1, 0, 0] = u[0, 0, 0]
    own, other, child, swapped = (np.asarray(places[0]) for places in bred(key_of(seed), u))
    assert (child[0] == own[0]).all() and (child != own).any() and ((swapped != own).sum(1) == 2).all()
    assert (np.sort(child) == np.arange(16)).all() and (np.sort(swapped) == np.arange(16)).all()
    for row in zip(own, other, child, strict=True):
        for first, second, found in zip(*map(items, row), strict=True):
            slices = [(low, high) for high in range(len(first)) for low in range(high + 1)]
            assert found in [order_crossover(first, second, *ends) for ends in slices]


@partial(jax.jit, static_argnames="guided")
def changed(key, u, guided):
    change = jnp.tile(jnp.arange(len(Change), dtype=jnp.int32), (1, 8))
    here, donor = map(LAYOUT.levels, u)
    near = neighbours.drawn(key, LAYOUT, here, donor, change, jnp.full(change.shape, guided), True)
    each = jax.vmap(LAYOUT.successors, 1, 1)(near.points.levels)
    return jax.tree.map(lambda own: own[0], (here, donor, change, near, each))


def reachable(order, change):
    for high in range(len(order)):
        for low in range(high):
            middle = order[low : high + 1]
            turns = [middle[by:] + middle[:by] for by in (-3, -2, -1, 1, 2, 3)]
            own = [[middle[::-1]], turns, [[middle[-1], *middle[1:-1], middle[0]]]][change]
            yield from (order[:low] + new + order[high + 1 :] for new in own)


@seeds
def test_a_neighbour_is_one_change_of_its_kind_away(seed):
    here, _, changes, near, successors = jax.device_get(changed(key_of(seed), points(seed, 2, 1), False))
    np.testing.assert_array_equal(near.points.successors, successors)
    for change, levels in zip(changes, near.points.levels, strict=True):
        moved = [(old, new) for old, new in zip(items(here), items(levels), strict=True) if old != new]
        revalued = (levels != here)[7:12].sum()
        assert ((levels >= 0) & (levels < VALUES[0]))[7:12].all()
        if change < Change.FLIP:
            ((old, new),) = moved
            assert new in reachable(old, change) and not revalued
        else:
            assert not moved and revalued in ((1,) if change == Change.FLIP else (0, 1, 2))


@seeds
def test_a_guided_neighbour_takes_something_of_the_donor(seed):
    here, donor, changes, near, _ = jax.device_get(changed(key_of(seed), points(seed, 2, 1), True))

    def links(levels):
        return {
            (n, frozenset(pair))
            for n, own in enumerate(items(levels))
            for pair in zip(own, np.roll(own, 1), strict=True)
        }

    assert near.guided.any()
    for change, levels in zip(changes[near.guided], near.points.levels[near.guided], strict=True):
        if change in (Change.SWAP, Change.FLIP):
            assert ((levels == donor) & (here != donor)).any()
        elif change == Change.REVERSAL:
            assert (links(levels) - links(here)) & links(donor)
