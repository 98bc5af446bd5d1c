"""An adaptive augmented Lagrangian (Atamna et al. 2017; Dufossé and Hansen 2021), stacked over tasks.

Ranked by it, a Gaussian can straddle a thin or curved feasible set and slide along it. Ranked by
feasibility first, it shrinks onto the first feasible spot that it meets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators.indexing import pick

_FIRST_PENALTY = 1.0  # At first, a usual change in a constraint weighs this much of a usual change in cost.
_DAMPING = 5.0
_TOO_SOFT, _TOO_SLOW = 10.0, 5.0  # k1 and k2 in the papers.
_LARGEST = 1e15  # Beyond this, a constraint's value only says that the point is bad, and its square may overflow.


class Multipliers(NamedTuple):
    """(K, C) the linear and the quadratic coefficient of each constraint, the latter 0 until it is `calibrated`.

    Attributes:
        cost, excess: (K,) and (K, C), at the last centre.
    """

    linear: Array
    quadratic: Array
    cost: Array
    excess: Array


def start(tasks: int, slots: int) -> Multipliers:
    """All zero, as after a restart."""
    zero = jnp.zeros((tasks, slots))
    return Multipliers(zero, zero, zero[:, 0], zero)


def _bounded(excess: Array) -> Array:
    return jnp.clip(jnp.nan_to_num(excess), -_LARGEST, _LARGEST)


def calibrated(multipliers: Multipliers, cost: Array, excess: Array, rows: Array, centre: Array) -> Multipliers:
    """Give constraints their first coefficients, from how the (K, P) `rows` differ from the `centre` row."""

    def usual_change(values: Array) -> Array:
        change = jnp.abs(values - pick(values, centre))
        counts = (rows & jnp.isfinite(cost))[..., None] & jnp.isfinite(change) & (change > 0)
        logs = jnp.where(counts, jnp.log(jnp.where(counts, change, 1)), 0).sum(1)
        return jnp.where(counts.any(1), jnp.exp(logs / jnp.maximum(counts.sum(1), 1)), jnp.nan)

    excess = _bounded(excess)
    # Under a constant objective any scale serves, and so it does for a constraint that has not yet changed.
    change = jnp.nan_to_num(usual_change(cost[..., None]), nan=1.0)
    size = jnp.where(jnp.isnan(usual_change(excess)), jnp.abs(pick(excess, centre)[:, 0]), usual_change(excess))
    first = _FIRST_PENALTY * change / size**2
    lacking = (multipliers.quadratic == 0) & jnp.isfinite(first) & rows.any(1, keepdims=True)
    return multipliers._replace(quadratic=jnp.where(lacking, first, multipliers.quadratic))


def merit(multipliers: Multipliers, cost: Array, excess: Array) -> Array:
    """(K, P) from costs and (K, P, C) constraints; lower is better, and an infinite cost stays so."""
    linear, quadratic = multipliers.linear[:, None], multipliers.quadratic[:, None]
    # Far enough inside, a constraint no longer counts.
    excess = jnp.maximum(_bounded(excess), -linear / jnp.where(quadratic > 0, quadratic, 1))
    value = cost + (excess * (linear + quadratic * excess / 2)).sum(-1)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def update(multipliers: Multipliers, cost: Array, excess: Array, centre: Array, dims: Array) -> Multipliers:
    """Adapt to the (K, 1) `centre` row of (K, P) costs and (K, P, C) constraints."""
    linear, quadratic, last_cost, last_excess = multipliers
    cost, excess = pick(cost, centre), _bounded(pick(excess, centre))
    progress = jnp.abs(merit(multipliers, cost, excess) - merit(multipliers, last_cost[:, None], last_excess[:, None]))
    cost, excess, n = cost[:, 0], excess[:, 0], dims[:, None].astype(cost.dtype)
    soft = quadratic * excess**2 < _TOO_SOFT * progress / n
    slow = _TOO_SLOW * jnp.abs(excess - last_excess) < jnp.abs(last_excess)
    factor = 2 ** (jnp.where(soft | slow, 0.25, -1) / jnp.sqrt(n))
    active = linear + quadratic * excess > 0
    new = Multipliers(
        jnp.maximum(linear + quadratic * excess / _DAMPING, 0), quadratic * jnp.where(active, factor, 1), cost, excess
    )
    sound = jnp.isfinite(cost) & jnp.isfinite(new.linear + new.quadratic).all(1)
    return Multipliers(
        *(jnp.where(sound.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(new, multipliers, strict=True))
    )
