"""What a walk minimises, and how much worse a point may be and still be accepted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.core.state import State

# The temperature is that at which this share of the rises would be accepted: at the start of a cooling, and at its end.
_HOT, _COLD = 0.3, 0.015
_BLIND = 0.3  # The least factor on those.
_HEATING = 0.03  # Of its logarithm, for each rise.
_GROWTH, _SHORTEST = 5, 20  # Each cooling ends so many times as late as the last, and lasts so long for each gene.
_PRICING = 0.02  # Of a price's logarithm, for each evaluation.
_FORGETTING = 0.02
_WIDEST, _NARROWEST = 1.0, 0.2  # Of the bend in a penalty, in usual changes of the constraint.
_PRICE_RANGE = 1e4


class Judge(NamedTuple):
    """Of a walk's (K, 1 + C) values: its cost and its constraints.

    Attributes:
        temperature: (K,), 0 until there has been a rise.
        usual: (K, 1 + C) the mean size of their changes.
        price: (K, C) of a usual change of each constraint, in those of the cost.
    """

    temperature: Array
    usual: Array
    price: Array

    def merit(self, values: Array, cooled: Array) -> Array:
        """(K, P) of (K, P, 1 + C) values. A penalty bends softly, so near its limit a constraint just has a price."""
        usual = jnp.where(self.usual > 0, self.usual, 1)[:, None]
        bend = (_WIDEST * (_NARROWEST / _WIDEST) ** cooled)[:, None, None]
        penalties = 2 * self.price[:, None] * bend * jax.nn.softplus(values[..., 1:] / (bend * usual[..., 1:]))
        merit = values[..., 0] + usual[..., 0] * penalties.sum(2)
        return jnp.where(jnp.isfinite(merit), merit, jnp.inf)


def start(values: Array) -> Judge:
    """For values like these."""
    return Judge(jnp.zeros_like(values[:, 0]), jnp.zeros_like(values), jnp.ones_like(values[:, 1:]))


def cooled(state: State) -> Array:
    """(K,) how far the present cooling has come, from 0 to 1. The last one ends with the budget."""
    budget, spent = state.tasks.budget, jnp.maximum(state.evaluations, 1)
    before_last = jnp.floor(jnp.log(budget / spent) / jnp.log(_GROWTH))
    most = jnp.floor(jnp.log(jnp.maximum(budget / (_SHORTEST * state.tasks.dims), 1)) / jnp.log(_GROWTH))
    end = budget / _GROWTH ** jnp.minimum(before_last, most)
    begin = jnp.where(before_last < most, end / _GROWTH, 0)
    return jnp.clip((spent - begin) / (end - begin), 0, 1).astype(state.best.u.dtype)


def acceptance(cooled: Array, foresight: Array | float) -> Array:
    """(K,) the share of rises to accept. A screen that explains this share of a change lets only the small ones by."""
    return _HOT * (_COLD / _HOT) ** cooled * jnp.maximum(foresight, _BLIND)


def learned(judge: Judge, now: Array, values: Array, rise: Array, counted: Array, wanted: Array) -> Judge:
    """From the (K, P) `rise` in merit of the rows that are `counted`, whose `values` lie near those of `now`."""
    uphill = counted & (rise > 0)
    least = jnp.where(uphill, rise, jnp.inf).min(1)
    temperature = jnp.where((judge.temperature == 0) & uphill.any(1), least, judge.temperature)
    chance = jnp.exp(-rise / jnp.where(temperature > 0, temperature, 1)[:, None])
    off = jnp.where(uphill, wanted[:, None] - chance, 0).sum(1) / jnp.sqrt(wanted)
    temperature *= jnp.exp(jnp.clip(_HEATING * off, -1, 1))

    change = jnp.where(counted[..., None], jnp.abs(values - now[:, None]), 0)
    changes = (change > 0).sum(1)
    share = jnp.where(judge.usual > 0, 1 - (1 - _FORGETTING) ** changes, changes > 0)
    usual = judge.usual + share * (change.sum(1) / jnp.maximum(changes, 1) - judge.usual)
    pace = jnp.minimum(_PRICING * counted.sum(1, keepdims=True), 1)
    violated = now[:, 1:] > 0
    # All constraints together should be met about half of the time.
    price = judge.price * jnp.exp(pace * jnp.where(violated.any(1, keepdims=True), violated, -1))
    return Judge(temperature, usual, jnp.clip(price, 1 / _PRICE_RANGE, _PRICE_RANGE))
