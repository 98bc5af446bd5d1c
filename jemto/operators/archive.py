"""An archive of feasible, non-dominated points, kept evenly spread whatever the objectives' scales."""

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled
from jemto.operators import directions, pareto, thinning
from jemto.operators.population import Population, discard, join, where
from jemto.operators.selection import carried

_LEAST_TRADE_OF_TWO = 1e-5  # As `directions.LEAST_TRADE`. With two objectives such outliers are rare.


def usable(points: Population) -> Array:
    """(K, n) which have finite costs and are feasible."""
    finite = jnp.isfinite(points.cost).all(-1)
    return finite if points.violation is None else finite & (points.violation == 0)


def extent(cost: Array, chosen: Array) -> tuple[Array, Array]:
    """(K, 1, M) the least of the (K, n) `chosen` points' costs, and their range; both 0 if there are none."""
    least = where(~chosen, jnp.inf, cost).min(1, keepdims=True)
    least = jnp.where(jnp.isfinite(least), least, 0)
    return least, where(~chosen, 0, cost - least).max(1, keepdims=True)


def updated(front: Population, new: Population) -> Population:
    """The archive after some `new` points. Its free rows cost +inf."""
    both, size = join(front, new), front.u.shape[1]
    valid = usable(both)
    leading = settled(valid & ~pareto.dominators(_traded(both.cost, valid, size), repeats=True).any(2))
    if both.cost.shape[2] > pareto.FEW_OBJECTIVES:
        rows = directions.order(where(~leading, jnp.inf, both.cost), None, size)[:, :size]
        return discard(carried(rows, front, new), jnp.take_along_axis(leading, rows, 1))
    least, span = extent(both.cost, leading)
    points = where(~leading, 0, (both.cost - least) / jnp.where(span > 0, span, 1)).astype(jnp.float32)
    kept = thinning.thinned(pareto.columns(points), leading, size)

    # The first newcomer takes the first free row, and so on.
    old, entering = kept[:, :size], kept[:, size:]
    free_place, arrived = (settled(jnp.cumsum(own, 1, dtype=jnp.int32)) for own in (~old, entering))
    newcomer = (arrived[:, None] < free_place[..., None]).sum(2, dtype=jnp.int32)
    taken = ~old & (free_place <= arrived[:, -1:])
    rows = jnp.where(taken, size + newcomer, jnp.arange(size, dtype=jnp.int32))
    return discard(carried(rows, front, new), old | taken)


def _traded(cost: Array, valid: Array, size: int) -> Array:
    """(K, n, M) each cost with a little of the others, as measured on the archive in the first `size` rows."""
    kept = valid[:, :size]
    least = extent(cost[:, :size], kept)[0]
    # A mean, unlike a range, is not set by the outlier that is to be found.
    usual = where(~kept, 0, cost[:, :size] - least).sum(1, keepdims=True) / jnp.maximum(kept.sum(1), 1)[:, None, None]
    loss = jnp.where(usual > 0, (cost - least) / jnp.where(usual > 0, usual, 1), 0)
    total = jnp.minimum(loss, directions.MOST_LOSS).sum(2, keepdims=True)
    trade = jnp.where((usual > 0).sum(2, keepdims=True) > 2, directions.LEAST_TRADE, _LEAST_TRADE_OF_TWO).astype(
        cost.dtype
    )
    return where(~valid, jnp.inf, cost + jnp.nan_to_num(trade * usual.astype(cost.dtype) * total.astype(cost.dtype)))
