"""One turn of the lanes: free ones begin an attempt, look for its start, and descend."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.multistart import candidates, effort, lenders, sources
from jemto.algorithms.multistart.candidates import ROWS, Region
from jemto.algorithms.multistart.descending import as_points, descended
from jemto.algorithms.multistart.effort import Standing
from jemto.algorithms.multistart.memory import Attempt, Counts, End, Record, Source, has_reached, is_borrowed
from jemto.backend.control import alike, settled
from jemto.backend.fastmath import running_total
from jemto.core.state import State
from jemto.descents.chart import Chart
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import better, choose, discard, leading_rows, take, where
from jemto.problem import Problem
from jemto.problem.lanes import Lanes
from jemto.space import axes
from jemto.transfer import adapting
from jemto.transfer.adapting import LinearModels

_SCREENED_PART = 10  # Candidates take at most this part of the evaluations that are left.


class _Seated(NamedTuple):
    """The tasks in the lanes, with (T,) the signs of their costs and the evaluations that derivatives count as."""

    lanes: Lanes
    region: Region
    sign: Array
    charge: Array


def turn(key: Array, state: State, problem: Problem, standing: Standing, task: Array) -> State:
    """With these (T,) tasks in the lanes. Those of the attempts under way are the same as before."""
    begin_key, seek_key = random.split(key)
    memory, plan = state.memory, state.memory.plan
    lanes = Lanes(problem, None if plan.lanes is None else task)
    own_axes = axes.take(problem.axes_as(state.best.u.dtype), jnp.s_[:, 0])
    charge = problem.by_task(lambda group: group.dim if plan.fits else group.charge).astype(np.int32)
    region, sign, charge = settled(lanes.of((Region(own_axes, memory.guide), state.tasks.sign, charge)))
    seated, record = _Seated(lanes, region, sign, charge), _record(state, lanes)

    free = ~memory.attempt.busy & ~record.is_over & (task < problem.num_tasks)
    attempt = settled(_begun(begin_key, state, seated, record, standing, memory.attempt._replace(task=task), free))
    working = attempt.busy
    attempt, left = settled(_sought(seek_key, state, seated, record, attempt))
    record = record._replace(left=left)
    attempt, left = descended(plan, lanes, Chart(region.axes, problem.kinds), attempt, record, standing, sign, charge)
    return _concluded(state, seated, record._replace(left=left), standing, attempt, working)


def _record(state: State, lanes: Lanes) -> Record:
    memory, tasks = state.memory, state.tasks
    best, evaluations, counts, *rest = settled(
        lanes.of(
            (
                state.best,
                state.evaluations,
                memory.counts,
                tasks.budget,
                tasks.target,
                tasks.dims,
                memory.given,
                memory.sampled,
            )
        )
    )
    return Record(best, rest[0] - evaluations, Counts(*counts.T), *rest)


def _begun(
    key: Array, state: State, seated: _Seated, record: Record, standing: Standing, old: Attempt, free: Array
) -> Attempt:
    """With a new attempt in each lane that is `free`."""
    memory, counts, best = state.memory, record.counts, record.best
    lots = settled(random.uniform(key, (len(free), 2 + old.lots.shape[1])))
    offered = np.ones(len(memory.wins), bool)
    offered[Source.ALIKE], offered[Source.STRANGERS] = memory.signature is not None, memory.plan.transfer
    offered[Source.ADAPTED] = memory.models is not None
    offered[Source.NEIGHBOURS] = memory.plan.transfer and seated.lanes.problem.neighbourhood is not None
    lending = Counts(*memory.counts[memory.order[:1]].T).descents[0] > 0
    edges = settled(running_total(sources.chances(memory, offered & (lending | ~is_borrowed(np.arange(len(offered)))))))
    drawn = (edges[:-1] < lots[:, :1] * edges[-1]).sum(1, dtype=jnp.int32)
    unaided = Source.SCREENED if memory.plan.fits else Source.GIVEN  # Without x0, that is near the middle.
    first = jnp.where(lending & memory.plan.transfer, offered.argmax(), unaided.value)
    astray = jnp.where(seated.region.is_unusual(best.u[:, 0]), lots[:, 1], 1)
    charges = seated.charge + 1, ROWS * candidates.generations(record.dims)
    alone = counts.lender == old.task
    source = settled(sources.chosen(record, standing, drawn, first, astray, alone, charges, memory.plan.fits))

    seeking = candidates.wanted(source, record.dims, seated.region)
    most = jnp.where(source == Source.EVOLVED, seeking, jnp.maximum(record.left // _SCREENED_PART, 1))
    seeking = jnp.where(record.left <= charges[0], record.left, jnp.minimum(seeking, most))
    place = jnp.minimum(counts.descents, state.population.u.shape[1] - 1)
    given = pick(seated.lanes.of(state.population.u), place[:, None])[:, 0]
    centre = where(source == Source.GIVEN, given, candidates.first_centre(source, record, seated.region))
    # A descent tells the cost of a given point again. The first of all may also begin at the best point so far.
    from_best = (source == Source.ONWARD) | ((source == Source.SCREENED) & (counts.descents == 0))
    zero = jnp.zeros_like(seeking)
    new = old._replace(
        busy=free,
        source=source,
        seeking=seeking,
        before=best,
        left=record.left,
        reached=discard(best._replace(u=centre[:, None]), from_best[:, None]),
        lender=jnp.where(source == Source.ONWARD, counts.lender, old.task),
        centre=centre,
        lots=lots[:, 2:].astype(old.lots.dtype),
        steps=zero,
        slow=zero,
        end=zero,
    )
    return jax.tree.map(lambda fresh, kept: kept if fresh is kept else where(free, fresh, kept), new, old)


def _sought(key: Array, state: State, seated: _Seated, record: Record, attempt: Attempt) -> tuple[Attempt, Array]:
    """Evaluate some candidates for a start. Returns too (T,) the evaluations that the tasks have left."""
    draw_key, lender_key = random.split(key)
    (lanes, region, sign, charge), count = seated, jnp.minimum(attempt.seeking, ROWS) * attempt.busy
    u, lender = candidates.drawn(draw_key, attempt, record, region), attempt.task[:, None]
    if state.memory.plan.transfer:
        u, lender = lenders.borrowed(lender_key, state, lanes, attempt, record, u, region)
    u = settled(u)
    x = axes.decode(u, axes.take(region.axes, np.s_[:, None]), lanes.problem.kinds)
    found = lanes._replace(busy=count > 0).values(settled(x))
    points = settled(
        discard(as_points(u, sign[:, None] * found.objective, found.violation), jnp.arange(ROWS) < count[:, None])
    )

    row = settled(leading_rows(points))
    leads = settled(better(take(points, row), attempt.reached)[:, 0])
    reached = choose(leads, take(points, row), attempt.reached)
    left, seeking = record.left - count, attempt.seeking - count
    starting = (count > 0) & (seeking == 0)
    centre = where(
        (count > 0) & (attempt.source == Source.EVOLVED), candidates.evolved(attempt.centre, points), attempt.centre
    )
    unable = (starting & ((left <= charge) | jnp.isinf(reached.cost[:, 0]))) | has_reached(reached, record.target)
    return attempt._replace(
        busy=attempt.busy & ~unable,
        seeking=seeking,
        reached=reached,
        lender=jnp.where(leads, pick(jnp.broadcast_to(lender, points.cost.shape), row)[:, 0], attempt.lender),
        centre=where(starting, reached.u[:, 0], centre),
    ), left


def _concluded(
    state: State, seated: _Seated, record: Record, standing: Standing, attempt: Attempt, working: Array
) -> State:
    """Write down what the lanes that have been `working` have found, and learn from the attempts that have ended."""
    memory, plan, ended = state.memory, state.memory.plan, working & ~attempt.busy
    was_exact = record.counts.end == End.EXACT  # What such a task still gains is rounding.
    best = choose(working & better(attempt.reached, record.best)[:, 0], attempt.reached, record.best)
    counts = _where(working, sources.noted(attempt, record.counts), record.counts)
    record = record._replace(best=best, counts=counts)
    learned, won = sources.learned(attempt, record, was_exact, seated.region.reach(best.u[:, 0]), plan.fits)
    learned = learned._replace(strayed=counts.strayed | effort.is_outlying(best, standing))
    counted = (ended & (counts.descents > 0) & ~was_exact)[:, None] & (
        attempt.source[:, None] == np.arange(len(memory.wins))
    )
    counts = settled(_where(ended, learned, counts).packed())
    record = record._replace(counts=Counts(*counts.T))
    evaluations, budget = record.budget - record.left, record.budget
    if plan.early_stop:
        searched = effort.has_searched(record, standing, ROWS * candidates.generations(record.dims))
        budget = jnp.where(ended & searched, evaluations, budget)

    whole, own = (state.best, state.evaluations, state.tasks.budget, memory.counts), (best, evaluations, budget, counts)
    if plan.lanes is not None:
        own = jax.tree.map(
            lambda rows, new: rows.at[attempt.task].set(new, mode="drop"), whole, settled(alike(own, whole))
        )
    best, evaluations, budget, counts = alike(own, whole)
    memory = replace(
        memory,
        counts=counts,
        models=memory.models
        and _with_models(memory.models, seated, attempt, working & (attempt.reached.cost <= record.best.cost)[:, 0]),
        attempt=alike(attempt, memory.attempt),
        wins=memory.wins + (counted & won[:, None]).sum(0, dtype=memory.wins.dtype),
        spent=memory.spent + (counted * (attempt.left - record.left)[:, None]).sum(0, dtype=memory.spent.dtype),
    )
    return state._replace(best=best, evaluations=evaluations, tasks=state.tasks._replace(budget=budget), memory=memory)


def _with_models(models: LinearModels, seated: _Seated, attempt: Attempt, leading: Array) -> LinearModels:
    """Those of the `leading` attempts take their tasks' places, once they have descended."""
    assert attempt.rows is not None
    chart = Chart(seated.region.axes, seated.lanes.problem.kinds)
    own = settled(adapting.models_at(chart.point(attempt.reached.u[:, 0]), attempt.rows, chart.box))
    places = settled(jnp.where(leading & (attempt.steps > 0), attempt.task, len(models.point)))
    return jax.tree.map(lambda rows, new: rows.at[places].set(new, mode="drop"), models, own)


def _where(which: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda chosen, other: where(which, chosen, other), new, old)
