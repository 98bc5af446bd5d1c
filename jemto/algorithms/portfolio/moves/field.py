"""One evolution strategy for a whole crowd of tasks, which pools their samples.

Each task has a centre, and a sample of its own says little about where to move it. But its
neighbours' samples say much the same, so it moves with theirs, and the centres are then smoothed
over the descriptors. All tasks learn one shape for their samples. With so many samples behind each
step, the search also sees through ripples that trap a single task.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View
from jemto.algorithms.portfolio.parts import regression
from jemto.algorithms.portfolio.shared import Shared
from jemto.backend.control import settled, transposed, when
from jemto.backend.fastmath import matmul
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import of_tasks
from jemto.operators.population import leader, where
from jemto.problem import Problem
from jemto.problem.descriptors import Neighbourhood

_FIRST_STEP = 0.2
_LAST_SHARE = 0.2  # The longest step falls to this share of a wide one, as a slope that never ends would keep it long.
_BEYOND = 1.0  # Steps by which a centre may leave the cube, so that most of its samples can lie on a bound.
_PACE, _MOMENTUM = 2.3, 0.45  # A centre moves this many steps times the pooled pull, and keeps this of its last move.
_AGREEMENT = 0.043  # Between neighbours' pulls, at which the step stays as it is. It is 0.32 on a plane.
_SHRINKING, _GROWTH = 0.23, 0.09  # The most that the step's logarithm changes in a generation.
_SHAPE_RATE, _MOST_SHAPE_RATE = 0.3, 2.2  # The first counts sqrt(samples) / D.
_GLOBAL = 0.2  # The weight of all tasks beside a task's nearest, in the means that steer it.
_SMOOTHING = 0.8  # How far a centre moves to the fit through its neighbours',
_SAME_SIDE = 8.0  # of which those count little whose squared distance is over this many times the usual.
_FAR = 2.7  # Another move's record this many steps away shows a centre to be astray, and replaces it.
_LEVEL_RATE, _LEAD_RATE, _RING_RATE = 0.7, 0.25, 0.5  # Of running means.
_MOST_CLAIM, _LEAST_CLAIM = 1.5, 0.01
_WINNING = 0.09  # The lead at which it claims the most.
_PRIVATE = 0.025  # It gives way if tasks agree with themselves this much better than with their neighbours.
_LATEST = 0.72  # The share of the budget from which the other moves have all rows.


class _Pulls(NamedTuple):
    """Where a generation's samples pull, in the frame in which their shape is round.

    Attributes:
        own: (K, D) summed over each task's (K,) `samples`.
        rings: (K, rings, D) the means over each ring of its neighbours.
        nearby: (K,) the samples in the first ring.
    """

    own: Array
    samples: Array
    rings: Array
    nearby: Array

    @classmethod
    def of(cls, own: Array, samples: Array, rings: Array) -> "_Pulls":
        """For (K, rings, n) neighbours."""
        sums = settled(of_tasks(jnp.concatenate([own, samples[:, None]], 1), rings).sum(2))
        return cls(own, samples, sums[..., :-1] * (1 / jnp.maximum(sums[..., -1:], 1)), sums[:, 0, -1])

    def around(self, sums: Array, near: Array) -> Array:
        """(K,) the mean for each sample of some (K,) `sums`, mostly over the (n, K) `near` tasks."""
        local = of_tasks(sums, near).sum(0) / jnp.maximum(self.nearby, 1)
        return local + _GLOBAL * (sums.sum() / self.total - local)

    @property
    def total(self) -> Array:
        """All tasks' samples, or 1."""
        return jnp.maximum(self.samples.sum(), 1)


class Memory(NamedTuple):
    """(K, D) centres and their last moves, (K,) steps, and the (D, D) factor of their common shape.

    Attributes:
        level: (K,) the running mean of a task's sampled costs; NaN at first.
        lead: (K,) how much more often than half the samples around it have lately beaten their level.
        rings: (rings,) how well pulls have lately agreed with those of each ring of neighbours.
        habit: (K, D) the running mean of a task's own pull.
        private: how well pulls have lately agreed with those habits.
    """

    neighbourhood: Neighbourhood
    centre: Array
    velocity: Array
    step: Array
    shape: Array
    level: Array
    lead: Array
    rings: Array
    habit: Array
    private: Array


