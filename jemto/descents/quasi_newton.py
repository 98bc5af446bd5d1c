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

_FIRST_LENGTH = 0.03  # Of the first step, in the variable with the steepest slope.
_SUFFICIENT = 1e-4  # Of the promised gain.
_SHORTEST, _LONGEST = 0.01, 0.5  # Factors on a step that has failed.
_GROWTH = 10.0  # A step is at most so many times as long as the longest so far.
_UNCURVED, _UNEXPLORED = 4.0, 1e3  # Factors on steps: along which the slope has not eased, and has hardly changed.
_ROUNDINGS = 4  # Of the cost, within which two are alike.
_NEAR = 1e-3  # A bound.
_ABOUT = 4.0  # The factor within which a step is like a probe, or a slope its change.
_CALM_STEPS, _FRUITLESS = (
    3,
    40,
)  # In a row, after which it has converged; and without progress, after which it is stuck.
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


@dataclass(frozen=True)
class QuasiNewton:
    """A `Descent` for smooth costs: BFGS, or L-BFGS if its memory is `limited`."""

    limited: bool

    def blank(self, point: Array, constraints: int) -> State:
        genes, zero, count = jnp.zeros_like(point), jnp.zeros_like(point[:, 0]), jnp.zeros(len(point), jnp.int32)
        curvature = Limited.blank(point) if self.limited else Dense.blank(point)
        return State(genes, zero, genes, genes, zero, curvature, _Evidence(genes, zero, count, count > 0, count))

    def update(self, state: State, found: Found, first: Array, terms: Terms) -> tuple[State, Array, Array]:
        box, eps = terms.box, jnp.finfo(found.cost.dtype).eps
        step, measured = found.point - state.point, ~first & jnp.isfinite(found.cost)
        change = where(~measured, 0, found.gradient - state.gradient)
        slope, rise = (state.gradient * step).sum(1), found.cost - state.cost
        noise = _ROUNDINGS * eps * jnp.abs(state.cost)
        accepted = first | (rise <= _SUFFICIENT * jnp.minimum(slope, 0) + noise)
        # A failed step as short as a probe cannot be bettered by a shorter one, but it shows the curvature.
        probe = found.probe
        probing = ~first & (jnp.abs(step) <= _ABOUT * probe).all(1)
        backtracking = ~accepted & ~probing
        progress = first | (accepted & ~probing & (rise < -noise))

        state = _learned(state, found, step, change, first, accepted, measured & ~backtracking, box)
        way = _direction(state, box)
        move = box.clip(state.point + way) - state.point
        short = (jnp.abs(move) <= where(accepted, found.resolution(terms.tolerance), probe)).all(1)
        short |= jnp.abs((state.gradient * move).sum(1)) <= _ROUNDINGS * eps * jnp.abs(state.cost)
        short &= ~backtracking

        seen = _weighed(state.evidence, change, first, progress, probing, measured, backtracking)
        moving = ~box.pins(state.point, state.gradient)
        unexplored = short[:, None] & moving & (jnp.abs(state.gradient) > _ABOUT * seen.changed)
        doubted = unexplored.any(1)
        seen = seen._replace(calm=jnp.where(short, jnp.where(doubted, 1, seen.calm + 1), 0))
        curvature = state.curvature.flattened(jnp.where(unexplored & probing[:, None], _UNEXPLORED, 1))

        stretch = jnp.where(short, jnp.maximum(1 / (jnp.abs(way) / probe).max(1), 1), 1)
        shorter = jnp.clip(jnp.nan_to_num(-slope / (2 * (rise - slope))), _SHORTEST, _LONGEST)
        shorter = jnp.where(measured & (slope < 0), shorter, _SHORTEST**0.5)
        way = where(backtracking, shorter[:, None] * state.way, stretch[:, None] * way)

        level, settled = ~backtracking & ~(moving & (state.gradient != 0)).any(1), seen.calm >= _CALM_STEPS
        stalled = (seen.steps > _FRUITLESS) | ~jnp.isfinite(way).all(1)
        state = state._replace(way=way, curvature=curvature, evidence=seen)
        # Where the curvature vanishes at the minimum, the steps stay long while the slopes fall to nothing.
        vanished = stalled & (jnp.abs(state.gradient * moving).max(1) <= eps * seen.sharpest)
        converged = level | ((settled | vanished) & ~seen.kinked)
        return state, box.clip(state.point + way), status(level | settled | stalled, converged)


def _learned(
    state: State, found: Found, step: Array, change: Array, first: Array, accepted: Array, telling: Array, box: Box
) -> State:
    """After a `step`, which may be the `first`, `accepted`, and `telling` of the curvature."""
    change = jnp.where(box.pins(state.point, state.gradient), 0, change)
    curved = (step * change).sum(1) > 0
    curvature = state.curvature.taught(step, change, telling & curved)
    curvature = curvature.flattened(jnp.where(telling & ~curved, _UNCURVED, 1)[:, None].astype(step.dtype))
    steepest = jnp.where(box.pins(found.point, found.gradient), 0, jnp.abs(found.gradient)).max(1)
    length = jnp.where(accepted, jnp.abs(step).max(1), 0)
    return state._replace(
        point=where(accepted, found.point, state.point),
        cost=jnp.where(accepted, found.cost, state.cost),
        gradient=where(accepted, found.gradient, state.gradient),
        longest=jnp.where(first, _FIRST_LENGTH, jnp.maximum(state.longest, length)),
        curvature=curvature.restarted(first, _FIRST_LENGTH / jnp.where(steepest > 0, steepest, 1)),
    )


def _weighed(
    seen: _Evidence, change: Array, first: Array, progress: Array, probing: Array, measured: Array, failed: Array
) -> _Evidence:
    """After a step with this (K, D) `change` of the gradient. A long one that has `failed` says nothing of here."""
    change = jnp.abs(change)
    sharpest = jnp.where(first, 0, jnp.maximum(seen.sharpest, change.max(1)))
    jumped = probing & (~measured | (change.max(1) > _KINK * sharpest))
    return _Evidence(
        changed=jnp.maximum(where(progress, 0, seen.changed), where(failed, 0, change)),
        sharpest=sharpest,
        calm=jnp.where(first, 0, seen.calm),
        kinked=~progress & (seen.kinked | jumped),
        steps=jnp.where(progress, 0, seen.steps + 1),
    )


def _direction(state: State, box: Box) -> Array:
    """(K, D) the next step. A variable that is near its bound, and headed there, goes by itself."""
    alone = -state.curvature.diagonal * state.gradient
    near = box.pins(state.point + jnp.clip(alone, -_NEAR, _NEAR), state.gradient)
    way = jnp.where(near, alone, -state.curvature.times(jnp.where(near, 0, state.gradient)))
    way = jnp.where(box.pins(state.point, state.gradient), 0, way)
    return way / jnp.maximum(jnp.abs(way).max(1) / (_GROWTH * state.longest), 1)[:, None]
