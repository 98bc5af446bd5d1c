"""Differential evolution (Storn and Price 1997), every task on its own."""

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import SeveralObjectives, Solver
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, random, selection
from jemto.operators.control import settled
from jemto.operators.indexing import pick
from jemto.operators.population import Population


class DE(SeveralObjectives, Solver):
    """Differential evolution without transfer (Storn and Price 1997).

    Args:
        strategy: "rand" is x1 + F (x2 - x3); "current" is x + F (x1 - x), as in MaTDE.
        scale, crossover: F and CR.
        scale_max, crossover_max: where larger, each child draws its F or CR uniformly up to these.
        repair: for genes outside the box: "clip", "redraw", and "between" parent and bound or at their "midpoint".
        survival: a child competes with its "parent", or the "best" N of all survive.
    """

    name = "de"
    strategy: str = setting("rand", choices=("rand", "current"))
    scale: float = setting(0.5, 0, 2)
    scale_max: float = setting(0.0, 0, 2)
    crossover: float = setting(0.9, 0, 1)
    crossover_max: float = setting(0.0, 0, 1)
    repair: str = setting("clip", choices=differential.REPAIRS)
    survival: str = setting("parent", choices=("parent", "best"))

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        row_key, scale_key, rate_key, cross_key, repair_key = random.split(key, 5)

        def draw(key: Array, low: float, high: float) -> Array:
            return settled(low + jnp.maximum(high - low, 0) * random.uniform(key, u.shape[:2]))[..., None]

        scale = draw(scale_key, self.scale, self.scale_max)
        first, second, third = (
            pick(u, rows) for rows in differential.distinct_rows(row_key, u.shape[:2], u.shape[1], 3)
        )
        donor = first + scale * (second - third) if self.strategy == "rand" else u + scale * (first - u)
        rate = draw(rate_key, self.crossover, self.crossover_max)
        child = differential.binomial(cross_key, u, donor, rate, state.tasks.dims)
        return Proposal(differential.repair(repair_key, child, u, self.repair))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, None]:
        survive = selection.one_to_one if self.survival == "parent" else selection.elitist
        return survive(state.population, outcome.offspring), None


MATEA_DE = DE(strategy="current", scale=0.1, scale_max=2.0, crossover=0.1, crossover_max=0.9)
"""The form of Chen et al. (2020)."""