class Field(Move):
    """For many tasks whose optima vary with their descriptors."""

    name = "field"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        assert problem.neighbourhood is not None
        centre = starting_points.home(state)
        return Memory(
            neighbourhood=problem.neighbourhood,
            centre=centre,
            velocity=jnp.zeros_like(centre),
            step=per_task(state, _FIRST_STEP),
            shape=jnp.eye(problem.dim),
            level=per_task(state, jnp.nan),
            lead=per_task(state, 2 * _WINNING),
            rings=jnp.full(problem.neighbourhood.rings.shape[1], _AGREEMENT),
            habit=jnp.zeros_like(centre),
            private=jnp.zeros(()),
        )

    def offer(self, view: View) -> Shared:
        return view.shared._replace(predicted=view.memory.centre)

    def claim(self, key: Array, view: View) -> Claim:
        memory = view.memory
        # If tasks keep pulling their own ways, their errors are their own, and the descriptors have no more to give.
        useful = memory.private < memory.rings.max() + _PRIVATE
        zeal = useful * jnp.clip(memory.lead / _WINNING, 0, 1) ** 2
        return Claim(weight=(_LEAST_CLAIM + _MOST_CLAIM * zeal) * (view.state.progress < _LATEST))

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory, state = view.memory, view.state
        (tasks, rows), width = block.place.shape, memory.centre.shape[1]
        # The noise is (D, P, K), as only the tasks are many enough to fill a vector.
        read = jnp.arange(width, dtype=jnp.int32)[:, None, None] < state.tasks.dims
        white = settled(random.normal(key, (width * rows, tasks)).reshape(width, rows, tasks) * read)
        shaped = jnp.tensordot(memory.shape.astype(white.dtype), white, 1, precision=lax.Precision.HIGHEST)
        offset = _scale(state, memory)[:, None] * shaped.T
        return jnp.clip(memory.centre[:, None] + offset, 0, 1), white

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        block = feedback.block
        busy = (feedback.born | (block.count > 0)).any()
        memory = when(busy, partial(self._learned, view, feedback), view.memory)
        return Lesson(memory, feedback.set_record)

    def _learned(self, view: View, feedback: Feedback, memory: Memory) -> Memory:
        white, block = view.notes, feedback.block
        rings, near, costs = memory.neighbourhood.rings, transposed(memory.neighbourhood.rings[:, 0]), feedback.costs
        cost = costs.cost if costs.violation is None else jnp.where(costs.violation > 0, jnp.inf, costs.cost)
        level = jnp.where(feedback.born, view.state.population.cost.mean(1), memory.level)
        # Tasks' costs may not be comparable, but their changes are.
        change, counts = cost - level[:, None], block.mask & jnp.isfinite(level)[:, None]
        merit = _merit(change, counts, near)
        pulls = _Pulls.of(transposed(settled((merit * white).sum(1))), counts.sum(1, dtype=white.dtype), rings)
        own, samples, active = pulls.own, pulls.samples, pulls.nearby > 0

        # Far rings count for as long as the centres' errors are alike that far.
        agreement = settled((own[:, None] * pulls.rings).sum(-1))
        rate = _RING_RATE * jnp.minimum(2 * (samples > 0).mean(), 1)
        by_ring = memory.rings + rate * (agreement.sum(0) / pulls.total - memory.rings)
        weights = jnp.maximum(by_ring, 0) + 1e-9
        weights /= weights.sum()
        mean_pull = jnp.asarray(sum(weight * pulls.rings[:, ring] for ring, weight in enumerate(weights)))
        pooled = matmul(mean_pull, memory.shape.T)
        velocity = _MOMENTUM * memory.velocity + _PACE * _scale(view.state, memory) * pooled
        centre = _smoothed(memory, near, _replaced_if_astray(memory, feedback, block, memory.centre + velocity))

        step = _next_step(memory.step, pulls.around((agreement * weights).sum(1), near), active, near)
        lead = pulls.around(jnp.where(counts, -jnp.sign(change), 0).sum(1) / 2, near)
        finite = block.mask & jnp.isfinite(cost)
        sampled = jnp.where(finite, cost, 0).sum(1) / finite.sum(1)
        habit = memory.habit + _LEAD_RATE * (own / jnp.maximum(samples, 1)[:, None] - memory.habit)
        lateness = view.state.progress.astype(jnp.float32) / _LATEST
        return memory._replace(
            centre=where(active, centre, memory.centre),
            velocity=velocity,
            step=jnp.minimum(step, starting_points.WIDE_STEP * jnp.exp(math.log(_LAST_SHARE) * lateness**2)),
            shape=_reshaped(memory.shape, merit, white, pulls.total),
            level=jnp.where(jnp.isfinite(level), level + _LEVEL_RATE * jnp.nan_to_num(sampled - level), sampled),
            lead=memory.lead + _LEAD_RATE * active * (lead - memory.lead),
            rings=by_ring,
            habit=where(samples > 0, habit, memory.habit),
            private=memory.private + rate * ((own * memory.habit).sum() / pulls.total - memory.private),
        )

    def recommended(self, view: View) -> list[Array]:
        return [jnp.clip(view.memory.centre, 0, 1)]


