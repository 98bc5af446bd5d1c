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

from jemto.operators.control import by_platform, settled

BLOCK_STEPS = 16  # On an accelerator.
_CPU_STEPS = 2048  # The most in a call.
_MOST_EASING, _FIRST_RAISE = 0.1, 3.0  # Factors on the damping: after the best step, and the first failed one.
_MOST_DAMPING = 1e8
_SCALE_MEMORY = 0.5  # A variable's sensitivity may fall this fast, so that it does not run off where it has none.
_LONGEST_LOG_STEP = 3.0
_HIDING = 10  # Damping hides no gain once the model's least curvature is this many times as large.
_EXACT = 30  # Residuals are zero within this many roundings of the model's terms.
_HOPELESS = 0.04  # A step is slow if it closes less than this of the gap to the rival,
_WORTHWHILE = 0.01  # plus this share of the cost, so that a second arrival at the best ends early.
_PATIENCE = 2  # Slow steps in a row.
_UNROLLED = 8  # Variables.
_SHORT_SUM = 64  # Residuals, up to which plain loops are quicker than a matrix product.


class End(IntEnum):
    """Why a descent has ended."""

    CUT_SHORT = 0  # Out of steps or evaluations, or too slow to reach its rival.
    CONVERGED = 1
    EXACT = 2  # Its residuals are zero, so no point is better.


class Orders(NamedTuple):
    """Descents to make. Fields are (n,) unless said.

    Attributes:
        place: of the task in its group.
        start: (n, D) a point whose evaluation has been paid for.
        zero: (n, D) where in the cube a variable is 0, if its logarithm is to be followed; else NaN.
        left: evaluations that it may spend.
        rival: a cost that it must be on its way to, or inf.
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
    target: Any
    tolerance: Any
    steps: Any


class Reached(NamedTuple):
    """(n, D) where descents have ended, and (n,) their costs, the evaluations that they have spent, and their `End`."""

    u: Any
    cost: Any
    spent: Any
    end: Any


class _Model(NamedTuple):
    """At a descent's point: (D, D, T) J'J, (D, T) J'r and the scale of its damping, and (T,) the cost."""

    point: Array
    normal: Array
    gradient: Array
    scale: Array
    cost: Array


class _Lanes(NamedTuple):
    """The descents under way. Fields are (T,) unless said.

    Attributes:
        order: its place in the queue; beyond the end for an idle lane.
        trial: (D, T) the point to evaluate next, where the model has `promised` a fall in cost.
        raising: the factor on the damping if that fails.
        slow: slow steps in a row.
    """

    order: Array
    model: _Model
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


Linearise = Callable[[Array, Array], tuple[Array, Array]]
"""From (T,) places and (T, D) points to (T, D + 1, R) derivatives in the cube and residuals, and (T, D) the sizes of
the variables in the cube's units."""


def blank(capacity: int, width: int, dim: int, dtype: Any, xp: Any) -> Progress:
    """Before the first call, for `width` lanes and a queue of this capacity."""

    def zeros(*shape: int, kind: Any = dtype) -> Any:
        return xp.zeros((*shape, width), kind)

    model = _Model(zeros(dim), zeros(dim, dim), zeros(dim), zeros(dim), zeros())
    counts = [zeros(kind="int32")] * 3
    lanes = _Lanes(xp.arange(width, dtype="int32"), model, zeros(dim), zeros(), zeros(), zeros(), *counts)
    whole = xp.zeros(capacity, "int32")
    return Progress(
        lanes, xp.int32(width), Reached(xp.zeros((capacity, dim), dtype), whole.astype(dtype), whole, whole)
    )


def advance(linearise: Linearise, orders: Orders, count: Array, progress: Progress) -> tuple[Progress, Array]:
    """Work on the first `count` orders for a while. Returns too whether all have ended."""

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
        more = lambda state: busy(state[1]) & (state[0] < _CPU_STEPS)  # noqa: E731
        return lax.while_loop(more, lambda state: (state[0] + 1, turn(state[1])), (0, progress))[1]

    def one_block(progress: Progress) -> Progress:
        return lax.scan(lambda progress, _: (turn(progress), None), progress, length=BLOCK_STEPS)[0]

    progress = by_platform(progress, cpu=until_done, default=one_block)
    return progress, ~busy(progress)


