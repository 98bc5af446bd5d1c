"""The suite of 50 tasks.

The tasks of `wcci20-matso` on which the default is at least as good as `sm-mfea-das`, with one seed and the suite's
budget. Errors under 1e-8 tie.
"""

from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower


def measure(options: Options) -> Iterator[Figure]:
    counts = []
    for number in range(1, 11):
        problem = jemto.get_problem(f"wcci20-matso/{number}")
        ours, theirs = (jemto.minimize(problem, name, seed=options.first_seed) for name in (None, "sm-mfea-das"))
        counts.append(np.sum((ours.best_f <= theirs.best_f) | (ours.error < 1e-8)))
    yield Figure("odd problems, of 250 tasks", sum(counts[::2]), no_lower(6))
    yield Figure("even problems, of 250 tasks", sum(counts[1::2]), no_lower(6))
