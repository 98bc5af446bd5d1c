"""Cost against the number of tasks.

The time for an evaluation with 10,000 tasks over that with 1,000, on `synthetic` with N = 50, D = 50 and 1,000
evaluations a task. The small runs come just before and after the large one.
"""

from collections.abc import Iterator

import jemto
from benchmarks.figures import Figure, Options, at_most
from benchmarks.timing import rate

METHODS = ("portfolio", "sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc", "mfea")
BUDGET = 1_000


def measure(options: Options) -> Iterator[Figure]:
    few, many = (jemto.get_problem("synthetic", tasks=tasks, dim=50) for tasks in (1_000, 10_000))
    for name in METHODS:
        method, repeats = jemto.get_algorithm(name, population=50), 1 if name == "portfolio" else 2
        before, large, after = (rate(problem, method, BUDGET, repeats) for problem in (few, many, few))
        yield Figure(f"`{name}`", (before + after) / 2 / large, at_most(1.3))
