"""Transfer guided by where populations lie (Li et al. 2024, AMTDE-PD)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.backend.fastmath import matmul


def cluster_edges(size: int, clusters: int) -> Array:
    """Cluster c holds the ranks from edges[c] up to edges[c + 1] (Algorithm 2)."""
    return jnp.arange(clusters + 1, dtype=jnp.int32) * size // clusters


def cluster_weights(rank: Array, clusters: int) -> Array:
    """(K, clusters, N) weights that average each fitness cluster, from (K, N) ranks."""
    edges = cluster_edges(rank.shape[1], clusters)[:, None]
    member = (rank[:, None] >= edges[:-1]) & (rank[:, None] < edges[1:])
    return member / (edges[1:] - edges[:-1])


def squared_mmd(u: Array, weights: Array, source: Array, kernel: str = "linear") -> Array:
    """Squared MMD between each task's best cluster and every cluster of its source (Eq. 10), (K, clusters).

    Args:
        u: (K, N, D) populations.
        weights: from `cluster_weights`.
        source: (K,).
        kernel: "linear", or "gaussian" with the mean squared distance between the two populations
            as its bandwidth.
    """
    weights = weights.astype(u.dtype)
    if kernel == "linear":
        means = matmul(weights, u)
        return ((means[source] - means[:, :1]) ** 2).sum(-1)
    return squared_mmd_between(u, weights[:, :1], u[source], weights[source], kernel)


def squared_mmd_between(u: Array, best: Array, other: Array, theirs: Array, kernel: str) -> Array:
    """The same for (K, n, D) `other` points, given the weights of the (K, 1, N) `best` cluster and of all `theirs`."""
    if kernel == "linear":
        return ((matmul(theirs, other) - matmul(best, u)) ** 2).sum(-1)
    own, other = u - u[:, :1], other - u[:, :1]

    def gaps(a: Array, b: Array) -> Array:
        return jnp.maximum((a * a).sum(-1)[..., None] + (b * b).sum(-1)[:, None] - 2 * matmul(a, b.mT), 0)

    bandwidth = gaps(other, own).mean((1, 2), keepdims=True) + jnp.finfo(u.dtype).tiny

    def average(a: Array, left: Array, b: Array, right: Array) -> Array:
        return (matmul(left, jnp.exp(-gaps(a, b) / bandwidth)) * right).sum(-1)

    return average(other, theirs, other, theirs) - 2 * average(other, theirs, own, best) + average(own, best, own, best)


def update_rmp(rmp: Array, approaching: Array, step: ArrayLike) -> Array:
    """Transfer more while two populations approach each other (Algorithm 3).

    Args:
        rmp: (K,) current transfer probabilities.
        approaching: (K,) whether each task's centre came closer to its source's.
        step: factor in (0, 1); q in the paper.
    """
    rmp = jnp.where(approaching, rmp / step, rmp * step)
    # At 1 a task would stop evolving by itself; at 0 it could never recover.
    return jnp.where(rmp >= 1, 0.5, jnp.maximum(rmp, jnp.finfo(rmp.dtype).tiny))
