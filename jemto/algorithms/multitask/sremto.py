"""SREMTO (Zheng et al. 2020)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts.mating import Multifactorial
from jemto.algorithms.parts.variation import Variation
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, random, selection
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, join, where
from jemto.problem import Problem
from jemto.transfer import partners, rates


class _Memory(NamedTuple):
    """(K, N, K) each member's cost on every task, +inf where it is unknown or infeasible, and its ability there."""

    costs: Array
    ability: Array


class SREMTO(Variation, Multifactorial):
    """Children are also evaluated on the tasks where their parent ranks well (Zheng et al. 2020).

    Args:
        threshold: the ability of a task's worst member; TH.
        crossover: chance that a pair crosses; otherwise both mutate.
    """

    name = "sremto"
    quadratic = True
    sbx_index: float = setting(1.0)
    mutation_index: float = setting(39.0)
    threshold: float = setting(0.3, 0, 1)
    crossover: float = setting(0.7, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        shape = (*state.population.cost.shape, problem.num_tasks)
        return _Memory(jnp.full(shape, jnp.inf), jnp.ones(shape))

    def propose(self, key: Array, state: State) -> Proposal:
        """A task's N children, and then up to N of other tasks'."""
        breed_key, guest_key, das_key = random.split(key, 3)
        children = self._children(breed_key, state)
        tasks, size = children.shape[:2]
        ability = state.memory.ability.reshape(-1, tasks).T
        home = jnp.arange(tasks * size, dtype=jnp.int32) // size
        # A lot below 1 has chance `ability`, and its size puts those children in a random order.
        lot = random.uniform(guest_key, ability.shape) / ability.astype(jnp.float32)
        lot = jnp.where((home != partners.own_task(tasks)) & state.started[home], lot, jnp.inf)
        guests = argsort(lot)[:, :size]
        visiting = self.filter_genes(
            das_key, state, pick(children, guests % size, guests // size), children, guests // size
        )
        count = size + jnp.minimum((lot < 1).sum(1, dtype=jnp.int32), size)
        return Proposal(jnp.concatenate([children, visiting], axis=1), guests, count)

    def _children(self, key: Array, state: State) -> Array:
        u, shape = state.population.u, state.population.cost.shape
        mate_key, chance_key, sbx_key, reach_key, mutation_key = random.split(key, 5)
        gap = pick(u, differential.distinct_rows(mate_key, shape, shape[1], 1)[0]) - u
        crossed = u + self.sbx_weight(sbx_key, u.shape) * gap
        crossed += random.uniform(reach_key, shape)[..., None] * (state.best.u - crossed - gap)
        crossing = random.uniform(chance_key, shape) < self.crossover
        return self.mutate(mutation_key, where(crossing, jnp.clip(crossed, 0, 1), u), ~crossing)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, (offspring, bred, guests) = state.population, outcome
        tasks, size = guests.shape
        # Every child has one number, under which all tasks enter what they have found.
        numbers = jnp.concatenate([jnp.arange(tasks * size, dtype=jnp.int32).reshape(tasks, size), guests], axis=1)
        entered = jax.vmap(lambda at, cost: jnp.full(tasks * size, jnp.inf, cost.dtype).at[at].min(cost))
        found = entered(numbers, _feasible_cost(offspring)).T[numbers]
        rows = selection.survivors(parents, offspring)
        population, costs = selection.carried(rows, (parents, state.memory.costs), (offspring, found))
        rank = _rank_among(key, costs, _feasible_cost(join(parents, offspring)))
        ability = where(bred.any(1), rates.ability(rank, size, tasks, self.threshold), state.memory.ability)
        return population, _Memory(costs, ability)


def _feasible_cost(population: Population) -> Array:
    return (
        population.cost
        if population.violation is None
        else jnp.where(population.violation > 0, jnp.inf, population.cost)
    )


def _rank_among(key: Array, costs: Array, pools: Array) -> Array:
    """(K, N, K) ranks from 1 in each task's (K, P) pool. Unknown costs follow all known ones, in a random order."""
    tasks, size, _ = costs.shape
    below = jax.vmap(partial(jnp.searchsorted, method="scan_unrolled"))(jnp.sort(pools), costs.reshape(-1, tasks).T)
    unknown = random.integers(key, costs.shape, (tasks - 1) * size) * ~jnp.isfinite(costs)
    return 1 + below.T.reshape(costs.shape) + unknown
