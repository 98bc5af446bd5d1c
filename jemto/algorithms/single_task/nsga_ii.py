"""NSGA-II (Deb et al. 2002), every task on its own."""

from jax import Array

from jemto.algorithms.parts import SeveralObjectives
from jemto.algorithms.parts.variation import FieldVariation
from jemto.core.base import Algorithm
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population


class NSGAII(FieldVariation, SeveralObjectives, Algorithm):
    """Tournaments, SBX and mutation, with survival by front and crowding, without transfer (Deb et al. 2002)."""

    name = "nsga-ii"

    def propose(self, key: Array, state: State) -> Proposal:
        u, (pool_key, breed_key) = state.population.u, random.split(key)
        return Proposal(self.breed(breed_key, pick(u, selection.tournament(pool_key, u.shape[:2], u.shape[1]))))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, None]:
        rows = selection.by_crowding(state.population, outcome.offspring)
        return selection.carried(rows, state.population, outcome.offspring), None
