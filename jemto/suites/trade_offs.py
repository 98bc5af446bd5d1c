"""The suites whose first variables give the position on a front, and the others the distance from it."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.fastmath import matmul, total
from jemto.errors import whole
from jemto.problem import Problem
from jemto.problem.task import Task
from jemto.suites import data
from jemto.suites import functions as f
from jemto.suites.shifted import Base

_CURVE_POINTS, _OCTANT_DIVISIONS, _LEAST_ENTRY = 10_000, 139, 1e-6


class Shape(IntEnum):
    """Of a true front."""

    CIRCLE = 0
    CONVEX = 1
    CONCAVE = 2
    OCTANT = 3

    def points(self) -> np.ndarray:
        """(r, M) the reference set, as MToP has it."""
        a = np.linspace(0, 1, _CURVE_POINTS)
        if self in (Shape.CONVEX, Shape.CONCAVE):
            return np.column_stack([a, 1 - (np.sqrt(a) if self is Shape.CONVEX else a**2)])
        simplex = np.column_stack([a, 1 - a])
        if self is Shape.OCTANT:
            low, high = np.triu_indices(_OCTANT_DIVISIONS + 1)
            simplex = np.column_stack([low, high - low, _OCTANT_DIVISIONS - high]) / _OCTANT_DIVISIONS
        simplex = np.maximum(simplex, _LEAST_ENTRY)
        return simplex / np.linalg.norm(simplex, axis=1, keepdims=True)


def octant(x: Array) -> Array:
    """The point of the unit sphere at the position x[:2]."""
    cos, sin = jnp.cos(np.pi / 2 * x[:2]), jnp.sin(np.pi / 2 * x[:2])
    return jnp.stack([cos[0] * cos[1], cos[0] * sin[1], sin[0]])


def _curve(shape: Array, position: Array, q: Array) -> Array:
    angle, s = np.pi / 2 * position[0], position.mean()
    first = jnp.where(shape == Shape.CIRCLE.value, q * jnp.cos(angle), s)
    bent = q * (1 - jnp.where(shape == Shape.CONVEX.value, jnp.sqrt(s / q), (s / q) ** 2))
    return jnp.stack([first, jnp.where(shape == Shape.CIRCLE.value, q * jnp.sin(angle), bent)])


def mean(z: Array) -> Array:
    return 9 * total(jnp.abs(z)) / len(z)


def steep_rosenbrock(z: Array) -> Array:
    """As MToP has it in one task: the factor 100 covers both terms."""
    return 100 * total((z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2)


_DISTANCES = (f.sphere, mean, f.rosenbrock, steep_rosenbrock, f.rastrigin, f.ackley, f.griewank)


@cache
def _objectives(bases: tuple[Base, ...], positions: int, three: bool, slot: int = 0) -> Callable[..., Array]:
    """See `shifted.objective` for several `bases`, and the `slot`."""

    def fn(x: Array, p: dict[str, Array]) -> Array:
        z = x[positions:] - p["shift"]
        z = matmul(z, p["matrix"]) if "matrix" in p else z
        z = jnp.clip(z, -p["reach"], p["reach"]) if "reach" in p else z
        q = 1 + (lax.switch(p["which"], bases, z) if len(bases) > 1 else bases[0](z))
        return q * octant(x) if three else _curve(p["shape"], x[:positions], q)

    return fn


class _Row(NamedTuple):
    """A task. Its last variables are shifted by a value, of which `shifted` gives the count and the size."""

    dim: int
    upper: float
    base: Base
    shape: Shape
    matrix: str | None = None
    shifted: tuple[int, float] = (0, 0)


_CIRCLE, _CONVEX, _CONCAVE, _OCTANT = Shape
_CEC17 = [
    (_Row(50, 100, f.sphere, _CIRCLE), _Row(50, 100, mean, _CONCAVE)),
    (_Row(10, 5, steep_rosenbrock, _CONCAVE), _Row(10, 5, mean, _CIRCLE, "Mcm2", (9, 1))),
    (_Row(50, 2, f.rastrigin, _CIRCLE), _Row(50, 1, f.ackley, _CONVEX)),
    (_Row(50, 100, f.sphere, _CONVEX), _Row(50, 100, f.rastrigin, _CONVEX, None, (10, 0.1))),
    (_Row(50, 1, f.sphere, _CIRCLE, "Mpm1", (25, 0.2)), _Row(50, 1, f.rastrigin, _CONCAVE, "Mpm2")),
    (_Row(50, 50, f.griewank, _CIRCLE), _Row(50, 100, f.ackley, _CIRCLE, None, (25, 20))),
    (_Row(50, 80, f.rosenbrock, _CIRCLE), _Row(50, 80, f.sphere, _CONVEX)),
    (_Row(20, 20, f.rosenbrock, _OCTANT), _Row(20, 20, f.sphere, _CONCAVE, "Mnm2")),
    (_Row(25, 50, f.griewank, _OCTANT, None, (23, 20)), _Row(50, 100, f.ackley, _CONCAVE)),
]
_CEC19 = [
    _Row(50, 100, f.sphere, _CIRCLE, "M1"),
    _Row(50, 100, mean, _CONCAVE),
    _Row(10, 5, f.rosenbrock, _CONCAVE),
    _Row(50, 2, f.rastrigin, _CIRCLE),
    _Row(50, 1, f.ackley, _CONVEX),
    _Row(50, 50, f.griewank, _CIRCLE, "M6"),
]
_FROM_ZERO = 5  # The problem of CEC 2017 whose distance variables are not negative.


def _box(row: _Row, positions: int, lower: float) -> tuple[np.ndarray, np.ndarray]:
    leading = np.arange(row.dim) < positions
    return np.where(leading, 0, lower), np.where(leading, 1, row.upper)


def cec17_mtmo(number: int) -> Problem:
    """Two tasks with two or three objectives, whose optima coincide fully, partly or not at all (Yuan et al. 2017)."""
    rows, tasks = _CEC17[number - 1], []
    positions = 2 if rows[0].shape is _OCTANT else 1
    for k, row in enumerate(rows):
        width, (count, size) = row.dim - positions, row.shifted
        matrix = data.matlab("cec17-mtmo", f"Data/{row.matrix}.mat")[row.matrix] if row.matrix else np.eye(width)
        params = {
            "shift": np.where(np.arange(width) >= width - count, float(size), 0.0),
            "matrix": matrix.T.astype(float),
            "which": _DISTANCES.index(row.base),
            "shape": row.shape.value,
        }
        fn = _objectives(_DISTANCES, positions, row.shape is _OCTANT, slot=k)
        box = _box(row, positions, 0 if number == _FROM_ZERO else -row.upper)
        tasks.append(Task(fn, *box, params=params, name=f"T{k + 1} {row.base.__name__.split('_')[-1].title()}"))
    return Problem(tasks)


def cec17_shapes(number: int) -> list[Shape]:
    """Of each task's true front."""
    return [row.shape for row in _CEC17[number - 1]]


def cec19_matmo(number: int, tasks: int = 50) -> Problem:
    """Up to fifty shifted copies of one task with two objectives."""
    row, each = _CEC19[number - 1], range(1, whole("tasks", tasks, 1, 50) + 1)
    params = {
        "shift": np.array([data.text("cec19-matmo", f"SVector/S{number}/S{number}_{k}.txt") for k in each]),
        "reach": np.full(len(each), float(row.upper)),
        "shape": np.full(len(each), row.shape.value),
    }
    if row.matrix:
        params["matrix"] = np.array([data.text("cec19-matmo", f"M/{row.matrix}/{row.matrix}_{k}.txt").T for k in each])
    return Problem.family(_objectives((row.base,), 1, False), params, *_box(row, 1, -row.upper))


def cec19_shapes(number: int) -> list[Shape]:
    """Of each task's true front."""
    return [_CEC19[number - 1].shape] * 50
