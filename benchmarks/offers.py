"""The papers' methods on 2,000 tasks, where each offers only a few members.

python benchmarks/offers.py

The problem is `synthetic` with D = 10, 20 clusters and similarity 0.99; N = 20, with 2,000 evaluations a task.
For the figures of whole populations, copy this file into a clone of release 0.2 and run it there.
"""

import numpy as np
from common import arguments, show

import jemto

METHODS = ("mfea", "mfea-oc", "amtde-pd", "matde", "matga")
TASKS = 2000


def main() -> None:
    options, rows = arguments(__doc__, 3), []
    problem = jemto.get_problem("synthetic", tasks=TASKS, dim=10, clusters=20, similarity=0.99)
    for name in METHODS:
        result = jemto.minimize(problem, jemto.get_algorithm(name, population=20), budget=2000, seeds=options.seeds)
        means = result.error.mean(1)
        rows.append([name, f"{means.mean():.3g} ± {np.std(means, ddof=1) / len(means) ** 0.5:.2g}"])
    show(["method", "mean error, and its standard error"], rows)


if __name__ == "__main__":
    main()
