"""The main Gaussian: how fast it learns, when it gives up, and where it starts again."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import per_task, stretch_for
from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, searched
from jemto.algorithms.portfolio.moves import slopes
from jemto.algorithms.portfolio.parts import lagrangian, shapes, step_size, trend
from jemto.algorithms.portfolio.shared import Advice, Judgement, Jump, Lead, Shared
from jemto.backend.control import settled
from jemto.core import any_size, starting_points
from jemto.core.state import State
from jemto.operators import covariance, random, stagnation
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks, ranks_among, ranks_by
from jemto.operators.population import Population, better, choose, discard, join, leader, take, where
from jemto.problem import Problem

REFINING = 1e-3  # Below this step a search has chosen its basin, and may shrink faster.
_HASTE = 1.5  # By this much.
_SETTLED = 1e-4  # Below this one it has shown how deep the basin is,
_SETTLED_AGE = 30  # if it is this old.
_WIDE = 0.1  # A search that gets stuck above this step has found no basin worth refining.
_FEWEST_SAMPLES, _FEWEST_SHARE = 6, 8  # It always gets this many rows, and one in this many.
_CLAIM_PER_CREDIT = 3
_IDLE_CLAIM, _IDLE_CLAIM_PER_CREDIT = 0.3, 1.3  # While it leaves most rows to the scout.
_LATEST_SCOUT = 0.75  # After this share of the budget, too little is left to refine the scout's find.
_LAG = 16  # Generations between the records that it is held against.
_COMPETITIVE = 0.003  # The credit above which it has lately kept up with the best.
_DOUBT, _LEAST_TRUST = 0.7, 0.4  # A fruitless search multiplies its trust by the first, down to the second.
_DIM_PER_PACE, _MOST_PACE = 7.5, 3  # A full trend adds dims / 7.5 to the pace of the shape, up to 3,
_PACE_PER_KIN = 0.6  # and each task that shares the shape multiplies it further.
_PATIENCE, _PATIENCE_PER_DIM = 60, 30  # Generations without progress; the second counts dims / samples.
_CLEARLY = 100  # Under constraints, a search is behind if its merit is above the best by this many spreads.
_NEAR_SHARE = 0.4  # Of the restarts lie around the best point,
_NEAR_STEP = 0.2  # and take this step, or up to ten times less.


class Memory(NamedTuple):
    """A distribution, and how it has fared since it last started.

    Attributes:
        trend: see `algorithms.portfolio.parts.trend`; a diagonal distribution leaves it at zero.
        urgency: (K,) how strong that trend is, from 0 to 1.
        stride: (K, D) the last move of its centre, in the cube.
        best: (K, 1) the best of its own samples and centres.
        trust: (K,) its claim while it sets no records; this falls with each fruitless search.
        earlier: (K, 1) the task's record of some generations ago.
        ended: (K, 1) the best of a search that has just ended, at infinite cost elsewhere.
        multipliers: by which it ranks samples under constraints; None without any.
        thin: (K,) which tasks have equalities; None without any constraints.
    """

    search: covariance.Search
    trend: trend.Trend
    urgency: Array
    stride: Array
    watch: stagnation.Watch
    best: Population
    trust: Array
    restarts: Array
    earlier: Population
    ended: Population
    multipliers: lagrangian.Multipliers | None
    thin: Array | None

    @property
    def sliding(self) -> Array:
        """(K,) whether it ranks by the multipliers rather than by feasibility first.

        Equalities need that. Among inequalities either can be the quicker, so searches take turns.
        """
        return jnp.asarray(self.thin) | (self.restarts % 2 == 1)

    @property
    def centre(self) -> Array:
        """(K, D) its mean, in the cube."""
        return covariance.fold(self.search.mean)


class Noise(NamedTuple):
    """(K, P // 2, D) white noise for each pair of samples, and the same shaped by the covariance."""

    white: Array
    shaped: Array


@dataclass(frozen=True)
class Gaussian(Move):
    """CMA-ES with restarts, of which some are around the best point.

    Its first row is its centre, and the others are mirrored pairs (Brockhoff et al. 2010). A pair's
    difference shows the slope without the curvature, and its sum the curvature without the slope.
    If it is `scouted`, it leaves most rows to a scout while it is only refining. One that is `hurried` has too
    few evaluations for its many variables to learn a full covariance, or to wait for its step to adapt.
    """

    name = "gaussian"
    scouted: bool = False
    hurried: bool = False

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        best, tasks = state.best, problem.num_tasks
        diagonal = covariance.is_diagonal(settings.covariance, tasks, problem.dim)
        diagonal |= self.hurried and settings.covariance == "auto"
        search = covariance.start(best.u[:, 0], starting_points.WIDE_STEP, diagonal)
        return Memory(
            search=search,
            trend=trend.start(search.root),
            urgency=jnp.zeros(tasks),
            stride=jnp.zeros_like(search.mean),
            watch=stagnation.start(best),
            best=best,
            trust=jnp.ones(tasks),
            restarts=jnp.zeros(tasks, jnp.int32),
            earlier=stagnation.costs_only(best),
            ended=best,
            multipliers=lagrangian.start(tasks, problem.slots) if problem.constrained else None,
            thin=problem.by_task(lambda group: group.equalities) if problem.constrained else None,
        )

    def _is_idle(self, view: View) -> Array:
        refining = (view.memory.search.step < REFINING) & (view.memory.urgency < 1)
        return refining & (view.state.progress < _LATEST_SCOUT) & self.scouted & (view.settings.scout > 0)

    def offer(self, view: View) -> Shared:
        own = view.memory
        lead = Lead(own.centre, own.stride, own.search.step, own.trust, self._is_idle(view), own.restarts, own.ended)
        return view.shared._replace(lead=lead, white=None if view.notes is None else view.notes.white)

    def claim(self, key: Array, view: View) -> Claim:
        samples = max(view.state.population.u.shape[1] // _FEWEST_SHARE, _FEWEST_SAMPLES)
        credit = view.credit
        # A wide Gaussian looks poor until it converges, so it also holds a share on trust.
        usual = view.memory.trust + _CLAIM_PER_CREDIT * credit
        return Claim(1 + samples, jnp.where(self._is_idle(view), _IDLE_CLAIM + _IDLE_CLAIM_PER_CREDIT * credit, usual))

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Noise]:
        search = view.memory.search
        noise = Noise(*covariance.draw(key, search, block.place.shape[1] // 2, searched(view.state)))
        shaped = mirrored(noise.shaped, block) * stretch_for(view.state, search)[:, None]
        return covariance.fold(covariance.locate(search, shaped)), noise

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        state, memory, block = view.state, view.memory, feedback.block
        adapt_key, renew_key = random.split(key)
        drawn = block.mask & (block.place > 0)
        count, rank = drawn.sum(1, dtype=jnp.int32), feedback.rank
        merit = _judged(view, feedback)
        if memory.multipliers is not None:
            rank = ranks_by(merit.cost, merit.violation)
        rank = ranks_among(rank, drawn)
        order, found = ranks(rank), leader(discard(feedback.offspring, block.mask))

        memory = _adapt(adapt_key, view, memory, in_pairs(rank, block), count)
        if self.hurried:
            memory = _resized(memory, merit, block)
        memory = memory._replace(best=choose(better(found, memory.best), found, memory.best))
        watch, stuck = watch_over(memory.watch, memory.search, feedback.offspring, order, count, state.tasks.dims)
        verdict = memory._replace(watch=watch), stuck, better(state.best, memory.best)[:, 0]
        if memory.multipliers is not None:
            other, sliding = _watch_sliding(view, memory, feedback, merit, order, count), memory.sliding
            verdict = jax.tree.map(lambda a, b: a if a is b else where(sliding, a, b), other, verdict)
        memory, stuck, behind = verdict
        memory = self._renew(renew_key, view, memory, stuck, behind, feedback.born)

        # It spreads its samples on purpose, so staying ahead of an earlier record counts as success.
        abreast = better(found, memory.earlier)[:, 0]
        earlier = choose(
            per_task(state, state.generation % _LAG == 0), stagnation.costs_only(state.best), memory.earlier
        )
        shared = view.shared._replace(judgement=Judgement(merit, leader(discard(merit, block.mask))))
        return Lesson(memory._replace(earlier=earlier), abreast, shared)

    def heed(self, memory: Memory, advice: Advice) -> Memory:
        if isinstance(advice, Jump):
            mean = where(advice.which, covariance.unfold(advice.centre), memory.search.mean)
            step = jnp.where(advice.which, advice.step, memory.search.step)
            return memory._replace(search=memory.search._replace(mean=mean, step=step))
        search, best, spent, promoted = advice
        memory = _restart(_doubt(memory, spent), promoted, covariance.like(search, memory.search))
        return memory._replace(
            best=choose(promoted, best, memory.best),
            trust=jnp.where(promoted, 1, memory.trust),
            restarts=memory.restarts + promoted,
            ended=leader(join(memory.ended, discard(best, spent | promoted))),
        )

    def _renew(self, key: Array, view: View, memory: Memory, stuck: Array, behind: Array, born: Array) -> Memory:
        """Restart the searches that are `stuck`, or have settled `behind` the best; and start those just `born`."""
        state, search = view.state, memory.search
        deep = (search.step < _SETTLED) & (search.age > _SETTLED_AGE)
        over = stuck | (behind & deep & (view.credit <= _COMPETITIVE))
        local_step = jnp.nan if view.shared.local_step is None else view.shared.local_step
        local_step = jnp.where(behind & (search.step < _WIDE), local_step, jnp.nan)
        later, first = _next_start(key, state, local_step), starting_points.first_search(state)
        centre, step = settled([where(born, new, old) for new, old in zip(first, later, strict=True)])
        restarted = _restart(memory, over | born, covariance.start(centre, step, search.root.ndim == 2))
        restarted = restarted._replace(
            trust=jnp.where(over & ~behind, 1, memory.trust),
            restarts=memory.restarts + over,
            ended=discard(memory.best, over),
        )
        return _doubt(restarted, over & behind)

    def report(self, view: View) -> dict[str, Array]:
        memory = view.memory
        return {"restarts": memory.restarts, "step": memory.search.step}

    def recommended(self, view: View) -> list[Array]:
        return [view.memory.centre]


def _ready(view: View, feedback: Feedback) -> tuple[lagrangian.Multipliers, Array]:
    """The multipliers that this generation was drawn under, and its constraints' values."""
    multipliers, block = view.memory.multipliers, feedback.block
    excess = slopes.constraints(feedback, multipliers.linear.shape[1])
    return lagrangian.calibrated(multipliers, feedback.costs.cost, excess, block.mask, block.rows(0)), excess


def _judged(view: View, feedback: Feedback) -> Population:
    """The generation's costs as the Gaussian compares them: while it is sliding, by the augmented Lagrangian."""
    if view.memory.multipliers is None:
        return feedback.costs
    multipliers, excess = _ready(view, feedback)
    merit = lagrangian.merit(multipliers, feedback.costs.cost, excess)
    by_merit = Population(feedback.costs.u, merit, jnp.where(jnp.isfinite(merit), 0, merit))
    return choose(view.memory.sliding, by_merit, feedback.costs)


def mirrored(noise: Array, block: Block) -> Array:
    """(K, P, D) for a block's rows: zero, and then each row of the (K, P // 2, D) noise with either sign."""
    pair, sign = (block.place - 1) // 2, jnp.where(block.place % 2 == 1, 1, -1) * (block.place > 0)
    return pick(noise, jnp.clip(pair, 0, noise.shape[1] - 1)) * settled(sign.astype(noise.dtype))[..., None]


def in_pairs(rank: Array, block: Block) -> Array:
    """(K, P // 2, 2) from the rows' (K, P) ranks. A sample that the block has no room for ranks last."""
    places = 1 + jnp.arange(rank.shape[1] // 2 * 2)
    paired = jnp.where(places < block.count[:, None], pick(rank, block.rows(places)), rank.shape[1])
    return paired.reshape(len(rank), -1, 2)


def _adapt(key: Array, view: View, memory: Memory, rank: Array, count: Array) -> Memory:
    """CMA-ES's update, faster while there is a trend to follow, and faster still with kin to average out the noise."""
    noise, dims, table = view.notes, view.state.tasks.dims, view.shared.partners
    search, trends, urgency, pace, pool = memory.search, memory.trend, memory.urgency, None, None
    if search.root.ndim == 3:
        trends = trend.observe(trends, noise.white, rank, count, dims)
        urgency = trend.strength(trends, dims)
        pace = 1 + jnp.minimum(dims / _DIM_PER_PACE, _MOST_PACE) * urgency
        if table is not None and table.shape[1] > 1:
            kin = shapes.find_kin(key, table, search, trends.mean, count >= covariance.FEWEST_SAMPLES, dims)
            pace, pool = pace * (1 + _PACE_PER_KIN * kin.weight.sum(1)), kin.pool
    haste, stretch = jnp.where(search.step < REFINING, _HASTE, 1), stretch_for(view.state, search)
    search = covariance.adapt(
        search, noise, rank, count, searched(view.state), shape_pace=pace, step_pace=haste, pool=pool, stretch=stretch
    )
    # Tasks can exchange centres and shapes only if none of them works in a mirror image of the cube.
    search, signs = covariance.unmirror(search)
    stride = where(count > 0, covariance.fold(search.mean) - memory.centre, memory.stride)
    trends = trends._replace(mean=covariance.flip(trends.mean, signs))
    return memory._replace(search=search, trend=trends, urgency=urgency, stride=stride)


def _resized(memory: Memory, merit: Population, block: Block) -> Memory:
    cost = merit.cost if merit.violation is None else jnp.where(merit.violation > 0, jnp.inf, merit.cost)
    places = 1 + jnp.arange(cost.shape[1] // 2 * 2)
    pairs = jnp.where(places < block.count[:, None], pick(cost, block.rows(places)), jnp.inf).reshape(len(cost), -1, 2)
    step = memory.search.step * step_size.correction(pick(cost, block.rows(0))[:, 0], pairs)
    return memory._replace(search=memory.search._replace(step=jnp.minimum(step, starting_points.WIDE_STEP)))


def _patience(count: Array, dims: Array) -> Array:
    return _PATIENCE + lax.div(_PATIENCE_PER_DIM * dims, jnp.maximum(count, 1))


def watch_over(
    watch: stagnation.Watch, search: covariance.Search, samples: Population, order: Array, count: Array, dims: Array
) -> tuple[stagnation.Watch, Array]:
    """`stagnation.observe` for a search that may have had too few samples to count, or have collapsed."""
    enough = count >= covariance.FEWEST_SAMPLES
    watch, stuck = stagnation.observe(watch, samples, order, count * enough, _patience(count, dims))
    return watch, enough & (stuck | covariance.collapsed(search))


def _watch_sliding(
    view: View, memory: Memory, feedback: Feedback, merit: Population, order: Array, count: Array
) -> tuple[Memory, Array, Array]:
    """Update the multipliers. Returns (K,) too whether the search is stuck, and whether it is behind the best.

    Its merit changes from one generation to the next, so progress is measured by its own best point.
    """
    block, dims, best = feedback.block, view.state.tasks.dims, view.state.best
    multipliers, excess = _ready(view, feedback)
    enough, centre = count >= covariance.FEWEST_SAMPLES, block.rows(0)
    updated = lagrangian.update(multipliers, feedback.costs.cost, excess, centre, dims)
    multipliers = jax.tree.map(lambda new, old: where(enough, new, old), updated, multipliers)

    own = stagnation.costs_only(memory.best)
    improved = better(own, memory.watch.record)[:, 0]
    waited = jnp.where(improved, 0, memory.watch.waited + enough)
    first, middle = (
        take(merit, take_at) for take_at in (order[:, :1], jnp.take_along_axis(order, count[:, None] // 2, 1))
    )
    spread = middle.cost[:, 0] - first.cost[:, 0]
    flat = ~(spread > 4 * jnp.finfo(spread.dtype).eps * jnp.abs(first.cost[:, 0])) & (waited > 2)
    stuck = enough & ((waited > 2 * _patience(count, dims)) | flat | covariance.collapsed(memory.search))
    behind = better(best, memory.best)[:, 0] & (jnp.asarray(best.violation)[:, 0] == 0)
    behind &= take(merit, centre).cost[:, 0] > best.cost[:, 0] + _CLEARLY * spread
    return memory._replace(watch=stagnation.Watch(own, waited), multipliers=multipliers), stuck, behind


def _restart(memory: Memory, which: Array, search: covariance.Search) -> Memory:
    """Let the tasks in `which` (K,) go on with another `search`, and forget how the old one has fared."""
    which = settled(which)
    progress = memory.trend, memory.urgency, memory.stride, memory.multipliers
    trends, urgency, stride, multipliers = jax.tree.map(lambda values: where(which, 0, values), progress)
    return memory._replace(
        search=jax.tree.map(lambda new, old: where(which, new, old), search, memory.search),
        trend=trends,
        urgency=urgency,
        stride=stride,
        watch=stagnation.reset(memory.watch, which),
        best=discard(memory.best, ~which),
        multipliers=multipliers,
    )


def _doubt(memory: Memory, which: Array) -> Memory:
    """Lower the trust of the tasks in `which` (K,), whose search has been fruitless."""
    return memory._replace(trust=jnp.where(which, jnp.maximum(_DOUBT * memory.trust, _LEAST_TRUST), memory.trust))


def wide_start(key: Array, state: State) -> tuple[Array, Array]:
    """(K, D) centres anywhere, and steps that cover much of the cube: (K, 1), or (K, D) with a guide."""
    point_key, step_key = random.split(key)
    step = starting_points.WIDE_STEP * 0.5 ** random.uniform(step_key, (len(state.evaluations), 1))
    return starting_points.anywhere(point_key, state), step * starting_points.gene_reach(state)


def _next_start(key: Array, state: State, local_step: Array) -> tuple[Array, Array]:
    """Centres and steps: anywhere or around the best by lot, but always there if the (K,) `local_step` is a number."""
    wide_key, coin_key = random.split(key)
    (centre, step), lot = wide_start(wide_key, state), random.uniform(coin_key, local_step.shape) / _NEAR_SHARE
    near, refine = lot < 1, ~jnp.isnan(local_step)
    near_step = jnp.where(refine, local_step, _NEAR_STEP * 0.1**lot)[:, None] * starting_points.gene_reach(state)
    centre, step = where(refine | near, state.best_u, centre), where(refine | near, near_step, step)
    return centre, any_size.narrowed(state.tasks.guide, centre, step)
