"""Damped Newton steps for teams of tasks that have some variables in common, in a time linear in their number.

Each task descends in its own variables, with its own damping. Once they have little left to gain, the shared ones
take a step by the Schur complement, and the own ones follow it to first order. That step stands if the sum of the
costs has fallen, at once or after a few more own steps. This is variable projection with inexact inner solves (Ruhe
and Wedin 1980).

The T tasks, or the C teams, are the last axis of all arrays. A team's tasks lie together.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled
from jemto.descents.damped_step import HIDING, Model, diagonal, planned, solved

FIRST_DAMPING, WARM_DAMPING = 1e-3, 1e-7
_MOST_DAMPING, _LEAST_FAILED_DAMPING = 1e8, 1e-4
_EASING, _TRUE_EASING, _RAISING = 0.2, 0.01, 8.0  # Factors on it: after a gain, after one as promised, and a failure.
_AS_PROMISED = 0.05  # The share by which a gain may differ from its promise.
_TRIES, _CATCHING_UP = 4, 3.0  # Own steps after a shared one, while so many times the last gain would close the gap.
_RIDGE, _ROUNDINGS = 100, 4  # In roundings: on an own curvature that is eliminated, and of a cost.


class Frame(NamedTuple):
    """What holds throughout a descent.

    Attributes:
        lower, upper: (D, T) the box.
        shared: (D, 1) which variables are.
        counted: (T,) the tasks that take part.
        merged: so many neighbouring teams act as one.
        sharing: whether the shared variables may move.
        tolerance: as in `Terms`.
        convex: whether the curvatures are sure to be, as a fit's are.
    """

    lower: Array
    upper: Array
    shared: Any
    counted: Array
    merged: Array
    sharing: Array
    tolerance: Array
    convex: bool


class Reached(NamedTuple):
    """A model at a point, with (D, T) that point in the unit cube and its variables' sizes."""

    model: Model
    u: Array
    size: Array


class Own(NamedTuple):
    """(T,) of the tasks' own descents, and (D, T) the points to evaluate next and to fall back on.

    Attributes:
        settled, converged: whether it has no more to gain, and whether it is at a minimum.
    """

    next: Array
    unmoved: Array
    damping: Array
    promised: Array
    settled: Array
    converged: Array


class Team(NamedTuple):
    """(C,) of the descents of the shared variables.

    Attributes:
        fresh: whether the next points are the first at their shared values.
        tries: the evaluations since a shared step that has yet to be judged; 0 if there is none.
    """

    fresh: Array
    tries: Array
    damping: Array
    promised: Array
    settled: Array
    converged: Array


class State(NamedTuple):
    """`kept` is at the last shared values that have stood, and `trial` at those that are being tried."""

    kept: Reached
    trial: Reached
    own: Own
    team: Team


def begun(point: Array, teams: int, damping: Any = FIRST_DAMPING) -> State:
    """From (D, T) points."""
    zero, of_team = jnp.zeros_like(point[0]), jnp.zeros(teams, point.dtype)
    nothing = Reached(Model(point, 0 * point * point[:, None], 0 * point, 0 * point, zero + jnp.inf), point, point)
    own = Own(point, point, zero + damping, zero, zero > 0, zero > 0)
    team = Team(of_team == 0, of_team.astype(jnp.int32), of_team + damping, of_team, of_team > 0, of_team > 0)
    return State(nothing, nothing, own, team)


def pooled(values: Array, teams: int, merged: Array | int) -> Array:
    """(..., C) the sums of (..., T) values over each team."""
    sums = values.reshape(*values.shape[:-1], teams, -1).sum(-1, dtype=values.dtype)
    if teams == 1:
        return sums
    group = jnp.arange(teams) // merged
    return jnp.where(group == group[:, None], sums[..., None, :], 0).sum(-1, dtype=values.dtype)


