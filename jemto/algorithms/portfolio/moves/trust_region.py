"""For smooth functions without derivatives: steps to the least point of a quadratic model, within a trust region.

With constraints the model is of the Lagrangian, and each constraint has a linear one. A descent that starts at a
partner's point begins with that partner's curvature, which its own values then bear out or not.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View, Wish
from jemto.algorithms.portfolio.moves import descents, slopes
from jemto.algorithms.portfolio.parts import interpolation
from jemto.backend.control import alike, for_some, when
from jemto.backend.fastmath import matmul
from jemto.backend.jaxprs import size_of
from jemto.core.state import State
from jemto.evaluation.groups import Group
from jemto.operators import penalty, random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import ranks_by
from jemto.operators.population import where
from jemto.problem import Problem

_POINTS_PER_DIM, _MOST_POINTS = 6, 256  # That the model rests on,
_THRIFTY_POINTS_PER_DIM = 3  # or if the models are limited, so that more of them can be had.
_FIRST_RADIUS, _PARTNER_RADIUS, _REFINING_RADIUS, _LARGEST_RADIUS = 0.15, 0.03, 0.02, 0.5
_GOOD, _FAIR, _POOR = 0.6, 0.3, 0.1  # Shares of the promised gain.
_GROWTH, _SHRINKING, _FASTEST_SHRINKING = 2.0, 0.5, 0.1
_SHORT_STEP = 0.03  # Radii. A model that leads no further than this is trusted to have a minimum there.
_SPREAD, _LEAST_SPREAD = 0.7, 0.3  # Other rows lie around the step's end, by this share of it or of so many radii.
_FLAT, _FINEST = 8, 16  # Roundings: of the cost, and of the variables.
_SAME_POINT = 2  # Roundings of the variables.
_STRETCH = 3  # Evaluations for each variable, over which its pace is judged.
_DELAY_SCALE = 30  # A delay of a half lasts at most so many evaluations for each variable.
_STUCK = 1e-5  # The radius at which it gives up on constraints that it cannot meet.
_WORK = (1.5e5, 60, 10)  # Of a model: in any case, for each pair of points, and times the cube of the variables.
_SYSTEM_COPIES = 3  # Of a model's matrix over all pairs of its points, that are held at once.
# A smooth function bears a model out as the radius shrinks. If whole steps fail until it is so many times smaller, as
# on a staircase, it loses turns. Beyond so many variables it loses ever more, as each descent then costs more.
_IN_VAIN, _CHEAP_DIM = 50.0, 5
_WHOLE_STEP, _TELLING = 0.5, 1e4  # Radii, and the least promise in roundings, of a step that counts for that.
_LEAST_CURVATURE = 1e-6  # Of the cost's slope, over a radius.


def _model_points(dim: int, thrifty: bool) -> int:
    per_dim = _THRIFTY_POINTS_PER_DIM if thrifty else _POINTS_PER_DIM
    return min(per_dim * (dim + 1), (dim + 1) * (dim + 2), _MOST_POINTS)


def model_work(dim: int) -> float:
    """About how many operations on single numbers it takes to fit one of a limited number of models."""
    return _WORK[0] + _WORK[1] * _model_points(dim, True) ** 2 + _WORK[2] * dim**3


class _Archive(NamedTuple):
    """(K, n, D) points in the chart's coordinates, their (K, n) costs, infinite in a free place, and constraints."""

    z: Array
    cost: Array
    excess: Array


class Memory(NamedTuple):
    """A descent, with the (K,) `cost` and the (K, C) `excess` at the chain's point. Others are (K,) unless said.

    Attributes:
        curvature: (K, D, D).
        axes, lengths: (K, D, D) and (K, D), of the trust region of radius 1.
        multipliers, error: (K, C) of the last step, and by how much it missed the constraints' models.
        shrunk: by how many times the radius has since a step last succeeded.
        repute: the factor on its turns.
        widest: see `Problem._slack`.
        models: how many it has fitted; None if they have no limit.
    """

    chain: descents.Chain
    archive: _Archive
    cost: Array
    excess: Array
    curvature: Array
    axes: Array
    lengths: Array
    radius: Array
    penalty: penalty.Penalty
    multipliers: Array
    error: Array
    shrunk: Array
    repute: Array
    widest: Array
    models: Array | None


class _Plan(NamedTuple):
    """The model that a turn's rows come from, and (K,) its step's `length` in radii and `promised` gain.

    Attributes:
        expected: (K, C) the constraints at the step's end.
    """

    curvature: Array
    axes: Array
    lengths: Array
    penalty: penalty.Penalty
    multipliers: Array
    length: Array
    promised: Array
    expected: Array


