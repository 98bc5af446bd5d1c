"""Fit 200 damped oscillations at once, as a family of tasks."""

import jax
import jax.numpy as jnp
import numpy as np

import jemto

times = np.linspace(0, 5, 60)


def curve(x: jax.Array) -> jax.Array:
    amplitude, damping, frequency = x
    return amplitude * jnp.exp(-damping * times) * jnp.cos(frequency * times)


def misfit(x: jax.Array, observed: jax.Array) -> jax.Array:
    return jnp.mean((curve(x) - observed) ** 2)


truth = np.random.default_rng(0).uniform([1, 0.1, 4], [2, 0.5, 8], (200, 3))
observed = jax.vmap(curve)(truth)

# Curves that look alike have similar parameters, so the data also serves as descriptors.
problem = jemto.Problem.family(misfit, observed, [0, 0, 0], [5, 2, 20], descriptors=observed)
result = jemto.minimize(problem, budget=2_000)

worst = np.abs(result.best_x - truth).max()
print(f"largest parameter error over 200 fits: {worst:.1e}")
assert worst < 1e-3
