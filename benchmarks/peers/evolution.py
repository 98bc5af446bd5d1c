"""evosax's OpenES on the pendulums, with the settings that led a grid on the seeds for tuning."""

from typing import Any

import jax
import optax
from evosax.algorithms import Open_ES

from benchmarks.workloads.pendulums import BODIES, BUDGET, GUESS, episode

SIZE, DEVIATION, RATE = 16, 0.3, 0.2


@jax.jit
def open_es(seed: int) -> Any:
    """Each task's final mean. All rows of a generation share their noise, which helps it."""
    optimizer = optax.adam(optax.cosine_decay_schedule(RATE, BUDGET // SIZE))
    method = Open_ES(SIZE, GUESS, optimizer=optimizer, std_schedule=optax.constant_schedule(DEVIATION))
    settings = method.default_params

    def run(key: jax.Array, body: jax.Array) -> Any:
        def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
            ask_key, noise_key, tell_key = jax.random.split(key, 3)
            population, state = method.ask(ask_key, state, settings)
            returns = jax.vmap(episode, (0, None, None))(population, body, noise_key)
            return method.tell(tell_key, population, -returns, state, settings)[0], None

        first = method.init(key, GUESS, settings)
        return method.get_mean(jax.lax.scan(generation, first, jax.random.split(key, BUDGET // SIZE))[0])

    return jax.vmap(run)(jax.random.split(jax.random.key(seed), len(BODIES)), BODIES)
