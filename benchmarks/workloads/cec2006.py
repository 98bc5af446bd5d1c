"""Constrained problems of CEC 2006 (Liang et al. 2006), whose equalities have a tolerance of 1e-4."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jemto


def g01(x: Any) -> Any:
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    return [*pairs, *(x[9:12] - 8 * x[:3]), *(x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3))]


def g05(x: Any) -> Any:
    def wave(a: Any, b: Any) -> Any:
        return 1000 * (jnp.sin(a - 0.25) + jnp.sin(b - 0.25))

    return [wave(-x[2], -x[3]) + 894.8 - x[0], wave(x[2], x[2] - x[3]) + 894.8 - x[1], wave(x[3], x[3] - x[2]) + 1294.8]


def g07_cost(x: Any) -> Any:
    weights, centres = np.array([1, 4, 1, 2, 5, 7, 2, 1]), np.array([10, 5, 3, 1, 0, 11, 10, 7])
    return x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + (weights * (x[2:] - centres) ** 2).sum() + 45


def g07(x: Any) -> Any:
    return [
        -105 + 4 * x[0] + 5 * x[1] - 3 * x[6] + 9 * x[7],
        10 * x[0] - 8 * x[1] - 17 * x[6] + 2 * x[7],
        -8 * x[0] + 2 * x[1] + 5 * x[8] - 2 * x[9] - 12,
        3 * (x[0] - 2) ** 2 + 4 * (x[1] - 3) ** 2 + 2 * x[2] ** 2 - 7 * x[3] - 120,
        5 * x[0] ** 2 + 8 * x[1] + (x[2] - 6) ** 2 - 2 * x[3] - 40,
        x[0] ** 2 + 2 * (x[1] - 2) ** 2 - 2 * x[0] * x[1] + 14 * x[4] - 6 * x[5],
        0.5 * (x[0] - 8) ** 2 + 2 * (x[1] - 4) ** 2 + 3 * x[4] ** 2 - x[5] - 30,
        -3 * x[0] + 6 * x[1] + 12 * (x[8] - 8) ** 2 - 7 * x[9],
    ]


def g09_cost(x: Any) -> Any:
    first = (x[0] - 10) ** 2 + 5 * (x[1] - 12) ** 2 + x[2] ** 4 + 3 * (x[3] - 11) ** 2 + 10 * x[4] ** 6
    return first + 7 * x[5] ** 2 + x[6] ** 4 - 4 * x[5] * x[6] - 10 * x[5] - 8 * x[6]


def g09(x: Any) -> Any:
    return [
        -127 + 2 * x[0] ** 2 + 3 * x[1] ** 4 + x[2] + 4 * x[3] ** 2 + 5 * x[4],
        -282 + 7 * x[0] + 3 * x[1] + 10 * x[2] ** 2 + x[3] - x[4],
        -196 + 23 * x[0] + x[1] ** 2 + 6 * x[5] ** 2 - 8 * x[6],
        4 * x[0] ** 2 + x[1] ** 2 - 3 * x[0] * x[1] + 2 * x[2] ** 2 + 5 * x[5] - 11 * x[6],
    ]


def g10(x: Any) -> Any:
    return [
        -1 + 0.0025 * (x[3] + x[5]),
        -1 + 0.0025 * (x[4] + x[6] - x[3]),
        -1 + 0.01 * (x[7] - x[4]),
        -x[0] * x[5] + 833.33252 * x[3] + 100 * x[0] - 83333.333,
        -x[1] * x[6] + 1250 * x[4] + x[1] * x[3] - 1250 * x[3],
        -x[2] * x[7] + 1250000 + x[2] * x[4] - 2500 * x[4],
    ]


# The objective, the bounds, the optimum, the inequalities and the equalities.
# fmt: off
PROBLEMS = {
    "g03": (lambda x: -1e5 * x.prod(), [0] * 10, 1, -1.0005001, None, lambda x: x @ x - 1),
    "g05": (lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3, [0, 0, -0.55, -0.55],
            [1200, 1200, 0.55, 0.55], 5126.4967140, lambda x: [x[2] - x[3] - 0.55, x[3] - x[2] - 0.55], g05),
    "g13": (lambda x: jnp.exp(x.prod()), [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2], 0.0539415, None,
            lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]),
    "g01": (lambda x: 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(), 0, [1] * 9 + [100] * 3 + [1], -15, g01, None),
    "g07": (g07_cost, [-10] * 10, 10, 24.3062091, g07, None),
    "g09": (g09_cost, [-10] * 7, 10, 680.6300574, g09, None),
    "g10": (lambda x: x[:3].sum(), [100, 1000, 1000] + [10] * 5, [10_000] * 3 + [1000] * 5, 7049.2480205, g10, None),
}
# fmt: on


def task(name: str) -> jemto.Task:
    function, lower, upper, optimum, constraint, equality = PROBLEMS[name]
    return jemto.Task(function, lower, upper, constraint=constraint, equality=equality, optimum=optimum)
