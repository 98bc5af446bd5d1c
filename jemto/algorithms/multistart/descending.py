"""The descents of the lanes that have found their starts."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.multistart import sources
from jemto.algorithms.multistart.effort import Standing
from jemto.algorithms.multistart.memory import Attempt, End, Record, Source, has_reached, is_borrowed
from jemto.algorithms.multistart.plan import Plan
from jemto.backend.control import alike, settled
from jemto.descents.base import Found, Manner, Status, Terms
from jemto.descents.chart import Chart
from jemto.operators.population import Population, better, choose, discard, where
from jemto.problem.lanes import Lanes
from jemto.space import axes

_TOLERANCE = 1e-8  # Of the variables.
_ENDED_SHARE = 0.5  # Of the descents, after which the others pause, so that the free lanes can start again.
_SMOOTH_HASTE, _SMOOTH_SLOW_STEPS = 0.003, 4  # As for fits below, where there are no residuals or constraints.
# The rest is for fits. A descent has converged once a step promises less than this share of the cost; in the sample;
_GAIN, _SAMPLE_GAIN = 1e-8, 1e-13
_TIGHT_GAIN, _LONE_TIGHT_GAIN = 1e-3, 1e-4  # and at first on a tight budget, with starts to borrow and without.
_STEPS = 40  # Of a descent. One that is cut short in the lead goes on, in the other of its two forms.
_FIRST_DAMPING, _BORROWED_DAMPING, _DAMPING_SPREAD = 3e-2, 3e-3, 10.0
_LOG_CHANCE = 0.3  # That a descent follows the logarithms of the variables that have one sign.
# A step is slow if it closes less than this share of the gap to its rival, and a descent ends after so many in a row.
_HASTE, _HASTE_IF_HOPELESS, _SLOW_STEPS = 0.08, 0.3, 2
_WORTHWHILE = 0.01  # That gap counts as wider by this share of the cost, so a second arrival ends early.


class _Orders(NamedTuple):
    """What holds for the descents throughout a turn. Fields are (T,).

    Attributes:
        charge: the evaluations that derivatives count as.
        rival, haste: a cost that a descent must be on its way to, or inf; and how quickly.
        loose: whether its tolerance is.
    """

    terms: Terms
    sign: Array
    charge: Array
    target: Array
    rival: Array | None = None
    haste: Array | float = 0.0
    loose: Array | bool = False


def descended(
    plan: Plan,
    lanes: Lanes,
    chart: Chart,
    attempt: Attempt,
    record: Record,
    standing: Standing,
    sign: Array,
    charge: Array,
) -> tuple[Attempt, Array]:
    """The attempts after some paces, and (T,) the evaluations that their tasks have left."""
    terms = Terms(chart.box, _TOLERANCE, lanes.of(lanes.problem._slack))
    orders = _Orders(terms, sign, charge, record.target)
    if plan.fits:
        orders = _for_fits(orders, plan, chart, attempt, record, standing)
    elif record.best.violation is None:
        free = (record.counts.descents == 0) | (attempt.source >= Source.GIVEN)
        orders = orders._replace(rival=jnp.where(free, jnp.inf, attempt.before.cost[:, 0]), haste=_SMOOTH_HASTE)
    orders = settled(orders)
    pace, staying = partial(_pace, plan, lanes, chart, orders), (1 - _ENDED_SHARE) * attempt.busy.sum()

    def more(now: tuple[Array, tuple[Attempt, Array]]) -> Array:
        count = _is_descending(now[1][0]).sum()
        return (now[0] < plan.paces) & (count > jnp.where(now[0] > 0, staying, 0))

    return lax.while_loop(more, lambda now: (now[0] + 1, pace(now[1])), (jnp.int32(0), (attempt, record.left)))[1]


def _is_descending(attempt: Attempt) -> Array:
    return attempt.busy & (attempt.seeking == 0)


def _for_fits(
    orders: _Orders, plan: Plan, chart: Chart, attempt: Attempt, record: Record, standing: Standing
) -> _Orders:
    source, tight, dtype = attempt.source, sources.is_tight(record), record.cost.dtype
    given, onward = source == Source.GIVEN, source == Source.ONWARD
    first = (record.counts.descents == 0) | given
    # A variable of one sign may span orders of magnitude, and valleys are often straighter in its logarithm.
    logs = jnp.where(onward, record.counts.continued % 2 == 0, ~first & (attempt.lots[:, 4] < _LOG_CHANCE))
    damping = jnp.where(onward | is_borrowed(source), _BORROWED_DAMPING, _FIRST_DAMPING)
    damping *= jnp.where(first, 1, _DAMPING_SPREAD ** (2 * attempt.lots[:, 5] - 1))

    rival = jnp.minimum(
        jnp.where(first, jnp.inf, attempt.before.cost[:, 0]), jnp.where(tight, standing.outlying, jnp.inf)
    )
    hopeless = tight & (standing.hopeless < rival)
    rival = jnp.where(given | onward, jnp.inf, jnp.where(hopeless, standing.hopeless, rival))
    loose = tight & ~given & ~(onward & (sources.is_closing(record, standing) | (not plan.transfer)))
    gain = jnp.where(record.sampled, _SAMPLE_GAIN, _GAIN)
    gain = jnp.where(loose, _TIGHT_GAIN if plan.transfer else _LONE_TIGHT_GAIN, gain)
    zero = jnp.where(logs[:, None] & (chart.point(attempt.reached.u[:, 0]) != chart.zero), chart.zero, jnp.nan)
    terms = orders.terms._replace(manner=Manner(damping.astype(dtype), zero, gain.astype(dtype)))
    haste = jnp.where(hopeless, _HASTE_IF_HOPELESS, _HASTE).astype(dtype)
    return orders._replace(terms=terms, rival=rival, haste=haste, loose=loose)


def _pace(
    plan: Plan, lanes: Lanes, chart: Chart, orders: _Orders, going: tuple[Attempt, Array]
) -> tuple[Attempt, Array]:
    """Evaluate each descent's next point, and plan the one after."""
    attempt, left = going
    active, first = _is_descending(attempt), attempt.steps == 0
    point, found, kept = _evaluated(plan, lanes._replace(busy=active), chart, attempt, orders.sign)
    descent, trial, status = plan.descent.update(attempt.descent, found, first, orders.terms)
    improved = active & (better(point, attempt.reached)[:, 0] | (first & jnp.isinf(attempt.reached.cost[:, 0])))
    reached = choose(improved, point, attempt.reached)

    # The first point has been paid for. A fit's Jacobian is charged only at a point from which it goes on.
    left -= active & ~first
    charge = orders.charge * (active & (first | improved | (not plan.fits)))
    affordable = charge < left
    lost = first & ~jnp.isfinite(found.cost)
    over, slow = ~affordable | lost | (status != Status.GOING) | has_reached(reached, orders.target), attempt.slow
    if orders.rival is not None:
        cost = reached.cost[:, 0]
        gap, gain = cost - orders.rival, attempt.reached.cost[:, 0] - cost
        wanted = orders.haste * (gap + _WORTHWHILE * cost if plan.fits else gap)
        slow = jnp.where(improved, (slow + 1) * ((gap >= 0) & (gain < wanted)), slow)
        over |= slow >= (_SLOW_STEPS if plan.fits else _SMOOTH_SLOW_STEPS)
    if plan.fits:
        over |= attempt.steps >= _STEPS
        kept = jax.tree.map(partial(where, active & (first | improved)), kept, (attempt.residuals, attempt.rows))
    end = jnp.where((status == Status.CONVERGED) & orders.loose, End.SETTLED.value, status + 1)
    end = jnp.where((status == Status.GOING) | (~affordable & (status != Status.EXACT)), End.CUT_SHORT.value, end)
    attempt = attempt._replace(
        busy=attempt.busy & ~(active & over),
        reached=reached,
        centre=where(active, chart.cube(trial), attempt.centre),
        height=jnp.where(first, point.cost[:, 0], attempt.height),
        steps=attempt.steps + active,
        slow=slow,
        end=jnp.where(active, jnp.where(lost, End.STUCK.value, end), attempt.end),
        descent=descent,
        residuals=kept[0],
        rows=kept[1],
    )
    return settled(alike((attempt, left - charge * affordable), going))