@dataclass(frozen=True)
class TrustRegion(descents.Descent):
    """Its first turn goes along each gene. Later ones take the model's step, and other rows near its end.

    Attributes:
        batch: the rows of those.
        delay: the share of the budget that the team has to itself first; less of a large budget.
        most_models: that it fits for a task, if there is a limit. Each then gets more rows under a larger budget.
    """

    name = "trust_region"
    odds, patience = 0.5, 30
    batch: int = 2
    delay: float = 0.0
    most_models: int | None = None

    def suits(self, group: Group) -> bool:
        return not (group.differentiable or group.residuals or group.noisy)

    def rows(self, dim: int) -> int:
        return max(self.batch, 1 + dim)

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        chain, tasks, dim = self.first_chain(key, state, problem, settings), problem.num_tasks, problem.dim
        points = max(_model_points(dim, self.most_models is not None), 2 * self.rows(dim))
        excess = jnp.zeros((tasks, problem.slots * problem.constrained))
        archive = _Archive(
            jnp.zeros((tasks, points, dim)), jnp.full((tasks, points), jnp.inf), jnp.repeat(excess[:, None], points, 1)
        )
        axes = jnp.tile(jnp.eye(dim), (tasks, 1, 1))
        return Memory(
            chain=chain,
            archive=archive,
            cost=chain.cost,
            excess=excess,
            curvature=0 * axes,
            axes=axes,
            lengths=jnp.ones((tasks, dim)),
            radius=jnp.full(tasks, _FIRST_RADIUS),
            penalty=penalty.start(excess),
            multipliers=excess,
            error=excess,
            shrunk=jnp.ones(tasks),
            repute=jnp.ones(tasks),
            widest=problem._slack,
            models=None if self.most_models is None else jnp.zeros(tasks, jnp.int32),
        )

    def working_bytes(self, memory: Memory) -> int:
        cost = memory.archive.cost
        return super().working_bytes(memory) + _SYSTEM_COPIES * size_of(cost) * cost.shape[1]

    def opens(self, state: State, memory: Any) -> Array:
        return super().opens(state, memory) & (self.delay == 0)

    def _waits(self, state: State) -> Array:
        longest = _DELAY_SCALE * self.delay / (1 - self.delay) * (state.tasks.dims + 1)
        return (state.progress < self.delay) & (state.evaluations < longest)

    def wish(self, view: View) -> Wish:
        wish, active = super().wish(view), ~self._waits(view.state)
        if self.most_models is not None:
            active &= view.memory.models < self.most_models
        share = active * view.memory.repute
        return wish._replace(odds=wish.odds * share, least=wish.least * share)

    def _batch(self, state: State) -> Array | int:
        if self.most_models is None:
            return self.batch
        even = ((1 - self.delay) * state.tasks.budget / self.most_models).astype(jnp.int32)
        return jnp.maximum(jnp.minimum(even, state.tasks.dims + 1), self.batch)

    def rows_of_turn(self, view: View) -> Array:
        chain, batch = view.memory.chain, self._batch(view.state)
        first = ~chain.seeking & (chain.age == 0)
        return jnp.where(first, jnp.maximum(1 + chain.chart.free.sum(1, dtype=jnp.int32), batch), batch)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, tuple[_Plan, Array]]:
        memory, chain, chart = view.memory, view.memory.chain, view.memory.chain.chart
        start_key, spread_key = random.split(key)
        first, rows = chain.age == 0, block.place.shape[1]
        way, plan = _planned(memory, (block.count > 0) & ~chain.seeking & ~first)

        # The first turn has the point itself, then one along each free gene, and any others at random.
        normal = random.normal(spread_key, (len(way), rows, way.shape[1])).astype(way.dtype) * chart.free[:, None]
        aside = normal / jnp.maximum(jnp.linalg.norm(normal, axis=2, keepdims=True), 1e-9)
        along = chart.free[:, None] & (jnp.cumsum(chart.free, 1)[:, None] == block.place[..., None])
        design = where(along.any(2), along * jnp.where(normal < 0, -1, 1), aside)
        spread = _SPREAD * jnp.maximum(plan.length, _LEAST_SPREAD)
        shaped = matmul(aside * plan.lengths[:, None], plan.axes.mT) * spread[:, None, None]
        offsets = where(block.place == 0, 0, where(first, design, shaped)) * memory.radius[:, None, None]
        way, (lower, upper) = where(first, 0, way)[:, None], (room[:, None] for room in chart.room(chain.point))
        offsets = jnp.where((way + offsets < lower) | (way + offsets > upper), -offsets, offsets)
        points = chart.moved(chain.point[:, None], jnp.clip(jnp.nan_to_num(way + offsets), lower, upper))
        starts, source = chain.candidates(start_key, view.state, rows, view.state.best_u)
        return where(chain.seeking, starts, points), (plan, source)

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        before, (plan, source), block = view.memory, view.notes, feedback.block
        descended, first = (block.count > 0) & ~before.chain.seeking, before.chain.age == 0
        rows = self.rows(before.axes.shape[1])
        excess = slopes.constraints(feedback, before.excess.shape[1])[:, :rows]
        found = feedback.offspring.u[:, :rows], feedback.costs.cost[:, :rows], excess

        def turned(old: tuple[Memory, Array, Array]) -> tuple[Memory, Array, Array]:
            after = _after_turn(before, plan, *found, first, self._batch(view.state))
            return alike(
                jax.tree.map(lambda new, kept: kept if new is kept else where(descended, new, kept), after, old), old
            )

        # Once its models are used up, a run must not go on paying for it.
        unchanged = before, jnp.zeros_like(before.cost), jnp.zeros_like(first)
        memory, gain, converged = (
            turned(unchanged) if self.most_models is None else when(descended.any(), turned, unchanged)
        )

        stretch = _STRETCH * (view.state.tasks.dims + 1) + 2 * self._batch(view.state)
        chain, tired = descents.paced(view.state, memory.chain, gain, block.count * descended * ~first, stretch)
        in_vain, kept = memory.shrunk > _IN_VAIN, jnp.minimum(_CHEAP_DIM / (view.state.tasks.dims + 1), 1) ** 2
        memory = memory._replace(
            shrunk=jnp.where(in_vain, 1, memory.shrunk), repute=memory.repute * jnp.where(in_vain, kept, 1)
        )
        outcome = descents.Outcome(chain.point, chain.cost, converged, tired & ~memory.penalty.restoring)
        waiting = view.state.started & self._waits(view.state) & (block.count == 0)
        feedback = feedback._replace(born=feedback.born | waiting)
        chain, anew = descents.advance(key, view, chain, feedback, outcome, source)
        memory = memory._replace(chain=chain)
        memory = (
            _begun(memory, anew)
            if self.most_models is None
            else when(anew.any(), lambda old: alike(_begun(old, anew), old), memory)
        )
        return Lesson(memory, feedback.set_record)


