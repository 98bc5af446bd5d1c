"""Dividing a generation's evaluations among competing moves."""

import jax.numpy as jnp
from jax import Array

from jemto.operators import random


def apportion(key: Array, weights: Array, rows: Array) -> Array:
    """(K, M) whole counts that sum to `rows` (K,) and are on average proportional to `weights`.

    Systematic sampling keeps every count within one of its mean.
    """
    edges = jnp.cumsum(weights, 1)
    edges = jnp.floor(edges / edges[:, -1:] * rows[:, None] + random.uniform(key, (len(rows), 1)))
    edges = jnp.minimum(edges.astype(jnp.int32), rows[:, None]).at[:, -1].set(rows)
    return jnp.diff(edges, axis=1, prepend=0)


def lay_out(counts: Array, rows: int) -> tuple[Array, Array]:
    """For consecutive blocks of (K, M) `counts` rows: each row's block (K, rows), and where each block starts."""
    ends = jnp.cumsum(counts, 1, dtype=jnp.int32)
    block = (jnp.arange(rows)[:, None] >= ends[:, None, :-1]).sum(-1, dtype=jnp.int32)
    return block, ends - counts
