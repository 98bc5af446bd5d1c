"""The runs that are modelled, and their bounds."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jemto
from benchmarks.accelerator import h100
from benchmarks.accelerator.runs import Run, modelled
from benchmarks.figures import Figure, at_least, at_most
from benchmarks.timing import timed
from benchmarks.workloads import fitting
from jemto.engine import memory
from jemto.suites.kinds import valleys


class Work(NamedTuple):
    """A run on the valleys, and the most kernels, waits, MB and ms that its generations may take on average."""

    kind: str
    tasks: int
    options: dict[str, Any]
    bounds: tuple[float, float, float, float]
    dim: int = 10


WORK = {
    "constraints without gradients, K = 100": Work("constrained", 100, {"budget": 2_000}, (250, 10, 30, 1)),
    "two objectives, K = 20": Work("fronts", 20, {"budget": 6_000}, (300, 14, 30, 1.3)),
    "`local` with SQP, K = 10,000": Work("smooth-constrained", 10_000, {"method": "local"}, (250, 10, 1_000, 1.5)),
    "nothing declared, K = 10,000": Work("plain", 10_000, {"budget": 2_000}, (100, 2, 700, 0.6)),
    "constraints with gradients, K = 10,000": Work("smooth-constrained", 10_000, {}, (250, 10, 1_000, 1.5)),
    "descriptors, K = 10,000": Work("described", 10_000, {"budget": 200}, (200, 4, 400, 0.7)),
    "noise, K = 1,000": Work("noisy", 1_000, {"budget": 2_000}, (200, 4, 200, 0.7)),
    "the trust region with D = 40, K = 10, eight seeds": Work(
        "plain", 10, {"budget": 1_000, "seeds": 8}, (300, 10, 320, 1.4), 40
    ),
}
PAPERS = ("sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc")
_MOST_PASSES, _VOXELS = 12, 1_000_000


def _a_generation(run: Run) -> np.ndarray:
    """Its kernels, waits, MB and ms."""
    steps = run.steps(advancing=True)
    each = np.array([(not own.is_wait, own.is_wait, own.moved / 1e6, 1e3 * own.seconds) for own in steps])
    return np.array([own.times for own in steps]) @ each / run.generations


def _memory(runs: list[Run]) -> Iterator[Figure]:
    ratios = [own.estimate / memory.planned_for(own) for run in runs for own in run.programs if own.advances]
    yield Figure("the first estimate of memory over XLA's, at least", min(ratios), at_least(1))
    yield Figure("and at most", max(ratios), at_most(2))


def _idle_generations(card: Any) -> Figure:
    method = jemto.get_algorithm("de", population=20)
    run = modelled(card, valleys("plain", 4, 2), method, budget=20_000, target=1e-2)
    needed = math.ceil(run.result.evaluations.max() / method.population)
    return Figure("generations that a run computes beyond its target", run.generations - needed, at_most(0))


def _paper(card: Any, name: str) -> Run:
    settings = {"final_population": 50} if name == "sm-mfea-das" else {}
    method = jemto.get_algorithm(name, population=50, **settings)
    return modelled(card, valleys("plain", 10_000, 50), method, budget=4_000, dtype="float32")


def _voxels(card: Any, runs: list[Run]) -> Iterator[Figure]:
    work = fitting.voxels(_VOXELS, 0)
    problem = work.problem()
    result, seconds = timed(lambda: jemto.minimize(problem))
    on_cores, beside = seconds - result.compile_seconds, seconds - result.compile_seconds - result.seconds
    runs.append(run := modelled(card, problem))
    data = [own for own in run.sent if own.shape[1:] == work.data.shape[1:]]
    yield Figure("a million voxels, times that their data cross", memory.size_of(data) / work.data.nbytes, at_most(1.1))
    yield Figure("all that crosses, MB", run.crossed / 1e6, at_most(1_000))
    yield Figure("the whole run's modelled time over that on two cores", run.seconds / on_cores, at_most(0.05))
    yield Figure("the host's own measured time over that, which comes on top", beside / on_cores, at_most(0.1))


def _of_valleys(card: Any, names: list[str], runs: list[Run]) -> Iterator[Figure]:
    """For some of the `WORK`, whose `runs` are noted."""
    for name in names:
        kind, tasks, options, bounds, dim = WORK[name]
        runs.append(modelled(card, valleys(kind, tasks, dim), **options))
        for unit, value, most in zip(("kernels", "waits", "MB", "ms"), _a_generation(runs[-1]), bounds, strict=True):
            yield Figure(f"{name}, {unit} a generation", value, at_most(most))


def main_ones(card: Any) -> Iterator[Figure]:
    """Those that take a minute or two."""
    runs: list[Run] = []
    yield from _of_valleys(card, list(WORK)[:3], runs)
    yield _idle_generations(card)
    yield from _memory(runs)


def all_of_them(card: Any) -> Iterator[Figure]:
    runs: list[Run] = []
    yield from _voxels(card, runs)
    yield from _of_valleys(card, list(WORK), runs)
    for name in PAPERS:
        runs.append(run := _paper(card, name))
        passes = _a_generation(run)[-1] / 1e3 / (2 * run.programs[0].population / h100.BANDWIDTH)
        yield Figure(f"`{name}`, a generation over one read and write", passes, at_most(_MOST_PASSES))
    yield _idle_generations(card)
    yield from _memory(runs)
