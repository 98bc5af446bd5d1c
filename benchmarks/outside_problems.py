"""Small problems that others wrote: CUTEst's, with Hock and Schittkowski's (1981), through sif2jax; and BBOB's."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

MOST_VARIABLES = 20
TOLERANCE = 1e-6  # Of equalities.
TOO_LONG_TO_COMPILE = ("HS25", "HS105")  # sif2jax writes their sums out in thousands of operations.
# These have thousands of variables, and take minutes: two to give their starts, and the last to import.
_TOO_LONG_TO_BUILD, _TOO_LONG_TO_IMPORT = ("BDVALUES", "POROUS2"), "CLEUVEN7"


class Entry(NamedTuple):
    """Minimise `objective` for `inequalities` ≤ 0 and `equalities` = 0, of which there are `counts`."""

    name: str
    collection: str
    objective: Callable[..., Any]
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    optimum: float
    counts: tuple[int, int] = (0, 0)
    inequalities: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    residuals: Callable[..., Any] | None = None

    @property
    def dim(self) -> int:
        return len(self.start)

    @property
    def size(self) -> np.ndarray:
        """(D,) of the box, or of the start where there is none."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width) & (width > 0), width, np.maximum(np.abs(self.start), 1))

    def shifted(self, x: Any, shift: Any) -> Any:
        """What a copy reads at x. Its `shift` fades at the bounds, so that all copies have one least value."""
        fade = 1.0
        for bound, sign in ((self.lower, 1), (self.upper, -1)):
            room = sign * (x - np.nan_to_num(bound, posinf=0, neginf=0)) / self.size * np.isfinite(bound)
            fade = fade * (3 * room / (1 + 2 * room) + np.isinf(bound))
        return x - shift * fade


def _flat(tree: Any) -> jax.Array:
    return jnp.zeros(0) if tree is None else ravel_pytree(tree)[0].astype(float)


def _entry(own: Any, collection: str) -> Entry | None:
    if own.name in _TOO_LONG_TO_BUILD or jax.eval_shape(lambda: own.y0).size > MOST_VARIABLES:
        return None
    start, bounds = np.asarray(own.y0, float), getattr(own, "bounds", None)
    lower, upper = (np.broadcast_to(np.asarray(end, float), start.shape) for end in bounds or (-np.inf, np.inf))
    box = lower, upper, np.clip(start, lower, upper)

    def equalities(x: jax.Array) -> jax.Array:
        return _flat(own.constraint(x)[0])

    def inequalities(x: jax.Array) -> jax.Array:
        return -_flat(own.constraint(x)[1])

    if collection == "least squares":
        if jax.eval_shape(inequalities, start).size:
            return None
        return Entry(own.name, collection, lambda x: (equalities(x) ** 2).sum(), *box, np.nan, residuals=equalities)
    optimum = np.nan
    with suppress(Exception):  # Some list none.
        optimum = float(own.expected_objective_value)
    entry = Entry(own.name, collection, lambda x: jnp.sum(own.objective(x, own.args)).astype(float), *box, optimum)
    if not hasattr(own, "constraint"):
        return entry
    counts = jax.eval_shape(inequalities, start).size, jax.eval_shape(equalities, start).size
    return entry._replace(
        counts=counts, inequalities=inequalities if counts[0] else None, equalities=equalities if counts[1] else None
    )


def _is_hock_schittkowski(own: Any) -> bool:
    return own.name.startswith("HS") and own.name[2:].isdigit() and int(own.name[2:]) <= 119


@cache
def cutest(collection: str) -> list[Entry]:
    """ "unconstrained", "bounded", "least squares" or "Hock–Schittkowski", by name. It needs JAX's 64-bit mode."""
    absent = SimpleNamespace(**{_TOO_LONG_TO_IMPORT: lambda: SimpleNamespace(name=_TOO_LONG_TO_IMPORT)})
    sys.modules.setdefault(f"sif2jax.cutest._constrained_minimisation.{_TOO_LONG_TO_IMPORT.lower()}", absent)
    import sif2jax

    if collection == "Hock–Schittkowski":
        listed = [own for own in sif2jax.problems if _is_hock_schittkowski(own)]
    else:
        kinds = {
            "unconstrained": sif2jax.unconstrained_minimisation_problems,
            "bounded": sif2jax.bounded_minimisation_problems,
            "least squares": sif2jax.nonlinear_equations_problems,
        }
        listed = [own for own in kinds[collection] if not _is_hock_schittkowski(own)]
    entries = (_entry(own, collection) for _, own in sorted({own.name: own for own in listed}.items()))
    return [entry for entry in entries if entry is not None]


def bbob(dim: int) -> list[Entry]:
    """The first instances of the 24 functions (Hansen et al. 2009). They run only on the host."""
    import ioh

    functions = [ioh.get_problem(number, 1, dim) for number in range(1, 25)]
    box = np.full(dim, -5.0), np.full(dim, 5.0), np.zeros(dim)
    return [Entry(f"{own.meta_data.name} {dim}", "BBOB", own, *box, own.optimum.y) for own in functions]
