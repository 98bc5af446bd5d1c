"""Reading a point's derivatives off a batch, or taking them from JAX."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.local import differences
from jemto.algorithms.local.memory import allowance, full_charge, next_steps
from jemto.algorithms.local.plan import Plan
from jemto.core.base import costs_of, slopes_of
from jemto.core.state import Batch, State
from jemto.descents.base import Found
from jemto.errors import JemtoError
from jemto.operators.population import Population, where
from jemto.problem import Measured, Problem
from jemto.problem.lanes import Lanes
from jemto.space import axes


class Seen(NamedTuple):
    """What a batch has shown: its points, their (K,) charge, and the derivatives at the first.

    Attributes:
        steps, unsure: (K, D) for the next differences, and (K,) whether these ones are not to be relied on.
    """

    points: Population
    charge: Array
    found: Found
    steps: Array | None
    unsure: Array


def from_batch(state: State, batch: Batch, measured: Measured) -> Seen:
    """From its gradients, or the differences of its rows."""
    memory, points = state.memory, costs_of(state, batch, measured)
    chart, plan, u = memory.chart, memory.plan, batch.u[:, 0]
    _check_told(plan, measured)
    point, (size, grain), free = chart.point(u), chart.sizes(u), chart.box.free
    moves = [chart.point(end) - point for end in differences.ends(batch.u)] if plan.differences else []
    if plan.fits:
        residuals = where(~jnp.isfinite(points.cost), jnp.nan, jnp.asarray(measured.residuals, u.dtype))
        products, response = differences.of_residuals(residuals, moves[0], free, grain)
        found = chart.found_of_fit(u, points.cost[:, 0], products)
    else:
        excess = jnp.zeros((*batch.active.shape, 0), u.dtype) if measured.excess is None else measured.excess
        values = jnp.concatenate([points.cost[..., None], jnp.asarray(excess, u.dtype)], 2)
        slopes = slopes_of(state, measured, values.shape[2]) / chart.slope(u)[:, None]
        if plan.differences:
            differenced, response = differences.of_values(values, moves, free, size)
            slopes = where(memory.exact, slopes, differenced)
        found = chart.found(u, values[:, 0], slopes)

    charge = batch.active.sum(1)
    charge = jnp.where(memory.exact & (charge > 0), jnp.minimum(full_charge(memory), allowance(state)), charge)
    if not plan.differences:
        return Seen(points, charge, found, None, jnp.zeros_like(memory.first))
    steps, unsure = differences.adapted(next_steps(memory), response, size, grain, central=not plan.fits)
    finite = jnp.isfinite(points.cost[:, 0])
    return Seen(
        points, charge, found, where(finite, steps, next_steps(memory)), (unsure & free).any(1) & finite & ~memory.exact
    )


def _check_told(plan: Plan, measured: Measured) -> None:
    lacking = measured.residuals is None if plan.fits else plan.gradients and measured.gradient is None
    if lacking or (measured.violation is not None and measured.excess is None):
        raise JemtoError(
            "local needs these tasks' residuals, gradients or single constraints: tell it problem.measure(batch). "
            "A fit on the host cannot give those under jit"
        )


def from_jacobians(state: State, problem: Problem) -> Seen:
    """With JAX's Jacobians, which count as their differences would."""
    memory, u = state.memory, state.memory.next
    charge = jnp.minimum(full_charge(memory), allowance(state))
    x = axes.decode(u, memory.chart.of, problem.kinds)
    products = Lanes(problem).linearised(x, memory.chart.stretch(u)).products
    cost = jnp.where((charge > 0) & jnp.isfinite(products[:, -1, -1]), products[:, -1, -1], jnp.inf)
    found = memory.chart.found_of_fit(u, cost, products)
    return Seen(Population(u[:, None], cost[:, None]), charge, found, memory.steps, jnp.zeros_like(memory.first))
