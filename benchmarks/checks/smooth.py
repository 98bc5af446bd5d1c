"""Declared derivatives.

Families of eight rotated and shifted functions with `differentiable=True`, whose least value is 0. The figure is the
geometric mean of the errors over tasks and six seeds, where errors under 1e-8 tie. The frontier has 100 portfolios of
20 assets under two equalities, and is solved within 1e-4 of SLSQP's value.
"""

from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_higher, no_lower
from benchmarks.peers.classical import least_risks
from benchmarks.workloads import smooth

# The function, its variables, the radius of its box, and budgets.
FAMILIES = {
    "Rosenbrock": ("rosenbrock_centred", 10, 5, (400, 4_000)),
    "an ellipsoid": ("elliptic", 40, 5, (1_000,)),
    "Rastrigin": ("rastrigin", 10, 5, (3_000, 30_000, None)),
    "Ackley": ("ackley", 20, 30, (5_000, None)),
    "Griewank": ("griewank", 10, 100, (5_000,)),
}


def _error(result: jemto.Result) -> float:
    return np.exp(np.log(np.maximum(result.best_f, 1e-8)).mean())


def measure(options: Options) -> Iterator[Figure]:
    seeds = options.seeds(6)
    for name, (function, dim, radius, budgets) in FAMILIES.items():
        problem = smooth.shifted(function, 8, dim, radius, differentiable=True)
        for budget in budgets:
            label = f"{name}, D = {dim}, " + (f"{budget:,} evaluations" if budget else "no budget")
            yield Figure(label, _error(jemto.minimize(problem, budget=budget, seeds=seeds)), no_higher(5))
    gaps = jemto.minimize(smooth.cluster(), budget=10_000, seeds=options.seeds(12)).best_f
    yield Figure("13 atoms of Lennard-Jones in 10,000 evaluations, mean gap", gaps.mean(), no_higher(plus=0.8))

    problem, wanted = smooth.frontier(100, differentiable=True)
    result = jemto.minimize(problem, budget=200, seeds=seeds)
    solved = result.feasible & (result.best_f <= least_risks(wanted) * (1 + 1e-4))
    yield Figure("a frontier solved in 200 evaluations, %", 100 * solved.mean(), no_lower(0.5))
