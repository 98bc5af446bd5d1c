"""An artificial bee colony (Karaboga 2005), every task on its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Solver, per_task
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection, swarm
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks
from jemto.operators.population import Population, better, choose, take, where
from jemto.problem import Problem
from jemto.transfer.partners import tally


class _Colony(NamedTuple):
    failures: Array
    onlookers: Array


class ABC(Solver):
    """Artificial bee colony without transfer (Karaboga 2005): employed bees, then as many onlookers.

    Onlookers prefer sources by rank, so costs may have any sign or scale.

    Args:
        patience: a scout replaces a source after this many failures for each variable.
        all_genes: a bee moves every gene, rather than one.
    """

    name = "abc"
    phases = 2
    patience: float = setting(25.0, 1)
    all_genes: bool = False

    def setup(self, key: Array, state: State, problem: Problem) -> _Colony:
        return _Colony(jnp.zeros(state.population.cost.shape, int), per_task(state, False))

    def propose(self, key: Array, state: State) -> Proposal:
        u, (failures, onlookers) = state.population.u, state.memory
        choice_key, move_key, scout_key = random.split(key, 3)
        rows = jnp.arange(u.shape[1], dtype=jnp.int32)
        # The smaller of two uniform ranks falls off linearly with rank.
        rank = random.integers(choice_key, (*failures.shape, 2), u.shape[1]).min(-1)
        source = jnp.where(onlookers[:, None], pick(selection.best_first(state.population), rank), rows)
        exhausted = failures >= self.patience * state.tasks.dims[:, None]
        scout = exhausted & (rows == failures.argmax(1, keepdims=True)) & ~onlookers[:, None]
        child = swarm.forage(move_key, u, source, state.tasks.dims, self.all_genes)
        return Proposal(where(scout, random.uniform(scout_key, u.shape), child), (source, scout))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Colony]:
        (source, scout), size = outcome.notes, outcome.bred.shape[1]
        order = selection.best_first(outcome.offspring)
        best_visit = jax.vmap(lambda at, rank: jnp.full(size, size).at[at].min(rank))(source, ranks(order))
        visitor = take(outcome.offspring, pick(order, jnp.minimum(best_visit, size - 1)))
        accepted = ((best_visit < size) & better(visitor, state.population)) | (scout & outcome.bred)
        failures = jnp.where(accepted, 0, state.memory.failures + tally(source, outcome.bred.astype(jnp.int32), size))
        memory = _Colony(failures, state.memory.onlookers ^ outcome.bred.any(1))
        return choose(accepted, visitor, state.population), memory

    def adopt(self, memory: _Colony, population: Population, replaced: Array) -> _Colony:
        return memory._replace(failures=jnp.where(replaced, 0, memory.failures))
