"""The constrained pairs of tasks of Li, Gong and Li (2022)."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.fastmath import sinpi, total
from jemto.errors import whole
from jemto.problem import Problem
from jemto.problem.task import Task
from jemto.suites import functions as f
from jemto.suites.shifted import RADIUS, Base, objective


def _islands(w: Array) -> Array:
    return total(w * w - 5000 * sinpi(0.1 * w + 0.5) - 4000)


def _ball(w: Array) -> Array:
    return total(w * w) - 100 * len(w)


def _shell(w: Array) -> Array:
    return jnp.stack([12 * len(w) - total(jnp.abs(w)), total(w * w) - 500 * len(w)])


def _surface(w: Array) -> Array:
    """An equality."""
    return -total(w * sinpi(0.1 * w))


# For each task: its function and that one's shift, its constraint and that one's shift, and its least value a variable.
_PAIRS: list[tuple[tuple[Base, float, Base, float, float | None], ...]] = [
    ((f.griewank, 0, _islands, -40, 0), (f.rastrigin, 0, _islands, 20, 0)),
    ((f.ackley, 0, _ball, -4, 0), (f.rastrigin, 0, _ball, 4, 0)),
    ((f.ackley, 42.096, _ball, 40, 0), (f.schwefel, 0, _islands, 400, f.SCHWEFEL_FLOOR)),
    ((f.rastrigin, 0, _islands, -20, 0), (f.sphere, 0, _islands, 30, 375.881 / 50)),
    ((f.ackley, 0, _islands, -30, 0), (f.rosenbrock, 0, _ball, 0, 0)),
    ((f.ackley, 2, _ball, 0, 0), (f.weierstrass, 0.1, _shell, 0, 0)),
    ((f.rosenbrock, -30, _islands, -35, None), (f.rastrigin, 35, _islands, 40, None)),
    ((f.griewank, 0, _ball, -30, None), (f.weierstrass, 0, _shell, 0.2, None)),
    ((f.rastrigin, -10, _surface, 0, 0), (f.schwefel, 0, _ball, 100, None)),
]
_BUDGET_PER_DIM = 1000


@cache
def _limit(kind: Base) -> Callable[[Array, dict[str, Array]], Array]:
    return lambda x, p: kind(p["scale"] * (x - p["centre"]))


def cmt(number: int, dim: int = 50) -> Problem:
    """Two tasks with one objective and constraints (Li, Gong and Li 2022)."""
    dim, tasks = whole("dim", dim, 2, 100_000), []
    for k, (base, shift, kind, centre, least) in enumerate(_PAIRS[number - 1]):
        params = {"shift": float(shift), "centre": float(centre), "scale": 100 / RADIUS[base]}
        given: dict[str, Any] = {"equality" if kind is _surface else "constraint": _limit(kind), "params": params}
        given |= {"name": f"T{k + 1} {base.__name__.title()}", "optimum": None if least is None else least * dim}
        tasks.append(Task(objective(base), np.full(dim, -RADIUS[base]), RADIUS[base], **given))
    problem = Problem(tasks)
    problem.default_budget = _BUDGET_PER_DIM * dim
    return problem
