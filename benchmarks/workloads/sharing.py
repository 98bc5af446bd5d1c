"""Families whose tasks have some variables in common."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jemto

TIMES, FREQUENCY = np.linspace(0, 5, 20), 13.7


def decay(x: Any, y: Any) -> Any:
    return x["amplitudes"] @ jnp.exp(-x["rates"][:, None] * TIMES) - y


def decays(tasks: int) -> np.ndarray:
    """Sums of two exponentials, with noise."""
    rng = np.random.default_rng(7000)
    return rng.uniform(0.5, 2, (tasks, 2)) @ np.exp(-np.outer([0.4, 2.5], TIMES)) + rng.normal(0, 0.02, (tasks, 20))


def curves(data: Any, shared: bool = True) -> jemto.Problem:
    rates = jemto.Real(0.01, 10, shape=2)
    space = {"amplitudes": jemto.Real(0, 5, shape=2), "rates": jemto.shared(rates) if shared else rates}
    return jemto.Problem.family(decay, data, space=space, residuals=True)


def waves(seed: int) -> jemto.Problem:
    """50 noisy sines at uneven times. Their frequency has about a hundred local minima."""
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 20, 40))
    seen = rng.uniform(0.5, 2, (50, 1)) * np.sin(FREQUENCY * times + rng.uniform(-3, 3, (50, 1)))
    space = {"frequency": jemto.shared(jemto.Real(0.1, 30)), "height": jemto.Real(0, 3), "phase": jemto.Real(-4, 4)}

    def misfit(x: Any, y: Any) -> Any:
        return x["height"] * jnp.sin(x["frequency"] * times + x["phase"]) - y

    return jemto.Problem.family(misfit, seen + rng.normal(0, 0.5, seen.shape), space=space, residuals=True)
