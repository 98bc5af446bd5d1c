"""LSA-MFEA (Thang et al. 2021)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Shrinking
from jemto.algorithms.parts.mating import Multifactorial, meet, permit, stay_home
from jemto.algorithms.parts.variation import Variation
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population
from jemto.problem import Problem
from jemto.transfer import partners, rates, smp


class _Memory(NamedTuple):
    rates: Array  # (K, K, H)
    cursor: Array


class LSAMFEA(Variation, Multifactorial, Shrinking):
    """MFEA whose pairs of tasks remember the rmps that succeeded, with a shrinking population (Thang et al. 2021).

    Parents of one task always swap genes. With `final_population` at `population` it is SA-MFEA.

    Args:
        memory: rates that a pair remembers; H.
        mutating: mutate every child. The public code never does; a lone task always does here.
    """

    name = "lsa-mfea"
    quadratic = True
    memory: int = setting(30, 1, 10_000)
    mutating: bool = False

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        pairs = (problem.num_tasks,) * 2
        return _Memory(jnp.full((*pairs, self.memory), 0.5), jnp.zeros(pairs, jnp.int32))

    def propose(self, key: Array, state: State) -> Proposal:
        u, size = state.population.u, self.size(state)
        pair_key, entry_key, rate_key, sbx_key, das_key, mutation_key = random.split(key, 6)
        met = meet(pair_key, state, size)
        entry = met.task * self.memory + random.integers(entry_key, u.shape[:2], self.memory)
        rate = rates.draw_around(rate_key, pick(state.memory.rates.reshape(len(u), -1), entry), positive=True)
        pairs = stay_home(permit(pair_key, met, rate))
        children = self.cross(das_key, state, pairs, self.sbx_weight(sbx_key, u.shape, ~pairs.foreign))
        children = self.mutate(mutation_key, children) if self.mutating or len(u) == 1 else children
        return Proposal(children, (met.task, rate), size)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        task, rate = outcome.notes
        gain = smp.improvement(state.population, outcome.offspring) * (task != partners.own_task(len(task)))
        successful = rates.successful_mean(task, rate, gain, both_ways=True)
        memory = _Memory(*rates.remember(state.memory.rates, state.memory.cursor, successful))
        return self.cull(state, selection.elitist(state.population, outcome.offspring)), memory

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | partners.all_pairs("rmp", state.memory.rates.mean(2))
