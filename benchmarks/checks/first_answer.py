"""The first answer.

How many times as soon as in the release a first call of `minimize` returns, in a new process without a cache. Imports
do not count. The last row is for a call that is repeated.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import partial

import jemto
from benchmarks.figures import Figure, Options, at_least
from benchmarks.processes import apart
from benchmarks.timing import timed
from benchmarks.workloads import cec2006, fitting, smooth

# A problem, its budget, and how many times as soon it must be.
CALLS: dict[str, tuple[Callable[[], jemto.Problem | jemto.Task], int | None, float]] = {
    "1,000 Weibull regressions": (lambda: smooth.regressions(smooth.lives(1_000)), None, 3),
    "ten Rosenbrock functions with gradients, budget 20,000": (
        partial(smooth.shifted, "rosenbrock_centred", 10, 10, 5, differentiable=True),
        20_000,
        3,
    ),
    "`mato10`": (partial(jemto.get_problem, "mato10"), None, 1.5),
    "a frontier with gradients, budget 200": (lambda: smooth.frontier(100, differentiable=True)[0], 200, 1.5),
    "g07 without gradients, budget 5,000": (partial(cec2006.task, "g07"), 5_000, 1.5),
    "the README's fits": (lambda: fitting.oscillations(200, 0).problem(), None, 1 / 1.2),
}


def first_call(name: str, seed: int) -> float:
    build, budget, _ = CALLS[name]
    return timed(lambda: jemto.minimize(build(), budget=budget, seed=seed))[1]


def repeated_call() -> float:
    work = fitting.decays(1, 0)
    call = partial(jemto.minimize, work.problem(), budget=20, x0=work.starts[0])
    return statistics.median(timed(call)[1] for _ in range(40))


def measure(options: Options) -> Iterator[Figure]:
    for name, (*_, least) in CALLS.items():
        theirs, ours = (apart(first_call, name, options.first_seed, release=release) for release in (True, False))
        yield Figure(name, theirs / ours, at_least(least))
    theirs, ours = (apart(repeated_call, release=release) for release in (True, False))
    yield Figure("one fit again, budget 20", theirs / ours, at_least(5))
