"""Train a small network for each of six carts, to bring it to rest from a random start against gusts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jemto


def episode(network: dict[str, Any], mass: jax.Array, key: jax.Array) -> jax.Array:
    def step(state: jax.Array, gust: jax.Array) -> tuple[jax.Array, jax.Array]:
        force = jnp.tanh(state @ network["hidden"]) @ network["out"]
        speed = state[1] + 0.1 * (force + gust) / mass
        return jnp.stack([state[0] + 0.1 * speed, speed]), state[0] ** 2 + 0.01 * force**2

    start_key, gust_key = jax.random.split(key)
    return jax.lax.scan(step, jax.random.normal(start_key, (2,)), jax.random.normal(gust_key, (50,)))[1].mean()


rng, masses = np.random.default_rng(0), np.linspace(0.5, 2, 6)
guess = {"hidden": rng.normal(0, 0.5, (2, 16)), "out": np.zeros(16)}
problem = jemto.Problem.family(episode, masses, space=jemto.around(guess, scale=0.3), noisy=True)
result = jemto.minimize(problem, budget=4_000)

keys = jax.random.split(jax.random.key(1), 5000)
before, after = (jax.vmap(episode, (None, None, 0))(own, masses[0], keys).mean() for own in (guess, result.solution(0)))
print(f"from {before:.2f} to {result.best_f[0]:.2f} ± {result.standard_error[0]:.2f}; {after:.2f} held out")
assert after < before / 20 and abs(result.best_f[0] - after) < 4 * result.standard_error[0]
