"""NIST's regressions.

Of the 27 nonlinear regressions, so many are solved to six digits of the certified sum of squares, as a mean over ten
seeds. Each is solved alone. `JEMTO_NIST` must name the folder of their .dat files.
"""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower
from benchmarks.workloads.nist import Regression, read

# Which of NIST's starts are given, the budget, and by how much the count may fall.
CASES = {
    "from start 1, in 2,000 evaluations": ([0], 2_000, 0.3),
    "from start 2, in 2,000 evaluations": ([1], 2_000, 0.3),
    "from the bounds alone, in 2,000": ([], 2_000, 0.7),
    "from the bounds alone, in 20,000": ([], 20_000, 0.4),
    "from start 1, without a budget": ([0], None, 0.3),
}


def _digits(data: Regression, stderr: np.ndarray) -> float:
    """Of the certified deviations, in the worst run. They are sorted, as a model's alike terms may change places."""
    found = np.sort(stderr[:, : len(data.deviations)])
    return -np.log10(np.abs(found / np.sort(data.deviations) - 1).max(initial=1e-12))


def measure(options: Options) -> Iterator[Figure]:
    sets = [read(path) for path in sorted(Path(os.environ["JEMTO_NIST"]).glob("*.dat"))]
    problem = jemto.Problem([jemto.Task(data.residuals, data.lower, data.upper, residuals=True) for data in sets])
    method = jemto.get_algorithm("portfolio", transfer=False)
    for name, (starts, budget, margin) in CASES.items():
        x0 = [data.starts[starts] for data in sets] if starts else None
        result = jemto.minimize(problem, method, budget=budget, x0=x0, seeds=options.seeds(10))
        solved = np.array([data.solved(values) for data, values in zip(sets, result.best_f.T, strict=True)])
        yield Figure(name, solved.sum(0).mean(), no_lower(margin))
    stderr = jemto.uncertainty(problem, result).stderr
    # The residuals of Lanczos1 are only a thousand times their rounding.
    digits = [_digits(data, stderr[solved[at], at]) for at, data in enumerate(sets) if data.name != "Lanczos1"]
    yield Figure("fewest digits of the standard errors, apart from Lanczos1", min(digits), no_lower(0.7))
