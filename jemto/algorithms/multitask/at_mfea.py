"""AT-MFEA (Xue et al. 2022)."""

from functools import partial
from typing import NamedTuple

import jax
from jax import Array

from jemto.algorithms.parts.mating import Multifactorial, in_one_frame, pair_up, stay_home
from jemto.algorithms.parts.variation import Variation, blend
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.population import Population, moments
from jemto.problem import Problem
from jemto.transfer import alignment


class _Model(NamedTuple):
    mean: Array
    variance: Array


class ATMFEA(Variation, Multifactorial):
    """MFEA that gives a parent the mean and spread of its mate's task before crossing (Xue et al. 2022).

    Parents of one task always swap genes; `swap` applies between tasks.

    Args:
        rmp: chance that parents from two tasks cross; otherwise each mates within its own.
        adaptation: how far the moments move toward the population's in a generation.
    """

    name = "at-mfea"
    swap: bool = True
    rmp: float = setting(0.3, 0, 1)
    adaptation: float = setting(0.5, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Model:
        return _Model(*moments(state.population.u))

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        pair_key, frame_key, sbx_key, das_key, mutation_key = random.split(key, 5)
        pairs = stay_home(pair_up(pair_key, state, self.rmp))
        first, second, _ = in_one_frame(frame_key, u, pairs, partial(alignment.affine, *state.memory))
        children = blend(first, second, pairs.sided(self.sbx_weight(sbx_key, u.shape, ~pairs.foreign)))
        return Proposal(self.mutate(mutation_key, self.filter_genes(das_key, state, children, u, pairs.task)))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Model]:
        population = selection.elitist(state.population, outcome.offspring)
        now = _Model(*moments(population.u))
        return population, jax.tree.map(lambda old, new: old + self.adaptation * (new - old), state.memory, now)
