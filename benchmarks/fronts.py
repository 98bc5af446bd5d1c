"""The default beside the other methods on the suites with several objectives or with constraints.

python benchmarks/fronts.py cec17-mtmo --seeds 10 --methods portfolio
python benchmarks/fronts.py cec19-mtmo|cec19-matmo|cmt [--problems 1 3 5] [--keep FOLDER]

Runs go through ask and tell, so that problems of one shape share their programs. `cec19-matmo` has ten tasks.
"""

import json
import sys
from pathlib import Path
from typing import Any

import jax
import moocore
import numpy as np
from common import arguments, show
from scipy.stats import rankdata

import jemto
from jemto.algorithms import ALGORITHMS
from jemto.suites import expand, true_front

SEVERAL = [name for name, method in ALGORITHMS.items() if method.multiobjective]
# The method for constraints, and the best of those that rank highest without them or stand for the five papers.
CONSTRAINED = ["portfolio", "ceda-mp", "mtes-kg", "cma-es", "l-shade", "mfmp", "amtde-pd", "matde", "sm-mfea-das"]
# On cec17-mtmo, the better mean IGD of DDMTOLab 1.0.10's MTDE-MKTA and MTEA-DCK.
# fmt: off
FIELD = np.array([
    0.0042, 0.0044, 0.0039, 0.0042, 0.0041, 0.0041, 0.0039, 0.0040, 0.0145,
    212, 0.0041, 0.0173, 45.1, 0.0040, 12.5, 0.0040, 0.0519, 20.3,
])
# fmt: on
_measure = jax.jit(lambda problem, batch: problem.measure(batch))


def losses(name: str, problem: jemto.Problem, seed: int) -> list[float]:
    """Each task's IGD, or its error, which is inf without a feasible point."""
    larger = problem.objectives == 3 and name != "portfolio"
    method = jemto.get_algorithm(name, **{"population": 120} if larger else {})
    state = method.init(jax.random.key(seed), problem, problem.default_budget, verify=False)
    while np.asarray(state.evaluations).min() < problem.default_budget:
        batch, state = method.ask(state)
        state = method.tell(state, batch, _measure(problem, batch))
    if problem.objectives == 1:
        error = np.maximum(state.best_f - np.nan_to_num(problem.optimum), 1e-8)
        return np.where(state.best.violation[:, 0] > 0, np.inf, error).tolist()
    found = []
    for task, costs in enumerate(np.asarray(state.members.cost)):
        truth = true_front(problem.name, task)
        front = moocore.filter_dominated(costs[np.isfinite(costs[:, 0]), : truth.shape[1]])
        found.append(moocore.igd(front, ref=truth))
    return found


def runs(name: str, problem: jemto.Problem, seeds: list[int], folder: Path | None) -> Any:
    """(seeds, K). A `folder` keeps all but the default's for the next call."""
    file = folder and folder / f"{name} {problem.name.replace('/', ' ')} {seeds}.json"
    if file and name != "portfolio" and file.exists():
        return json.loads(file.read_text())
    found = [losses(name, problem, seed) for seed in seeds]
    print(name, problem.name, *(f"{own:.4g}" for own in np.mean(found, 0)), file=sys.stderr, flush=True)
    if file:
        file.write_text(json.dumps(found))
    return found


def main() -> None:
    flags = {"suite": {}, "--methods": {"nargs": "+"}, "--problems": {"nargs": "+"}, "--keep": {"type": Path}}
    options = arguments(__doc__, 3, **flags)
    names = [f"{options.suite}/{number}" for number in options.problems] if options.problems else expand(options.suite)
    problems = [jemto.get_problem(name, **{"tasks": 10} if "matmo" in name else {}) for name in names]
    methods = options.methods or (CONSTRAINED if options.suite == "cmt" else SEVERAL)
    mean = np.array(
        [np.hstack([runs(name, own, options.seeds, options.keep) for own in problems]).mean(0) for name in methods]
    )
    numbers = np.repeat([int(name.split("/")[1]) for name in names], [own.num_tasks for own in problems])
    if options.suite == "cec17-mtmo" and not options.problems:
        ratios = zip(methods, mean / FIELD, strict=True)
        rows = [[name, *((own <= most).sum() for most in (2, 1.1, 0.5))] for name, own in ratios]
        show(["tasks of 18, against the field's best", "within 2", "within 1.1", "at most half"], rows)
    ranks, halves = rankdata(mean, axis=0), [own for own in (numbers % 2 == 1, numbers % 2 == 0) if own.any()]
    rows = [
        [methods[at], *(f"{ranks[at, half].mean():.2f}" for half in halves), np.isinf(mean[at]).sum()]
        for at in np.argsort(ranks.mean(1))
    ]
    show(["Friedman rank", *(("even", "odd")[numbers[half][0] % 2] for half in halves), "tasks ever infeasible"], rows)


if __name__ == "__main__":
    with jax.enable_x64(True):
        jemto.use_cache()
        main()
