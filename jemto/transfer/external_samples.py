"""Samples that one Gaussian search draws from another (Li, Gong and Li 2024, MTES-KG)."""

import jax.numpy as jnp
from jax import Array


def toward(mean: Array, samples: Array, reach: Array) -> Array:
    """(K, n, D) steps from each (K, D) `mean` to another task's `samples`, cut to a length of `reach` (K,)."""
    step = samples - mean[:, None]
    length = jnp.maximum(jnp.linalg.norm(step, axis=2, keepdims=True), jnp.finfo(step.dtype).tiny)
    return step * jnp.minimum(reach[:, None, None] / length, 1)


def update_count(count: Array, tried: Array, chosen: Array, most: int) -> Array:
    """(K,) one more sample if over half of those `tried` were `chosen`, or none was tried; else one less."""
    return jnp.clip(count + jnp.where((2 * chosen > tried) | (tried == 0), 1, -1), 0, most)
