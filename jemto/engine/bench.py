"""Timing methods on the device at hand, and checking their answers against a CPU's."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.engine import devices
from jemto.engine.minimize import minimize
from jemto.errors import JemtoError
from jemto.problem import Problem
from jemto.results.result import Result
from jemto.suites import get_problem

METHODS = ("portfolio", "sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc", "mfea")
DIM, BUDGET = 20, 2000
_ROUNDING = 100  # Values may differ by this many roundings of the first ones.
_CHANCE = 10  # Runs part ways at the first last-bit difference, so final errors may differ by this factor.


class Row(NamedTuple):
    """One method on one size. Rates are evaluations a second, and `faults` is empty if the answers agree."""

    method: str
    tasks: int
    compile_seconds: float
    rate: float
    cpu_rate: float
    faults: list[str]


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


def measure(method: str, problem: Problem, dtype: str) -> Row:
    """Run on the default device, and with the same seed on the CPU. Each rate is of the quicker of two runs."""

    def runs(device: Any) -> list[Result]:
        return [minimize(problem, method, budget=BUDGET, dtype=dtype, devices=[device]) for _ in range(2)]

    def rate(results: list[Result]) -> float:
        return max(result.evaluations.sum(dtype=float) / result.seconds for result in results)

    device, cpu = devices.select(None)[0], _cpu()
    here = runs(device)
    reference = here if device == cpu else runs(cpu)
    found = faults(problem, here[0], reference[0])
    return Row(method, problem.num_tasks, here[0].compile_seconds, rate(here), rate(reference), found)


def faults(problem: Problem, result: Result, reference: Result) -> list[str]:
    """How a result departs from the CPU's `reference`, and from its own points as a CPU evaluates them in float64."""
    with jax.default_device(_cpu()), jax.enable_x64(True):
        again = np.asarray(problem.evaluate(problem.encode(result.best_x[:, None].astype(float))))[:, 0]
    first = reference.history.best_f[0]
    rounding = _ROUNDING * np.finfo(result.best_f.dtype).eps * np.abs(first).max()
    errors = [np.median(np.maximum(own.error, rounding)) for own in (result, reference)]
    agreed = {
        "the first population's values differ": np.abs(result.history.best_f[0] - first).max() <= rounding,
        "best_f is not the value of best_x": np.abs(result.best_f - again).max() <= rounding,
        "the final errors differ": np.max(errors) <= _CHANCE * np.min(errors),
    }
    return [fault for fault, holds in agreed.items() if not holds]
