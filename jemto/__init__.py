"""Evolutionary many-task optimisation on JAX.

Names load on first use, so importing the package neither imports JAX nor changes its settings.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jemto.algorithms import Algorithm, get_algorithm
    from jemto.engine.minimize import minimize
    from jemto.errors import Interrupted, JemtoError
    from jemto.problem import Problem
    from jemto.problem.task import Task
    from jemto.storage.result import Result
    from jemto.suites import get_problem

__all__ = [
    "Algorithm",
    "Interrupted",
    "JemtoError",
    "Problem",
    "Result",
    "Task",
    "get_algorithm",
    "get_problem",
    "minimize",
]

_HOMES = {
    "Algorithm": "algorithms",
    "Interrupted": "errors",
    "JemtoError": "errors",
    "Problem": "problem",
    "Result": "storage.result",
    "Task": "problem",
    "get_algorithm": "algorithms",
    "get_problem": "suites",
    "minimize": "engine.minimize",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jemto.{_HOMES[name]}"), name)
    if name in ("algorithms", "operators", "transfer", "study"):
        return import_module(f"jemto.{name}")
    raise AttributeError(f"module 'jemto' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
