"""The default beside pymoo's NSGA-II on its WFG and constrained problems, as families of four shifted copies.

pip install pymoo
python benchmarks/engineering.py [--only wfg1 welded_beam]

Each copy gets 10,000 evaluations and a front of 100 points. IGD is taken with every objective scaled to the reference
front's range. That front is pymoo's for WFG, and otherwise the best points of all runs and of a far longer one of each.
"""

import warnings
from typing import Any

import moocore
import numpy as np
from common import arguments, show
from outside_problems import Entry
from profile_runs import shifts_of
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem

import jemto

BUDGET, COPIES, POINTS, LONGER = 10_000, 4, 100, 5
NAMES = [*(f"wfg{number}" for number in range(1, 10)), "welded_beam", "truss2d", "carside", "osy", "tnk", "bnh", "srn"]


def family(posed: Any) -> jemto.Problem:
    entry = Entry(posed.name(), "pymoo", posed.evaluate, posed.xl, posed.xu, posed.xl, np.nan)

    def values(part: str) -> Any:
        def function(x: np.ndarray, shift: np.ndarray) -> np.ndarray:
            return posed.evaluate(np.clip(entry.shifted(x, shift), posed.xl, posed.xu), return_values_of=[part])

        return function

    declared = {"host": True, "vectorized": True, "objectives": posed.n_obj}
    declared["constraint"] = values("G") if posed.n_ieq_constr else None
    return jemto.Problem.family(values("F"), shifts_of(entry, COPIES), posed.xl, posed.xu, **declared)


def compared(name: str, seeds: list[int]) -> tuple[float, float]:
    """The mean IGD of the default, and of NSGA-II."""
    posed = get_problem(name, **{"n_var": 12, "n_obj": 2} if name.startswith("wfg") else {})
    problem, method = family(posed), jemto.get_algorithm("portfolio", front_size=POINTS)
    result = jemto.minimize(problem, method, budget=BUDGET, seeds=seeds)
    ours = [result.front(task, run)[0] for task in range(COPIES) for run in range(len(seeds))]
    theirs = [minimize(posed, NSGA2(POINTS), ("n_eval", BUDGET), seed=seed).F for seed in seeds]
    if name.startswith("wfg"):
        np.random.seed(0)  # pymoo samples this front.
        truth = posed.pareto_front(use_cache=False)
    else:
        longer = minimize(posed, NSGA2(LONGER * POINTS), ("n_eval", LONGER * BUDGET), seed=0).F
        dense = jemto.minimize(problem, method.replace(front_size=LONGER * POINTS), budget=2 * BUDGET).front(0)[0]
        truth = moocore.filter_dominated(np.vstack([*ours, *theirs, longer, dense]))
    span = np.ptp(truth, axis=0)
    return tuple(np.mean([moocore.igd(front / span, ref=truth / span) for front in own]) for own in (ours, theirs))


def main() -> None:
    options = arguments(__doc__, 3, **{"--only": {"nargs": "+", "default": NAMES}})
    found = np.array([compared(name, options.seeds) for name in options.only])
    ratios = found[:, 0] / found[:, 1]
    rows = [
        [name, *(f"{own:.4f}" for own in pair), f"{ratio:.2f}"]
        for name, pair, ratio in zip(options.only, found, ratios, strict=True)
    ]
    show(
        ["problem", "jemto", "NSGA-II", "ratio"],
        [*rows, ["geometric mean", "", "", f"{np.exp(np.log(ratios).mean()):.2f}"]],
    )


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        jemto.use_cache()
        main()
