"""The method that a user means who names none."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from jemto.algorithms import Algorithm, get_algorithm
from jemto.core.start import smallest_budget
from jemto.errors import JemtoError
from jemto.operators.pareto import FEW_OBJECTIVES
from jemto.problem import Problem
from jemto.storage.checkpoint import begun_with

DEFAULT = "portfolio"
_EARLIER = "matde"  # The default for several objectives up to release 0.2, which sized it by these:
_GENERATIONS, _LARGEST_POPULATION = 140, 400


def default_algorithm(problem: Problem, folder: Path | None = None, settings: Collection[str] = ()) -> str:
    """The default's name; or an earlier default's, if a checkpoint `folder` or some `settings` are of that one."""
    if problem.objectives == 1:
        return DEFAULT
    theirs = get_algorithm(_EARLIER).settings.keys() - get_algorithm(DEFAULT).settings.keys()
    asked = any(name.lower().replace("-", "_") in theirs for name in settings)
    return _EARLIER if asked or (folder is not None and begun_with(folder) == _EARLIER) else DEFAULT


def method_for(
    problem: Problem, algorithm: str | Algorithm | None, budget: Any, folder: Path | None = None
) -> Algorithm:
    """The method for these arguments of `minimize`."""
    if algorithm is None:
        algorithm = get_algorithm(default_algorithm(problem, folder))
        if algorithm.name == _EARLIER and problem.objectives > FEW_OBJECTIVES:
            wanted = (smallest_budget(problem, budget) or 0) // _GENERATIONS
            algorithm = algorithm.replace(population=np.clip(wanted, algorithm.population, _LARGEST_POPULATION))
    algorithm = get_algorithm(algorithm) if isinstance(algorithm, str) else algorithm
    if not isinstance(algorithm, Algorithm):
        raise JemtoError(f"expected a method's name or an instance of jemto.Algorithm, not {algorithm!r}")
    return algorithm