def _for_tasks(values: Array, like: Array) -> Array:
    return jnp.repeat(values, like.shape[-1] // values.shape[-1], -1)


def _where(which: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(which, new, old), chosen, other)


def _damped(damping: Array, gain: Array, promised: Array) -> Array:
    """After a step."""
    easing = jnp.where(jnp.abs(gain - promised) < _AS_PROMISED * promised, _TRUE_EASING, _EASING)
    eased = jnp.maximum(damping * jnp.where(gain > promised / 4, easing, 2), _RIDGE * jnp.finfo(damping.dtype).eps)
    return jnp.where(gain > 0, eased, jnp.maximum(damping * _RAISING, _LEAST_FAILED_DAMPING))


class _Step(NamedTuple):
    point: Array
    promised: Array
    settled: Array
    converged: Array


def _step(model: Model, damping: Array, size: Array, noise: Array, bounds: tuple[Array, Array], frame: Frame) -> _Step:
    """In the variables that have a scale. Gains within the `noise` of the cost do not count."""
    lower, upper = bounds
    point, promised, least = planned(model, damping, None, upper, lower)
    undamped = least >= HIDING * damping
    if not frame.convex:  # Gershgorin's bound on the most negative curvature is damped away.
        unit = jnp.where(model.scale > 0, model.scale, jnp.inf) ** -0.5
        bound = jnp.abs(model.normal * unit * unit[:, None]).sum(0).max(0)
        point, promised = _where(least > 0, (point, promised), planned(model, damping + bound, None, upper, lower)[:2])
    pinned = ((model.point <= lower) & (model.gradient > 0)) | ((model.point >= upper) & (model.gradient < 0))
    alone = jnp.where((model.scale > 0) & ~pinned, model.gradient**2 / model.scale, 0).max(0)
    short = (jnp.abs(point - model.point) <= frame.tolerance * size).all(0)
    eps = jnp.finfo(point.dtype).eps
    at_minimum = (short & undamped) | (alone <= noise / eps**0.5)
    over = (
        ((short | (jnp.abs(promised) <= noise)) & (undamped | at_minimum))
        | (damping > _MOST_DAMPING)
        | ~jnp.isfinite(promised)
    )
    return _Step(
        jnp.where(over, model.point, point), jnp.where(over, 0, jnp.maximum(promised, 0)), over, over & at_minimum
    )


def _eliminated(model: Model, frame: Frame) -> tuple[Array, Array, Array]:
    """(S, D, T) how all variables follow the shared ones, and the curvature and the gradient that are left in those."""
    pinned = ((model.point <= frame.lower) & (model.gradient > 0)) | (
        (model.point >= frame.upper) & (model.gradient < 0)
    )
    free = ~frame.shared & ~pinned & (model.scale > 0)
    unit = jnp.where(free, jnp.where(free, model.scale, 1) ** -0.5, 0)
    identity = jnp.eye(len(unit), dtype=unit.dtype)[..., None]
    system = model.normal * unit * unit[:, None] + identity * jnp.where(free, _RIDGE * jnp.finfo(unit.dtype).eps, 1)
    genes = frame.shared[:, 0].nonzero()[0]
    found, least = solved(system, *(model.normal[gene] * unit for gene in genes))
    follows = identity[genes] - jnp.where(least > 0, jnp.stack(found) * unit, 0)
    bent = (follows[:, None] * model.normal).sum(2)
    return follows, (follows[:, None] * bent).sum(2), (follows * model.gradient).sum(1)


def _judged(state: State, found: Reached, frame: Frame) -> State:
    """With what has been `found` at the next points, and with any shared step judged that can be."""
    kept, trial, own, team = state
    teams, before, old = len(team.fresh), trial.model.cost, kept.model.cost
    fresh = _for_tasks(team.fresh, before)
    gain = before - found.model.cost
    trial = settled(_where(fresh | (gain > 0), found, trial))
    damping = jnp.where(fresh | (own.promised == 0), own.damping, _damped(own.damping, gain, own.promised))

    # Differences are summed, as a sum of many costs would lose them in its rounding.
    lead = pooled(jnp.where(jnp.isfinite(old) & frame.counted, old - trial.model.cost, 0), teams, frame.merged)
    closing = pooled(jnp.where(frame.counted & (gain > 0), gain, 0), teams, frame.merged)
    trying = team.tries > 0
    lost = trying & ~(lead > 0) & ((team.tries > _TRIES) | (~team.fresh & ~(lead + _CATCHING_UP * closing > 0)))
    judged = lost | (trying & (lead > 0))
    team = team._replace(
        tries=jnp.where(judged | ~trying, 0, team.tries + 1),
        damping=jnp.where(judged, _damped(team.damping, lead, team.promised), team.damping),
    )
    trial = settled(_where(_for_tasks(lost, old), kept, trial))
    kept = _where(_for_tasks(team.tries == 0, old), trial, kept)
    return State(kept, trial, own._replace(damping=damping), team)


def updated(state: State, found: Reached, frame: Frame) -> State:
    """After an evaluation of `own.next`, whose cost is inf where it or a derivative is not finite."""
    kept, trial, own, team = _judged(state, found, frame)
    model, teams, eps = trial.model, len(team.fresh), jnp.finfo(trial.u.dtype).eps
    counted, genes = frame.counted & jnp.isfinite(model.cost), frame.shared[:, 0].nonzero()[0]
    noise = jnp.where(counted, _ROUNDINGS * eps * jnp.abs(model.cost), 0)
    alone = model._replace(scale=jnp.where(frame.shared | ~counted, 0, model.scale))
    step = _step(alone, own.damping, trial.size, noise, (frame.lower, frame.upper), frame)
    # A task that the first-order guess has thrown far off goes on from where it was.
    thrown = _for_tasks(team.fresh & (team.tries > 0), noise)
    thrown &= model.cost - kept.model.cost > jnp.abs(kept.model.cost) + _for_tasks(team.promised, noise)

    def total(values: Array) -> Array:
        return pooled(jnp.where(counted, values, 0), teams, frame.merged)

    def first(values: Array) -> Array:
        return values[genes, :: len(noise) // teams]

    follows, normal, gradient = _eliminated(model, frame)
    normal, gradient = total(normal), total(gradient)
    # What is left of a curvature that the own variables take up entirely is rounding.
    scale = jnp.maximum(jnp.abs(diagonal(normal)), eps**0.5 * total(model.scale[genes]))
    whole = Model(first(model.point), normal, gradient, scale, total(model.cost))
    bounds = first(frame.lower), first(frame.upper)
    shared = _step(whole, team.damping, first(trial.size), jnp.sqrt(total(noise**2)), bounds, frame)
    resting = shared.settled | ~frame.sharing
    moving = (team.tries == 0) & ~resting & (total(step.promised) <= shared.promised)

    there = model.point.at[genes].set(_for_tasks(shared.point, noise))
    guess = step.point + (follows * (there - model.point)[genes, None]).sum(0)
    guess = jnp.where(
        frame.shared, there, jnp.where(jnp.isfinite(guess), jnp.clip(guess, frame.lower, frame.upper), there)
    )
    onward = jnp.where(_for_tasks(moving, noise), guess, jnp.where(thrown, own.unmoved, step.point))
    own = Own(onward, there, own.damping, jnp.where(thrown, 0, step.promised), step.settled, step.converged & counted)
    tries, promised = team.tries + moving, jnp.where(team.tries == 0, shared.promised, team.promised)
    team = Team(moving, tries, team.damping, promised, resting & (tries == 0), shared.converged & (tries == 0))
    return settled(State(kept, trial, own, team))
