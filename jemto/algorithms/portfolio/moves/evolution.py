"""Success-history DE and SBX, on a population whose members take turns. The default leaves this move out.

The population is kept apart from the other moves' points, and so keeps its diversity. Only the best
of each finished Gaussian search joins it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, earned
from jemto.algorithms.portfolio.shared import offered
from jemto.core.state import State
from jemto.operators import differential, genetic, history, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import better, choose, take, where
from jemto.problem import Problem

_DE_SHARE = 2 / 3  # Of its rows; SBX has the rest.
_EXTRA_CLAIM = 0.06  # It stands for two searches, and DE is slow to show its worth.
_HISTORY, _FINAL_SIZE, _ELITE_SHARE, _INDEX = 6, 8, 0.2, 10.0


class _Turn(NamedTuple):
    """(K, 1) members in use and the first to breed; (K, P) each child's F and CR, and whether DE has made it."""

    size: Array
    first: Array
    scale: Array
    rate: Array
    by_de: Array


class Evolution(Move):
    """For recombining local optima. The population is sorted, and shrinks."""

    name = "evolution"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> history.SuccessHistory:
        return history.start(problem.num_tasks, _HISTORY)

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(weight=view.settings.evolution * (earned(view.credit) + _EXTRA_CLAIM))

    def shares(self, weight: Array) -> dict[str, Array]:
        return {"de": _DE_SHARE * weight, "sbx": (1 - _DE_SHARE) * weight}

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, _Turn]:
        state, u, shape = view.state, view.state.population.u, block.place.shape
        turn_key, control_key, kind_key, row_key, cross_key, sbx_key, mutation_key = random.split(key, 7)
        size = selection.shrunk_size(u.shape[1], _FINAL_SIZE, state.progress)[:, None]
        scale, rate = history.draw(control_key, view.memory, shape[1])
        by_de = random.uniform(kind_key, shape) < _DE_SHARE
        turn = _Turn(size, random.integers(turn_key, size.shape, size), scale, rate, by_de)

        parent = pick(u, (block.place + turn.first) % size)
        in_order = jnp.broadcast_to(jnp.arange(shape[1], dtype=jnp.int32), shape)
        rows = differential.pbest_rows(row_key, jnp.minimum(in_order, u.shape[1] - 1), size, 0 * size, _ELITE_SHARE)
        elite, mate, other = (pick(u, row) for row in rows)
        donor = parent + scale[..., None] * (elite - parent + mate - other)
        trial = differential.binomial(cross_key, parent, donor, rate[..., None], state.tasks.dims)
        crossed = genetic.mutate(mutation_key, genetic.sbx(sbx_key, parent, mate, _INDEX, swap=True), _INDEX)
        return where(by_de, differential.repair(key, trial, parent, "midpoint"), crossed), turn

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        """Children replace their parents if better, and a finished search's best replaces the worst member."""
        parents, turn, block = view.state.population, view.notes, feedback.block
        member, newcomer = jnp.arange(parents.u.shape[1], dtype=jnp.int32), offered(view.shared.lead).ended
        place = (member - turn.first) % turn.size
        row = block.rows(place)
        trial = take(feedback.offspring, row)
        wins = (member < turn.size) & (place < block.count[:, None]) & better(trial, parents)
        population = choose(wins, trial, parents)
        population = choose((member == turn.size - 1) & better(newcomer, population), newcomer, population)
        successes = (wins & pick(turn.by_de, row)).astype(parents.u.dtype)
        memory = history.record(view.memory, pick(turn.scale, row), pick(turn.rate, row), successes)
        population = take(population, selection.best_first(population))
        return Lesson(memory, feedback.set_record, population=population)
