"""CMA-ES for noisy tasks of few variables. It never restarts, as a lucky record says nothing of stagnation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import stretch_for
from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, earned
from jemto.algorithms.portfolio.shared import offered
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import covariance
from jemto.operators.ordering import ranks_among
from jemto.operators.population import better, take, where
from jemto.problem import Problem

_SAMPLES = 6
_AVERAGING = 0.05
_MIDDLES = 2


class Memory(NamedTuple):
    """A distribution, and (K, D) the running mean of its centre."""

    search: covariance.Search
    average: Array


class Steady(Move):
    """All its rows share one draw of noise. The first two set its own centre against Adam's."""

    name = "steady"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        diagonal = covariance.is_diagonal(settings.covariance, problem.num_tasks, problem.dim)
        return Memory(covariance.start(state.best_u, starting_points.WIDE_STEP, diagonal), state.best_u)

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(rows=_MIDDLES + _SAMPLES, weight=earned(view.credit))

    def draws(self, block: Block) -> Array:
        return jnp.full_like(block.place, block.place.shape[1])

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Any]:
        search, average = view.memory
        noise = covariance.draw(key, search, block.place.shape[1], view.state.tasks.dims)
        samples = covariance.fold(covariance.locate(search, noise[1] * stretch_for(view.state, search)[:, None]))
        rival = offered(view.shared.predicted)
        return where(block.place == 0, average[:, None], where(block.place == 1, rival[:, None], samples)), noise

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        (search, average), state, block = view.memory, view.state, feedback.block
        drawn = block.mask & (block.place >= _MIDDLES)
        count, rank = drawn.sum(1, dtype=jnp.int32), ranks_among(feedback.rank, drawn)
        adapted = covariance.adapt(
            search, view.notes, rank, count, state.tasks.dims, stretch=stretch_for(state, search)
        )
        search = jax.tree.map(lambda new, old: where(covariance.collapsed(adapted), old, new), adapted, search)
        average += _AVERAGING * (count > 0)[:, None] * (covariance.fold(search.mean) - average)
        centre, step = starting_points.first_search(state)
        memory = Memory(covariance.restart(search, feedback.born, centre, step), where(feedback.born, centre, average))
        own, rival = (take(feedback.costs, block.rows(place)) for place in range(_MIDDLES))
        won = better(own, rival)[:, 0]
        return Lesson(memory, won, view.shared._replace(prediction_beaten=won))

    def report(self, view: View) -> dict[str, Array]:
        return {"step": view.memory.search.step}

    def recommended(self, view: View) -> list[Array]:
        search, average = view.memory
        return [average, covariance.fold(search.mean)]
