"""Methods on BBOB (Hansen et al. 2009), on which only the default's correction for mirrored samples was checked.

pip install ioh
python benchmarks/bbob.py
"""

import ioh
import jax
import jax.numpy as jnp
import numpy as np
from common import show

from jemto import Algorithm, Problem, get_algorithm

INSTANCES = 3
TARGETS = np.logspace(2, -8, 51)
CASES = [(5, 200), (5, 2000), (20, 200), (20, 2000)]  # D, and evaluations a variable.
METHODS = {
    "portfolio": get_algorithm("portfolio"),
    "cma-es, first_population=12": get_algorithm("cma-es", first_population=12),
    **{name: get_algorithm(name) for name in ("cma-es", "l-shade")},
}


def errors(method: Algorithm, dim: int, budget: int) -> np.ndarray:
    """The final error on each instance of the 24 functions, all solved as one problem."""
    tasks = [ioh.get_problem(number, 1 + n, dim) for number in range(1, 25) for n in range(INSTANCES)]
    boxes = Problem.family(lambda x, _: jnp.sum(x), np.zeros(len(tasks)), [-5] * dim, 5)  # Only its shape is read.
    state = method.init(jax.random.key(0), boxes, budget)
    while not state.done:
        batch, state = method.ask(state)
        points, active = 10 * np.asarray(batch.u) - 5, np.asarray(batch.active)
        values = np.zeros(active.shape)
        for k, task in enumerate(tasks):
            if active[k].any():
                values[k, active[k]] = task(points[k, active[k]].tolist())
        state = method.tell(state, batch, values)
    return np.asarray(state.best_f) - [task.optimum.y for task in tasks]


def main() -> None:
    rows = [
        [name, *(f"{(errors(method, dim, dim * each)[:, None] <= TARGETS).mean():.0%}" for dim, each in CASES)]
        for name, method in METHODS.items()
    ]
    show(["method", *(f"D = {dim}, {dim * each:,}" for dim, each in CASES)], rows)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
