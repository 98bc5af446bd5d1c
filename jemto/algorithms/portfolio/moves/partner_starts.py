"""Judging a partner's solution as a start, by the cost that one step from it would reach.

Related fits share a model, and so nearly share their Jacobians. A partner's point seldom suits
other data as it is, as its offsets and amplitudes are wrong. Its Jacobian tells how much of that
error a step removes, at no cost in evaluations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.operators import random
from jemto.operators.fastmath import matmul
from jemto.operators.gaussian import solve
from jemto.operators.population import where

MOST_VARIABLES = 32  # The work grows with the cube of their number.
_WIDTH = 128  # More residuals are added up into this many, with random signs (Clarkson and Woodruff 2013).
_DAMPING = 1e-3


class Starts(NamedTuple):
    """Each task's best (K, D) point that has a Jacobian, and its (K,) cost.

    Attributes:
        jacobian: (K, D, width), sketched.
        inverse: (K, D, D) of its damped normal matrix, without the genes that are at a bound.
    """

    point: Array
    cost: Array
    jacobian: Array
    inverse: Array


def start(point: Array, residuals: int | None) -> Starts:
    """Without Jacobians yet. The number of `residuals` is None if only a call can show it."""
    tasks, dim = point.shape
    width = min(residuals or _WIDTH, _WIDTH)
    return Starts(point, jnp.full(tasks, jnp.inf), jnp.zeros((tasks, dim, width)), jnp.zeros((tasks, dim, dim)))


def _sketched(values: Array, width: int) -> Array:
    """(K, n, R) to (K, n, width). Sums of squares stay about the same, and exactly so if R is no larger."""
    tasks, rows, length = values.shape
    signs = jnp.where(random.uniform(jnp.zeros(2, jnp.uint32), (length,)) < 0.5, -1, 1).astype(values.dtype)
    padded = jnp.pad(values * signs, [(0, 0), (0, 0), (0, -length % width)])
    return padded.reshape(tasks, rows, -1, width).sum(2)


def note(starts: Starts, which: Array, point: Array, cost: Array, jacobian: Array) -> Starts:
    """Keep the (K, D, R) Jacobians of the tasks in `which` (K,), if their points are the best so far."""
    jacobian = _sketched(jacobian, starts.jacobian.shape[2])
    normal, identity = matmul(jacobian, jacobian.mT), jnp.eye(point.shape[1], dtype=point.dtype)
    size = jnp.sqrt(jnp.diagonal(normal, axis1=1, axis2=2))
    unit = jnp.where((size > 0) & (point > 0) & (point < 1), 1 / size, 0)
    units = unit[:, :, None] * unit[:, None]
    inverse = solve(normal * units + _DAMPING * identity, jnp.broadcast_to(identity, normal.shape)) * units
    found, kept = Starts(point, cost, jacobian, jnp.nan_to_num(inverse)), which & (cost < starts.cost)
    return jax.tree.map(lambda new, old: where(kept, new, old), found, starts)


def step_from(starts: Starts, source: Array, residuals: Array) -> tuple[Array, Array]:
    """Where a step from the solutions of `source` (K, P) leads, given each task's own (K, P, R) residuals there.

    Returns:
        (K, P, D) points of the cube, and the (K, P) costs that they promise.
    """
    point, _, jacobian, inverse = jax.tree.map(lambda values: values[source], starts)
    residuals = _sketched(residuals, jacobian.shape[-1])
    gradient = (jacobian * residuals[:, :, None]).sum(-1)
    target = jnp.clip(point - (inverse * gradient[:, :, None]).sum(-1), 0, 1)
    return target, ((residuals + (jacobian * (target - point)[..., None]).sum(2)) ** 2).sum(-1)
