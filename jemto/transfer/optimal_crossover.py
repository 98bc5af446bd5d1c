"""The optimal linear crossover and its entropy switch (Liu et al., MFEA-OC)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jemto.backend.control import in_batches, transposed
from jemto.backend.fastmath import matmul
from jemto.operators import random

_BINS = 256


def draw_alignment(key: Array, shape: random.Shape, dim: int, late: Array, offset: ArrayLike = 0) -> Array:
    """A guess at cos(psi): offset + cos(v) with v ~ N(pi/2, 1/dim) early (Eq. 15), uniform late (Eq. 16)."""
    early_key, late_key = random.split(key)
    return jnp.where(late, random.uniform(late_key, shape), offset - jnp.sin(random.normal(early_key, shape) / dim))


def optimal_weight(parent_gap: Array, best_gap: Array, alignment: Array, centre: ArrayLike = 0.25) -> Array:
    """The mate's weight b = centre - alignment · best_gap / (2 parent_gap) (Eq. 14).

    Args:
        parent_gap: distance between the two parents. At 0 they have only one child, and b = centre.
        best_gap: distance between the two tasks' best points; r in the paper.
    """
    apart = parent_gap > 0
    return jnp.asarray(centre) - jnp.where(apart, alignment * best_gap / (2 * jnp.where(apart, parent_gap, 1)), 0)


def angle_entropy(points: Array, counted: Array) -> Array:
    """Entropy, in bits, of the angles between each task's (K, n, D) position vectors.

    The angles of all `counted` (K,) tasks fill one histogram of 256 bins over [0, 1] radians.
    """
    bins = in_batches(_angle_bins, points)
    counts = jnp.zeros(_BINS, jnp.int32).at[bins].add(counted[:, None].astype(jnp.int32), mode="promise_in_bounds")
    share = counts.astype(points.dtype) / jnp.maximum(counts.sum(), 1)
    return -(share * jnp.log2(jnp.where(share > 0, share, 1))).sum()


def _angle_bins(points: Array) -> Array:
    """(K, n (n - 1) / 2) the histogram's bin for each pair of a task's points."""
    # A GPU would take the lengths and the quotients for a softmax, whose kernel is slow on short rows.
    length = lax.optimization_barrier(jnp.linalg.norm(points, axis=-1, keepdims=True))
    unit = points / jnp.maximum(length, jnp.finfo(points.dtype).tiny)
    first, second = jnp.triu_indices(points.shape[1], 1)
    cosine = matmul(unit, transposed(unit))[:, first, second]
    # arccos(c) = 2 arcsin(h) with h = sqrt((1 - c) / 2), and below one radian a short series suffices.
    half = jnp.sqrt(jnp.clip((1 - cosine) / 2, 0, 1).astype(jnp.float32))
    angle = 2 * half * jnp.polyval(jnp.float32([231 / 13312, 63 / 2816, 35 / 1152, 5 / 112, 3 / 40, 1 / 6, 1]), half**2)
    return jnp.minimum(angle * _BINS, _BINS - 1).astype(jnp.int32)


def is_late(entropies: Array, generation: Array) -> Array:
    """Whether the newest of the last m `entropies` has stopped falling below the others' mean (Algorithm 4)."""
    return (generation >= len(entropies)) & (entropies[-1] >= entropies[:-1].mean())
