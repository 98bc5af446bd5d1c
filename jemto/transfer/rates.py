"""Rates of transfer that follow its success: LSA-MFEA, EME-BI, MFMP and SREMTO."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators import random
from jemto.transfer.partners import tally

_SPREAD = 0.1
_LEAST_DIRECTED = 0.1


def draw_around(key: Array, centre: Array, positive: bool) -> Array:
    """Normal rates of deviation 0.1 and at most 1. If they must be `positive`, others are drawn again."""
    if not positive:
        return jnp.minimum(centre + _SPREAD * random.normal(key, centre.shape), 1)
    # Inverting the distribution above zero equals drawing again.
    above = jax.scipy.special.ndtr(centre.astype(jnp.float32) / _SPREAD) * random.uniform(key, centre.shape)
    return jnp.clip(centre - _SPREAD * jax.scipy.special.ndtri(above), 0, 1)


def successful_mean(task: Array, rate: Array, gain: Array, both_ways: bool = False) -> Array:
    """(K, K) the Lehmer mean of the rates at which each task has met each other one, weighted by the gains.

    It is 0 for a pair without any gain.

    Args:
        task, rate, gain: (K, N) of each child.
        both_ways: pool a pair's two directions.
    """
    above, below = (tally(task, gain * rate**power, len(task)) for power in (2, 1))
    if both_ways:
        above, below = above + above.T, below + below.T
    return above / jnp.where(below > 0, below, 1)


def remember(rates: Array, cursor: Array, new: Array) -> tuple[Array, Array]:
    """LSA-MFEA: each positive (K, K) `new` rate overwrites the oldest of its pair's (K, K, H), at the `cursor`."""
    here = (new > 0)[..., None] & (jnp.arange(rates.shape[2]) == cursor[..., None])
    return jnp.where(here, new[..., None], rates), (cursor + (new > 0)) % rates.shape[2]


def update_directed(rates: Array, successful: Array, speed: ArrayLike) -> Array:
    """EME-BI: (K, K) rates grow by their `successful_mean`, or else decay."""
    return jnp.clip(jnp.where(successful > 0, rates + speed * successful, (1 - speed) * rates), _LEAST_DIRECTED, 1)


def arrival_chance(rate: Array, inward: Array, outward: Array) -> Array:
    """EME-BI: the share of mixed children among those that a task gets from its meetings with another.

    The pair crosses with chance `rate`, and then each child comes here with chance inward / (inward + outward).
    Otherwise one child stays at home.
    """
    rate = jnp.clip(rate, 0, 1)
    arriving = 2 * rate * inward / (inward + outward)
    return arriving / (arriving + 1 - rate)


def update_by_wins(
    rmp: Array, wins: Array, transferred: Array, bred: Array, enough: ArrayLike, speed: ArrayLike
) -> Array:
    """MFMP: the (K,) rmp, from which (K, N) children won, were transferred, and were evaluated at all."""
    sent = (transferred & bred).sum(1)
    overall, foreign = wins.sum(1) / jnp.maximum(bred.sum(1), 1), (wins & transferred).sum(1) / jnp.maximum(sent, 1)
    change = jnp.where(sent == 0, 1 - overall, jnp.where(foreign > overall, foreign, foreign - 1))
    return jnp.where(bred.any(1) & (overall < enough), jnp.clip(rmp + speed * change, 0, 1), rmp)


def ability(rank: Array, size: int, tasks: int, threshold: ArrayLike) -> Array:
    """SREMTO: falls from 1 at rank 1 to the `threshold` at rank N, and on to 0 at rank K N."""
    inside = 1 - (1 - threshold) * (rank - 1) / (size - 1)
    return jnp.maximum(
        jnp.where(rank <= size, inside, threshold * (tasks * size - rank) / (max(tasks - 1, 1) * size)), 0
    )