class _Fit(NamedTuple):
    """One task's model: `root` as in `penalty.Model`, and the (D,) `way` that it leads if nothing is in that."""

    gradient: Array
    jacobian: Array
    curvature: Array
    axes: Array
    lengths: Array
    root: Array
    way: Array


def _fitted(memory: Memory, z: Array, grain: Array, lower: Array, upper: Array) -> _Fit:
    """For one task, which stands at z, known to that `grain`, and has that much room."""
    archive, multipliers, radius = memory.archive, memory.multipliers, memory.radius
    to_units = memory.axes / (memory.lengths * radius)
    from_units = memory.axes * (memory.lengths * radius)
    changes = archive.excess - memory.excess
    rises = jnp.column_stack([archive.cost - memory.cost + (changes * multipliers).sum(1), changes])
    # The archive has z too, but another kernel may have rounded it otherwise. That would pass for a slope of zero.
    known = jnp.isfinite(archive.cost) & (jnp.abs(archive.z - z) > _SAME_POINT * grain).any(1)
    points = interpolation.Points(matmul(archive.z - z, to_units), known, rises)
    found, curvature = interpolation.fit(points, matmul(matmul(from_units.T, memory.curvature), from_units))
    found, curvature = matmul(found, to_units.T), matmul(matmul(to_units, curvature), to_units.T)
    slope, jacobian = found[0], found[1:]

    # What lies across the active bounds and constraints must not shape the step along them.
    near = _SAME_POINT * grain  # A step to a bound reaches it only within rounding.
    free = ~(((lower >= -near) & (slope >= 0)) | ((upper <= near) & (slope <= 0)))
    size = jnp.abs(curvature).max()
    across = jnp.where(multipliers[:, None] > 0, jacobian / jnp.linalg.norm(jacobian, axis=1, keepdims=True), 0)
    bent = curvature + size * matmul(jnp.nan_to_num(across).T, jnp.nan_to_num(across))
    bent = jnp.where(free & free[:, None], bent, jnp.diag(~free * size))
    axes, values, lengths = interpolation.region(bent, to_units, upper > lower)
    basis = axes * (lengths * radius)
    along = matmul(slope * free, basis)
    values = interpolation.damped(values * (lengths * radius) ** 2, along)
    gradient = slope - matmul(multipliers, jacobian)
    steepness = jnp.linalg.norm(matmul(gradient, basis))
    root = basis * lax.rsqrt(jnp.where(steepness > 0, jnp.maximum(values, _LEAST_CURVATURE * steepness), 1))
    return _Fit(gradient, jacobian, curvature, axes, lengths, root, -matmul(basis, along / values) * free)


