"""Whether the default's error jumps at a budget, a count of tasks or a dimension at which it changes its moves.

python benchmarks/thresholds.py

The tasks are rotated ellipsoids of condition 100, whose optima differ by 5% of the box. Errors under 1e-8 tie.
"""

import warnings
from typing import Any

import jax
import numpy as np
from common import arguments, show

import jemto

# What changes; then tasks, variables, budget and what is declared, with the two sides of the threshold as a pair.
THRESHOLDS: list[tuple[str, Any, Any, Any, dict[str, Any]]] = [
    ("a crowd, by its tasks", (99, 100), 5, 100, {}),
    ("a crowd, by its budget", 100, 5, (100, 101), {}),
    ("the trust region, by its variables", 1, (200, 201), 3000, {}),
    ("the trust region, by its rows", (1041, 1042), 5, 100, {}),
    ("the trust region, by its tasks", (4000, 4001), 5, 100, {}),
    ("the trust region, by a family's budget", 50, 10, (61, 62), {}),
    ("the trust region, by its budget", 100, 10, (2200, 2201), {}),
    ("a crowd with descriptors, by its budget", 100, 5, (149, 150), {"descriptors": True}),
    ("the full curvature", 4, (32, 33), 200, {"differentiable": True}),
    ("a dear gradient, by its budget", 4, 3, (350, 351), {"differentiable": True}),
    ("differences, by their budget", 2, 20, (350, 351), {"differentiable": True, "host": True}),
    ("differences, by their variables", 2, (32, 33), 600, {"differentiable": True, "host": True}),
    ("the Gaussian process, by its variables", 2, (32, 33), 300, {"host": True}),
    ("a good x0", 4, 5, 40, {"x0": (False, True)}),
]


def median_error(tasks: int, dim: int, budget: int, seeds: list[int], x0: bool = False, **declared: Any) -> float:
    rng = np.random.default_rng(0)
    shape = np.linalg.qr(rng.normal(size=(dim, dim)))[0] * np.logspace(0, 1, dim)
    optima = rng.uniform(-3, 3, dim) + rng.uniform(-0.5, 0.5, (tasks, dim))
    declared |= {"descriptors": optima} if "descriptors" in declared else {}
    problem = jemto.Problem.family(lambda x, own: (((x - own) @ shape) ** 2).sum(), optima, [-5] * dim, 5, **declared)
    result = jemto.minimize(problem, budget=budget, seeds=seeds, x0=list(optima + 0.1) if x0 else None)
    return max(float(np.median(result.best_f)), 1e-8)


def main() -> None:
    seeds, rows = arguments(__doc__, 2).seeds, []
    for name, *sizes, declared in THRESHOLDS:
        given = dict(zip(("tasks", "dim", "budget"), sizes, strict=True)) | declared
        sides = [{key: own[side] if isinstance(own, tuple) else own for key, own in given.items()} for side in (0, 1)]
        errors = [median_error(**side, seeds=seeds) for side in sides]
        rows.append([name, ", ".join(f"{key} {own}" for key, own in given.items()), *(f"{own:.1e}" for own in errors)])
    show(["threshold", "at", "error below", "error above"], rows)


if __name__ == "__main__":
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        main()
