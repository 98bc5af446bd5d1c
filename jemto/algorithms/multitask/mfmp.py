"""MFMP, also called MPEF (Li, Lin and Gao 2020)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware, per_task
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, history, random, selection
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks
from jemto.operators.population import Population, better, choose, discard, take
from jemto.problem import Problem
from jemto.transfer import partners, rates


class _Memory(NamedTuple):
    history: history.SuccessHistory
    archive: Array
    filled: Array
    rmp: Array


class MFMP(DimensionAware, Algorithm):
    """SHADE whose donors are sometimes built from another task, as often as that wins (Li, Lin and Gao 2020).

    Args:
        rmp: first transfer probability.
        threshold: rmp adapts while fewer than this share of children succeed; theta.
        adaptation: speed of that; c.
        halving: share of the budget after which the worse half of the population retires; 0.25 in MToP.
        memory: entries of the success history; H.
        elite_share: pbest comes from this share of the population; p.
    """

    name = "mfmp"
    rmp: float = setting(0.5, 0, 1)
    threshold: float = setting(0.2, 0, 1)
    adaptation: float = setting(0.3, 0, 1)
    halving: float = setting(1.0, 0, 1, static=True)
    memory: int = setting(100, 1, 10_000)
    elite_share: float = setting(0.1, 0, 1)

    @property
    def _half(self) -> int:
        return max(self.population // 2, 4)

    def capacity(self, progress: float) -> int:
        return self._half if progress > self.halving else self.population

    def _in_use(self, state: State) -> Array:
        size = jnp.where(state.progress > self.halving, self._half, self.population)
        return jnp.minimum(size, state.population.u.shape[1]).astype(jnp.int32)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        archive = jnp.zeros((problem.num_tasks, self.population, problem.dim))
        first = history.start(problem.num_tasks, self.memory)
        return _Memory(first, archive, per_task(state, 0), per_task(state, self.rmp))

    def propose(self, key: Array, state: State) -> Proposal:
        u, memory, size = state.population.u, state.memory, self._in_use(state)
        shape, own = u.shape[:2], partners.own_task(len(u))
        control_key, source_key, rmp_key, row_key, cross_key, das_key = random.split(key, 6)
        scale, rate = history.draw(control_key, memory.history, shape[1])
        source = partners.any_other(source_key, own.shape, state.started)
        task = jnp.where(random.uniform(rmp_key, shape) < memory.rmp[:, None], source, own)
        in_order = jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape)
        elite, plus, minus = differential.pbest_rows(
            row_key, in_order, size[task], memory.filled[task], self.elite_share
        )
        behind = pick(jnp.concatenate([u, memory.archive], axis=1), minus, task)
        donor = u + scale[..., None] * (pick(u, elite, task) - u + pick(u, plus, task) - behind)
        children = differential.binomial(cross_key, u, donor, rate[..., None], state.tasks.dims)
        children = self.filter_genes(das_key, state, differential.repair(key, children, u, "midpoint"), u, task)
        return Proposal(children, (scale, rate, task != own), size)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, memory, (offspring, bred, (scale, rate, transferred)) = state.population, state.memory, outcome
        wins = better(offspring, parents)
        population = choose(wins, offspring, parents)
        order = selection.best_first(population)
        retiring = (ranks(order) >= self._in_use(state)[:, None]) & bred
        archive, filled = differential.store(
            key, memory.archive, memory.filled, parents.u, wins | retiring, self.population
        )
        return take(discard(population, ~retiring), order), _Memory(
            history.record(memory.history, scale, rate, history.gains(parents, offspring), lehmer=False),
            archive,
            filled,
            rates.update_by_wins(memory.rmp, wins, transferred, bred, self.threshold, self.adaptation),
        )

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"rmp": state.memory.rmp}
