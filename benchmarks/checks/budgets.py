"""Time against the budget.

The most that a run of cheap functions takes longer than one with a larger budget, among budgets from 1,000 to 100,000.
Compiling does not count.
"""

from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_most, no_higher
from benchmarks.workloads import smooth

BUDGETS = (1_000, 3_000, 6_000, 10_000, 11_000, 30_000, 100_000)


def measure(options: Options) -> Iterator[Figure]:
    problems = {
        "`mato10`": jemto.get_problem("mato10"),
        "100 Rosenbrock functions, D = 10": smooth.shifted("rosenbrock_centred", 100, 10, 5),
    }
    for name, problem in problems.items():
        results = [jemto.minimize(problem, budget=budget, seed=options.first_seed) for budget in BUDGETS]
        seconds = np.array([result.seconds for result in results])
        yield Figure(name, np.triu(seconds[:, None] / seconds).max(), at_most(3))
        error = np.exp(np.log(np.maximum(results[1].best_f - np.nan_to_num(problem.optimum), 1e-8)).mean())
        yield Figure(f"{name}, geometric mean of the errors after {BUDGETS[1]:,}", error, no_higher(10))
