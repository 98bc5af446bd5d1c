"""Related smooth tasks beside classical solvers: a mean-variance frontier, and three families of slow functions.

pip install optuna
python benchmarks/smooth.py [--only frontier crowd few]
"""

import time
import warnings
from typing import Any

import jax
import numpy as np
from common import arguments, show
from local_peers import Counted, best_values
from outside_problems import Entry
from scipy.optimize import minimize

import jemto

ASSETS, TOLERANCE, FRONTIER_BUDGET = 20, 1e-6, 200
_market = np.random.default_rng(0)
_LOADINGS = _market.normal(0, 0.12, (ASSETS, 3))
COVARIANCE = _LOADINGS @ _LOADINGS.T + np.diag(_market.uniform(0.01, 0.05, ASSETS))
RETURNS = _market.uniform(0.02, 0.15, ASSETS)


def risk(weights: Any, wanted: Any) -> Any:
    return weights @ COVARIANCE @ weights


def gaps(weights: Any, wanted: Any) -> Any:
    return jax.numpy.stack([weights.sum() - 1, RETURNS @ weights - wanted])


def frontier_of(count: int) -> tuple[jemto.Problem, np.ndarray]:
    wanted = np.linspace(*np.quantile(RETURNS, [0.1, 0.95]), count)
    limits = {"equality": gaps, "tolerance": TOLERANCE, "differentiable": True}
    return jemto.Problem.family(risk, wanted, [0] * ASSETS, 1, **limits), wanted


_JITTED = [jax.jit(own) for own in (risk, jax.grad(risk), gaps, jax.jacfwd(gaps))]


def slsqp(wanted: Any) -> float:
    """At the precision that brings it within 1e-4."""
    wanted = jax.numpy.asarray(wanted)
    value, gradient, equalities, jacobian = (lambda x, own=own: np.asarray(own(x, wanted)) for own in _JITTED)
    limits = {"bounds": [(0, 1)] * ASSETS, "constraints": {"type": "eq", "fun": equalities, "jac": jacobian}}
    return minimize(value, np.full(ASSETS, 1 / ASSETS), jac=gradient, method="SLSQP", tol=1e-9, **limits).fun


def frontier(seeds: list[int]) -> None:
    problem, wanted = frontier_of(100)
    theirs, result = np.array(list(map(slsqp, wanted))), jemto.minimize(problem, budget=FRONTIER_BUDGET, seeds=seeds)
    gap = result.best_f / theirs - 1
    row = [f"{result.feasible.mean():.1%}", f"{(result.feasible & (gap <= 1e-4)).mean():.1%}", f"{gap.max():.1e}"]
    show(["frontier of 100: feasible", "within 1e-4 of SLSQP", "worst gap"], [row])


def crowd(seeds: list[int]) -> None:
    """SLSQP's loop is timed on every tenth task."""
    problem, wanted = frontier_of(10_000)
    jemto.minimize(problem, budget=FRONTIER_BUDGET, time_limit=0)
    slsqp(wanted[0])
    began = time.perf_counter()
    theirs = np.array(list(map(slsqp, wanted[::10])))
    between = time.perf_counter()
    result = jemto.minimize(problem, budget=FRONTIER_BUDGET, seed=seeds[0])
    ours, loop = time.perf_counter() - between, 10 * (between - began)
    solved = result.feasible[::10] & (result.best_f[::10] <= theirs * (1 + 1e-4))
    row = [f"{solved.mean():.1%}", f"{ours:.1f}", f"{loop:.1f}", f"{loop / ours:.1f}×"]
    show(["frontier of 10,000: solved", "jemto, warm s", "SLSQP's loop, s", "ratio"], [row])


# fmt: off
_WIDTHS = np.array([[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8],
                    [17, 8, 0.05, 10, 0.1, 14]])
_PLACES = 1e-4 * np.array([[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
                           [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]])
# fmt: on
FAMILIES = {
    "sphere": (lambda x: ((x - 1.3) ** 2).sum(), 3, -5, 5),
    "Rosenbrock": (lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), 5, -2, 2),
    "Hartmann-6": (
        lambda x: 3.32236801141551 - np.array([1, 1.2, 3, 3.2]) @ np.exp(-(_WIDTHS * (x - _PLACES) ** 2).sum(1)),
        *(6, 0, 1),
    ),
}
FEW = (60, 120, 320, 330)


def few(seeds: list[int], peers: Any = ("COBYQA", "TPE")) -> None:
    """Median errors on four host tasks, and the most time of jemto's own for an evaluation."""
    rows = []
    for name, (fn, dim, lower, upper) in FAMILIES.items():
        shifts = np.random.default_rng(0).uniform(-0.04, 0.04, (4, dim)) * (upper - lower)
        problem = jemto.Problem.family(lambda x, shift, fn=fn: fn(x - shift), shifts, [lower] * dim, upper, host=True)
        errors, own_time = [], 0.0
        for budget in FEW:
            jemto.minimize(problem, budget=budget, time_limit=0)
            result = jemto.minimize(problem, budget=budget, seeds=seeds)
            errors.append(np.median(result.best_f))
            own_time = max(own_time, result.seconds / result.evaluations.sum())
        rows.append([name, "jemto", *(f"{abs(own):.1e}" for own in errors), f"{1e3 * own_time:.1f}"])
        box = np.full(dim, float(lower)), np.full(dim, float(upper)), np.full(dim, (lower + upper) / 2)
        for solver in peers:
            entries = [Entry(name, "BBOB", lambda x, fn=fn, own=own: fn(x - own), *box, 0) for own in shifts]
            runs = [best_values(Counted(own), solver, np.zeros(dim), FEW[-1], 1e-14, seeds[0]) for own in entries]
            rows.append([name, solver, *(f"{abs(np.median(runs, 0)[budget - 1]):.1e}" for budget in FEW), ""])
    show(["family", "solver", *map(str, FEW), "own ms an evaluation"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (frontier, crowd, few)}
    options = arguments(__doc__, 4, **{"--only": {"nargs": "+", "default": list(parts)}})
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        for chosen in options.only:
            parts[chosen](options.seeds)
