"""Finding variables whose size a finished run has missed, so that it does not claim to have converged.

A search works in the unit cube, where a tiny value can lie between two floats, and a plateau can hide any size.
These checks work in the tasks' own units. They change no solution, and speak only when they have a better point.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from jemto.core import point_costs
from jemto.core.request import Request
from jemto.core.x0 import gene_name
from jemto.evaluation.host import Caller
from jemto.results.cautions import listed_tasks
from jemto.results.result import Result
from jemto.results.sizes import plateaus, walks
from jemto.results.sizes.solutions import Solutions
from jemto.space import axes, resolution

_NAMED = 3  # Variables in a warning.


class Resolver:
    """Reviews a request's finished runs.

    Attributes:
        warning: about the first run that has missed a value.
    """

    def __init__(self, request: Request, caller: Caller) -> None:
        self._request, self._costs = request, partial(point_costs.costs, request, caller)
        self.warning: str | None = None

    def reviewed(self, result: Result) -> Result:
        """With `converged` only where it holds. Calls on the host count as evaluations, and keep to the budget."""
        problem = self._request.problem
        # One task alone may well gain by another value of a shared variable.
        if problem.objectives > 1 or problem.declares("noisy") or problem._shared:
            return result
        if not (problem.kinds & axes.ENDLESS or result.converged.any()):
            return result
        with np.errstate(all="ignore"):
            runs = [self._reviewed(run) for run in result.runs()]
        return Result.stack(runs) if result.seeds.ndim else runs[0]

    def _reviewed(self, run: Result) -> Result:
        solutions = Solutions(self._request, run, self._costs)
        better = walks.better_values(solutions)
        missed = ~np.isnan(better).all(1)
        stranded, elsewhere = plateaus.stranded(solutions, ~missed)
        better, missed = np.where(stranded[:, None], elsewhere, better), missed | stranded
        if missed.any() and self.warning is None:
            self.warning = self._described(run, missed, better)
        evaluations = (run.evaluations + solutions.calls).astype(run.evaluations.dtype)
        history = replace(run.history, evaluations=np.vstack([run.history.evaluations[:-1], evaluations]))
        missed |= np.any(resolution.beyond_the_cube(run.best_x, solutions.axes, solutions.dtype), (0, 2))
        return replace(run, converged=run.converged & ~missed, evaluations=evaluations, history=history)

    def _described(self, run: Result, missed: np.ndarray, better: np.ndarray) -> str:
        task = np.argwhere(~np.isnan(better))[0, 0]
        values = (
            f"{gene_name(self._request.problem, task, gene, 'best_x')} = {better[task, gene]:.6g} is better than "
            f"{run.best_x[task, gene]:.6g}"
            for gene in np.flatnonzero(~np.isnan(better[task]))[:_NAMED]
        )
        return (
            f"a variable is not resolved in {listed_tasks(run, missed)}. In task {task}, {', and '.join(values)}. "
            "Give it a guess of its size, as in jemto.Real(low, high, guess=...), or bounds to match, with log=True "
            "if they are far apart"
        )
