"""A step of a quadratic model under linearised constraints, and the exact penalty by which it is judged.

The weights follow the multipliers (Powell 1978). Where no step meets all the constraints, the one that comes nearest
is taken, and only the violation counts. Arrays have a leading axis of tasks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.backend.control import for_some, in_order, settled
from jemto.operators import quadratic_program
from jemto.operators.population import where

_TILE_NUMBERS, _WIDEST_TILE = 2**15, 256  # Of the normals that a CPU works on at a time.
_CAP = -0.5  # A power of the precision: a multiplier this much above the usual means that the constraints conflict.
_WEIGHT_MARGIN = 1.2
_LANDING = 64  # Roundings of a step.
# A point counts only if it is strictly feasible, so steps aim inside: by some roundings, and by a share of the last
# step's error, up to a distance.
_ROUNDINGS, _ERROR_SHARE, _DEEPEST = 4, 0.3, 1e-4


class Model(NamedTuple):
    """Of the cost and the constraints, around a point.

    Attributes:
        root: (K, D, D) whose product with its transpose is the inverse of the Lagrangian's curvature.
        gradient, lower, upper: (K, D); the last two limit the step.
        excess, margin: (K, C) the constraints' values, and how far below 0 they should come.
        jacobian: (K, C, D).
    """

    root: Array
    gradient: Array
    lower: Array
    upper: Array
    excess: Array
    margin: Array
    jacobian: Array


class Step(NamedTuple):
    """(K, D) a step, and the same before the `root`; its (K, C) multipliers; and (K,) whether constraints conflict."""

    way: Array
    whitened: Array
    multipliers: Array
    restoring: Array


class Penalty(NamedTuple):
    """(K, C) the constraints' `weights` against the cost, and their `units` for a step that is (K,) `restoring`."""

    weights: Array
    units: Array
    margin: Array
    restoring: Array

    def merit(self, cost: Array, excess: Array) -> Array:
        """(K, P) of such costs and their (K, P, C) constraints; infinite where a cost is."""
        weights = jnp.where(self.restoring[:, None], self.units, self.weights)
        penalty = (weights[:, None] * jnp.maximum(excess + self.margin[:, None], 0)).sum(-1)
        merit = jnp.where(self.restoring[:, None], 0, cost) + penalty
        return jnp.where(jnp.isfinite(cost) & jnp.isfinite(merit), merit, jnp.inf)

    def merit_at(self, cost: Array, excess: Array) -> Array:
        """The same for one point a task."""
        return self.merit(cost[:, None], excess[:, None])[:, 0]


def start(excess: Array) -> Penalty:
    """With no weights, for (K, C) constraints."""
    zero = jnp.zeros_like(excess)
    return Penalty(zero, zero, zero, jnp.zeros(len(zero), bool))


def margins(jacobian: Array, grain: Array, error: Array, widest: Array) -> Array:
    """(K, C) from the (K, D) spacing of the variables' values, the last step's (K, C) errors, and a (K,) limit."""
    rounding = _ROUNDINGS * jnp.linalg.norm(jacobian * grain[:, None], axis=2)
    deepest = _DEEPEST * jnp.linalg.norm(jacobian, axis=2)
    return jnp.minimum(rounding + jnp.fmin(_ERROR_SHARE * jnp.abs(error), deepest), widest[:, None])


def best_step(model: Model, which: Array) -> Step:
    """For the tasks in `which` (K,)."""
    _, slots, dim = model.jacobian.shape
    tile = min(max(_TILE_NUMBERS // ((slots + dim) * dim), 1), _WIDEST_TILE)
    model = model._replace(root=where(~which, 0, model.root))  # An accelerator takes all, so the others need no pivot.
    return for_some(_steps, model, which, 1 << (tile.bit_length() - 1))


def _steps(model: Model) -> Step:
    root, gradient, lower, upper, excess, margin, jacobian = (in_order(jnp.moveaxis(own, 0, -1)) for own in model)
    slots, wanted = len(excess), settled(-(root * gradient[:, None]).sum(0))
    normals = settled(jnp.concatenate([(jacobian[:, :, None] * root).sum(1), root]))
    length = settled(jnp.sqrt((normals**2).sum(1)))
    unit, real = settled(jnp.where(length > 0, 1 / length, 0)), length > 0
    highest = jnp.where(real, jnp.concatenate([-excess - margin, upper]) * unit, jnp.inf)
    lowest = jnp.where(real, jnp.concatenate([jnp.full_like(excess, -jnp.inf), lower]) * unit, -jnp.inf)

    # The caps weigh each constraint by the distance to it, whatever the curvature.
    stretch = jnp.where(real[:slots], length[:slots] / jnp.sqrt((jacobian**2).sum(1)), 0)
    usual = jnp.sqrt((wanted**2).sum(0)) + jnp.maximum(-highest, 0).max(0)
    cap = jnp.finfo(root.dtype).eps ** _CAP * usual * stretch / stretch.max(0, initial=jnp.finfo(root.dtype).tiny)
    caps = jnp.concatenate([cap, jnp.full_like(upper, jnp.inf)])
    program = quadratic_program.Program(wanted, normals * unit[:, None], lowest, highest, caps)
    whitened, multipliers = quadratic_program.solve(settled(program))

    way = jnp.clip((root * settled(whitened)).sum(1), lower, upper)
    # A step that misses a bound only by rounding ends on it. Next to it, a root would be all but infinitely steep.
    limit, rounding = jnp.where(way < 0, lower, upper), _LANDING * jnp.finfo(way.dtype).eps * jnp.abs(way).max(0)
    way = jnp.where(jnp.abs(limit - way) < jnp.minimum(rounding, jnp.abs(way)), limit, way)
    capped = jnp.where(real[:slots], (multipliers[:slots] >= cap) & (cap > 0), False)
    step = Step(way, whitened, (multipliers * unit)[:slots], capped.any(0))
    return jax.tree.map(lambda own: jnp.moveaxis(own, -1, 0), step)


def judging(penalty: Penalty, model: Model, step: Step) -> Penalty:
    """The penalty under which a `step` descends."""
    needed, length = _WEIGHT_MARGIN * step.multipliers, jnp.linalg.norm(model.jacobian, axis=2)
    weights = jnp.where(step.restoring[:, None], penalty.weights, jnp.maximum(needed, (penalty.weights + needed) / 2))
    return Penalty(weights, jnp.where(length > 0, 1 / length, 0), model.margin, step.restoring)


def linear_gain(penalty: Penalty, model: Model, way: Array) -> Array:
    """(K,) the fall in merit along a (K, D) step, if all were linear."""
    after = model.excess + (model.jacobian * way[:, None]).sum(-1)
    change = (model.gradient * way).sum(1)
    return penalty.merit_at(0 * change, model.excess) - penalty.merit_at(change, after)
