"""BBOB.

The share of 51 targets from 100 to 1e-8 that are reached on three instances of each of the 24 functions (Hansen et al.
2009), all in one run through ask and tell. They guard the default, which was tuned on other work.
"""

from collections.abc import Iterator

import ioh
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.figures import Figure, Options, no_lower
from jemto import Algorithm, Problem, get_algorithm

INSTANCES = 3
TARGETS = np.logspace(2, -8, 51)
CASES = [(5, 1_000), (5, 10_000), (20, 4_000), (20, 40_000)]  # D, and the budget.


def _percent(method: Algorithm, dim: int, budget: int, seed: int) -> float:
    tasks = [ioh.get_problem(number, 1 + n, dim) for number in range(1, 25) for n in range(INSTANCES)]
    boxes = Problem.family(lambda x, _: jnp.sum(x), np.zeros(len(tasks)), [-5] * dim, 5)  # Only its shape is read.
    state = method.init(jax.random.key(seed), boxes, budget)
    while not state.done:
        batch, state = method.ask(state)
        points, active = 10 * np.asarray(batch.u) - 5, np.asarray(batch.active)
        values = np.zeros(active.shape)
        for k, task in enumerate(tasks):
            if active[k].any():
                values[k, active[k]] = task(points[k, active[k]].tolist())
        state = method.tell(state, batch, values)
    errors = np.asarray(state.best_f) - [task.optimum.y for task in tasks]
    return 100 * (errors[:, None] <= TARGETS).mean()


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    default, peer = get_algorithm("portfolio"), get_algorithm("cma-es", first_population=12)
    for dim, budget in CASES:
        ours = _percent(default, dim, budget, options.first_seed)
        theirs = _percent(peer, dim, budget, options.first_seed) if options.with_peers else None
        yield Figure(f"D = {dim}, {budget:,} evaluations, %", ours, no_lower(3), "`cma-es` from 12", theirs)
