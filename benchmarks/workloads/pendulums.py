"""Eight of gymnax's pendulums, each with a network of 353 weights. An evaluation is one episode."""

from typing import Any

import gymnax
import jax
import jax.numpy as jnp
import numpy as np

BUDGET, EPISODES = 12_000, 1000
ENVIRONMENT, DEFAULTS = gymnax.make("Pendulum-v1")
BODIES = np.array([[mass, length] for mass in (0.8, 1.2) for length in (0.7, 0.9, 1.1, 1.3)], np.float32)
SIZES = (3, 16, 16, 1)
_rng = np.random.default_rng(0)
GUESS = [
    {"w": _rng.normal(0, a**-0.5, (a, b)).astype(np.float32), "b": np.zeros(b, np.float32)}
    for a, b in zip(SIZES, SIZES[1:], strict=False)
]


def episode(layers: Any, body: jax.Array, key: jax.Array) -> jax.Array:
    settings = DEFAULTS.replace(m=body[0], l=body[1])

    def step(carry: Any, _: None) -> tuple[Any, jax.Array]:
        signal, state = carry
        for layer in layers:
            signal = jnp.tanh(signal @ layer["w"] + layer["b"])
        observed, state, reward = ENVIRONMENT.step_env(key, state, 2 * signal, settings)[:3]
        return (observed, state), reward

    return jax.lax.scan(step, ENVIRONMENT.reset_env(key, settings), length=200)[1].sum()


@jax.jit
@jax.vmap
def held_out(layers: Any, body: jax.Array) -> jax.Array:
    return jax.vmap(episode, (None, None, 0))(layers, body, jax.random.split(jax.random.key(2**20), EPISODES))
