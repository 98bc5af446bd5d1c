"""Timing methods on the device at hand, and checking their answers against a CPU's."""

import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.engine import devices
from jemto.engine.job import Job
from jemto.engine.minimize import minimize, run_context
from jemto.engine.programs import Programs
from jemto.errors import JemtoError
from jemto.problem import Problem
from jemto.results.result import Result
from jemto.suites import get_problem
from jemto.suites.kinds import valleys

METHODS = ("portfolio", "sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc", "mfea")
DIM, BUDGET, SPHERES = 20, 2000, "spheres"
SECONDS = 450  # No row begins that may end later.
_ROUNDING = 100  # Values may differ by this many roundings of the first ones.
_CHANCE = 10  # Runs part ways at the first last-bit difference, so final errors may differ by this factor,
_UNLUCKY = 0.1  # and the shares of feasible tasks by this.


class Case(NamedTuple):
    """What a row is to run."""

    problem: str
    method: str
    tasks: int
    budget: int | None = BUDGET


KINDS = (
    Case("plain", "portfolio", 2000),
    Case("fits", "portfolio", 10_000, None),
    Case("smooth", "portfolio", 2000, None),
    Case("smooth-constrained", "portfolio", 2000, None),
    Case("smooth-constrained", "local", 2000, None),
    Case("constrained", "portfolio", 100),
    Case("described", "portfolio", 2000, 200),
    Case("noisy", "portfolio", 200),
    Case("fronts", "portfolio", 50),
    Case("host", "portfolio", 10, 200),
)


class Row(NamedTuple):
    """Rates are evaluations a second, and `faults` is empty if the answers agree. `bytes` is XLA's plan for the run."""

    method: str
    tasks: int
    problem: str
    faults: list[str]
    compile_seconds: float = math.nan
    seconds: float = math.nan
    rate: float = math.nan
    cpu_rate: float = math.nan
    bytes: float = math.nan


def spheres(tasks: int) -> Problem:
    """The problem, which needs no data."""
    return get_problem("synthetic", tasks=tasks, dim=DIM)


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise JemtoError(
            "jemto bench checks its answers against a CPU, and JAX has no such backend here; "
            "add it to JAX_PLATFORMS, as in cuda,cpu"
        ) from None


def rows(cases: Iterable[Case], dtype: str, announce: Callable[[Case], None]) -> Iterator[Row]:
    """One for each case, also if it fails or there is no time left for it."""
    cpu, deadline, longest = _cpu(), time.monotonic() + SECONDS, 0.0
    for case in cases:
        began, blank = time.monotonic(), Row(case.method, case.tasks, case.problem, [])
        if began + longest > deadline:
            yield blank
            continue
        announce(case)
        try:
            yield _measured(case, dtype, cpu)
        except Exception as error:
            yield blank._replace(faults=traceback.format_exception_only(error)[0].splitlines()[:1])
        longest = max(longest, time.monotonic() - began)


def _measured(case: Case, dtype: str, cpu: Any) -> Row:
    """On the default device, and with the same seed on the CPU. Each rate is of the quicker of two runs."""
    problem = spheres(case.tasks) if case.problem == SPHERES else valleys(case.problem, case.tasks)

    def runs(device: Any) -> list[Result]:
        with warnings.catch_warnings(action="ignore"):  # The budgets are not meant to solve every task.
            return [minimize(problem, case.method, budget=case.budget, dtype=dtype, devices=[device]) for _ in range(2)]

    def rate(results: list[Result]) -> float:
        return max(result.evaluations.sum(dtype=float) / result.seconds for result in results)

    device = devices.select(None)[0]
    here = runs(device)
    reference = here if device == cpu else runs(cpu)
    times = here[0].compile_seconds, min(result.seconds for result in here), rate(here), rate(reference)
    planned = _bytes_planned(problem, case, np.dtype(dtype), device)
    return Row(case.method, case.tasks, case.problem, faults(problem, here[0], reference[0]), *times, planned)


def _bytes_planned(problem: Problem, case: Case, dtype: np.dtype, device: Any) -> int:
    """For the first phase, whose programs have been compiled by now."""
    with run_context(dtype, device), ThreadPoolExecutor(1) as pool:
        job = Job(problem, case.method, case.budget, None, None, dtype)
        return Programs(job, devices.Layout((device,), "seeds", 1, case.tasks), pool).bytes_planned()


def faults(problem: Problem, result: Result, reference: Result) -> list[str]:
    """How a result departs from the CPU's `reference`, and from its own points as a CPU evaluates them in float64.

    No value of the problem is below 0.
    """
    first = reference.history.best_f[0]
    rounding = _ROUNDING * np.finfo(result.best_f.dtype).eps * np.abs(first).max()
    errors = [np.median(np.maximum(own.best_f, rounding)) for own in (result, reference)]
    agreed = {
        "the first population's values differ": np.abs(result.history.best_f[0] - first).max() <= rounding,
        "best_f is not the value of best_x": problem.declares("noisy") or _misreport(problem, result) <= rounding,
        "the final errors differ": np.max(errors) <= _CHANCE * np.min(errors),
        "fewer tasks are feasible": result.feasible.mean() >= reference.feasible.mean() - _UNLUCKY,
    }
    return [fault for fault, holds in agreed.items() if not holds]


def _misreport(problem: Problem, result: Result) -> float:
    """The most by which a `best_f` differs from the value of its point."""
    with jax.default_device(_cpu()), jax.enable_x64(True):
        u = problem.encode(result.best_x.reshape(problem.num_tasks, -1, problem.dim).astype(float))
        values = np.asarray(jax.tree.leaves(problem.evaluate(u))[0])
    return np.abs(result.best_f - (values[:, 0] if values.ndim == 2 else values.diagonal(0, 1, 2))).max()
