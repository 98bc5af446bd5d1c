"""Fit 200 damped oscillations of different lengths at once, each from the box alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jemto


def curve(x: dict[str, Any], times: Any, xp: Any = jnp) -> Any:
    return x["amplitude"] * xp.exp(-x["damping"] * times) * xp.cos(x["frequency"] * times)


def residuals(x: dict[str, Any], series: Any) -> jax.Array:
    times, observed = series.values.T
    return jnp.where(series.mask, curve(x, times) - observed, 0)


rng = np.random.default_rng(0)
truths = [
    {"amplitude": rng.uniform(1, 2), "damping": rng.uniform(0.1, 0.5), "frequency": rng.uniform(4, 8)}
    for _ in range(200)
]
clocks = [np.sort(rng.uniform(0, 5, rng.integers(30, 60))) for _ in truths]
series = [np.stack([times, curve(truth, times, np)], axis=1) for truth, times in zip(truths, clocks, strict=True)]

space = {"amplitude": jemto.Real(0, 5), "damping": jemto.Real(1e-3, 10, log=True), "frequency": jemto.Real(0, 20)}
problem = jemto.Problem.family(residuals, jemto.padded(series), space=space, residuals=True)
result = jemto.minimize(problem, budget=1_000)

worst = max(abs(result.solution(k)[name] - truth[name]) for k, truth in enumerate(truths) for name in space)
print(f"largest parameter error over 200 fits: {worst:.1e}")
assert worst < 1e-6
