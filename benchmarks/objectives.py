"""IGD on DTLZ problems with five and eight objectives, beside pymoo's NSGA-III, with 30,000 evaluations.

pip install pymoo
python benchmarks/objectives.py [--method NAME]
"""

from typing import Any

import numpy as np
from common import arguments, show
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jemto
from jemto.operators.pareto import igd

BUDGET = 30_000


def sphere(objectives: int) -> np.ndarray:
    """Points of the true front, at random, so that they favour neither method's directions."""
    points = np.abs(np.random.default_rng(0).normal(size=(5000, objectives)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def usual_directions(objectives: int) -> list[Any]:
    """Deb and Jain's (2014), and as many as jemto has members."""
    layers = {5: [(6, 1.0)], 8: [(3, 1.0), (2, 0.5)]}[objectives]
    parts = [get_reference_directions("das-dennis", objectives, n_partitions=n, scaling=scale) for n, scale in layers]
    return [np.vstack(parts), get_reference_directions("energy", objectives, 100, seed=1)]


def main() -> None:
    options, rows = arguments(__doc__, 5, **{"--method": {}, "--alone": {"action": "store_true"}}), []
    for name, objectives in (("dtlz2", 5), ("dtlz2", 8)):
        posed, truth = get_problem(name, n_var=objectives + 9, n_obj=objectives), sphere(objectives)
        task = jemto.Task(posed.evaluate, posed.xl, posed.xu, host=True, vectorized=True, objectives=objectives)
        result = jemto.minimize(task, options.method, budget=BUDGET, seeds=options.seeds)
        fronts = [result.front(0, run)[0] for run in range(len(options.seeds))]
        distance = np.median([np.median(np.linalg.norm(front, axis=1) - 1) for front in fronts])
        row = [f"{name}, {objectives}", f"{np.mean([igd(front, truth) for front in fronts]):.4f}", f"{distance:.3f}"]
        for directions in [] if options.alone else usual_directions(objectives):
            runs = [minimize(posed, NSGA3(directions), ("n_eval", BUDGET), seed=seed) for seed in options.seeds]
            row.append(f"{np.mean([igd(run.F, truth) for run in runs]):.4f} with {len(directions)}")
        rows.append(row)
    header = ["objectives", "jemto", "its distance to the front", "NSGA-III, usual directions", "NSGA-III, 100"]
    show(header[: len(rows[0])], rows)


if __name__ == "__main__":
    main()
