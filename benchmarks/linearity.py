"""What an evaluation costs with 10,000 tasks, over its cost with 1,000, for every method that should be linear in K.

python benchmarks/linearity.py [METHOD ...]

Budgets are equal. Five small runs come before the large one and five after, so that both meet the machine's drift.
"""

import sys

from common import machine, show

import jemto
from jemto.algorithms import ALGORITHMS
from jemto.algorithms.parts import Elites

FEW, MANY, DIM, POPULATION, BUDGET = 1000, 10_000, 50, 50, 1500


def nanoseconds(name: str) -> list[float]:
    """For an evaluation, with few tasks and with many. A method that needs descriptors gets `arm`, and its own rows."""
    method = jemto.get_algorithm(name)
    if isinstance(method, Elites):
        problems = [jemto.get_problem("arm", tasks=tasks) for tasks in (FEW, MANY)]
    else:
        problems = [jemto.get_problem("synthetic", tasks=tasks, dim=DIM) for tasks in (FEW, MANY)]
        method = method.replace(population=POPULATION)

    def cost(problem: jemto.Problem, seeds: range) -> float:
        runs = [jemto.minimize(problem, method, budget=BUDGET, seed=seed) for seed in seeds]
        return 1e9 * sum(run.seconds for run in runs) / sum(run.evaluations.sum(dtype=float) for run in runs)

    before, many, after = cost(problems[0], range(5)), cost(problems[1], range(1)), cost(problems[0], range(5, 10))
    return [(before + after) / 2, many]


def main(*names: str) -> None:
    rows = []
    for name in names or [name for name, method in ALGORITHMS.items() if not method.quadratic]:
        few, many = nanoseconds(name)
        rows.append([name, f"{few:,.0f}", f"{many / few:.2f}"])
        print(*rows[-1], file=sys.stderr)
    print(machine())
    show(["method", f"ns an evaluation, K = {FEW:,}", f"K = {MANY:,} over that"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
