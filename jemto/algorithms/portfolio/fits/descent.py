"""Levenberg–Marquardt in the unit cube, for a queue of descents that take turns in a few lanes.

A lane whose descent has ended takes the next one, so none waits for the slowest. Arrays of lanes have those on
their last axis, where they fill a vector.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.descents import levenberg_marquardt
from jemto.descents.damped_step import HIDING, Model, diagonal, model_at, planned
from jemto.operators.control import by_platform, settled

BLOCK_STEPS = 16  # On an accelerator.
_EXACT = 30  # Residuals are zero within this many roundings of the model's terms.
_WORTHWHILE = 0.01  # The gap to a rival counts as wider by this share of the cost, so a second arrival ends early.
_PATIENCE = 2  # Slow steps in a row.


class GivenUp(Exception):
    """The run is to stop before some descents or evaluations have ended."""


class End(IntEnum):
    """Why a descent has ended."""

    CUT_SHORT = 0  # Out of steps or evaluations, or too slow to reach its rival.
    SETTLED = 1  # Converged to a loose tolerance. Only the search tells this from the next.
    CONVERGED = 2
    EXACT = 3  # Its residuals are zero, so no point is better.


class Orders(NamedTuple):
    """Descents to make. Fields are (n,) unless said.

    Attributes:
        place: of the task in its group.
        start: (n, D) a point whose evaluation has been paid for.
        zero: (n, D) where in the cube a variable is 0, if its logarithm is to be followed; else NaN.
        left: evaluations that it may spend.
        rival: a cost that it must be on its way to, or inf.
        haste: a step is slow if it closes less than this share of the gap to the rival.
        target: a cost at which it stops.
        tolerance: it has converged once a step promises less than this share of the cost.
        steps: the most that it tries.
    """

    place: Any
    start: Any
    zero: Any
    damping: Any
    left: Any
    rival: Any
    haste: Any
    target: Any
    tolerance: Any
    steps: Any


class Reached(NamedTuple):
    """(n, D) where descents have ended, and (n,) their costs, the evaluations that they have spent, and their `End`."""

    u: Any
    cost: Any
    spent: Any
    end: Any


class _Lanes(NamedTuple):
    """The descents under way. Fields are (T,) unless said.

    Attributes:
        order: its place in the queue; beyond the end for an idle lane.
        residuals: (T, R) at the model's point.
        trial: (D, T) the point to evaluate next, where the model has `promised` a fall in cost.
        raising: the factor on the damping if that fails.
        slow: slow steps in a row.
    """

    order: Array
    model: Model
    residuals: Array
    trial: Array
    promised: Array
    damping: Array
    raising: Array
    spent: Array
    steps: Array
    slow: Array


class Progress(NamedTuple):
    """What passes from one call to the next. The queue is done once no lane's order is in it."""

    lanes: _Lanes
    taken: Array
    reached: Reached


Linearise = Callable[[Array, Array], tuple[Array, Array, Any]]
"""From (T,) places and (T, D) points to (T, D + 1, R) derivatives in the cube and residuals, (T, D) the sizes of the
variables in the cube's units, and (D, T) where the genes end: at 1, or far beyond for a variable of any size."""


def blank(capacity: int, width: int, dim: int, length: int, dtype: Any, xp: Any) -> Progress:
    """Before the first call, for `width` lanes of `length` residuals and a queue of this capacity."""

    def zeros(*shape: int, kind: Any = dtype) -> Any:
        return xp.zeros((*shape, width), kind)

    model = Model(zeros(dim), zeros(dim, dim), zeros(dim), zeros(dim), zeros(), zeros(dim), zeros(dim))
    counts = [zeros(kind="int32")] * 3
    lanes = _Lanes(
        xp.arange(width, dtype="int32"),
        model,
        xp.zeros((width, length), dtype),
        zeros(dim),
        zeros(),
        zeros(),
        zeros(),
        *counts,
    )
    whole = xp.zeros(capacity, "int32")
    return Progress(
        lanes, xp.int32(width), Reached(xp.zeros((capacity, dim), dtype), whole.astype(dtype), whole, whole)
    )


