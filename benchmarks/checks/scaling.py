"""Cost against the number of tasks.

The exponents with which a run's time and memory grow from 1,000 to 100,000 tasks, in the shipped study `scaling`:
spheres with D = 20 in float32, 1,000 evaluations a task, N = 50 for the papers' methods, and two seeds. Its results
stay in out/benchmarks/scaling.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.figures import Figure, Options, at_most
from benchmarks.timing import timed
from jemto.study import Study, run_study, scaling

FOLDER = Path("out/benchmarks/scaling")


def measure(options: Options) -> Iterator[Figure]:
    shutil.rmtree(FOLDER, ignore_errors=True)
    seeds = [options.first_seed, options.first_seed + 1]
    results, seconds = timed(lambda: run_study(Study.from_file("scaling", seeds=seeds), FOLDER))
    for row in scaling.exponents(results).itertuples():
        yield Figure(f"`{row.method}`, time", row.seconds, at_most(1.1))
        yield Figure(f"`{row.method}`, memory", row.bytes, at_most(1.1))
    yield Figure("cells that have failed", len(results.failures), at_most(0))
    yield Figure("minutes for the whole study", seconds / 60, at_most(60))
