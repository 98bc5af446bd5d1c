"""Evaluations a second of other libraries. It runs in the environment that scripts/install-peers makes."""

import importlib
import time


def ddmtolab(name: str, problem: str, budget: int) -> float:
    from ddmtolab.Problems.MTSO.cec17_mtso import CEC17MTSO
    from ddmtolab.Problems.MTSO.cec19_matso import CEC19MaTSO

    tasks = {"cec17-mtso/1": CEC17MTSO().P1, "cec19-matso/3": lambda: CEC19MaTSO().P3(K=50)}[problem]()
    method = getattr(importlib.import_module(f"ddmtolab.Algorithms.MTSO.{name}"), name)
    result = method(tasks, n=100, max_nfes=budget, save_data=False).optimize()
    return sum(result.max_nfes) / result.runtime


def simple_ga(budget: int) -> float:
    import jax
    import jax.numpy as jnp
    import numpy as np
    from evosax.algorithms import SimpleGA

    jax.config.update("jax_enable_x64", True)
    shifts = np.random.default_rng(0).uniform(-80, 80, (50, 50))
    method = SimpleGA(population_size=100, solution=jnp.zeros(50))
    params = method.default_params

    def solve(key: jax.Array, shift: jax.Array) -> jax.Array:
        def step(state: object, key: jax.Array) -> tuple[object, None]:
            x, state = method.ask(key, state, params)
            return method.tell(key, x, ((x - shift) ** 2).sum(-1), state, params)[0], None

        first = jax.random.uniform(key, (100, 50), minval=-100, maxval=100)
        state = method.init(key, first, ((first - shift) ** 2).sum(-1), params)
        return jax.lax.scan(step, state, jax.random.split(key, budget // 100 - 1))[0].best_fitness

    keys, compiled, seconds = jax.random.split(jax.random.key(0), 50), jax.jit(jax.vmap(solve)), []
    for _ in range(4):
        began = time.perf_counter()
        compiled(keys, shifts).block_until_ready()
        seconds.append(time.perf_counter() - began)
    return 50 * budget / min(seconds)
