"""MO-MFEA (Gupta et al. 2017) and MO-MFEA-II (Bali et al. 2021)."""

from jax import Array

from jemto.algorithms.multitask.mfea_ii import MFEAII
from jemto.algorithms.parts import SeveralObjectives
from jemto.algorithms.parts.mating import Multifactorial, pair_up
from jemto.algorithms.parts.variation import FieldVariation
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import random, selection
from jemto.operators.population import take, where


def _with_mating_pool(key: Array, state: State) -> State:
    shape = state.population.u.shape[:2]
    return state._replace(population=take(state.population, selection.tournament(key, shape, shape[1])))


class MOMFEA(FieldVariation, SeveralObjectives, Multifactorial):
    """MFEA with tournaments and the settings that are published for several objectives (Gupta et al. 2017).

    Args:
        rmp: chance that parents from two tasks cross. All children mutate.
    """

    name = "mo-mfea"
    rmp: float = setting(0.3, 0, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        pool_key, pair_key, sbx_key, das_key, mutation_key = random.split(key, 5)
        state = _with_mating_pool(pool_key, state)
        pairs = pair_up(pair_key, state, self.rmp)
        weight = where(~pairs.allowed, 0, self.sbx_weight(sbx_key, state.population.u.shape))
        return Proposal(self.mutate(mutation_key, self.cross(das_key, state, pairs, weight)))


class MOMFEAII(SeveralObjectives, MFEAII):
    """MFEA-II with tournaments and the settings that are published for several objectives (Bali et al. 2021)."""

    name = "mo-mfea-ii"
    revision = 1
    sbx_index: float = setting(20.0)
    mutation_index: float = setting(15.0)
    swap: bool = True
    skip: bool = True

    def propose(self, key: Array, state: State) -> Proposal:
        pool_key, breed_key = random.split(key)
        return super().propose(breed_key, _with_mating_pool(pool_key, state))
