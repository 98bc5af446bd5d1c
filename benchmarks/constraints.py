"""CEC 2006 (Liang et al. 2006): the share of runs within 1e-3 of the known optimum, with equalities at 1e-4.

python benchmarks/constraints.py [--method NAME] [--inequalities]
"""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from common import arguments, show

import jemto


def g01(x: Any) -> Any:
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    return [*pairs, *(x[9:12] - 8 * x[:3]), *(x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3))]


def g04(x: Any) -> Any:
    u = 85.334407 + 0.0056858 * x[1] * x[4] + 0.0006262 * x[0] * x[3] - 0.0022053 * x[2] * x[4]
    v = 80.51249 + 0.0071317 * x[1] * x[4] + 0.0029955 * x[0] * x[1] + 0.0021813 * x[2] ** 2
    w = 9.300961 + 0.0047026 * x[2] * x[4] + 0.0012547 * x[0] * x[2] + 0.0019085 * x[2] * x[3]
    return [u - 92, -u, v - 110, 90 - v, w - 25, 20 - w]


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


def g02_cost(x: Any) -> Any:
    c = jnp.cos(x) ** 2
    return -jnp.abs((c**2).sum() - 2 * c.prod()) / jnp.sqrt((np.arange(1, 21) * x**2).sum())


def g24(x: Any) -> Any:
    a = x[0]
    return [-2 * a**4 + 8 * a**3 - 8 * a**2 + x[1] - 2, -4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a + x[1] - 36]


# The objective, the bounds, the optimum, the inequalities and the equalities.
# fmt: off
PROBLEMS = {
    "g03": (lambda x: -1e5 * x.prod(), [0] * 10, 1, -1.0005001, None, lambda x: x @ x - 1),
    "g05": (lambda x: 3 * x[0] + 1e-6 * x[0] ** 3 + 2 * x[1] + 2e-6 / 3 * x[1] ** 3, [0, 0, -0.55, -0.55],
            [1200, 1200, 0.55, 0.55], 5126.4967140, lambda x: [x[2] - x[3] - 0.55, x[3] - x[2] - 0.55], g05),
    "g11": (lambda x: x[0] ** 2 + (x[1] - 1) ** 2, [-1] * 2, 1, 0.7499, None, lambda x: x[1] - x[0] ** 2),
    "g13": (lambda x: jnp.exp(x.prod()), [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2], 0.0539415, None,
            lambda x: [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]),
    "sum(x) = 1": (lambda x: ((x - np.linspace(0, 0.4, 10)) ** 2).sum(), [-2] * 10, 2, 0.09998, None,
                   lambda x: x.sum() - 1),
    "g01": (lambda x: 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(), 0, [1] * 9 + [100] * 3 + [1], -15, g01, None),
    "g02": (g02_cost, [0] * 20, 10, -0.8036191, lambda x: [0.75 - x.prod(), x.sum() - 150], None),
    "g04": (lambda x: 5.3578547 * x[2] ** 2 + 0.8356891 * x[0] * x[4] + 37.293239 * x[0] - 40792.141,
            [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.5386718, g04, None),
    "g06": (lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3, [13, 0], 100, -6961.8138756,
            lambda x: [100 - ((x - 5) ** 2).sum(), (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81], None),
    "g07": (g07_cost, [-10] * 10, 10, 24.3062091, g07, None),
    "g08": (lambda x: -jnp.sin(2 * np.pi * x[0]) ** 3 * jnp.sin(2 * np.pi * x[1]) / (x[0] ** 3 * x.sum()), [0, 0], 10,
            -0.0958250, lambda x: [x[0] ** 2 - x[1] + 1, 1 - x[0] + (x[1] - 4) ** 2], None),
    "g09": (g09_cost, [-10] * 7, 10, 680.6300574, g09, None),
    "g10": (lambda x: x[:3].sum(), [100, 1000, 1000] + [10] * 5, [10_000] * 3 + [1000] * 5, 7049.2480205, g10, None),
    "g24": (lambda x: -x.sum(), [0, 0], [3, 4], -5.5080133, g24, None),
}
# fmt: on


def main() -> None:
    flags = {"--method": {"default": "portfolio"}, "--inequalities": {"action": "store_true"}, "--only": {"nargs": "+"}}
    options, rows = arguments(__doc__, 25, **flags), []
    for name, (fn, lower, upper, optimum, constraint, equality) in PROBLEMS.items():
        if (options.inequalities and equality) or name not in (options.only or PROBLEMS):
            continue
        task = jemto.Task(fn, lower, upper, constraint=constraint, **({"equality": equality} if equality else {}))
        with warnings.catch_warnings(action="ignore"):
            result = jemto.minimize(jemto.Problem([task]), options.method, budget=50_000, seeds=options.seeds)
        error = np.where(result.violation > 0, np.inf, result.history.best_f[:, -1] - optimum)[:, 0]
        reached = (result.history.best_f - optimum <= 1e-3) & (result.history.violation == 0)
        needed = np.median(np.where(reached, result.history.evaluations, np.inf).min(1))
        rows.append([name, f"{np.mean(error <= 1e-3):.0%}", f"{np.median(error):.1e}", f"{needed:,.0f}"])
    show(["problem", "runs within 1e-3", "median error", "median evaluations to 1e-3"], rows)


if __name__ == "__main__":
    main()
