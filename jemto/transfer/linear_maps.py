"""Linear maps between tasks, fitted to points of equal rank: LDA-MFEA and EMT-EAE."""

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import transposed
from jemto.backend.fastmath import matmul
from jemto.operators import gaussian

_AUTOENCODER_RIDGE = 1e-5


def _solved(gram: Array, sides: Array, ridge: Array | float = 0) -> Array:
    """Converged or few points make a Gram matrix singular, so it gets a ridge just above its rounding error."""
    rounding = 100 * jnp.finfo(gram.dtype).eps * jnp.diagonal(gram, axis1=1, axis2=2).max(1, keepdims=True)
    ridge = jnp.maximum(rounding + jnp.finfo(gram.dtype).eps ** 2, ridge)
    return gaussian.solve(gram + ridge[..., None] * jnp.eye(gram.shape[1], dtype=gram.dtype), sides)


def least_squares(first: Array, second: Array) -> tuple[Array, Array]:
    """LDA-MFEA: the (K, D, D) M that takes the (K, n, D) rows of `first` nearest to `second`, and Mᵀ(M Mᵀ)⁻¹."""
    columns = transposed(first)
    there = _solved(matmul(columns, first), matmul(columns, second))
    return there, _solved(matmul(there, there.mT), there).mT


def encoder(points: Array) -> Array:
    """EMT-EAE: a source's half of the map, (K, D, N), from its (K, N, D) first points, best first.

    A point x becomes x @ encoder[source] @ points[receiver], so no map for a pair is ever stored.
    """
    padded = jnp.pad(points, [(0, 0), (0, 0), (0, 1)], constant_values=1)
    ridge = _AUTOENCODER_RIDGE * (jnp.arange(padded.shape[2]) < points.shape[2]).astype(points.dtype)
    return _solved(matmul(transposed(padded), padded), padded.mT, ridge)[:, :-1]
