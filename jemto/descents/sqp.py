"""Sequential quadratic programming (Powell 1978), for smooth tasks with any bounds, inequalities and equalities.

It keeps a root of the inverse curvature, on which the damped BFGS update needs no factorisation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.descents.base import Found, Terms, status
from jemto.operators import penalty
from jemto.operators.population import where

MOST_VARIABLES = 400  # For the default. Beyond, a step takes far longer than all else.
_FIRST_LENGTH = 0.2  # Of a step down the gradient.
_FIRST_RADIUS, _GROWTH = 1.0, 4.0  # A step changes no variable by more than the radius, which follows the last one.
_SUFFICIENT = 1e-4  # Of the promised gain.
_SHORTEST, _LONGEST = 0.1, 0.5  # Factors on a step that has failed.
_SHORT_OF_BOUND = 0.9  # The first factor if it has no finite merit, which is most often so just on a bound.
_MOST_FAILURES = 8
_DAMPING = 0.2  # The least share of the expected curvature that is believed.
_MOST_FLATTENING = 4.0  # If a step finds less curvature than expected, all of it is lowered, by up to this factor.
_CONVERGED = 16  # Units in the last place of the cost.
CONFIRMED = 1e-10  # It starts again with no curvature until that gains less than this share of the cost.
_STUCK = 1e-3  # It gives up if a step promises to remove less than this share of a violation.
_ABOUT, _BALANCE = 4.0, 1 / 3  # A slope is level within so many times its last change, or this power of the precision.
_FLATTER, _MOST_DOUBTS = 30.0, 16  # The factor on the root along a variable that is not level, and how often.


class Values(NamedTuple):
    """A (K,) cost, and its (K, C) constraints."""

    cost: Array
    excess: Array


class State(NamedTuple):
    """The `model` at a descent's point, and the `step` from there. Other fields are (K,).

    Attributes:
        cost, earlier: at that point, and at the one before, against which a step may also be judged.
        share: of the step, which is tried next.
        promised: the whole step's gain in merit.
        failures: shorter steps that have been tried in a row.
        learning: the steps from which the curvature has learned.
        origin: the cost at which it last had no curvature.
    """

    model: penalty.Model
    step: penalty.Step
    penalty: penalty.Penalty
    cost: Array
    earlier: Values
    share: Array
    promised: Array
    radius: Array
    failures: Array
    learning: Array
    origin: Array

    @property
    def way(self) -> Array:
        """(K, D) from its point to the one that is tried next."""
        return self.share[:, None] * jnp.nan_to_num(self.step.way)


def blank(point: Array, constraints: int) -> State:
    """For points like this (K, D) one."""
    genes, zero = jnp.zeros_like(point), jnp.zeros_like(point[:, 0])
    excess, count = jnp.zeros((len(point), constraints), point.dtype), zero.astype(jnp.int32)
    root, jacobian = genes[:, None] * genes[..., None], excess[..., None] * genes[:, None]
    return State(
        model=penalty.Model(root, genes, genes, genes, excess, excess, jacobian),
        step=penalty.Step(genes, genes, excess, zero > 0),
        penalty=penalty.start(excess),
        cost=zero,
        earlier=Values(zero, excess),
        share=zero + 1,
        promised=zero,
        radius=zero + _FIRST_RADIUS,
        failures=count,
        learning=count,
        origin=zero + jnp.inf,
    )


def judged(state: State, found: Values, tried: Array, certain: Array) -> tuple[State, Array, Array, Array]:
    """Accept the points that were `tried` (K,), or shorten their steps. `certain` ones need only be finite.

    Returns:
        The state, and (K,) where a point is good, its gain, and where no shorter step is worth trying.
    """
    judge = state.penalty
    merit, now = judge.merit_at(*found), judge.merit_at(state.cost, state.model.excess)
    # Near a curved constraint a good step may raise the merit once (Grippo et al. 1986).
    lenient = ~judge.restoring & (state.failures == 0) & (judge.weights > 0).any(1)
    bar = jnp.where(lenient, jnp.maximum(now, judge.merit_at(*state.earlier)), now)
    promised = state.share * state.promised
    good = jnp.isfinite(merit) & (certain | (merit < bar - _SUFFICIENT * promised))
    refused = tried & ~good

    # The least of the parabola through both merits that has the promised slope.
    factor = jnp.clip(jnp.nan_to_num(promised / (2 * (merit - now + promised))), _SHORTEST, _LONGEST)
    factor = jnp.where(jnp.isinf(merit) & (state.failures == 0), _SHORT_OF_BOUND, factor)
    state = state._replace(
        share=jnp.where(refused, state.share * factor, state.share), failures=state.failures + refused
    )
    lost = state.share * state.promised <= jnp.finfo(now.dtype).eps * jnp.abs(now)
    gain = jnp.where(judge.restoring, 0, now - merit)
    return state, good, gain, refused & (lost | (state.failures > _MOST_FAILURES))


def stepped(state: State, found: Found, way: Array, terms: Terms, first: Array, which: Array) -> State:
    """Go the (K, D) `way` to the point that has been found, and plan a step from there for the tasks in `which`."""
    old, gradient, jacobian, box = state.model, found.gradient, found.jacobian, terms.box
    change = gradient - old.gradient + ((jacobian - old.jacobian) * state.step.multipliers[..., None]).sum(1)
    taught = ~first & ~state.step.restoring
    root = _updated(old.root, state.share[:, None] * state.step.whitened, change, state.learning == 0, taught)
    steepness = jnp.linalg.norm(gradient, axis=1)
    scale = jnp.sqrt(_FIRST_LENGTH / jnp.where(steepness > 0, steepness, 1))
    unlearned = (state.learning == 0) & ~taught
    root = where(unlearned, jnp.eye(way.shape[1], dtype=way.dtype) * (scale[:, None] * box.free)[..., None], root)

    length = jnp.abs(way).max(1)
    radius = jnp.where(state.failures > 0, _GROWTH * length, jnp.maximum(state.radius, _GROWTH * length))
    radius = jnp.where(first, _FIRST_RADIUS, radius / jnp.where(state.step.restoring, 2, 1))
    lower, upper = (jnp.clip(bound - found.point, -radius[:, None], radius[:, None]) * box.free for bound in box)
    error = where(first, 0, found.excess - old.excess - (old.jacobian * way[:, None]).sum(-1))
    margin = penalty.margins(jacobian, found.grain, error, terms.slack)
    model = penalty.Model(root, gradient, lower, upper, found.excess, margin, jacobian)
    step = penalty.best_step(model, which)
    judge = penalty.judging(state.penalty, model, step)
    return state._replace(
        model=model,
        step=step,
        penalty=judge,
        cost=found.cost,
        earlier=Values(jnp.where(first, found.cost, state.cost), where(first, found.excess, old.excess)),
        share=jnp.ones_like(state.share),
        promised=penalty.linear_gain(judge, model, step.way),
        radius=radius,
        failures=jnp.zeros_like(state.failures),
        learning=state.learning + taught,
    )


def _updated(root: Array, step: Array, change: Array, unscaled: Array, which: Array) -> Array:
    """The (K, D, D) root after a (K, D) whitened `step`, along which the Lagrangian's gradient has had a `change`."""
    change, expected = (root * change[..., None]).sum(1), (step**2).sum(1)
    found = (step * change).sum(1)
    ratio = jnp.where(found > 0, expected / found, 1)
    scale = jnp.where(unscaled, jnp.minimum(ratio, _MOST_FLATTENING**4), jnp.clip(ratio, 1, _MOST_FLATTENING))
    scale = jnp.sqrt(scale)[:, None]
    step, change, expected = step / scale, change * scale, expected / scale[:, 0] ** 2
    belief = jnp.where(found < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - found), 1)[:, None]
    change = belief * change + (1 - belief) * step
    found = (step * change).sum(1, keepdims=True)
    turn = step / jnp.sqrt(found * expected[:, None]) - change / found
    new = scale[..., None] * (root + (root * step[:, None]).sum(2, keepdims=True) * turn[:, None])
    return where(which & jnp.isfinite(turn).all(1), new, root)