def _step(linearise: Linearise, own: Orders, lanes: _Lanes) -> tuple[_Lanes, Array, Array]:
    """Evaluate each lane's trial, and plan the next. Returns (T,) too whether its descent has ended, and how."""
    first, dim, eps = lanes.steps == 0, len(lanes.trial), jnp.finfo(lanes.trial.dtype).eps
    trial = settled(jnp.where(first, own.start, lanes.trial))
    rows, size = linearise(own.place, trial.T)
    here = _model(rows, trial, jnp.where(jnp.isnan(own.zero), 1, trial - own.zero))
    gain = lanes.model.cost - here.cost
    accepted = first | (gain > 0)
    here = here._replace(scale=jnp.maximum(here.scale, jnp.where(first, 0, _SCALE_MEMORY * lanes.model.scale)))
    model = settled(jax.tree.map(lambda new, old: jnp.where(accepted, new, old), here, lanes.model))

    # Nielsen's rule, from how much of the promised fall has come true.
    easing = jnp.clip(1 - (2 * jnp.nan_to_num(gain / lanes.promised) - 1) ** 3, _MOST_EASING, 2)
    damping = jnp.where(first, own.damping, lanes.damping * jnp.where(accepted, easing, lanes.raising))
    damping = settled(jnp.maximum(damping, eps))
    onward, promised, curvature = _planned(model, damping, own.zero)

    size = jnp.where(jnp.isnan(own.zero), size.T, 1)
    exact = accepted & (model.cost <= (_EXACT * eps) ** 2 * (_diagonal(model.normal) * size**2).sum(0))
    spent = jnp.where(first, 0, lanes.spent + 1)
    little = jnp.abs(promised) <= jnp.maximum(own.tolerance, 4 * eps) * model.cost
    converged = (little & (~accepted | (curvature >= _HIDING * damping))) | (damping > _MOST_DAMPING)
    gap = model.cost - own.rival
    slow = ~first & (gap >= 0) & (gain < _HOPELESS * (gap + _WORTHWHILE * model.cost))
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
        trial=onward,
        promised=promised,
        damping=damping,
        raising=jnp.where(accepted, _FIRST_RAISE, 2 * lanes.raising),
        spent=spent.astype(jnp.int32),
        steps=lanes.steps + 1,
        slow=slow,
    )
    return settled((lanes, exact | converged | cut_short | lost, jnp.where(lost, 0, end).astype(jnp.int32)))


def _diagonal(matrices: Array) -> Array:
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])


def _model(rows: Array, point: Array, stretch: Array) -> _Model:
    """From (T, D + 1, R) derivatives and residuals, in coordinates whose unit is (D, T) `stretch` of the cube."""
    rows = settled(rows)
    if rows.shape[2] <= _SHORT_SUM and len(point) <= _UNROLLED:
        products = (rows[:, :, None] * rows[:, None]).sum(-1)
    else:
        products = jnp.matmul(rows, rows.mT, precision=lax.Precision.HIGHEST)
    products = settled(products).transpose(1, 2, 0)
    normal, cost = products[:-1, :-1] * stretch * stretch[:, None], products[-1, -1]
    cost = jnp.where(jnp.isfinite(cost), cost, jnp.inf)
    return _Model(point, normal, products[-1, :-1] * stretch, _diagonal(normal), cost)


def _planned(model: _Model, damping: Array, zero: Array) -> tuple[Array, Array, Array]:
    """The (D, T) point that the model leads to, and (T,) the fall in cost that it promises and its least curvature."""
    point, logs = model.point, ~jnp.isnan(zero)
    distance = jnp.where(logs, point - zero, 1)
    rising = model.gradient * distance
    pinned = ((point <= 0) & (rising > 0)) | ((point >= 1) & (rising < 0))
    free = (model.scale > 0) & jnp.isfinite(model.scale) & ~pinned
    unit = settled(jnp.where(free, lax.rsqrt(jnp.where(free, model.scale, 1)), 0))
    identity = jnp.eye(len(point), dtype=point.dtype)[..., None]
    normal = jnp.where(free & free[:, None], model.normal, 0)
    system = normal * unit * unit[:, None] + identity * jnp.where(free, damping, 1 + _HIDING * damping)
    solution, curvature = _solved(system, jnp.where(free, -model.gradient * unit, 0))

    wanted = solution * unit
    wanted /= jnp.maximum(jnp.where(logs, jnp.abs(wanted), 0).max(0) / _LONGEST_LOG_STEP, 1)
    onward = settled(jnp.clip(point + jnp.where(logs, distance * jnp.expm1(wanted), wanted), 0, 1))
    step = settled(jnp.where(logs, wanted, onward - point))
    promised = -jnp.where(free, step * (2 * model.gradient + (normal * step).sum(1)), 0).sum(0)
    return onward, settled(promised), curvature


def _solved(system: Array, side: Array) -> tuple[Array, Array]:
    """Gauss–Jordan elimination of (D, D, T) positive definite systems. Returns (T,) their least pivots too."""
    dim = len(side)

    def eliminate(column: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        joined, least = settled(state)
        pivot = joined[column, column]
        row = joined[column] / pivot
        cleared = joined - joined[:, column, None] * row
        return jnp.where((jnp.arange(dim) == column)[:, None, None], row, cleared), jnp.minimum(least, pivot)

    state = jnp.concatenate([system, side[:, None]], 1), jnp.full_like(side[0], jnp.inf)
    if dim > _UNROLLED:
        state = lax.fori_loop(0, dim, eliminate, state)
    for column in range(dim if dim <= _UNROLLED else 0):
        state = eliminate(column, state)
    return settled((state[0][:, -1], state[1]))
