"""CMA-ES with restarts (Hansen 2016; Auger and Hansen 2005), every task on its own."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task, stretch_for
from jemto.core import starting_points
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import covariance, selection, stagnation
from jemto.operators.ordering import ranks
from jemto.operators.population import Population, choose, where
from jemto.problem import Problem


class _Memory(NamedTuple):
    search: covariance.Search
    watch: stagnation.Watch
    samples: Array
    restarts: Array


class CMAES(Algorithm):
    """Covariance matrix adaptation with restarts, without transfer (Hansen 2016).

    Args:
        first_population: samples a generation until the first restart. Each restart doubles them,
            up to `population`.
        initial_step: first standard deviation, as a share of the box.
        covariance: "full", "diagonal", or "auto", which is diagonal at large D or K.
    """

    name = "cma-es"
    _near_share = 0.5
    first_population: int = setting(100, 4)
    initial_step: float = setting(0.3, 1e-12, 0.5)
    covariance: str = setting("auto", choices=("auto", "full", "diagonal"))

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        diagonal = covariance.is_diagonal(self.covariance, problem.num_tasks, problem.dim)
        search = covariance.start(state.best_u, self.initial_step, diagonal)
        samples = per_task(state, min(self.first_population, self.population))
        return _Memory(search, stagnation.start(state.best), samples, per_task(state, 0))

    def propose(self, key: Array, state: State) -> Proposal:
        search = state.memory.search
        noise = covariance.draw(key, search, self.population, state.tasks.dims)
        shaped = noise[1] * jnp.expand_dims(stretch_for(state, search), -2)
        return Proposal(covariance.fold(covariance.locate(search, shaped)), noise, state.memory.samples)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        search, watch, samples, restarts = state.memory
        count, dims = outcome.bred.sum(1), state.tasks.dims
        order = selection.best_first(outcome.offspring)
        search = covariance.adapt(search, outcome.notes, ranks(order), count, dims, stretch=stretch_for(state, search))
        watch, stuck = stagnation.observe(watch, outcome.offspring, order, count, 100 + 30 * dims // samples)

        again = (count >= covariance.FEWEST_SAMPLES) & (stuck | covariance.collapsed(search))
        # The first search starts from the best of the first population, later ones anywhere.
        first = (count == 0) & (restarts == 0) & (search.age == 0)
        centre, step = starting_points.first_search(state, self.initial_step)
        centre = where(first, centre, starting_points.anywhere(key, state))
        step = where(first, step, self.initial_step * starting_points.gene_reach(state))
        search = covariance.restart(search, again | first, centre, step)
        samples = jnp.where(again, jnp.minimum(2 * samples, self.population), samples)
        memory = _Memory(search, stagnation.reset(watch, again), samples, restarts + again)
        return choose(outcome.bred, outcome.offspring, state.population), memory

    def report(self, state: State) -> dict[str, Array]:
        return {"step": state.memory.search.step, "restarts": state.memory.restarts}
