"""What transfer buys and costs, measured in evaluations and errors rather than time.

python benchmarks/transfer.py [scale] [lists] [safety]
"""

import sys
from typing import Any

import numpy as np
from common import show
from jax import Array

from jemto import Problem, get_algorithm, get_problem, minimize
from jemto.study.statistics import evaluations_to_target
from jemto.suites import functions
from jemto.suites.shifted import random_rotation

CLUSTERED = {"dim": 10, "clusters": 20, "similarity": 0.99}


def scale() -> None:
    """2,000 tasks with 2,000 evaluations each, with and without transfer."""
    rows = []
    for name, options in [("arm", {}), ("synthetic", CLUSTERED)]:
        problem = get_problem(name, tasks=2000, **options)
        method = get_algorithm("sm-mfea-das", population=20)
        both, alone = (
            minimize(problem, method.replace(transfer=on), budget=2000, seeds=2).best_f for on in (True, False)
        )
        # Many of the arm's targets are out of reach, so its errors count from a long run's best.
        floor = (
            0
            if name != "arm"
            else np.min(
                [*both, *alone, minimize(problem, get_algorithm("l-shade", population=40), budget=20_000).best_f], 0
            )
        )
        errors = [np.mean(values - floor) for values in (both, alone)]
        rows.append([name, *(f"{error:.2g}" for error in errors), f"{errors[0] / errors[1]:.2f}"])
    show(["problem", "mean error", "without transfer", "ratio"], rows)


def lists() -> None:
    """Partner lists against the exact rule at K = 200."""
    problem, rows = get_problem("synthetic", tasks=200, **CLUSTERED), []
    for name in ("sm-mfea-das", "matde"):
        method = get_algorithm(name, population=20)
        errors = [
            np.median(minimize(problem, method.replace(exact_up_to=limit), budget=2000, seeds=6).error)
            for limit in (100, 256)
        ]
        rows.append([name, *(f"{error:.2g}" for error in errors), f"{errors[0] / errors[1]:.2f}"])
    show(["method", "median error, lists", "exact", "ratio"], rows)


def _turned(x: Array, p: dict[str, Array]) -> Array:
    return functions.elliptic(100 * (x - p["optimum"]) @ p["turn"])


def _unlike_valleys() -> Problem:
    """Elliptic tasks that share neither their optimum nor, as those of `synthetic` do, their rotation."""
    rng = np.random.default_rng(0)
    turns = np.array([random_rotation(rng, 20) for _ in range(20)])
    return Problem.family(_turned, {"optimum": rng.uniform(-0.8, 0.8, (20, 20)), "turn": turns}, [-1] * 20, 1)


def safety() -> None:
    """The portfolio's median evaluations to reach an error, over those of transfer=False."""

    def synthetic(similarity: float, **options: Any) -> Problem:
        return get_problem("synthetic", **{"tasks": 20, "clusters": 2, "dim": 20} | options, similarity=similarity)

    cases = [
        *((f"spheres, similarity {own}", synthetic(own), 8000) for own in (0, 0.95, 0.99, 1)),
        *((f"the same, budget 100,000, similarity {own}", synthetic(own), 100_000) for own in (0, 0.99, 1)),
        ("elliptic, unlike in every way", _unlike_valleys(), 20_000),
        *(
            (f"elliptic, one rotation, similarity {own}", synthetic(own, functions="elliptic", rotate=True), 20_000)
            for own in (0, 0.99)
        ),
    ]
    targets, rows = [100, 1, 1e-2, 1e-6], []
    for name, problem, budget in cases:
        results = [
            minimize(problem, get_algorithm("portfolio", transfer=on), budget=budget, seeds=20, target=1e-6)
            for on in (True, False)
        ]
        spent = np.array(
            [[np.median(evaluations_to_target(result, target)) for target in targets] for result in results]
        )
        rows.append([name, *(f"{ratio:.2f}" for ratio in spent[0] / spent[1])])
    show(["tasks", *(f"error {target:g}" for target in targets)], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (scale, lists, safety)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
