"""Differential evolution (Storn and Price 1997), every task on its own."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import SeveralObjectives, Solver
from jemto.backend.control import settled
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.errors import JemtoError
from jemto.operators import differential, random, selection
from jemto.operators.in_turn import Turns
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks
from jemto.operators.population import Population, take
from jemto.problem import Problem


class DE(SeveralObjectives, Solver):
    """Differential evolution without transfer (Storn and Price 1997).

    Args:
        strategy: "rand" is x1 + F (x2 - x3); "current" is x + F (x1 - x), as in MaTDE.
        scale: the factor on a difference of two members; F.
        crossover: the chance that a child takes a gene from the mutant; CR.
        scale_max: if above `scale`, each child draws its F uniformly between the two.
        crossover_max: if above `crossover`, each child draws its CR uniformly between the two.
        repair: for genes outside the box: "clip", "redraw", and "between" parent and bound or at their "midpoint".
        front_repair: in its place with several objectives, unless it is the "same".
        survival: a child competes with its "parent", or the "best" N of all survive. With "at-once" it replaces its
            parent before the next child is bred, and a generation takes several batches.
    """

    name = "de"
    strategy: str = setting("rand", choices=("rand", "current"))
    scale: float = setting(0.5, 0, 2)
    scale_max: float = setting(0.0, 0, 2)
    crossover: float = setting(0.9, 0, 1)
    crossover_max: float = setting(0.0, 0, 1)
    repair: str = setting("clip", choices=differential.REPAIRS)
    front_repair: str = setting("same", choices=("same", *differential.REPAIRS))
    survival: str = setting("parent", choices=("parent", "best", "at-once"))

    def replace(self, **changes: Any) -> Self:
        """A copy with other settings. A `repair` holds for several objectives too, unless another is named."""
        implied = {"front_repair": "same"} if "repair" in changes else {}
        return super().replace(**implied | changes)

    def _revised_for(self, problem: Problem) -> bool:
        return problem.objectives > 1 and self.front_repair != "same"

    @property
    def _in_turn(self) -> bool:
        return self.survival == "at-once"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self._in_turn and problem.objectives > 1:
            raise JemtoError('survival="at-once" takes tasks with one objective; use "parent"')

    def setup(self, key: Array, state: State, problem: Problem) -> Turns | None:
        return Turns.begun(key, state.population.u, 3 if self.strategy == "rand" else 1) if self._in_turn else None

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        row_key, scale_key, rate_key, cross_key, repair_key = random.split(key, 5)

        def draw(key: Array, low: float, high: float) -> Array:
            return settled(low + jnp.maximum(high - low, 0) * random.uniform(key, u.shape[:2]))[..., None]

        scale = draw(scale_key, self.scale, self.scale_max)
        if self._in_turn:
            first, *others = state.memory.points(u)
        else:
            first, *others = (pick(u, rows) for rows in differential.distinct_rows(row_key, u.shape[:2], u.shape[1], 3))
        donor = first + scale * (others[0] - others[1]) if self.strategy == "rand" else u + scale * (first - u)
        rate = draw(rate_key, self.crossover, self.crossover_max)
        child = differential.binomial(cross_key, u, donor, rate, state.tasks.dims)
        usual = state.population.cost.ndim == 2 or self.front_repair == "same"
        child = differential.repair(repair_key, child, u, self.repair if usual else self.front_repair)
        if not self._in_turn:
            return Proposal(child)
        order, count = state.memory.batch()
        return Proposal(pick(child, order), order, count)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Turns | None]:
        if not self._in_turn:
            survive = selection.one_to_one if self.survival == "parent" else selection.elitist
            return survive(state.population, outcome.offspring), None
        place = ranks(outcome.notes)
        population = selection.one_to_one(state.population, take(outcome.offspring, place))
        return population, state.memory.after(key, pick(outcome.bred, place), population.u)


MATEA_DE = DE(strategy="current", scale=0.1, scale_max=2.0, crossover=0.1, crossover_max=0.9, front_repair="redraw")
"""The form of Chen et al. (2020).

Far from a front, survival drives all members to one end of it. This form has no mutation, so only genes that are
redrawn bring the rest back.
"""
