"""Sharing whole offspring: EBS (Liaw and Ting 2017), SBO (2019) and MTEA-AD (Wang et al. 2022)."""

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import transposed
from jemto.backend.fastmath import matmul, total
from jemto.operators import gaussian


def pooling_probability(improvements: Array, evaluations: Array) -> Array:
    """r_o / (r_o + r_s), (K,), from (K, 2) counts for own and for pooled offspring."""
    rates = improvements / evaluations
    return rates[:, 1] / rates.sum(1)


def classify_imports(receiver_rank: Array, source_rank: Array, size: int) -> tuple[Array, Array]:
    """Whether each import is positive, and whether it counts at all, from its ranks in both tasks.

    The top quarter is beneficial and the bottom half harmful. An import is positive if it benefits
    the receiver, neutral if it is neutral in both, and negative if it harms the source
    without benefiting the receiver.
    """
    helps, harms = 4 * receiver_rank < size, 2 * receiver_rank >= size
    helps_source, harms_source = 4 * source_rank < size, 2 * source_rank >= size
    return helps, helps | harms_source | (~harms & ~helps_source)


def import_count(share: Array, pool: Array, most: int) -> Array:
    """(K,) how many of a `pool` MTEA-AD imports, if a `share` of the last imports has survived: from 1 to `most`."""
    return jnp.clip(jnp.ceil(share * pool), 1, most).astype(jnp.int32)


def anomaly_scores(own: Array, candidates: Array) -> Array:
    """Squared Mahalanobis distances (K, n) of (K, n, D) `candidates` from a Gaussian fitted to `own`."""
    mean, covariance = gaussian.fit(own, jnp.full(len(own), own.shape[1]))
    white = gaussian.whitener(covariance + 1e-5 * jnp.eye(own.shape[2], dtype=own.dtype))
    return total(matmul(candidates - mean[:, None], transposed(white)) ** 2)