def _planned(memory: Memory, which: Array) -> tuple[Array, _Plan]:
    """The (K, D) steps of the tasks in `which` (K,), and what they rest on."""
    chart, point = memory.chain.chart, memory.chain.point
    lower, upper = chart.room(point)
    # A CPU factorises one matrix at a time, as jaxlib's batched routines can deadlock.
    samples = memory._replace(chain=None)  # type: ignore[arg-type]
    place = chart.flat(point), chart.grain(point), lower, upper
    fit = for_some(lambda own: jax.vmap(_fitted)(*own), (samples, *place), which, 1)

    def bending(way: Array) -> Array:
        return ((fit.curvature * way[:, None]).sum(2) * way).sum(1) / 2

    reach = jnp.linalg.norm(fit.axes * fit.lengths[:, None], axis=2) * memory.radius[:, None]
    margin = penalty.margins(fit.jacobian, chart.grain(point), memory.error, memory.widest)
    limits = jnp.maximum(lower, -reach), jnp.minimum(upper, reach)
    model = penalty.Model(fit.root * chart.free[..., None], fit.gradient, *limits, memory.excess, margin, fit.jacobian)
    if memory.excess.shape[1]:
        step = penalty.best_step(model, which)
        way, judge = step.way, penalty.judging(memory.penalty, model, step)
        multipliers = where(step.restoring, 0, step.multipliers)
    else:
        # The step is cut off at the bounds, or else ends at the first.
        judge, multipliers, clipped = memory.penalty, memory.multipliers, jnp.clip(fit.way, lower, upper)
        short = fit.way * jnp.where((clipped != fit.way) & (clipped != 0), clipped / fit.way, 1).min(1, keepdims=True)
        short = jnp.clip(short, lower, upper)
        gains = [penalty.linear_gain(judge, model, way) - bending(way) for way in (clipped, short)]
        way = where(gains[0] >= gains[1], clipped, short)
    promised = penalty.linear_gain(judge, model, way) - jnp.where(judge.restoring, 0, bending(way))
    length = jnp.linalg.norm((fit.axes * way[..., None]).sum(1) / fit.lengths, axis=1) / memory.radius
    expected = memory.excess + (fit.jacobian * way[:, None]).sum(2)
    length = jnp.minimum(jnp.nan_to_num(length), 1)
    return way, _Plan(fit.curvature, fit.axes, fit.lengths, judge, multipliers, length, promised, expected)


