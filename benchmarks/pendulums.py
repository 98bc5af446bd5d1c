"""Eight noisy pendulums, each with a network of 353 weights, beside evosax's OpenES and Sep-CMA-ES.

pip install gymnax evosax
python benchmarks/pendulums.py

An evaluation is one episode of gymnax's Pendulum from a random state. Returns are held out: 1,000 new episodes a task.
"""

from functools import partial
from typing import Any

import gymnax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import arguments, show
from evosax.algorithms import Open_ES, Sep_CMA_ES

import jemto

BUDGET, EPISODES = 12_000, 1000
ENVIRONMENT, DEFAULTS = gymnax.make("Pendulum-v1")
BODIES = np.array([[mass, length] for mass in (0.8, 1.2) for length in (0.7, 0.9, 1.1, 1.3)], np.float32)
SIZES = (3, 16, 16, 1)
_rng = np.random.default_rng(0)
GUESS = [
    {"w": _rng.normal(0, a**-0.5, (a, b)).astype(np.float32), "b": np.zeros(b, np.float32)}
    for a, b in zip(SIZES, SIZES[1:], strict=False)
]
# Each peer's best among these counts. They led a wider search on tuning seeds.
# All rows of a generation share their noise, which helps both.
PEERS = {
    "OpenES": [
        {"size": size, "std": std, "rate": rate} for size, std, rate in ((16, 0.3, 0.2), (16, 0.2, 0.1), (32, 0.2, 0.2))
    ],
    "Sep-CMA-ES": [{"size": size, "std": std} for size, std in ((32, 0.6), (64, 0.3))],
}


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


@partial(jax.jit, static_argnames=("size", "std", "rate"))
def peer(seed: int, size: int, std: float, rate: float | None = None) -> Any:
    """Each task's final mean."""
    if rate is None:
        method = Sep_CMA_ES(size, GUESS)
        settings = method.default_params.replace(std_init=std)
    else:
        optimizer = optax.adam(optax.cosine_decay_schedule(rate, BUDGET // size))
        method = Open_ES(size, GUESS, optimizer=optimizer, std_schedule=optax.constant_schedule(std))
        settings = method.default_params

    def run(key: jax.Array, body: jax.Array) -> Any:
        def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
            ask_key, noise_key, tell_key = jax.random.split(key, 3)
            population, state = method.ask(ask_key, state, settings)
            returns = jax.vmap(episode, (0, None, None))(population, body, noise_key)
            return method.tell(tell_key, population, -returns, state, settings)[0], None

        first = method.init(key, GUESS, settings)
        return method.get_mean(jax.lax.scan(generation, first, jax.random.split(key, BUDGET // size))[0])

    return jax.vmap(run)(jax.random.split(jax.random.key(seed), len(BODIES)), BODIES)


def main() -> None:
    options, rows = arguments(__doc__, 8, **{"--alone": {"action": "store_true"}}), []
    problem = jemto.Problem.family(episode, BODIES, space=jemto.around(GUESS, 0.1), noisy=True, maximize=True)
    for transfer in (True,) if options.alone else (True, False):
        method = jemto.get_algorithm("portfolio", transfer=transfer)
        result = jemto.minimize(problem, method, budget=BUDGET, seeds=options.seeds, dtype="float32")
        policies = [
            jax.tree.map(lambda *own: np.stack(own), *map(run.solution, range(len(BODIES)))) for run in result.runs()
        ]
        returns = np.array([held_out(own, BODIES) for own in policies])
        gap = (result.best_f - returns.mean(-1)) / np.hypot(result.standard_error, returns.std(-1) / EPISODES**0.5)
        reported = f"{result.best_f.mean():.0f}; {np.mean(np.abs(gap) < 2):.0%} within two standard errors"
        rows.append(
            [
                "jemto" + ", transfer=False" * (not transfer),
                f"{returns.mean():.0f}",
                np.round(returns.mean((1, 2))).tolist(),
                reported,
            ]
        )
    for name, variants in {} if options.alone else PEERS.items():
        returns = [np.array([held_out(peer(seed, **own), BODIES).mean() for seed in options.seeds]) for own in variants]
        best = int(np.argmax(np.mean(returns, 1)))
        rows.append([f"{name}, {variants[best]}", f"{returns[best].mean():.0f}", np.round(returns[best]).tolist(), ""])
    show(["method", "held-out return", "by seed", "best_f"], rows)


if __name__ == "__main__":
    main()
