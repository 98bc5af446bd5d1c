"""Fits by differences.

What the default does where JAX has no Jacobian. [NIST's regressions](#nists-regressions) run on the host, with three
seeds. The [fits above](#fits) go through `step`, a generation at a time.
"""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower
from benchmarks.workloads import fitting
from benchmarks.workloads.nist import read


def _nist(seeds: list[int]) -> Iterator[Figure]:
    sets = [read(path) for path in sorted(Path(os.environ["JEMTO_NIST"]).glob("*.dat"))]
    tasks = [
        jemto.Task(partial(data.residuals, m=np), data.lower, data.upper, residuals=True, host=True) for data in sets
    ]
    goals = [1e-20 if data.name == "Lanczos1" else data.certified * (1 + 1e-6) for data in sets]
    method = jemto.get_algorithm("portfolio", transfer=False)
    for name, x0, margin in (("start 1", [data.starts[0] for data in sets], 0.7), ("the bounds alone", None, 1.5)):
        result = jemto.minimize(jemto.Problem(tasks), method, budget=2_000, x0=x0, target=goals, seeds=seeds)
        yield Figure(
            f"NIST from {name}, solved in 2,000 calls", (result.best_f <= goals).sum(1).mean(), no_lower(margin)
        )


@partial(jax.jit, static_argnames="budget")
def _stepped(problem: jemto.Problem, seed: int, budget: int) -> tuple[jax.Array, jax.Array]:
    method = jemto.get_algorithm("portfolio")
    state = method.init(jax.random.key(seed), problem, budget)
    state = jax.lax.while_loop(lambda state: ~state.done, lambda state: method.step(state, problem), state)
    return problem.decode(state.best.u)[:, 0], state.best_f


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    seeds = options.seeds(3)
    yield from _nist(seeds)
    work = fitting.poses(1_000, seeds[0])
    problem = work.problem()
    reached = [fitting.poses_reached(work, _stepped(problem, seed, 150)[0]) for seed in seeds]
    yield Figure("1,000 poses solved in 150 evaluations, %", 100 * np.mean(reached), no_lower(2))
    problem = fitting.fertility().problem()
    costs = np.array([_stepped(problem, seed, 2_000)[1] for seed in seeds])
    least = np.vstack([costs, jemto.minimize(problem, budget=20_000, seed=seeds[0]).best_f]).min(0)
    yield Figure("fertility curves solved in 2,000 evaluations, %", 100 * np.mean(costs <= 1.001 * least), no_lower(2))