def _scale(state: State, memory: Memory) -> Array:
    return memory.step[:, None] * starting_points.gene_reach(state)


def _replaced_if_astray(memory: Memory, feedback: Feedback, block: Block, centre: Array) -> Array:
    found = leader(feedback.offspring).u[:, 0]
    far = ((found - memory.centre) ** 2).mean(1) > (_FAR * memory.step) ** 2
    return where(feedback.record.any(1) & ~feedback.set_record & far, found, centre)


def _smoothed(memory: Memory, near: Array, centre: Array) -> Array:
    """(K, D) centres, drawn toward a fit through those of the neighbours on their own side of any jump."""
    centre = settled(centre)
    gaps = settled(regression.gaps(centre, near))
    distance = settled((gaps**2).sum(0) + float(jnp.finfo(centre.dtype).eps) ** 2)
    relative = distance * (1 / distance).mean(0) / _SAME_SIDE
    fit = regression.local_linear(regression.gaps(memory.neighbourhood.features, near), 1 / (1 + relative**2))
    margin = _BEYOND * memory.step[:, None]
    return jnp.clip(centre + _SMOOTHING * regression.combine(fit.own[None], gaps)[0].T, -margin, 1 + margin)


def _next_step(step: Array, agreement: Array, active: Array, near: Array) -> Array:
    """(K,) longer where neighbours pull the same way, and shorter where they do not."""
    logs = jnp.log(step.astype(jnp.float32))
    wanted = logs + active * _SHRINKING * (agreement.astype(logs.dtype) / _AGREEMENT - 1)
    change = jnp.clip(of_tasks(wanted, near).mean(0) - logs, -_SHRINKING, _GROWTH)
    return jnp.clip(step * jnp.exp(change), jnp.finfo(step.dtype).eps, starting_points.WIDE_STEP)


def _merit(change: Array, counts: Array, others: Array) -> Array:
    """(P, K) from -1 to 1: how each sample's change in cost ranks among those of the neighbours' first samples."""
    first = jnp.take_along_axis(change, counts.argmax(1, keepdims=True), 1)[:, 0]
    theirs = of_tasks(jnp.where(counts.any(1), first, jnp.nan), others)
    theirs, own = settled(theirs), transposed(change)[:, None]
    lead = ((theirs > own).astype(jnp.float32) - (theirs < own)).sum(1)
    valid = (~jnp.isnan(theirs)).sum(0, dtype=lead.dtype)
    return settled(jnp.where(counts.T, lead / jnp.maximum(valid, 1), 0))


def _reshaped(shape: Array, merit: Array, white: Array, samples: Array) -> Array:
    """The natural gradient's step for a shape (Glasmachers et al. 2010), without a change of size."""
    width, identity = len(shape), jnp.eye(len(shape), dtype=shape.dtype)
    summed = jnp.einsum("ipk,jpk->ij", merit * white, white, precision=lax.Precision.HIGHEST)
    wish = summed.astype(shape.dtype) / samples
    rate = jnp.minimum(_SHAPE_RATE * jnp.sqrt(samples) / width, _MOST_SHAPE_RATE) / 2
    change = rate * (wish - identity * jnp.trace(wish) / width)
    shape = matmul(shape, identity + change + matmul(change, change) / 2)
    return shape / jnp.sqrt((shape**2).sum() / width)
