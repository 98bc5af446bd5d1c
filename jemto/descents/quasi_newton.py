"""A quasi-Newton descent in a box, which backtracks along the projected step (Bertsekas 1982).

Short steps may only mean that the curvature is overrated. So it has converged only after a few in a row, each long
enough to measure the curvature again, and once every variable's slope has been seen to change by its own size.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.descents.base import Box, Found, Terms, status
from jemto.descents.curvature import Dense, Limited
from jemto.operators.population import where

DENSE_DIM = 64  # The most variables for BFGS, where L-BFGS would do too.
_FIRST_LENGTH = 0.03  # Of the first step, in the variable with the steepest slope.
_SUFFICIENT = 1e-4  # Of the promised gain.
_SHORTEST, _LONGEST = 0.01, 0.5  # Factors on a step that has failed.
_GROWTH = 10.0  # A step is at most so many times as long as the longest so far.
_STEEP, _FURTHER = 0.8, 4.0  # A step that leaves this share of its slope is followed by one so many times as long.
_UNEXPLORED = 1e3  # The factor on the steps of a variable whose slope has hardly changed.
_ROUNDINGS = 4  # Of the cost, within which two are alike.
_NEAR = 1e-3  # A variable is near its bound within this distance.
_ABOUT = 4.0  # The factor within which a step is like a probe, or a slope like its change.
_CALM_STEPS = 3  # Short ones in a row, after which it has converged.
_FRUITLESS = 40  # Steps without progress, after which it is stuck.
_KINK = 0.25  # Over a short step, a smooth slope changes by less than this share of the most that it has.


class _Evidence(NamedTuple):
    """What the steps have shown since the last that was real progress. Fields are (K,) unless said.

    Attributes:
        changed: (K, D) the most that each slope has changed in one of them, or in that one.
        sharpest: the most that any slope has ever changed in a step.
        calm: how many in a row have been planned too short to count.
        kinked: whether a slope has jumped over a short one.
        steps: how many there have been.
    """

    changed: Array
    sharpest: Array
    calm: Array
    kinked: Array
    steps: Array


class State(NamedTuple):
    """Fields are (K, D) unless said.

    Attributes:
        cost, gradient: (K,) and (K, D) at the `point`.
        way: the step that is being tried, before it is kept inside the box.
        longest: (K,) of the steps that have been accepted.
    """

    point: Array
    cost: Array
    gradient: Array
    way: Array
    longest: Array
    curvature: Any
    evidence: _Evidence


class _Trial(NamedTuple):
    """A (K, D) `step` that has been tried, and the `change` of the gradient over it. Other fields are (K,).

    Attributes:
        measured: whether it has led from an earlier point to a finite cost.
        probing: whether it was about as short as a probe. If that fails, a shorter one would tell no more.
        progress: whether it has begun the descent, or was longer and has gained more than rounding.
        shorter: the factor on it if it has failed.
    """

    step: Array
    change: Array
    first: Array
    measured: Array
    accepted: Array
    probing: Array
    progress: Array
    shorter: Array

    @property
    def backtracking(self) -> Array:
        """(K,) whether it is to be tried again, shorter."""
        return ~self.accepted & ~self.probing


@dataclass(frozen=True)
class QuasiNewton:
    """A `Descent` for smooth costs: BFGS, or L-BFGS if its memory is `limited`."""

    limited: bool

    def blank(self, point: Array, constraints: int) -> State:
        genes, zero, count = jnp.zeros_like(point), jnp.zeros_like(point[:, 0]), jnp.zeros(len(point), jnp.int32)
        curvature = Limited.blank(point) if self.limited else Dense.blank(point)
        return State(genes, zero, genes, genes, zero, curvature, _Evidence(genes, zero, count, count > 0, count))

    def update(self, state: State, found: Found, first: Array, terms: Terms) -> tuple[State, Array, Array]:
        box, trial = terms.box, _tried(state, found, first)
        state = _learned(state, found, trial, box)
        way = where(_goes_on(state, trial), _FURTHER * trial.step, _direction(state, box))
        short = _is_short(state, box.clip(state.point + way) - state.point, found, trial, terms)

        # A variable whose slope has hardly changed may have had steps that are far too short.
        seen, moving = _weighed(state.evidence, trial), ~box.pins(state.point, state.gradient)
        unexplored = short[:, None] & moving & (jnp.abs(state.gradient) > _ABOUT * seen.changed)
        seen = seen._replace(calm=jnp.where(short, jnp.where(unexplored.any(1), 1, seen.calm + 1), 0))
        curvature = state.curvature.flattened(jnp.where(unexplored & trial.probing[:, None], _UNEXPLORED, 1))

        to_probe = jnp.where(short, jnp.maximum(1 / (jnp.abs(way) / found.probe).max(1), 1), 1)
        way = where(trial.backtracking, trial.shorter[:, None] * state.way, to_probe[:, None] * way)
        state = state._replace(way=way, curvature=curvature, evidence=seen)
        return state, box.clip(state.point + way), _status(state, moving, trial)


def _rounding(state: State) -> Array:
    return _ROUNDINGS * jnp.finfo(state.cost.dtype).eps * jnp.abs(state.cost)


def _tried(state: State, found: Found, first: Array) -> _Trial:
    step, measured = found.point - state.point, ~first & jnp.isfinite(found.cost)
    slope, rise = (state.gradient * step).sum(1), found.cost - state.cost
    accepted = first | (rise <= _SUFFICIENT * jnp.minimum(slope, 0) + _rounding(state))
    probing = ~first & (jnp.abs(step) <= _ABOUT * found.probe).all(1)
    progress = first | (accepted & ~probing & (rise < -_rounding(state)))
    # The least of the parabola through both costs that has the slope.
    shorter = jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), _SHORTEST, _LONGEST)
    shorter = jnp.where(measured & (slope < 0), shorter, _SHORTEST**0.5)
    change = where(~measured, 0, found.gradient - state.gradient)
    return _Trial(step, change, first, measured, accepted, probing, progress, shorter)


def _learned(state: State, found: Found, trial: _Trial, box: Box) -> State:
    """At the better of the two points. A long step that has failed says nothing of the curvature there."""
    change = jnp.where(box.pins(state.point, state.gradient), 0, trial.change)
    telling, curved = trial.measured & ~trial.backtracking, (trial.step * change).sum(1) > 0
    curvature = state.curvature.taught(trial.step, change, telling & curved)
    steepest = jnp.where(box.pins(found.point, found.gradient), 0, jnp.abs(found.gradient)).max(1)
    length = jnp.where(trial.accepted, jnp.abs(trial.step).max(1), 0)
    return state._replace(
        point=where(trial.accepted, found.point, state.point),
        cost=jnp.where(trial.accepted, found.cost, state.cost),
        gradient=where(trial.accepted, found.gradient, state.gradient),
        longest=jnp.where(trial.first, _FIRST_LENGTH, jnp.maximum(state.longest, length)),
        curvature=curvature.restarted(trial.first, _FIRST_LENGTH / jnp.where(steepest > 0, steepest, 1)),
    )


def _goes_on(state: State, trial: _Trial) -> Array:
    """(K,) whether the slope is still about as steep as before the step (Wolfe 1969), so that it goes further."""
    slope, eased = (state.gradient * trial.step).sum(1), (trial.change * trial.step).sum(1)
    return trial.progress & trial.measured & (slope < _STEEP * (slope - eased))


def _is_short(state: State, move: Array, found: Found, trial: _Trial, terms: Terms) -> Array:
    """(K,) whether the next (K, D) `move` is too short to count, or promises too little."""
    short = (jnp.abs(move) <= where(trial.accepted, found.resolution(terms.tolerance), found.probe)).all(1)
    return ~trial.backtracking & (short | (jnp.abs((state.gradient * move).sum(1)) <= _rounding(state)))


def _weighed(seen: _Evidence, trial: _Trial) -> _Evidence:
    change = jnp.abs(trial.change)
    sharpest = jnp.where(trial.first, 0, jnp.maximum(seen.sharpest, change.max(1)))
    jumped = trial.probing & (~trial.measured | (change.max(1) > _KINK * sharpest))
    return _Evidence(
        changed=jnp.maximum(where(trial.progress, 0, seen.changed), where(trial.backtracking, 0, change)),
        sharpest=sharpest,
        calm=jnp.where(trial.first, 0, seen.calm),
        kinked=~trial.progress & (seen.kinked | jumped),
        steps=jnp.where(trial.progress, 0, seen.steps + 1),
    )


def _status(state: State, moving: Array, trial: _Trial) -> Array:
    seen, steepest = state.evidence, jnp.abs(state.gradient * moving).max(1)
    level, settled = ~trial.backtracking & (steepest == 0), seen.calm >= _CALM_STEPS
    stalled = (seen.steps > _FRUITLESS) | ~jnp.isfinite(state.way).all(1)
    # Where the curvature vanishes at the minimum, the steps stay long while the slopes fall to nothing.
    vanished = stalled & (steepest <= jnp.finfo(steepest.dtype).eps * seen.sharpest)
    return status(level | settled | stalled, level | ((settled | vanished) & ~seen.kinked))


def _direction(state: State, box: Box) -> Array:
    """(K, D) the next step. A variable that is near its bound, and headed there, goes by itself."""
    alone = -state.curvature.diagonal * state.gradient
    near = box.pins(state.point + jnp.clip(alone, -_NEAR, _NEAR), state.gradient)
    way = jnp.where(near, alone, -state.curvature.times(jnp.where(near, 0, state.gradient)))
    way = jnp.where(box.pins(state.point, state.gradient), 0, way)
    return way / jnp.maximum(jnp.abs(way).max(1) / (_GROWTH * state.longest), 1)[:, None]
