"""Run one peer library. Runs in the environment that scripts/install-peers makes, and prints JSON.

python peers.py MFEA|MFEA_II|MTEA_AD PROBLEM BUDGET
python peers.py SimpleGA spheres BUDGET
python peers.py MTES_KG NUMBER SEED
python peers.py MTMO.MTDE_MKTA NUMBER BUDGET
"""

import importlib
import json
import sys
import time


def ddmtolab(name: str, problem: str, budget: int) -> dict[str, float]:
    from ddmtolab.Problems.MTSO.cec17_mtso import CEC17MTSO
    from ddmtolab.Problems.MTSO.cec19_matso import CEC19MaTSO

    tasks = {"cec17-mtso/1": CEC17MTSO().P1, "cec19-matso/3": lambda: CEC19MaTSO().P3(K=50)}[problem]()
    method = getattr(importlib.import_module(f"ddmtolab.Algorithms.MTSO.{name}"), name)
    result = method(tasks, n=100, max_nfes=budget, save_data=False).optimize()
    return {"rate": sum(result.max_nfes) / result.runtime}


def mtes_kg(number: int, seed: int) -> dict[str, list[float]]:
    import numpy as np
    from ddmtolab.Algorithms.MTSO.MTES_KG import MTES_KG
    from ddmtolab.Problems.MTSO.cec17_mtso import CEC17MTSO

    np.random.seed(seed)
    result = MTES_KG(getattr(CEC17MTSO(), f"P{number}")(), max_nfes=50_000, save_data=False).optimize()
    return {"best": [float(np.min(values)) for values in result.best_objs]}


def fronts(name: str, number: int, budget: int) -> dict[str, object]:
    import numpy as np
    from ddmtolab.Problems.MTMO.cec17_mtmo import CEC17MTMO

    np.random.seed(0)
    method = getattr(importlib.import_module(f"ddmtolab.Algorithms.{name}"), name.partition(".")[2])
    result = method(getattr(CEC17MTMO(), f"P{number}")(), n=100, max_nfes=budget, save_data=False).optimize()
    return {"fronts": [np.asarray(own).tolist() for own in result.best_objs], "seconds": result.runtime}


def simple_ga(budget: int) -> dict[str, float]:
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

    keys, began = jax.random.split(jax.random.key(0), 50), time.perf_counter()
    compiled = jax.jit(jax.vmap(solve)).lower(keys, shifts).compile()
    moments = [time.perf_counter()]
    for _ in range(3):
        compiled(keys, shifts).block_until_ready()
        moments.append(time.perf_counter())
    return {"rate": 50 * budget / np.diff(moments).min(), "compile": moments[0] - began}


if __name__ == "__main__":
    name, problem, budget = sys.argv[1:]
    if name == "MTES_KG":
        print(json.dumps(mtes_kg(int(problem), int(budget))))
    elif "." in name:
        print(json.dumps(fronts(name, int(problem), int(budget))))
    else:
        print(json.dumps(simple_ga(int(budget)) if name == "SimpleGA" else ddmtolab(name, problem, int(budget))))
