"""Random mating probabilities fitted by maximum likelihood (Bali et al. 2020, MFEA-II)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.fastmath import matmul
from jemto.operators.population import used_genes


def log_ratio(u: Array, mean: Array, variance: Array, dims: Array) -> Array:
    """(K, K, N) log p_j - log p_i at task i's (K, N, D) points, over the genes that both tasks read.

    Args:
        mean, variance: (K, D) of each task's diagonal Gaussian p.
    """
    read, precision = used_genes(dims, u.shape[2]).astype(u.dtype), 1 / variance
    x, centre = u - 0.5, mean - 0.5
    constant = -0.5 * (centre**2 * precision + jnp.log(variance))
    own = -0.5 * ((u - mean[:, None]) ** 2 * precision[:, None] + jnp.log(variance)[:, None])
    features = jnp.concatenate([x**2, x, own], axis=-1) * jnp.tile(read, 3)[:, None]
    weights = jnp.concatenate([-0.5 * precision, centre * precision, -jnp.ones_like(mean)], axis=-1) * jnp.tile(read, 3)
    return matmul(features, weights.T).mT + matmul(read, (constant * read).T)[..., None]


def rmp_log_likelihood(rmp: Array, ratio: Array) -> Array:
    """(K, K) mean log likelihood of each pair's two populations, relative to no mixing.

    Task i's points are modelled by (1 - w) p_i + w p_j with w = rmp (K - 1) / (2 K), and j's likewise.

    Args:
        rmp: (K, K) symmetric.
        ratio: (K, K, N) p_j / p_i at the points of task i.
    """
    weight = rmp[..., None] * ((len(rmp) - 1) / (2 * len(rmp)))
    one_way = jnp.log(1 + weight * (ratio - 1)).mean(-1)
    return one_way + one_way.T


def fit_rmp(rmp: Array, log_density: Array, steps: int) -> Array:
    """Climb `rmp_log_likelihood` from `rmp` with Rprop, staying in [0, 1].

    Rprop follows only the gradient's sign, which suits ratios that span many orders of magnitude.

    Args:
        log_density: (K, K, N) log p_j at the points of task i, or its `log_ratio`.
    """
    import optax

    own = jnp.diagonal(log_density, axis1=0, axis2=1).T[:, None]
    ratio = jnp.exp(jnp.clip(log_density - own, -30, 30).astype(jnp.float32))
    optimiser = optax.rprop(0.1, max_step_size=0.25)

    def climb(carry: tuple, _: None) -> tuple[tuple, None]:
        rmp, memory = carry
        slope = jax.grad(lambda rmp: -rmp_log_likelihood(rmp, ratio).sum())(rmp)
        change, memory = optimiser.update(slope + slope.T, memory)
        return (jnp.clip(rmp + change, 0, 1), memory), None

    start = rmp.astype(jnp.float32)
    return lax.scan(climb, (start, optimiser.init(start)), length=steps)[0][0].astype(rmp.dtype)