def _after_turn(
    memory: Memory, plan: _Plan, u: Array, cost: Array, excess: Array, first: Array, batch: Array | int
) -> tuple[Memory, Array, Array]:
    """From the turn's (K, P) rows. Returns (K,) too the gain in merit, and whether the descent has converged."""
    chain, chart = memory.chain, memory.chain.chart
    planned = memory._replace(
        curvature=plan.curvature,
        axes=plan.axes,
        lengths=plan.lengths,
        penalty=plan.penalty,
        multipliers=plan.multipliers,
        error=jnp.nan_to_num(excess[:, 0] - plan.expected, posinf=0, neginf=0),
    )
    memory = jax.tree.map(lambda old, new: old if new is old else where(first, old, new), memory, planned)
    judge = memory.penalty
    merit, now = judge.merit(cost, excess), judge.merit_at(memory.cost, memory.excess)
    if excess.shape[2]:
        # The weights answer only for the step itself, and there are none before the first.
        fair = (excess <= jnp.maximum(memory.excess, 0)[:, None]) | (judge.weights[:, None] > 0)
        own_row = jnp.arange(cost.shape[1]) == 0
        merit = jnp.where(own_row | (fair.all(2) & ~first[:, None]), merit, jnp.inf)
    row, least = lax.argmin(merit, 1, jnp.int32)[:, None], merit.min(1)
    moved = least < now
    point = where(moved, pick(u, row)[:, 0], chain.point)
    own_cost, own_excess = (
        where(moved, pick(new, row)[:, 0], old) for new, old in ((cost, memory.cost), (excess, memory.excess))
    )

    quality = jnp.where(plan.promised > 0, (now - merit[:, 0]) / plan.promised, -1)
    shrinking = _SHRINKING ** jnp.minimum(jnp.sqrt(batch / chart.free.sum(1)), 1)
    shrinking *= jnp.clip(jnp.sqrt(plan.length / _SHORT_STEP), _FASTEST_SHRINKING / _SHRINKING, 1)
    factor = jnp.where(quality > _GOOD, _GROWTH, quality > _POOR) * plan.length
    largest = _LARGEST_RADIUS * jnp.maximum(jnp.abs(chart.flat(point)).max(1), 1)
    radius = jnp.where(first, memory.radius, jnp.minimum(memory.radius * jnp.maximum(factor, shrinking), largest))

    rounding = _FLAT * jnp.finfo(cost.dtype).eps * jnp.abs(now)
    seen = judge.merit(cost, excess)
    flat = ~first & (jnp.where(jnp.isfinite(seen), jnp.abs(seen - now[:, None]), 0).max(1) <= rounding)
    flat &= jnp.isfinite(seen).any(1) & (judge.restoring | (own_excess <= 0).all(1))
    finest = jnp.where(judge.restoring, _STUCK, _FINEST * chart.grain(point).max(1))
    converged = flat | (radius < finest) | ~jnp.isfinite(own_cost)

    # At a minimum its steps are short, or promise no more than rounding. Constraints may hold it back in other ways.
    failed = ~first & (quality <= _POOR) & (plan.length > _WHOLE_STEP) & (plan.promised > _TELLING * rounding)
    failed &= jnp.isfinite(merit[:, 0]) & (not excess.shape[2])
    shrunk = jnp.where(first | (quality > _FAIR), 1, memory.shrunk * jnp.where(failed, memory.radius / radius, 1))

    usual = judge._replace(restoring=jnp.zeros_like(first))
    memory = memory._replace(
        chain=chain._replace(point=point, cost=usual.merit_at(own_cost, own_excess), age=chain.age + 1),
        archive=_stored(memory, chart.flat(point), _Archive(chart.flat(u), cost, excess)),
        cost=own_cost,
        excess=own_excess,
        radius=radius,
        shrunk=shrunk,
        models=None if memory.models is None else memory.models + ~first,
    )
    return memory, jnp.where(moved & ~first & ~judge.restoring, now - least, 0), converged


def _stored(memory: Memory, centre: Array, new: _Archive) -> _Archive:
    """The archive, with the `new` points in place of those that lie farthest from the (K, D) `centre`."""
    old = memory.archive
    offsets = matmul(old.z - centre[:, None], memory.axes) / memory.lengths[:, None]
    place = ranks_by(-jnp.where(jnp.isfinite(old.cost), (offsets**2).sum(2), jnp.inf))
    row = jnp.minimum(place, new.cost.shape[1] - 1)
    replaced = (place == row) & jnp.isfinite(pick(new.cost, row))
    return _Archive(*(where(replaced, pick(own, row), kept) for own, kept in zip(new, old, strict=True)))


def _begun(memory: Memory, anew: Array) -> Memory:
    """Forget the model where a descent begins `anew` (K,)."""
    chain = memory.chain
    borrowed = chain.lender != jnp.arange(len(anew))
    radius = jnp.where(chain.from_best, _REFINING_RADIUS, jnp.where(borrowed, _PARTNER_RADIUS, _FIRST_RADIUS))
    curvature = where(~borrowed, 0, of_tasks(memory.curvature, chain.lender))
    judge, multipliers, error = jax.tree.map(
        lambda own: where(anew, jnp.zeros_like(own), own), (memory.penalty, memory.multipliers, memory.error)
    )
    return memory._replace(
        archive=memory.archive._replace(cost=where(anew, jnp.inf, memory.archive.cost)),
        cost=jnp.where(anew, jnp.inf, memory.cost),
        curvature=where(anew, curvature, memory.curvature),
        axes=where(anew, jnp.eye(curvature.shape[1]), memory.axes),
        lengths=where(anew, 1, memory.lengths),
        radius=jnp.where(anew, radius, memory.radius),
        penalty=judge,
        multipliers=multipliers,
        error=error,
    )