def advance(
    linearise: Linearise, orders: Orders, count: Array, progress: Progress, steps: int
) -> tuple[Progress, Array]:
    """Work on the first `count` orders, on a CPU for so many `steps`. Returns too whether all have ended."""

    def busy(progress: Progress) -> Array:
        return (progress.lanes.order < count).any()

    def turn(progress: Progress) -> Progress:
        lanes, taken, reached = progress
        own = settled(jax.tree.map(lambda values: values.at[lanes.order].get(mode="clip").T, orders))
        lanes, ended, end = _step(linearise, own, lanes)
        ended &= lanes.order < count
        found = Reached(lanes.model.point.T, lanes.model.cost, lanes.spent, end)
        slot = settled(jnp.where(ended, lanes.order, len(orders.place)))
        reached = jax.tree.map(lambda old, new: old.at[slot].set(new, mode="drop"), reached, settled(found))
        arrivals = jnp.cumsum(ended, dtype=jnp.int32)
        order, steps = jnp.where(ended, taken + arrivals - 1, lanes.order), jnp.where(ended, 0, lanes.steps)
        return Progress(lanes._replace(order=order, steps=steps), taken + arrivals[-1], reached)

    def until_done(progress: Progress) -> Progress:
        def more(state: tuple[Array, Progress]) -> Array:
            return busy(state[1]) & (state[0] < steps)

        return lax.while_loop(more, lambda state: (state[0] + 1, turn(state[1])), (jnp.int32(0), progress))[1]

    def one_block(progress: Progress) -> Progress:
        return lax.scan(lambda progress, _: (turn(progress), None), progress, length=BLOCK_STEPS)[0]

    progress = by_platform(progress, cpu=until_done, default=one_block)
    return progress, ~busy(progress)


def _step(linearise: Linearise, own: Orders, lanes: _Lanes) -> tuple[_Lanes, Array, Array]:
    """Evaluate each lane's trial, and plan the next. Returns (T,) too whether its descent has ended, and how."""
    first, dim, eps = lanes.steps == 0, len(lanes.trial), jnp.finfo(lanes.trial.dtype).eps
    trial = settled(jnp.where(first, own.start, lanes.trial))
    rows, size, top = linearise(own.place, trial.T)
    rows, size = settled((rows, size))
    here = model_at(rows, trial, own.zero, lanes.model.point, lanes.residuals, first)
    gain = lanes.model.cost - here.cost
    before = levenberg_marquardt.State(lanes.model, lanes.promised, lanes.damping, lanes.raising)
    (model, _, damping, raising), accepted = levenberg_marquardt.judged(before, here, first, own.damping)
    onward, promised, curvature = planned(model, damping, own.zero, top)

    size = jnp.where(jnp.isnan(own.zero), size.T, 1)
    exact = accepted & (model.cost <= (_EXACT * eps) ** 2 * (diagonal(model.normal) * size**2).sum(0))
    spent = jnp.where(first, 0, lanes.spent + 1)
    little = jnp.abs(promised) <= jnp.maximum(own.tolerance, 4 * eps) * model.cost
    converged = (little & (~accepted | (curvature >= HIDING * damping))) | (damping > levenberg_marquardt.MOST_DAMPING)
    gap = model.cost - own.rival
    slow = ~first & (gap >= 0) & (gain < own.haste * (gap + _WORTHWHILE * model.cost))
    slow = jnp.where(accepted, (lanes.slow + 1) * slow, lanes.slow)

    # A Jacobian is charged where it is used: at a new point from which the descent goes on.
    affordable = spent + dim * accepted < own.left
    cut_short = ~affordable | (slow >= _PATIENCE) | (lanes.steps >= own.steps) | (model.cost <= own.target)
    spent = spent + dim * (accepted & affordable)
    lost = ~jnp.isfinite(model.cost) | jnp.isnan(promised)
    end = jnp.where(exact, End.EXACT.value, jnp.where(converged & affordable, End.CONVERGED.value, End.CUT_SHORT.value))
    lanes = _Lanes(
        order=lanes.order,
        model=model,
        residuals=jnp.where(accepted[:, None], rows[:, -1], lanes.residuals),
        trial=onward,
        promised=promised,
        damping=damping,
        raising=raising,
        spent=spent.astype(jnp.int32),
        steps=lanes.steps + 1,
        slow=slow,
    )
    return settled((lanes, exact | converged | cut_short | lost, jnp.where(lost, 0, end).astype(jnp.int32)))
