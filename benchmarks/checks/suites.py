"""Two-task suites.

The tasks on which the default's mean over ten seeds is at least as good as the best published mean of any method: in
Table 1 of Li et al. (2024) for `cec17-mtso`, and in Table II of Liu et al. for `wcci20-mtso`. Budgets are the papers'.
Errors under 1e-8 tie, and means are compared at five digits. The default was tuned on the odd problems and `mato10`.
"""

from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower
from benchmarks.peers.published import BEST


def _met(name: str, published: tuple[float, float], seeds: list[int]) -> int:
    result = jemto.minimize(jemto.get_problem(name), seeds=seeds)
    means = result.best_f.mean(0)
    printed = np.array([float(f"{mean:.5g}") for mean in means])
    return int(((printed <= published) | (means - result.optimum < 1e-8)).sum())


def measure(options: Options) -> Iterator[Figure]:
    seeds = options.seeds(10)
    for suite, table in BEST.items():
        met = [_met(f"{suite}/{number}", published, seeds) for number, published in enumerate(table, 1)]
        for label, half in (("odd", met[::2]), ("even", met[1::2])):
            yield Figure(f"`{suite}`, {label} problems, of {2 * len(half)} tasks", sum(half), no_lower(1))
    solved = (jemto.minimize(jemto.get_problem("mato10"), seeds=seeds).error < 1e-6).all(1)
    yield Figure("`mato10`, runs with all ten errors under 1e-6, %", 100 * solved.mean(), no_lower(10))
