"""Trying partners' centres. If one beats all of the main Gaussian's rows, it moves there and narrows."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View
from jemto.algorithms.portfolio.moves import borrow, gaussian
from jemto.algorithms.portfolio.moves.scout import MANY_ROWS
from jemto.algorithms.portfolio.parts import consensus
from jemto.algorithms.portfolio.shared import Jump, Lead, Shared, offered
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import better, discard, leading_rows, take
from jemto.transfer import partners

_ROWS_FOR_ALWAYS = 80  # Without success, a generation of fewer rows tries less often, in proportion.
_CHANCE_PER_CREDIT = 3
_LOOK_AHEAD = 1.3  # Times the partners' mean move, and further the more of them there are.
_NARROWING, _NARROWING_AHEAD = 0.6, 0.82
_DOUBTFUL_CREDIT, _SURE_CREDIT = 0.45, 0.7  # Between these, an average's win comes to be believed.
_RUN_OF_WINS = 0.55  # In credit.
_PAIRS_AVERAGE_BELOW = 3 * gaussian.REFINING


class _Row(IntEnum):
    """The nearest partner's centre, the average of several, and a point further along their mean move."""

    NEAREST = 0
    AVERAGE = 1
    AHEAD = 2


class _Notes(NamedTuple):
    centres: Array  # (K, 3, D)
    nearest_step: Array  # (K,) the spread of the nearest partner's search.
    nearness: Array
    lead: Lead  # As it was before this generation.


class Centres(Move):
    """For tasks with close optima."""

    name = "centres"
    first_credit = 0.5

    def offer(self, view: View) -> Shared:
        return view.shared if view.notes is None else view.shared._replace(nearness=view.notes.nearness)

    def claim(self, key: Array, view: View) -> Claim:
        rows = view.state.population.u.shape[1]
        helpers = partners.usable(offered(view.shared.partners), view.state.started).sum(1)
        chance = rows / _ROWS_FOR_ALWAYS + _CHANCE_PER_CREDIT * view.credit
        trying = (random.uniform(key, helpers.shape) < chance) & (helpers > 0)
        # Averaging speeds a pair up so much that a large population loses its chance to see through ripples.
        refining = offered(view.shared.lead).step < _PAIRS_AVERAGE_BELOW
        averaging = (helpers > 1) | (rows < MANY_ROWS) | refining
        return Claim(rows=trying * jnp.where(averaging, len(_Row), 1))

    def shares(self, weight: Array) -> dict[str, Array]:
        return {}

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, _Notes]:
        main, table, dims = offered(view.shared.lead), offered(view.shared.partners), view.state.tasks.dims
        size_key, reach_key = random.split(key)
        usable, nearness = partners.usable(table, view.state.started), borrow.nearness(view)
        several = jnp.round(2 * (table.shape[1] / 2) ** random.uniform(size_key, (len(table), 1))).astype(jnp.int32)
        sizes = jnp.concatenate([jnp.ones_like(several), several], axis=1)
        centres = consensus.neighbourhood_means(main.centre, dims, table, nearness, usable, sizes)
        # The mean of several tasks' last moves has less noise than any one, so it can be followed further.
        stride = consensus.neighbourhood_means(main.stride, dims, table, nearness, usable, several)
        reach = _LOOK_AHEAD * several ** (0.5 * random.uniform(reach_key, several.shape))
        centres = jnp.clip(jnp.concatenate([centres, centres[:, -1:] + reach[..., None] * stride], axis=1), 0, 1)
        nearest_step = jnp.where(nearness == 0, main.step[table], 0).sum(1)
        notes = _Notes(centres, nearest_step, nearness, main)
        return pick(centres, jnp.clip(block.place, 0, len(_Row) - 1)), notes

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        notes, block, judgement = view.notes, feedback.block, offered(view.shared.judgement)
        before, main = notes.lead, offered(view.shared.lead)
        places = jnp.arange(len(_Row), dtype=jnp.int32)
        tried = discard(take(judgement.costs, block.rows(places)), places < block.count[:, None])
        winner = leading_rows(tried)
        won = better(take(tried, winner), judgement.best)[:, 0]
        step = _narrower(before.step, winner[:, 0], notes.nearest_step, view.credit)
        # The Gaussian has just moved too, and a jump must not cost it that. Among unrelated tasks an average
        # wins now and then without leading the same way, so such a jump waits for a run of wins.
        centre = pick(notes.centres, winner)[:, 0]
        left = consensus.share_left(main.stride, centre - before.centre)
        jumping = won & (main.restarts == before.restarts) & ((left < 0.5) | (view.credit > _RUN_OF_WINS))
        jump = Jump(jumping, jnp.clip(centre + left[:, None] * main.stride, 0, 1), step)
        return Lesson(None, won, view.shared._replace(nearest_helped=won), jump)


def _narrower(step: Array, winner: Array, nearest_step: Array, credit: Array) -> Array:
    """(K,) the spread to go on with.

    A better centre means that the spread was wider than the distance left; less so if it lay ahead of
    everyone. A single partner's centre is no more precise than that partner's own spread. On a rugged
    landscape averages win by luck, so they narrow only a task that keeps jumping.
    """
    least = jnp.where(winner == _Row.NEAREST, nearest_step, 0)
    factor = jnp.where(winner == _Row.AHEAD, _NARROWING_AHEAD, _NARROWING)
    belief = jnp.clip((credit - _DOUBTFUL_CREDIT) / (_SURE_CREDIT - _DOUBTFUL_CREDIT), 0, 1)
    return step * jnp.clip(least / step, factor, 1) ** jnp.where(winner == _Row.NEAREST, 1, belief)
