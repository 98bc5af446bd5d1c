"""The method that a user means."""

from pathlib import Path
from typing import Any

from jemto.algorithms import Algorithm, get_algorithm
from jemto.compat.earlier_calls import default_method
from jemto.errors import JemtoError
from jemto.problem import Problem


def method_for(
    problem: Problem, algorithm: str | Algorithm | None, budget: Any, folder: Path | None = None
) -> Algorithm:
    """The method for these arguments of `minimize`."""
    if algorithm is None:
        return default_method(problem, budget, folder)
    algorithm = get_algorithm(algorithm) if isinstance(algorithm, str) else algorithm
    if not isinstance(algorithm, Algorithm):
        raise JemtoError(f"expected a method's name or an instance of jemto.Algorithm, not {algorithm!r}")
    return algorithm
