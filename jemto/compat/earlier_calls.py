"""Reading a call as an earlier release did, if its checkpoint or its settings show that it was meant so."""

import warnings
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from jemto.algorithms import Algorithm, get_algorithm
from jemto.core.start import float_type_for, smallest_budget
from jemto.errors import JemtoError
from jemto.operators.pareto import FEW_OBJECTIVES
from jemto.problem import Problem
from jemto.space import axes
from jemto.storage import identity
from jemto.storage.checkpoint import RUN_FILES, holds_work
from jemto.system import archive

DEFAULT = "portfolio"
_EARLIER = "matde"  # The default for several objectives up to release 0.2, which sized it by these:
_GENERATIONS, _LARGEST_POPULATION = 140, 400


def default_algorithm(problem: Problem, folder: Path | None = None, settings: Collection[str] = ()) -> str:
    """The default's name; or an earlier default's, if a checkpoint `folder` or some `settings` are of that one."""
    if problem.objectives == 1:
        return DEFAULT
    theirs = get_algorithm(_EARLIER).settings.keys() - get_algorithm(DEFAULT).settings.keys()
    asked = any(name.lower().replace("-", "_") in theirs for name in settings)
    return _EARLIER if asked or (folder is not None and _begun_with(folder) == _EARLIER) else DEFAULT


def default_method(problem: Problem, budget: Any, folder: Path | None) -> Algorithm:
    """That method, sized as its release did."""
    algorithm = get_algorithm(default_algorithm(problem, folder))
    if algorithm.name == _EARLIER and problem.objectives > FEW_OBJECTIVES:
        wanted = (smallest_budget(problem, budget) or 0) // _GENERATIONS
        return algorithm.replace(population=np.clip(wanted, algorithm.population, _LARGEST_POPULATION))
    return algorithm


def _begun(folder: Path) -> dict[str, Any] | None:
    """The description of the run whose work a folder holds, as it is stored."""
    for name in RUN_FILES if holds_work(folder) else ():
        with suppress(JemtoError, KeyError):  # `Checkpoint` reports what is damaged.
            return archive.read(folder / name, "checkpoint")[0]["job"]
    return None


def _begun_with(folder: Path) -> str | None:
    """The name of the method whose work a folder holds, as far as that shows."""
    if (stored := _begun(folder)) is None:
        return None
    if isinstance(stored.get("algorithm"), list):
        return stored["algorithm"][0]
    return "matde" if "transfer_rate" in stored and "strategy" in stored else None  # Format 1 has only its settings.


def as_begun(folder: Path, problem: Problem, dtype: np.dtype, dtype_given: bool) -> tuple[Problem, np.dtype]:
    """The problem and the float type as an earlier release read the same call, if the folder's run began with those."""
    may_differ = problem.as_released or axes.ANY_SIZE & problem.kinds or not (dtype_given or dtype == np.float64)
    if not may_differ or (stored := _begun(folder)) is None:
        return problem, dtype

    def laid_out(own: Problem) -> Problem:
        earlier_axes = axes.ANY_SIZE & own.kinds and not axes.ANY_SIZE.intersection(stored.get("kinds", ()))
        return own._with_axes(axes.as_plainly_open(own.axes)) if earlier_axes else own

    problem = laid_out(problem)
    if problem.as_released and stored.get("problem") == identity.outline(earlier := laid_out(problem.as_released())):
        warnings.warn(f"{folder} goes on with the variables and scales of `around` as it began", stacklevel=3)
        problem = earlier
    return problem, dtype if dtype_given else float_type_for(problem, stored.get("dtype"))