def _evaluated(
    plan: Plan, lanes: Lanes, chart: Chart, attempt: Attempt, sign: Array
) -> tuple[Population, Found, tuple[Array | None, Array | None]]:
    """The lanes' next points, their derivatives, and a fit's residuals and `rows` there."""
    u = attempt.centre
    x, stretch = settled(axes.decode(u, chart.of, chart.kinds)), chart.stretch(u)
    if plan.fits:
        fit = lanes.linearised(x, stretch, attempt.residuals, plan.signature * plan.adapts)
        cost, violation, kept = fit.products[:, -1, -1], None, (fit.residuals, fit.signatures)
        found = chart.found_of_fit(u, cost, fit.products)._replace(back=fit.back)
    else:
        values, slopes, violation = settled(lanes.gradients(x))
        signs = jnp.ones_like(values).at[:, 0].set(sign)
        found = chart.found(u, values * signs, slopes * signs[..., None] * stretch[:, None])
        cost, kept = values[:, 0] * sign, (None, None)
    return as_points(u[:, None], cost[:, None], None if violation is None else violation[:, None]), found, kept


def as_points(u: Array, cost: Array, violation: Array | None) -> Population:
    """With the worst cost where a value is not finite."""
    return discard(Population(u, cost, violation), jnp.isfinite(cost) & (violation is None or jnp.isfinite(violation)))
