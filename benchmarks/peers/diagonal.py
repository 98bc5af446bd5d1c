"""CMA-ES with a diagonal covariance, from pycma and from evosax."""

from collections.abc import Callable
from functools import partial
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import Sep_CMA_ES

_PYCMA_SIZE, _PYCMA_STEP, _EVOSAX_SIZE = 40, 0.2, 24


def pycma(costs: Callable, lower: np.ndarray, upper: np.ndarray, budget: int, seed: int) -> float:
    """The least of the `costs` of batches of points, which are clipped to the box."""
    options = {"seed": seed + 1, "verbose": -9, "CMA_diagonal": True, "popsize": _PYCMA_SIZE}
    search, least = (
        cma.CMAEvolutionStrategy(np.random.default_rng(seed).random(len(lower)), _PYCMA_STEP, options),
        np.inf,
    )
    for _ in range(budget // _PYCMA_SIZE):
        batch = search.ask()
        values = np.asarray(costs(lower + np.clip(batch, 0, 1) * (upper - lower)))
        search.tell(batch, values.tolist())
        least = min(least, values.min())
    return least


@partial(jax.jit, static_argnums=(0, 2))
def evosax(cost: Callable, centres: jax.Array, budget: int, step: float, seed: int) -> jax.Array:
    """(K,) the least values of each task, from a start at 0. Its last mean is evaluated too."""
    start = jnp.zeros(centres.shape[1])
    method = Sep_CMA_ES(_EVOSAX_SIZE, start)
    settings = method.default_params.replace(std_init=step)

    def run(centre: jax.Array, key: jax.Array) -> jax.Array:
        def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
            batch, state = method.ask(key, state, settings)
            return method.tell(key, batch, jax.vmap(cost, (0, None))(batch, centre), state, settings)[0], None

        state = method.init(key, start, settings)
        state = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), state, jax.eval_shape(generation, state, key)[0])
        state = jax.lax.scan(generation, state, jax.random.split(key, budget // _EVOSAX_SIZE))[0]
        return jnp.minimum(state.best_fitness, cost(state.mean, centre))

    return jax.vmap(run)(centres, jax.random.split(jax.random.key(seed), len(centres)))