def is_stationary(state: State) -> Array:
    """(K,) whether the step that has just been planned is not worth taking."""
    judge, model = state.penalty, state.model
    merit = judge.merit_at(state.cost, model.excess)
    least = jnp.where(judge.restoring, _STUCK, _CONVERGED * jnp.finfo(merit.dtype).eps) * jnp.abs(merit)
    return ~(state.promised > least) & (judge.restoring | (model.excess <= 0).all(1))


def is_unconfirmed(state: State) -> Array:
    """(K,) whether it has gained since it last had no curvature. A false one can stop it too."""
    return ~state.penalty.restoring & (state.origin - state.cost > CONFIRMED * jnp.abs(state.cost))


def begun(state: State, anew: Array, again: Array) -> State:
    """Forget the curvature where another descent begins `anew` (K,), or this one `again` at its point."""
    return state._replace(
        penalty=state.penalty._replace(weights=where(anew, 0, state.penalty.weights)),
        failures=jnp.where(anew | again, 0, state.failures),
        learning=jnp.where(anew | again, 0, state.learning),
        origin=jnp.where(anew, jnp.inf, jnp.where(again, state.cost, state.origin)),
    )


class _Run(NamedTuple):
    """A descent at its (K, D) point.

    Attributes:
        changed: (K, D) how much the Lagrangian's slopes have changed in the last step that moved it.
        doubts: (K,) how often in a row it has stopped where some were steeper than that.
        anchor, again: (K, D) where it has last begun again, and (K,) whether it is about to.
    """

    state: State
    point: Array
    changed: Array
    doubts: Array
    anchor: Array
    again: Array


