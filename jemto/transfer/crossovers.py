"""Six crossovers, and learning which of them to use between tasks (Zhou et al. 2021, MFEA-AKT)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators import random

KINDS = ("two-point", "uniform", "arithmetic", "geometric", "blx", "sbx")
_TINY, _LEAST_GAP = 1e-30, -1 + 2**-24


def cross(
    key: Array, kind: Array, x: Array, y: Array, sbx: Array, weights: tuple[ArrayLike, ArrayLike, ArrayLike]
) -> Array:
    """The children of (K, N, D) parents x and y, each by its (K, N) index in `KINDS`.

    Args:
        sbx: the SBX children.
        weights: that of x in the arithmetic and in the geometric mean, and BLX's widening.
    """
    (arithmetic, geometric, widening), (cut_key, lot_key) = weights, random.split(key)
    cuts, lot = random.integers(cut_key, (*kind.shape, 2), x.shape[2]), random.uniform(lot_key, x.shape)
    # As a relative gap, the geometric mean keeps its digits in float32, whose logarithm is several times quicker.
    gene, gap = jnp.arange(x.shape[2], dtype=jnp.int32), ((x - y) / (y + _TINY)).astype(jnp.float32)
    children = [
        jnp.where((gene >= cuts.min(-1, keepdims=True)) & (gene <= cuts.max(-1, keepdims=True)), y, x),
        jnp.where(lot < 0.5, y, x),
        y + arithmetic * (x - y),
        y + (y + _TINY) * jnp.expm1(jnp.asarray(geometric, jnp.float32) * jnp.log1p(jnp.maximum(gap, _LEAST_GAP))),
        x + (lot * (1 + 2 * widening) - widening) * (y - x),
    ]
    chosen = sbx
    for own, child in enumerate(children):
        chosen = jnp.where(kind[..., None] == own, child, chosen)
    return jnp.clip(chosen, 0, 1)


def winner(kind: Array, gain: Array, earlier: Array) -> Array:
    """The (K, N) `kind` of the largest positive `gain`, or else the commonest of the `earlier` winners."""
    kinds = jnp.arange(len(KINDS))
    largest = jnp.where(kind[..., None] == kinds, gain[..., None], 0).max((0, 1))
    return jnp.where(largest.max() > 0, largest.argmax(), (earlier[:, None] == kinds).sum(0).argmax()).astype(jnp.int32)


def inherit(key: Array, kind: Array, mixed: Array, lost: Array, best: Array) -> Array:
    """Children's (K, N) labels: `mixed` ones that have `lost` take the `best`, and unmixed ones that or any."""
    coin_key, any_key = random.split(key)
    drawn = jnp.where(
        random.uniform(coin_key, kind.shape) < 0.5, best, random.integers(any_key, kind.shape, len(KINDS))
    )
    return jnp.where(mixed, jnp.where(lost, best, kind), drawn)
