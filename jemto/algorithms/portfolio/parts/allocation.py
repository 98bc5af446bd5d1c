"""Dividing a generation's evaluations among competing moves."""

import jax.numpy as jnp
from jax import Array

from jemto.backend.fastmath import running_total
from jemto.operators import random


def apportion(key: Array, weights: Array, rows: Array) -> Array:
    """(K, M) whole counts that sum to `rows` (K,) and are on average proportional to `weights`.

    Systematic sampling keeps every count within one of its mean.
    """
    edges = running_total(weights)
    edges = jnp.floor(edges / edges[:, -1:] * rows[:, None] + random.uniform(key, (len(rows), 1)))
    edges = jnp.minimum(edges.astype(jnp.int32), rows[:, None]).at[:, -1].set(rows)
    return jnp.diff(edges, axis=1, prepend=0)
