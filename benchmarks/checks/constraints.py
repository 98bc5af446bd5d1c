"""Constraints without derivatives.

Problems of CEC 2006 (Liang et al. 2006) with a budget of 20,000, over twelve seeds. A run has solved one at a feasible
point within 1e-3 of the optimum.
"""

from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_higher, no_lower
from benchmarks.workloads import cec2006


def measure(options: Options) -> Iterator[Figure]:
    solved = []
    for name in sorted(cec2006.PROBLEMS):
        task = cec2006.task(name)
        history = jemto.minimize(task, budget=20_000, target=task.optimum + 1e-3, seeds=options.seeds(12)).history
        reached = (history.best_f <= task.optimum + 1e-3) & (history.violation == 0)
        needed = np.median(np.where(reached, history.evaluations, np.inf).min(1))
        solved.append(reached[:, -1])
        yield Figure(f"{name}, median evaluations to solve it", needed, no_higher(2, plus=300))
    yield Figure("runs that solve their problem, %", 100 * np.mean(solved), no_lower(4))
