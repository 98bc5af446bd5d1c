"""A cheap second Gaussian, which looks for a better basin while the main one refines its own.

Ranks cannot tell the global optimum from a local one, and refining either takes hundreds of
generations but few samples in each. The scout spends the other samples on a second chance.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, searched
from jemto.algorithms.portfolio.moves import gaussian
from jemto.algorithms.portfolio.shared import Scouted, offered
from jemto.core.state import State
from jemto.operators import covariance, stagnation
from jemto.operators.ordering import ranks, ranks_among
from jemto.operators.population import Population, better, choose, discard, leader
from jemto.problem import Problem

MANY_ROWS = 40  # With fewer, a Gaussian cannot see through ripples.
_LAST_STEP = 3e-4  # If it has set no record by this step, its basin is no better.
_CLAIM_PER_TRUST = 3


class Memory(NamedTuple):
    """A diagonal distribution, and the (K, 1) best that it has found since it last started."""

    search: covariance.Search
    watch: stagnation.Watch
    best: Population


class Scout(Move):
    """Diagonal CMA-ES, on the main Gaussian's white noise. Its first row is its centre, which shows a basin's depth."""

    name = "scout"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        search = covariance.start(*gaussian.wide_start(key, state), diagonal=True)
        return Memory(search, stagnation.start(state.best), state.best)

    def claim(self, key: Array, view: View) -> Claim:
        main = offered(view.shared.lead)
        return Claim(weight=main.idle * view.settings.scout * _CLAIM_PER_TRUST * main.trust)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, None]:
        search = view.memory.search
        shaped = gaussian.mirrored(offered(view.shared.white), block) * search.root[:, None]
        return covariance.fold(covariance.locate(search, shaped)), None

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        scout, block = view.memory, feedback.block
        white, dims, drawn = offered(view.shared.white), view.state.tasks.dims, block.mask & (block.place > 0)
        count, rank = drawn.sum(1, dtype=jnp.int32), ranks_among(feedback.rank, drawn)
        noise = white, white * scout.search.root[:, None]
        search = covariance.adapt(scout.search, noise, gaussian.in_pairs(rank, block), count, searched(view.state))
        watch, stuck = gaussian.watch_over(scout.watch, search, feedback.offspring, ranks(rank), count, dims)
        found = leader(discard(feedback.offspring, block.mask))
        best = choose(better(found, scout.best), found, scout.best)

        # It hands over to the main Gaussian if it has beaten the record, and then starts again, as when it is spent.
        spent, promoted = stuck | (search.step < _LAST_STEP), better(best, view.state.best)[:, 0]
        advice, over = Scouted(search, best, spent, promoted), spent | promoted
        search = covariance.restart(search, over, *gaussian.wide_start(key, view.state))
        scout = Memory(search, stagnation.reset(watch, over), discard(best, ~over))
        return Lesson(scout, feedback.set_record, advice=advice)
