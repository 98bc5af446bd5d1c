"""Gaussian models of stacked populations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import by_platform, for_accelerator, in_batches, on_own_device, transposed
from jemto.backend.fastmath import matmul

_FEW_UNKNOWNS = 16


def fit(points: Array, count: Array) -> tuple[Array, Array]:
    """Mean (K, D) and positive definite covariance (K, D, D) of each task's first `count` (K,) points."""
    return in_batches(_fit, points, count)


def _fit(points: Array, count: Array) -> tuple[Array, Array]:
    width, eps = points.shape[2], jnp.finfo(points.dtype).eps
    used = (jnp.arange(points.shape[1]) < count[:, None])[..., None]
    mean = matmul(used.mT.astype(points.dtype), points)[:, 0] / count[:, None]
    centred = jnp.where(used, points - mean[:, None], 0)
    covariance = matmul(transposed(centred), centred) / jnp.maximum(count - 1, 1)[:, None, None]
    # Converged points span too few directions. The ridge is relative, so it works at every scale.
    ridge = jnp.sqrt(eps) * jnp.diagonal(covariance, axis1=1, axis2=2) + eps**2
    return mean, covariance + ridge[:, None] * jnp.eye(width, dtype=points.dtype)


def _each_matrix(function: Callable[[Array], Array], matrices: Array) -> Array:
    # jaxlib's batched LAPACK calls wait on the thread pool that they run in, and deadlock when
    # several runs share it. A single matrix is factorised in the calling thread.
    return by_platform(matrices, cpu=on_own_device(partial(lax.map, function)), default=jax.vmap(function))


def cholesky(covariance: Array) -> Array:
    """The lower triangular factors of symmetric (K, D, D) matrices; NaN for one that is not positive definite."""
    if for_accelerator():  # Its library reads by columns, so this spares a copy.
        covariance = covariance.mT
    return _each_matrix(partial(lax.linalg.cholesky, symmetrize_input=False), covariance)


def invert_lower(factor: Array) -> Array:
    """The inverses of (K, D, D) lower triangular matrices."""
    identity = jnp.eye(factor.shape[-1], dtype=factor.dtype)
    return _each_matrix(partial(lax.linalg.triangular_solve, b=identity, left_side=True, lower=True), factor)


def whitener(covariance: Array) -> Array:
    """For (K, D, D) covariances, the lower triangular W with W'W equal to the inverse."""
    return invert_lower(cholesky(covariance))


def log_density(u: Array, mean: Array, variance: Array) -> Array:
    """(K, J, N) log density of every task's (K, N, D) points under J diagonal Gaussians, up to a constant."""
    precision = 1 / variance
    features = jnp.concatenate([(u - 0.5) ** 2, u - 0.5], axis=-1)
    weights = jnp.concatenate([-0.5 * precision, (mean - 0.5) * precision], axis=-1)
    constant = -0.5 * ((mean - 0.5) ** 2 * precision + jnp.log(variance)).sum(-1)
    return matmul(features, weights.T).mT + constant[:, None]


def solve(matrices: Array, sides: Array) -> Array:
    """X with A X = B, for (K, D, D) positive definite A and (K, D, n) B."""
    width = matrices.shape[1]
    if width > _FEW_UNKNOWNS:
        inverse = whitener(matrices)
        return matmul(transposed(inverse), matmul(inverse, sides))

    def eliminate(column: Array, joined: Array) -> Array:
        pivot = joined[:, column] / joined[:, column, column, None]
        cleared = joined - joined[:, :, column, None] * pivot[:, None]
        return jnp.where((jnp.arange(width) == column)[:, None], pivot[:, None], cleared)

    # Gauss-Jordan on all tasks at once is much quicker than a library call for each small matrix.
    joined = jnp.concatenate([matrices, sides], 2)
    return lax.fori_loop(0, width, eliminate, joined, unroll=for_accelerator())[:, :, width:]
