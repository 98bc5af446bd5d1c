"""Every method for a GPU.

The methods whose generations XLA compiles for an H100, on `mato10`, or on `arm` if they need descriptors. Nothing is
run. `JEMTO_GPU_COMPILER` is as above.
"""

import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from benchmarks.accelerator import h100
from benchmarks.figures import Figure, Options, at_least

VARIANTS = {"one seed in float32": ("float32", 1), "eight seeds in float64": ("float64", 8)}


def _compiling(name: str, dtype: str, seeds: int, card: Any, pool: ThreadPoolExecutor) -> Future:
    import numpy as np

    import jemto
    from jemto.algorithms import ALGORITHMS
    from jemto.algorithms.parts import Elites
    from jemto.engine.devices import Layout
    from jemto.engine.job import Job
    from jemto.engine.minimize import run_context

    problem = jemto.get_problem("arm" if issubclass(ALGORITHMS[name], Elites) else "mato10")
    with run_context(np.dtype(dtype), card):
        job = Job(problem, name, None, None, None, np.dtype(dtype))
        lowered = Layout((card,), "seeds", seeds, problem.num_tasks).lower(job.advancing(job.run))
    return pool.submit(lambda: bool(lowered.compile(h100.OPTIONS)))


def measure(options: Options) -> Iterator[Figure]:
    card = h100.virtual_device()
    from jemto.algorithms import ALGORITHMS

    for label, (dtype, seeds) in VARIANTS.items():
        with ThreadPoolExecutor(2) as pool:
            futures = {name: _compiling(name, dtype, seeds, card, pool) for name in ALGORITHMS}
        failures = {name: future.exception() for name, future in futures.items() if future.exception()}
        for name, error in failures.items():
            print(f"{name}: {error}", file=sys.stderr)
        yield Figure(label, len(futures) - len(failures), at_least(len(futures)))
