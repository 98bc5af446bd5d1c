"""Random mating probabilities fitted by maximum likelihood (Bali et al. 2020, MFEA-II)."""

import jax
import jax.numpy as jnp
from jax import Array, lax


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
        log_density: (K, K, N) log p_j at the points of task i.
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