@dataclass(frozen=True)
class SQP:
    """A `Descent` for smooth costs and constraints."""

    def blank(self, point: Array, constraints: int) -> _Run:
        count = jnp.zeros(len(point), jnp.int32)
        return _Run(blank(point, constraints), point, jnp.zeros_like(point), count, point, count > 0)

    def update(self, state: _Run, found: Found, first: Array, terms: Terms) -> tuple[_Run, Array, Array]:
        run, fresh, way = state, first | state.again, found.point - state.point
        doubts = jnp.where(first, 0, run.doubts)
        before = begun(run.state, first, run.again & ~first & (doubts == 0))
        before, good, _, failed = judged(before, Values(found.cost, found.excess), jnp.ones_like(first), fresh)
        after = stepped(before, found, way, terms, fresh, good)
        now = jax.tree.map(lambda new, old: where(good, new.astype(old.dtype), old), after, before)
        point, resolution = where(good, found.point, run.point), found.resolution(terms.tolerance)
        trial = terms.box.clip(point + now.way)

        feasible = (now.model.excess <= 0).all(1)
        short = (jnp.abs(trial - point) <= resolution).all(1) & feasible
        settled = good & (is_stationary(now) | short | (trial == point).all(1))
        over = settled | failed | (~good & (fresh | short))

        # A curvature that is overrated along a variable keeps that still, while its slope stays as it is.
        change = _change(before.model, found, now.step.multipliers, way, good)
        changed = jnp.maximum(where(first | (good & ~fresh & (doubts == 0)), 0, run.changed), where(fresh, 0, change))
        steep = _is_steep(now, point, changed, found, terms)
        doubted = over & steep.any(1) & (now.learning > 0) & ~now.penalty.restoring & (doubts < _MOST_DOUBTS)
        root = now.model.root * jnp.where(steep & doubted[:, None], _FLATTER, 1)[..., None]

        has_moved = (jnp.abs(point - run.anchor) > resolution).any(1) | jnp.isinf(now.origin)
        confirming = over & ~doubted & is_unconfirmed(now) & has_moved & (good | ~fresh)
        again, doubts = doubted | confirming, jnp.where(confirming, 0, doubts + doubted)
        converged = feasible & ~now.penalty.restoring & ~steep.any(1) & (settled | jnp.isfinite(now.origin))
        now = now._replace(model=now.model._replace(root=root))
        run = _Run(now, point, changed, doubts, where(confirming, point, run.anchor), again)
        return run, where(again, point, trial), status(over & ~again, converged)


def _change(old: penalty.Model, found: Found, multipliers: Array, way: Array, accepted: Array) -> Array:
    """(K, D) of the Lagrangian's slopes along a step, as over a probe if that step is shorter or has failed."""
    change = found.gradient - old.gradient + ((found.jacobian - old.jacobian) * multipliers[..., None]).sum(1)
    factor = 1 / (jnp.abs(way) / found.probe).max(1)
    change = jnp.abs(change) * jnp.where(accepted, jnp.maximum(factor, 1), factor)[:, None]
    return jnp.where(jnp.isfinite(change) & jnp.isfinite(found.cost)[:, None], change, 0)


def _is_steep(state: State, point: Array, changed: Array, found: Found, terms: Terms) -> Array:
    """(K, D) where the Lagrangian's slope is far above its last change, and above what errors can explain."""
    gradient, pulls = state.model.gradient, state.model.jacobian * state.step.multipliers[..., None]
    slope, size = gradient + pulls.sum(1), jnp.abs(gradient) + jnp.abs(pulls).sum(1)
    eps = jnp.finfo(slope.dtype).eps
    allowed = _ABOUT * changed + jnp.maximum(terms.tolerance, eps**_BALANCE) * size
    allowed += _CONVERGED * eps * jnp.abs(state.cost)[:, None] / found.probe
    pinned = terms.box.pins(point - jnp.sign(slope) * found.resolution(terms.tolerance), slope)
    return ~pinned & (jnp.abs(slope) > allowed)
