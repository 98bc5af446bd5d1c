"""What transfer saves and costs.

The default's median evaluations to an error of 0.01, over those with `transfer=False`, on six seeds. There are 20 tasks
of `synthetic` with D = 20, in two clusters. Then the mean error of `sm-mfea-das` with [partner
lists](scaling.md#partner-lists), on 2,000 tasks with D = 10 in 20 clusters, N = 20 and 2,000 evaluations.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.figures import Figure, Options, no_higher
from benchmarks.workloads.related import unlike_valleys
from jemto import Problem, get_algorithm, get_problem, minimize


def _evaluations(problem: Problem, transfer: bool, seeds: list[int]) -> float:
    method = get_algorithm("portfolio", transfer=transfer)
    return np.median(minimize(problem, method, budget=20_000, seeds=seeds, target=1e-2).evaluations)


def measure(options: Options) -> Iterator[Figure]:
    def synthetic(similarity: float, **more: object) -> Problem:
        return get_problem("synthetic", tasks=20, clusters=2, dim=20, similarity=similarity, **more)

    problems = {
        "spheres, similarity 0": synthetic(0),
        "spheres, similarity 0.99": synthetic(0.99),
        "ellipsoids that are unlike in every way": unlike_valleys(),
        "ellipsoids of one rotation, similarity 0": synthetic(0, functions="elliptic", rotate=True),
    }
    for name, problem in problems.items():
        together, alone = (_evaluations(problem, transfer, options.seeds(6)) for transfer in (True, False))
        yield Figure(name, together / alone, no_higher(plus=0.1))

    problem = get_problem("synthetic", tasks=2_000, dim=10, clusters=20, similarity=0.99)
    methods = [get_algorithm("sm-mfea-das", population=20, transfer=transfer) for transfer in (True, False)]
    together, alone = (minimize(problem, method, budget=2_000, seed=options.first_seed).error for method in methods)
    yield Figure("`sm-mfea-das`, mean error", together.mean(), no_higher(1.5), "without transfer", alone.mean())
