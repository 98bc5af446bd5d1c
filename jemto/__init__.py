"""Evolutionary many-task optimisation on JAX.

Names load on first use, so importing the package neither imports JAX nor changes its settings.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jemto.compat import old_paths

__version__ = "0.4.0"

if TYPE_CHECKING:
    from jemto.algorithms import Algorithm, get_algorithm
    from jemto.core.solution import Solution
    from jemto.engine.cache import use_cache
    from jemto.engine.minimize import minimize
    from jemto.engine.solve import solve
    from jemto.errors import Interrupted, JemtoError
    from jemto.problem import Choice, Integer, Permutation, Problem, Real, Task, around, padded, per_task, shared
    from jemto.results.result import Result
    from jemto.results.uncertainty import uncertainty
    from jemto.suites import get_problem

__all__ = [
    "Algorithm",
    "Choice",
    "Integer",
    "Interrupted",
    "JemtoError",
    "Permutation",
    "Problem",
    "Real",
    "Result",
    "Solution",
    "Task",
    "around",
    "get_algorithm",
    "get_problem",
    "minimize",
    "padded",
    "per_task",
    "shared",
    "solve",
    "uncertainty",
    "use_cache",
]

_HOMES = {
    "Algorithm": "algorithms",
    "Interrupted": "errors",
    "JemtoError": "errors",
    "Result": "results.result",
    "Solution": "core.solution",
    "get_algorithm": "algorithms",
    "get_problem": "suites",
    "minimize": "engine.minimize",
    "solve": "engine.solve",
    "uncertainty": "results.uncertainty",
    "use_cache": "engine.cache",
} | dict.fromkeys(
    ("Choice", "Integer", "Permutation", "Problem", "Real", "Task", "around", "padded", "per_task", "shared"), "problem"
)


old_paths.install()


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jemto.{_HOMES[name]}"), name)
    if name in ("algorithms", "operators", "problem", "suites", "transfer", "study"):
        return import_module(f"jemto.{name}")
    if f"jemto.{name}" in old_paths.MOVED:
        return import_module(f"jemto.{name}")
    raise AttributeError(f"module 'jemto' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
