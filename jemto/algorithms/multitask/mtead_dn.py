"""MTEA/D-DN (Wang, Dong, Tang and Zhang 2023).

A child that the paper sends to another task is here a guest, which that task fetches. So the receiver keeps the
outer neighbourhood, and every task spends the same.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import decomposition
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, where
from jemto.problem import Problem
from jemto.transfer import partners

_MEMBERS_PER_NEIGHBOUR = 20
_GONE = -1


class _Memory(NamedTuple):
    """For each row, (K, N) a source, and the (K, N, T) own rows that make the outer neighbourhood of its member."""

    layout: decomposition.Layout
    source: Array
    hosts: Array


class MTEADDN(decomposition.Decomposing):
    """MOEA/D whose weights have a second neighbourhood in another task (Wang, Dong, Tang and Zhang 2023).

    Args:
        locality: chance that a child's parents come from its two neighbourhoods; beta in the paper.
    """

    name = "mtead-dn"
    locality: float = setting(0.2, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        layout = decomposition.layout(state, -(-state.population.u.shape[1] // _MEMBERS_PER_NEIGHBOUR))
        return _Memory(layout, *_links(key, layout.neighbours.shape))

    def propose(self, key: Array, state: State) -> Proposal:
        u, (layout, source, hosts) = state.population.u, state.memory
        (_, size, count), own = hosts.shape, partners.own_task(len(u))
        lot_key, first_key, second_key, any_key, other_key, child_key = random.split(key, 6)
        lot, row = (
            random.uniform(lot_key, source.shape),
            jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32), source.shape),
        )
        source = jnp.where(state.started[source], source, own)
        local, guest = lot < self.locality, lot < self.locality / 2
        home, away = jnp.where(guest, source, own), jnp.where(guest, own, source)
        pool = jnp.concatenate([pick(layout.neighbours, row, home), pick(hosts, row, away)], 2)
        first = jnp.where(pool == _GONE, 0, random.uniform(first_key, pool.shape)).argmax(2, keepdims=True)
        left = (pool != _GONE) & (jnp.arange(2 * count) != first)
        second = jnp.where(left, random.uniform(second_key, pool.shape), 0).argmax(2, keepdims=True)
        anyone = random.integers(any_key, source.shape, size)

        def member(place: Array, otherwise: Array) -> Array:
            task = jnp.where(local, jnp.where(place[..., 0] < count, home, away), own)
            return pick(u, jnp.where(local, jnp.take_along_axis(pool, place, 2)[..., 0], otherwise), task)

        difference = member(first, anyone) - member(second, random.other_than(other_key, source.shape, size, anyone))
        return Proposal(self.children(child_key, state, pick(u, row, home), difference), (local, guest))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        (layout, source, hosts), (local, guest) = state.memory, outcome.notes
        score, wins = decomposition.contest(state, outcome.offspring, layout.weights)
        wins &= decomposition.as_mask(where(guest, hosts, layout.neighbours), hosts.shape[1]) | ~local[..., None]
        beaten = (hosts != _GONE) & jnp.take_along_axis(wins, jnp.maximum(hosts, 0), 2)
        tried = guest & outcome.bred
        failed, (new_source, new_hosts) = tried & ~beaten.any(2), _links(key, hosts.shape)
        hosts = where(failed, new_hosts, jnp.where(tried[..., None] & ~beaten, _GONE, hosts))
        population = decomposition.replaced(state.population, outcome.offspring, score, wins)
        return population, _Memory(layout, jnp.where(failed, new_source, source), hosts)


def _links(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Random sources, and rows to host their guests."""
    task_key, row_key = random.split(key)
    source = random.other_than(task_key, shape[:2], shape[0], partners.own_task(shape[0]))
    return source, random.integers(row_key, shape, shape[1])
