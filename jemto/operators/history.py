"""Success-history adaptation of F and CR (Tanabe and Fukunaga 2014)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators import differential, random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better


class SuccessHistory(NamedTuple):
    """(K, H) remembered centres of F and CR, and (K,) the entry to write next. A negative CR means 0 for good."""

    scale: Array
    rate: Array
    cursor: Array


def start(tasks: int, length: int) -> SuccessHistory:
    """Every entry at 0.5."""
    half = jnp.full((tasks, length), 0.5)
    return SuccessHistory(half, half, jnp.zeros(tasks, jnp.int32))


def draw(key: Array, history: SuccessHistory, rows: int) -> tuple[Array, Array]:
    """(K, rows) F and CR, each pair around one random entry."""
    entry_key, control_key = random.split(key)
    entry = random.integers(entry_key, (len(history.cursor), rows), history.scale.shape[1])
    return differential.draw_controls(control_key, pick(history.scale, entry), pick(history.rate, entry))


def gains(parents: Population, offspring: Population) -> Array:
    """(K, N) by how much each child has lowered its parent's cost, as a share of the task's largest gain."""
    gain = jnp.abs(parents.cost / 2 - offspring.cost / 2)
    gain = jnp.where(better(offspring, parents) & jnp.isfinite(gain), gain, 0)
    return gain / jnp.maximum(gain.max(1, keepdims=True), jnp.finfo(gain.dtype).tiny)


def record(history: SuccessHistory, scale: Array, rate: Array, weights: Array, lehmer: bool = True) -> SuccessHistory:
    """Write the weighted means of the (K, N) controls. A task whose weights are all 0 is unchanged.

    Args:
        lehmer: CR's is the Lehmer mean too, as in L-SHADE, rather than the arithmetic one of SHADE (2013).
    """
    succeeded, length = (weights > 0).any(1), history.scale.shape[1]
    here = succeeded[:, None] & (jnp.arange(length) == history.cursor[:, None])
    new_scale = differential.lehmer_mean(scale, weights)[:, None]
    new_rate = differential.weighted_mean(rate, weights * rate if lehmer else weights)[:, None]
    if lehmer:
        new_rate = jnp.where((new_rate == 0) | (history.rate < 0), -1, new_rate)
    return SuccessHistory(
        jnp.where(here, new_scale, history.scale),
        jnp.where(here, new_rate, history.rate),
        (history.cursor + succeeded) % length,
    )
