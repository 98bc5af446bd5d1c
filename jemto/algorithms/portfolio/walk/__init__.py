"""A local search among orders, bits, small integers and choices, which accepts slightly worse points."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View
from jemto.algorithms.portfolio.moves import slopes
from jemto.algorithms.portfolio.walk import annealing, neighbours, screen
from jemto.algorithms.portfolio.walk.neighbours import Change, Layout
from jemto.backend.control import settled, when
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import leader, where
from jemto.problem import Problem
from jemto.transfer import partners

_CANDIDATES = 8  # That are screened for each row.
_DOUBT = 2.0  # The noise on a guess is a temperature, and so many usual changes for a model that explains nothing.
_ROUNDINGS = 16  # A smaller rise is none, and must not pass for a low temperature.
_CLAIM = 4.0
_FIRST_SUCCESS, _REMEMBERED = 0.2, 200  # Of a way; the second counts its tries.
_EXPLORING = 0.1  # The share of rows that is spread evenly over the ways.
_DONORS_TRIAL = 0.3  # The weight in that of a way that needs a donor.
_DONORS_START, _DONORS_REMEMBERED = 0.05, 50  # Its first success is this share of that of the same change alone.
_ALONE_UNTIL = 0.5  # Of a cooling. Earlier, donors would draw all tasks into one basin, and seldom the best.
# The ways are each change, each change guided by a donor, and then the donor's whole point.
_WHOLE = 2 * len(Change)
_LEAST_CREDIT, _CREDIT_RATE = 0.02, 0.1  # Of a partner.


class Memory(NamedTuple):
    """Where the walk stands: its (K, D) `levels`, and their (K, 1 + C) cost and constraints, NaN if unknown.

    Attributes:
        success: (K, ways) how far each has lately led, for a try.
        table, credit: (K, L) partners, and how often each has.
    """

    layout: Layout
    levels: Array
    values: Array
    judge: annealing.Judge
    screen: screen.Screen | None
    success: Array
    table: Array
    credit: Array


class _Notes(NamedTuple):
    rows: neighbours.Neighbours
    way: Array
    slot: Array


@dataclass(frozen=True)
class Walk(Move):
    """Annealing (Kirkpatrick et al. 1983) by the changes that succeed. Its other genes are the best point's.

    Attributes:
        with_values: whether some task has bits, small integers or choices.
        alone: whether no other move has rows. Otherwise its first row shows what its point costs by now.
    """

    name = "walk"
    reorders = True
    with_values: bool = False
    alone: bool = False

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        layout, u = Layout.of(state, problem), state.best_u
        values = jnp.full((len(u), 1 + problem.slots * problem.constrained), jnp.nan, u.dtype)
        table = settings.partner_table(key, problem) if settings.transfer else partners.own_task(len(u))
        model = screen.start(u, values.shape[1], layout.orders is not None)
        success = jnp.full((len(u), _WHOLE + 1), _FIRST_SUCCESS)
        credit = jnp.zeros(table.shape)
        return Memory(layout, layout.levels(u), values, annealing.start(values), model, success, table, credit)

    def claim(self, key: Array, view: View) -> Claim:
        able = view.memory.layout.walked.any(1)
        return Claim(rows=able * (not self.alone), weight=jnp.where(able | self.alone, _CLAIM, 0))

    def _chances(self, view: View) -> Array:
        """(K, ways) in proportion to which they are drawn."""
        layout, helped = view.memory.layout, partners.usable(view.memory.table, view.state.started).any(1)
        helped &= annealing.cooled(view.state) > _ALONE_UNTIL
        has_values = (layout.values > 0).any(1)
        own = jnp.where(jnp.arange(len(Change)) < Change.FLIP, layout.is_key.any(1)[:, None], has_values[:, None])
        own &= (jnp.arange(len(Change)) != Change.EXCHANGE) | ((layout.values > 0).sum(1, keepdims=True) > 1)
        possible = jnp.column_stack([own, own & helped[:, None], helped | has_values])
        trial = jnp.where(jnp.arange(_WHOLE + 1) < len(Change), 1, _DONORS_TRIAL)
        worth = possible * (view.memory.success + 1e-6) ** 2

        def shares(values: Array) -> Array:
            return values / jnp.maximum(values.sum(1, keepdims=True), 1e-30)

        return (1 - _EXPLORING) * shares(worth) + _EXPLORING * shares(possible * trial)

    def _donor(self, key: Array, view: View) -> tuple[Array, Array]:
        """The (K, D) levels of a partner's best point, or of the task's own; and (K, 1) its place in the table."""
        memory, best = view.memory, view.state.best_u
        usable = partners.usable(memory.table, view.state.started)
        slot = random.roulette(key, usable * (memory.credit + _LEAST_CREDIT), 1)
        source = jnp.where(usable.any(1), pick(memory.table, slot)[:, 0], partners.own_task(len(best))[:, 0])
        theirs = jnp.where(of_tasks(memory.layout.walked, source), of_tasks(best, source), best)
        return memory.layout.levels(theirs), slot

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, _Notes]:
        memory, layout, (tasks, rows) = view.memory, view.memory.layout, block.place.shape
        way_key, donor_key, change_key, doubt_key, mix_key, rate_key = random.split(key, 6)
        way, (donor, slot) = settled(random.roulette(way_key, self._chances(view), rows)), self._donor(donor_key, view)
        each = jnp.repeat(way, _CANDIDATES, 1)
        change, guided = each % len(Change), each >= len(Change)
        near = neighbours.drawn(change_key, layout, memory.levels, donor, change, guided, self.with_values)

        near = _screened(doubt_key, view, near, guided)

        # Orders are taken whole. Half of the time other variables are too, and else some of them.
        rate = 2 * random.uniform(rate_key, (tasks, rows, 1))
        taken = layout.is_key[:, None] | (random.uniform(mix_key, near.points.levels.shape) < rate)
        levels = where(way == _WHOLE, jnp.where(taken, donor[:, None], memory.levels[:, None]), near.points.levels)
        levels = where(self._repeats(memory, block), memory.levels[:, None], levels)
        near = near._replace(points=near.points._replace(levels=levels))
        return layout.points(levels, view.state.best_u), _Notes(near, way, slot)

    def _repeats(self, memory: Memory, block: Block) -> Array:
        """(K, P) the row that has the walk's own point."""
        return (block.place == 0) & (jnp.isnan(memory.values[:, :1]) | (not self.alone))

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        state, memory, (rows, way, slot), block = view.state, view.memory, view.notes, feedback.block
        excess = slopes.constraints(feedback, memory.values.shape[1] - 1)
        values = jnp.concatenate([feedback.costs.cost[..., None], excess], 2)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        repeats = self._repeats(memory, block) & block.mask
        now = where(repeats.any(1), pick(values, block.rows(0))[:, 0], memory.values)

        cooled, tried, whole = annealing.cooled(state), block.mask & ~repeats, way == _WHOLE
        merit, before = memory.judge.merit(values, cooled), memory.judge.merit(now[:, None], cooled)
        # Where no point has a value, it drifts.
        rise = jnp.where(jnp.isinf(before), jnp.where(jnp.isinf(merit), 0, -jnp.inf), merit - before)
        rise = jnp.where(jnp.abs(rise) < _ROUNDINGS * jnp.finfo(rise.dtype).eps * jnp.abs(before), 0, rise)
        accept_key, table_key = random.split(key)
        margin = rise + memory.judge.temperature[:, None] * jnp.log(random.uniform(accept_key, rise.shape))
        # A donor's best point beats any walk that is still warm, so it must beat the task's own.
        good = tried & jnp.where(whole, feedback.record, margin <= 0)
        row, moved = lax.argmin(jnp.where(good, margin, jnp.inf), 1, jnp.int32)[:, None], good.any(1)

        counted = tried & ~whole & jnp.isfinite(rise)
        wanted = annealing.acceptance(cooled, 0 if memory.screen is None else 1 - memory.screen.error.min(1))
        judge = annealing.learned(memory.judge, now, values, rise, counted, wanted)
        if memory.screen is not None:
            change, here = values - now[:, None], memory.layout.linked(memory.levels)
            known = counted & jnp.isfinite(change).all(2)
            memory = memory._replace(
                screen=screen.learned(memory.screen, here, rows.points, change, known, judge.usual)
            )
        meant = whole | (rows.guided == (way >= len(Change)))
        succeeded = (good & (rise != 0) & meant) * jnp.where(whole, 1, rows.reach)
        memory = _credited(memory, way, slot, tried, succeeded, cooled)
        if not partners.is_complete(memory.table) and memory.table.shape[1] > 1:
            table, changed = partners.renew(table_key, memory.table, memory.credit, state.best_u, state.tasks.dims)
            memory = memory._replace(table=table, credit=jnp.where(changed, 0, memory.credit))
        memory = memory._replace(
            levels=where(moved, pick(rows.points.levels, row)[:, 0], memory.levels),
            values=where(moved, pick(values, row)[:, 0], now),
            judge=judge,
        )

        def begun(levels: Array) -> Array:
            return where(feedback.born, memory.layout.levels(leader(state.population).u[:, 0]), levels)

        levels = when(feedback.born.any(), begun, memory.levels)
        memory = memory._replace(levels=levels, values=where(feedback.born, jnp.nan, memory.values))
        return Lesson(memory, feedback.set_record)

    def report(self, view: View) -> dict[str, Array]:
        memory = view.memory
        sources = {"source": memory.table, "credit": memory.credit} if self.alone and view.settings.transfer else {}
        return sources | {"temperature": memory.judge.temperature}


