"""What an evaluation costs with 10,000 tasks, over its cost with 1,000, for every method that should be linear in K.

python benchmarks/linearity.py [METHOD ...]

Budgets are equal. Each of three large runs is set against the small ones just before and after it, so that both meet
the machine's drift. The figure is the median.
"""

import sys
from statistics import mean, median

from common import machine, show

import jemto
from jemto.algorithms import ALGORITHMS
from jemto.algorithms.parts import Elites

FEW, MANY, DIM, POPULATION, BUDGET = 1000, 10_000, 50, 50, 1500
ROUNDS, SMALL_RUNS = 3, 3


def measure(name: str) -> tuple[float, list[float]]:
    """Nanoseconds an evaluation with few tasks, and each round's ratio.

    A method that needs descriptors gets `arm`, and its own rows.
    """
    method = jemto.get_algorithm(name)
    if isinstance(method, Elites):
        problems = [jemto.get_problem("arm", tasks=tasks) for tasks in (FEW, MANY)]
    else:
        problems = [jemto.get_problem("synthetic", tasks=tasks, dim=DIM) for tasks in (FEW, MANY)]
        method = method.replace(population=POPULATION)

    def cost(problem: jemto.Problem, seeds: range) -> float:
        runs = [jemto.minimize(problem, method, budget=BUDGET, seed=seed) for seed in seeds]
        return 1e9 * sum(run.seconds for run in runs) / sum(run.evaluations.sum(dtype=float) for run in runs)

    few, ratios = [cost(problems[0], range(SMALL_RUNS))], []
    for turn in range(ROUNDS):
        many = cost(problems[1], range(turn, turn + 1))
        few.append(cost(problems[0], range(SMALL_RUNS)))
        ratios.append(many / mean(few[-2:]))
    return median(few), ratios


def main(*names: str) -> None:
    rows = []
    for name in names or [name for name, method in ALGORITHMS.items() if name != "local" and not method.quadratic]:
        few, ratios = measure(name)
        rows.append([name, f"{few:,.0f}", f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}"])
        print(*rows[-1], file=sys.stderr)
    print(machine())
    show(["method", f"ns an evaluation, K = {FEW:,}", f"K = {MANY:,} over that", "range"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
