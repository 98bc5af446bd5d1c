"""Pairs of Li and Zhang's (2009) functions, whose optimal points lie on curves through all variables.

They are in MToP's form: odd and even variables have changed places, and each is rescaled.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.fastmath import sinpi, sinpi_squared
from jemto.problem import Problem
from jemto.problem.task import Task
from jemto.suites.trade_offs import Shape, octant

# For each task: the function's number, its variables, and the range of those after the positions.
_PAIRS = [
    ((1, 10, -100, 100), (2, 10, -100, 100)),
    ((1, 10, -5, 5), (7, 10, -5, 5)),
    ((2, 30, -2, 2), (4, 30, -1, 1)),
    ((2, 30, -100, 100), (9, 30, -100, 100)),
    ((3, 30, 0, 1), (6, 10, 0, 1)),
    ((3, 30, -50, 50), (9, 30, -100, 100)),
    ((4, 30, -80, 80), (5, 30, -80, 80)),
    ((5, 30, -20, 20), (7, 10, -20, 20)),
    ((6, 10, -50, 50), (9, 30, -100, 100)),
    ((7, 10, 0, 1), (8, 10, -10, 10)),
]
_SECOND_IN_UNIT_RANGE = (8, 9)  # Problems.
_THREE_OBJECTIVES, _CONCAVE = 6, 9  # Functions.


def _curve(function: int, a: Array, j: np.ndarray) -> Array:
    """Where the optimal variables number j = 2, …, d lie at the position a."""
    dim, odd = int(j[-1]), j % 2 == 1
    if function in (1, 7, 8):
        return a ** jnp.asarray(0.5 * (1 + 3 * (j - 2) / (dim - 2)), a.dtype)
    turns = 6 * a + jnp.asarray(j / dim, a.dtype)
    if function in (2, 9):
        return sinpi(turns)
    size = 0.3 * a * (a * sinpi(4 * turns + 0.5) + 2) if function == 5 else 0.8 * a
    return size * sinpi(jnp.where(odd, (turns / 3 if function == 4 else turns) + 0.5, turns))


def _penalty(function: int, y: Array) -> Array:
    if function == 7:
        return 2 * jnp.mean(4 * y**2 + 2 * sinpi_squared(2 * y))
    if function == 8:
        waves = sinpi(20 * y / jnp.sqrt(jnp.arange(1, len(y) + 1, dtype=y.dtype)) + 0.5)
        return 2 * (4 * jnp.sum(y**2) - 2 * jnp.prod(waves) + 2) / len(y)
    return 2 * jnp.mean(y**2)


@cache
def _objectives(function: int) -> Any:
    def two(x: Array) -> Array:
        a = x[0]
        y = 2 * x[1:] - 1 - _curve(function, a, np.arange(2, len(x) + 1))
        second = 1 - (a**2 if function == _CONCAVE else jnp.sqrt(a))
        return jnp.stack([a + _penalty(function, y[::2]), second + _penalty(function, y[1::2])])

    def three(x: Array) -> Array:
        y = 4 * x[2:] - 2 - 2 * x[1] * sinpi(2 * x[0] + jnp.arange(3, len(x) + 1, dtype=x.dtype) / len(x))
        return octant(x) + jnp.stack([_penalty(function, y[first::3]) for first in (1, 2, 0)])

    return three if function == _THREE_OBJECTIVES else two


def cec19_mtmo(number: int) -> Problem:
    """Two tasks with two or three objectives, whose optimal points lie on curves (Li and Zhang 2009)."""
    tasks = []
    for k, (function, dim, lower, upper) in enumerate(_PAIRS[number - 1]):
        in_unit_range = np.arange(dim) <= (number in _SECOND_IN_UNIT_RANGE)
        box = np.where(in_unit_range, 0, lower), np.where(in_unit_range, 1, upper)
        tasks.append(Task(_objectives(function), *box, name=f"T{k + 1} F{function}"))
    return Problem(tasks)


def shapes(number: int) -> list[Shape]:
    """Of each task's true front."""
    unusual = {_THREE_OBJECTIVES: Shape.OCTANT, _CONCAVE: Shape.CONCAVE}
    return [unusual.get(function, Shape.CONVEX) for function, *_ in _PAIRS[number - 1]]
