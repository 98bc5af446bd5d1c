"""L-SHADE (Tanabe and Fukunaga 2014), every task on its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Shrinking, per_task
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, history, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, take
from jemto.problem import Problem


class _Memory(NamedTuple):
    history: history.SuccessHistory
    archive: Array
    filled: Array


class LSHADE(Shrinking):
    """Success-history DE with a shrinking population, without transfer (Tanabe and Fukunaga 2014).

    Args:
        memory: entries of the success history; H.
        elite_share: pbest comes from this share of the population; p.
        archive_ratio: archive size relative to the population.
    """

    name = "l-shade"
    final_population: int = setting(4, 4)
    memory: int = setting(6, 1, 10_000)
    elite_share: float = setting(0.11, 0, 1)
    archive_ratio: float = setting(2.6, 0.25, 100, static=True)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        archive = jnp.zeros((problem.num_tasks, round(self.archive_ratio * self.population), problem.dim))
        return _Memory(history.start(problem.num_tasks, self.memory), archive, per_task(state, 0))

    def propose(self, key: Array, state: State) -> Proposal:
        u, memory, size = state.population.u, state.memory, self.size(state)
        control_key, row_key, cross_key = random.split(key, 3)
        scale, rate = history.draw(control_key, memory.history, u.shape[1])
        in_order = jnp.broadcast_to(jnp.arange(u.shape[1], dtype=jnp.int32), scale.shape)
        elite, plus, minus = differential.pbest_rows(
            row_key, in_order, size[:, None], memory.filled[:, None], self.elite_share
        )
        donor = u + scale[..., None] * (
            pick(u, elite) - u + pick(u, plus) - differential.pick_with_archive(u, memory.archive, minus)
        )
        child = differential.binomial(cross_key, u, donor, rate[..., None], state.tasks.dims)
        return Proposal(differential.repair(key, child, u, "midpoint"), (scale, rate), size)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, offspring, memory = state.population, outcome.offspring, state.memory
        wins, (scale, rate) = better(offspring, parents), outcome.notes
        weights = history.gains(parents, offspring)
        room = jnp.minimum(jnp.round(self.archive_ratio * self.size(state)).astype(jnp.int32), memory.archive.shape[1])
        archive, filled = differential.store(key, memory.archive, memory.filled, parents.u, wins, room[:, None])
        population = choose(outcome.bred & ~better(parents, offspring), offspring, parents)
        population = self.cull(state, take(population, selection.best_first(population)))
        return population, _Memory(history.record(memory.history, scale, rate, weights), archive, filled)

    def shrink(self, state: State, rows: int) -> State:
        memory = state.memory._replace(archive=state.memory.archive[:, : round(self.archive_ratio * rows)])
        return super().shrink(state._replace(memory=memory), rows)
