"""The speed of fits.

Whole calls of `minimize` on the [fits above](#fits), each kind in a new process, with the release taking turns. The
first call is cold, and the least of the next three is warm.
"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_most
from benchmarks.peers.least_squares import plain_baseline
from benchmarks.processes import apart, peak_gigabytes
from benchmarks.timing import race, timed
from benchmarks.workloads import fitting

WORK = {
    "100,000 voxels": (partial(fitting.voxels, 100_000, 0), None),
    "100,000 decays": (partial(fitting.decays, 100_000, 0), None),
    "2,000 poses in 500 evaluations": (partial(fitting.poses, 2_000, 0), 500),
    "fertility": (fitting.fertility, None),
    "a million voxels": (partial(fitting.voxels, 1_000_000, 0), None),
}


def calls(name: str, seed: int) -> tuple[float, float, float]:
    """Cold and warm seconds, and the process's peak."""
    build, budget = WORK[name]
    work = build()
    repeats = 1 if len(work.data) > 100_000 else 3
    seconds = [timed(lambda: jemto.minimize(work.problem(), budget=budget, seed=seed))[1] for _ in range(1 + repeats)]
    return seconds[0], min(seconds[1:]), peak_gigabytes()


def peak_of_long_table() -> float:
    problem = fitting.long_table(100_000)
    result = jemto.minimize(problem)
    fitted = result.converged.all() and np.isfinite(jemto.uncertainty(problem, result).stderr).all()
    return peak_gigabytes() if fitted else np.nan


def measure(options: Options) -> Iterator[Figure]:
    for name in WORK:
        theirs, ours = (apart(calls, name, options.first_seed, release=release) for release in (True, False))
        yield Figure(f"{name}, cold time over the release's", ours[0] / theirs[0], at_most(1.2))
        yield Figure(f"{name}, warm time over the release's", ours[1] / theirs[1], at_most(1.2))
    yield Figure(f"{name}, peak GB", ours[2], at_most(2), "the release", theirs[2])
    yield Figure("20,000 groups of 20 rows and one of 100,000, peak GB", apart(peak_of_long_table), at_most(2))

    work = fitting.voxels(100_000, 0)
    problem, baseline = work.problem(), plain_baseline(work, 4)
    with jax.enable_x64(True):
        seconds = race([lambda: jemto.minimize(problem), lambda: baseline(work.data)], 2)[1]
    yield Figure("100,000 voxels, warm time over that from four starts by hand", seconds[0] / seconds[1], at_most(1))