def _screened(key: Array, view: View, near: neighbours.Neighbours, guided: Array) -> neighbours.Neighbours:
    """For each row, the likeliest of its candidates that differ from the walk's point and are `guided` as meant."""
    memory, judge, (tasks, count) = view.memory, view.memory.judge, guided.shape
    rise, doubt = jnp.zeros(guided.shape), judge.temperature
    if memory.screen is not None:
        now, cooled = memory.values[:, None], annealing.cooled(view.state)
        change = screen.guessed(memory.screen, memory.layout.linked(memory.levels), near.points)
        rise = jnp.nan_to_num(judge.merit(now + change, cooled) - judge.merit(now, cooled))
        doubt += _DOUBT * memory.screen.error.min(1) ** 2 * judge.usual[:, 0]
    worth = jnp.maximum(rise, 0) + doubt[:, None] * jnp.log(random.uniform(key, guided.shape))
    differs = (near.points.levels != memory.levels[:, None]).any(2)
    worth, fitness = (own.reshape(tasks, -1, _CANDIDATES) for own in (worth, differs * (1 + (near.guided == guided))))
    worth = jnp.where(fitness == fitness.max(2, keepdims=True), worth, jnp.inf)
    chosen = settled(lax.argmin(worth, 2, jnp.int32) + jnp.arange(0, count, _CANDIDATES, dtype=jnp.int32))
    return jax.tree.map(lambda own: pick(own, chosen), near)


def _credited(memory: Memory, way: Array, slot: Array, tried: Array, succeeded: Array, cooled: Array) -> Memory:
    """After (K, P) rows of these ways, whose donor had this (K, 1) `slot`."""
    dtype = memory.success.dtype
    tries, wins = (partners.tally(way, own.astype(dtype), _WHOLE + 1) for own in (tried, succeeded))
    guided = jnp.arange(_WHOLE + 1) >= len(Change)
    remembered = jnp.where(guided, _DONORS_REMEMBERED, _REMEMBERED).astype(dtype)
    success = (remembered * memory.success + wins) / (remembered + tries)
    unguided = success[:, jnp.arange(_WHOLE + 1) % len(Change)]
    success = jnp.where(guided & (cooled <= _ALONE_UNTIL)[:, None], _DONORS_START * unguided, success)
    tries, wins = (own[:, len(Change) :].sum(1, keepdims=True) for own in (tries, wins))
    asked = jnp.arange(memory.credit.shape[1]) == slot
    credit = (memory.credit + _CREDIT_RATE * asked * wins) / (1 + _CREDIT_RATE * asked * tries)
    return memory._replace(success=success, credit=credit)
