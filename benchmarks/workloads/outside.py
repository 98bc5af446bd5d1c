"""Hock and Schittkowski's (1981) problems, through sif2jax."""

import sys
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

TOLERANCE = 1e-6  # Of equalities.
_TOO_LONG_TO_COMPILE = ("HS25", "HS105")  # sif2jax writes their sums out in thousands of operations.
_TOO_LONG_TO_IMPORT = "CLEUVEN7"


class Entry(NamedTuple):
    """Minimise `objective` for `inequalities` ≤ 0 and `equalities` = 0, of which there are `counts`."""

    name: str
    objective: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    optimum: float
    counts: tuple[int, int] = (0, 0)
    inequalities: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None

    @property
    def dim(self) -> int:
        return len(self.start)

    @property
    def goal(self) -> float:
        """The value up to which it counts as solved."""
        return self.optimum + 1e-4 * max(abs(self.optimum), 1e-2)


def _flat(tree: Any) -> jax.Array:
    return jnp.zeros(0) if tree is None else ravel_pytree(tree)[0].astype(float)


def _entry(own: Any) -> Entry:
    start, bounds = np.asarray(own.y0, float), getattr(own, "bounds", None)
    lower, upper = (np.broadcast_to(np.asarray(end, float), start.shape) for end in bounds or (-np.inf, np.inf))
    box = lower, upper, np.clip(start, lower, upper)

    def equalities(x: jax.Array) -> jax.Array:
        return _flat(own.constraint(x)[0])

    def inequalities(x: jax.Array) -> jax.Array:
        return -_flat(own.constraint(x)[1])

    optimum = np.nan
    with suppress(Exception):  # Some list none.
        optimum = float(own.expected_objective_value)
    entry = Entry(own.name, lambda x: jnp.sum(own.objective(x, own.args)).astype(float), *box, optimum)
    if not hasattr(own, "constraint"):
        return entry
    counts = jax.eval_shape(inequalities, start).size, jax.eval_shape(equalities, start).size
    return entry._replace(
        counts=counts, inequalities=inequalities if counts[0] else None, equalities=equalities if counts[1] else None
    )


def hock_schittkowski() -> list[Entry]:
    """Those for which sif2jax lists a value. It needs JAX's 64-bit mode."""
    absent = SimpleNamespace(**{_TOO_LONG_TO_IMPORT: lambda: SimpleNamespace(name=_TOO_LONG_TO_IMPORT)})
    sys.modules.setdefault(f"sif2jax.cutest._constrained_minimisation.{_TOO_LONG_TO_IMPORT.lower()}", absent)
    import sif2jax

    listed = {problem.name: problem for problem in sif2jax.problems}
    names = [name for number in range(1, 120) if (name := f"HS{number}") in listed and name not in _TOO_LONG_TO_COMPILE]
    return [entry for name in names if np.isfinite((entry := _entry(listed[name])).optimum)]
