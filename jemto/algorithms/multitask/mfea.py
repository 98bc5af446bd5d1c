"""MFEA (Gupta et al. 2016)."""

from jax import Array

from jemto.algorithms.parts import Scalable, SeveralObjectives
from jemto.algorithms.parts.mating import Multifactorial, pair_up
from jemto.algorithms.parts.variation import Variation
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import random
from jemto.operators.population import where
from jemto.problem import Problem


class MFEA(Variation, Scalable, SeveralObjectives, Multifactorial):
    """Multifactorial evolution: tasks mate at a fixed rate (Gupta et al. 2016).

    Args:
        rmp: chance that parents from two tasks cross; otherwise each mutates.
    """

    name = "mfea"
    rmp: float = setting(0.3, 0, 1)

    def _revised_for(self, problem: Problem) -> bool:
        return problem.num_tasks > self.exact_up_to

    def propose(self, key: Array, state: State) -> Proposal:
        pair_key, sbx_key, cross_key = random.split(key, 3)
        mutation_key, das_key = random.split(cross_key)
        pairs = pair_up(pair_key, state, self.rmp, self.exact_up_to)
        weight = where(~pairs.allowed, 0, self.sbx_weight(sbx_key, state.population.u.shape))
        return Proposal(self.mutate(mutation_key, self.cross(das_key, state, pairs, weight), ~pairs.allowed))
