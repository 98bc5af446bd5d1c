"""A genetic algorithm, every task on its own."""

from jax import Array

from jemto.algorithms.parts import SeveralObjectives, Solver
from jemto.algorithms.parts.variation import Variation
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import selection
from jemto.operators.population import Population


class GA(Variation, SeveralObjectives, Solver):
    """Genetic algorithm without transfer: SBX, mutation, and survival of the best."""

    name = "ga"
    swap: bool = True

    def propose(self, key: Array, state: State) -> Proposal:
        return Proposal(self.breed(key, state.population.u))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, None]:
        return selection.elitist(state.population, outcome.offspring), None


MATEA_GA = GA(sbx_index=6.0, mutation="gaussian")
"""The form that best fits Table VIII of Chen et al. (2020)."""
