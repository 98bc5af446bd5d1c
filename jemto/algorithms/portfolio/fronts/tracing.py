"""Following a smooth front by prediction and correction. Meanwhile no child is bred.

Descents solve each objective alone. Then, again and again, the `knots` predict a point in their widest gap, and a
descent takes that to the front. One batch of differences gives the slopes of all objectives and constraints.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.fronts import aims, knots
from jemto.algorithms.portfolio.moves import chart
from jemto.backend.control import alike, when
from jemto.core.state import State
from jemto.descents import sqp
from jemto.descents.base import Found, Status, Terms
from jemto.errors import MAX_COUNT
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, head, leader, take, where
from jemto.problem import Problem

_DESCENT = sqp.SQP()
_KNOTS_PER_OBJECTIVE, _MOST_KNOTS = 14, 40  # Beyond the first objective.
# Evaluations for each variable that it may need. What a budget has beyond them goes first to the other searches, up to
# as many again, as descents from random points would draw those into a poor basin.
_AMPLE = 1000
_MOST_SHARE, _ENDS_SHARE = 0.7, 0.45  # Of what is then left: for all descents, and for those to the ends.
_OFF_END = 1e-6  # The weight of the other objectives at an end.
_SOFTNESS = 0.25  # Of the greatest of the terms, as a share of the gap.
_LEAST_SIDE, _LEAST_SIDE_OF_SURFACE = 0.01, 0.5  # Of a gap in any objective, as a share of its length.
# A descent is over once its costs have moved by less than this share of the front's extent, in so many steps.
_NOTABLE, _PATIENCE, _PATIENCE_PER_DIM = 2e-3, 3, 0.25
_ACCURATE, _ENOUGH_HITS = 3e-4, 2  # Predictions are trusted once so many in a row have been this near the front.
_NARROWEST_GAP = 0.01
_DOUBTFUL = 0.02  # A descent to an end begins again if it has moved by this share since it last did.
_KEPT_PER_LOST = 3  # With fewer knots for each descent that gave none, the front is rugged or broken.
_FEWEST_STEPS = 30  # That the budget must allow.


class _Goal(NamedTuple):
    """(K, M) each. At an end, the weighted sum of the costs; elsewhere, a soft maximum of them about the `origin`."""

    origin: Array
    weights: Array
    softness: Array  # (K,), and 0 at an end.

    def cost(self, costs: Array) -> tuple[Array, Array]:
        """(K,) for (K, M) costs, and its (K, M) derivatives in them."""
        terms, is_end = (costs - self.origin) * self.weights, self.softness == 0
        soft = jnp.where(self.weights > 0, terms / jnp.where(is_end, 1, self.softness)[:, None], -jnp.inf)
        total = jnp.where(is_end, terms.sum(1), self.softness * jax.nn.logsumexp(soft, 1))
        return total, self.weights * where(is_end, 1, jax.nn.softmax(soft, 1))


class Memory(NamedTuple):
    """The descent under way. Fields are (K,) unless said.

    Attributes:
        begin: the evaluations after which the task starts tracing.
        going: whether it is tracing.
        number: how many descents came before; -1 until it starts.
        face: (K, M) the objectives that it trades.
        next: (K, D) the point that is evaluated next.
        best: (K, 1) its best point under the `goal`.
        first, mark: (K, M) the costs at its start, and at its last notable move.
        excess: (K, C) the constraints at its last point.
        steps, waited: since its start, and since that move.
        hits: how many predictions in a row have been accurate.
        slack: see `Problem._slack`.
    """

    begin: Array
    going: Array
    number: Array
    knots: knots.Knots
    goal: _Goal
    face: Array
    chart: chart.Chart
    descent: Any
    next: Array
    best: Population
    first: Array
    mark: Array
    excess: Array
    steps: Array
    waited: Array
    hits: Array
    slack: Array


def start(state: State, problem: Problem) -> Memory:
    """A run that is under way goes on without."""
    u, costs, zero = state.best.u[:, 0], jnp.zeros_like(state.best.cost[:, 0]), per_task(state, 0)
    own, objectives, slots = chart.of(state, problem), costs.shape[1], problem.slots * problem.constrained
    budget, size = state.tasks.budget, state.tasks.dims + 1
    able = own.free.any(1) & ~state.started & (budget >= _FEWEST_STEPS * size)
    return Memory(
        begin=jnp.where(able, jnp.clip(budget - _AMPLE * size, 0, _AMPLE * size), MAX_COUNT),
        going=zero > 0,
        number=zero - 1,
        knots=knots.blank(u, objectives, min(_KNOTS_PER_OBJECTIVE * (objectives - 1), _MOST_KNOTS) + objectives),
        goal=_Goal(costs, costs, costs[:, 0]),
        face=costs > 0,
        chart=own,
        descent=_DESCENT.blank(u, slots),
        next=u,
        best=head(state.best, 1),
        first=costs,
        mark=costs,
        excess=jnp.zeros((len(u), slots), u.dtype),
        steps=zero,
        waited=zero,
        hits=zero,
        slack=problem._slack,
    )


def rows(memory: Memory, count: int) -> tuple[Array, Array]:
    """(K, count, D) the next point, then one beside it along each free gene; and (K,) how many those are."""
    free, point = memory.chart.free, memory.next
    along = jnp.cumsum(free, 1)[:, None] == jnp.arange(count)[:, None]
    return point[:, None] + along * memory.chart.increments(point)[:, None], 1 + free.sum(1, dtype=jnp.int32)


def learned(state: State, memory: Memory, offspring: Population, excess: Array, tried: Array) -> Memory:
    """From the `rows` of the tasks that have `tried` (K,) them, with their (K, P, C) `excess`."""
    stepped, over = _stepped(state, memory, offspring, excess)
    memory = _for(tried, stepped, memory)
    over = (tried & over) | is_due(state, memory)
    return when(over.any(), lambda old: _for(over, _following(state, old), old), memory)


def is_due(state: State, memory: Memory) -> Array:
    """(K,) whether the first descent begins now."""
    return state.started & (memory.number < 0) & (state.evaluations >= memory.begin)


def _progress(state: State, memory: Memory) -> Array:
    return (state.evaluations - memory.begin) / jnp.maximum(state.tasks.budget - memory.begin, 1)


def _for(which: Array, new: Memory, old: Memory) -> Memory:
    return alike(jax.tree.map(lambda a, b: b if a is b else where(which, a, b), new, old), old)


def _stepped(state: State, memory: Memory, offspring: Population, excess: Array) -> tuple[Memory, Array]:
    """The memory after one step, and (K,) whether its descent is over."""
    own, point, here, first = memory.chart, memory.next, head(offspring, 1), memory.steps == 0
    values, row = jnp.concatenate([offspring.cost, excess], 2), jnp.cumsum(own.free, 1, dtype=jnp.int32)
    way = own.flat(point + own.increments(point)) - own.flat(point)
    slopes = where(~own.free, 0, (pick(values, row) - values[:, :1]) / way[..., None]).mT
    objectives = offspring.cost.shape[2]
    cost, weights = memory.goal.cost(here.cost[:, 0])
    gradient, sound = (weights[..., None] * slopes[:, :objectives]).sum(1), jnp.isfinite(slopes).all((1, 2))
    cost = jnp.where(sound & jnp.isfinite(cost), cost, jnp.inf)
    found = Found(
        own.flat(point), own.slope(point), own.grain(point), cost, gradient, excess[:, 0], slopes[:, objectives:]
    )
    descent, trial, status = _DESCENT.update(memory.descent, found, first, Terms(own.box(point), 0, memory.slack))

    def judged(points: Population) -> Population:
        return points._replace(cost=jnp.nan_to_num(memory.goal.cost(points.cost[:, 0])[0], nan=jnp.inf)[:, None])

    best = choose(first | better(judged(here), judged(memory.best))[:, 0], here, memory.best)
    # Under constraints a descent may go a long way through points that are not feasible.
    now = best.cost[:, 0] if not excess.shape[2] else here.cost[:, 0]
    extent = aims.scale(state, state.members)[:, 0]
    notable = first | (jnp.abs(now - memory.mark) > _NOTABLE * extent).any(1)
    waited = jnp.where(notable, 0, memory.waited + 1)
    ends = state.has_objective.sum(1)
    allowed = jnp.where(memory.number < ends, _ENDS_SHARE * (memory.number + 1) / ends, _MOST_SHARE)
    stalled = waited > _PATIENCE + _PATIENCE_PER_DIM * state.tasks.dims
    began = where(first, here.cost[:, 0], memory.first)
    # A false curvature can stall it too, and the rest of the front is never sought beyond an end.
    again = stalled & (memory.number < ends) & (jnp.abs(now - began) > _DOUBTFUL * extent).any(1)
    memory = memory._replace(
        descent=descent,
        next=where(again, best.u[:, 0], own.arrived(point, trial)),
        best=best,
        first=began,
        mark=where(notable, now, memory.mark),
        excess=excess[:, 0],
        steps=jnp.where(again, 0, memory.steps + 1),
        waited=waited,
    )
    over = (status != Status.GOING) | (stalled & ~again) | (first & jnp.isinf(cost))
    return memory, over | (_progress(state, memory) > allowed)


def _following(state: State, memory: Memory) -> Memory:
    """Keep the descent's point as a knot, and begin the next descent."""
    has, best, goal, number = state.has_objective, memory.best, memory.goal, memory.number + 1
    feasible = True if best.violation is None else best.violation[:, 0] == 0
    cost = discard(best, per_task(state, feasible)).cost[:, 0]
    sought = where(goal.softness == 0, jnp.inf, goal.origin)
    known = knots.added(memory.knots, memory.number, (best.u[:, 0], cost, sought, memory.face), has)
    # Only what the descent has gained across the front counts against the prediction.
    missed = jnp.abs((goal.cost(cost)[1] * (memory.first - cost)).sum(1))
    hits = jnp.where((goal.softness > 0) & (missed < _ACCURATE), memory.hits + 1, 0)

    extent, is_end = aims.scale(state, state.members)[:, 0], number < has.sum(1)
    own = jnp.arange(has.shape[1]) == number[:, None]
    # The other ends are poor starts: they often lie on a kink or a bound, and all would share one basin.
    origin = take(leader(state.population), jnp.minimum(number, has.shape[1] - 1)[:, None])
    to_end = _Goal(origin.cost[:, 0], jnp.where(own, 1, _OFF_END) * has / extent, 0 * goal.softness)

    pair, room = knots.widest_gap(known, has)
    both, face = pick(known.cost, pair), pick(known.face, pair).any(1)
    sides, middle = jnp.abs(both[:, 0] - both[:, 1]) / extent * face, both.mean(1)
    length = jnp.linalg.norm(sides, axis=1, keepdims=True)
    least = jnp.where(face.sum(1, keepdims=True) > 2, _LEAST_SIDE_OF_SURFACE, _LEAST_SIDE)
    to_gap = _Goal(middle, face / extent / jnp.maximum(sides / length, least), _SOFTNESS * length[:, 0])
    predicted = known.predicted(known.placed(middle[:, None], has))[:, 0]

    kept = known.known.sum(1)
    more = (number < known.u.shape[1]) & (room > _NARROWEST_GAP) & (hits < _ENOUGH_HITS)
    more &= kept >= _KEPT_PER_LOST * (number - kept)
    return memory._replace(
        going=(is_end | more) & (_progress(state, memory) < _MOST_SHARE),
        number=number,
        knots=known,
        goal=jax.tree.map(partial(where, is_end), to_end, to_gap),
        face=where(is_end, own, face),
        next=where(is_end, origin.u[:, 0], predicted),
        steps=0 * memory.steps,
        hits=hits,
    )
