"""Finding variables whose size a finished run has missed, so that it does not claim to have converged.

A search works in the unit cube, where a tiny value can lie between two floats, and a plateau can hide a huge one.
So each variable without a bound, or too near zero for its box, is walked up and down in its own units, in ever longer
strides, for as long as the cost does not rise. At a true minimum that takes two evaluations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jemto.core import point_costs
from jemto.core.request import Request
from jemto.core.x0 import gene_name
from jemto.evaluation.host import Caller
from jemto.results.cautions import beyond_the_cube, listed_tasks
from jemto.results.result import Result
from jemto.space import axes
from jemto.space.axes import Axes

_FIRST_STRIDES, _STRIDE = (1.0001, 1.001, 1.01, 1.1, 3.0), 100.0  # Factors on a value.
_TINIEST = 1e-20  # Where a walk from zero begins, and one toward it ends.
_SMALL, _UNUSUAL = 1e-3, 1e-6  # Of a variable's scale. The first may stand for zero.
_COARSE = 1e-6  # A box is in doubt where its values lie further apart than this share of their size.
_FAR_OFF = 0.05  # A value of usual size is wrong if a better one differs by this share.
# A gain counts if it is above this share of the cost, and above what a relative error in each variable would cost.
_LEAST_GAIN = {"float64": 1e-6, "float32": 1e-3}
_ERROR_OF_FITS, _ERROR_OF_OTHERS, _ERROR_IN_ROUNDINGS = 1e-8, 1e-5, 1e3
_LEVEL_ROUNDINGS = 100  # A cost has not risen within so many.


class _Lines(NamedTuple):
    """(m,) walks along one gene each, from a `value` that is multiplied by each stride to this `power`."""

    task: np.ndarray
    gene: np.ndarray
    value: np.ndarray
    power: np.ndarray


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
        if problem.objectives > 1 or problem.declares("noisy"):
            return result
        with np.errstate(all="ignore"):
            runs = [self._reviewed(run) for run in result.runs()]
        return Result.stack(runs) if result.seeds.ndim else runs[0]

    def _reviewed(self, run: Result) -> Result:
        problem = self._request.problem
        review = _Review(self._request, run, self._costs)
        better = review.better_values()
        missed = ~np.isnan(better).all(1)
        if missed.any() and self.warning is None:
            task, gene = np.argwhere(~np.isnan(better))[0]
            self.warning = (
                f"a variable is not resolved in {listed_tasks(run, missed)}. In task {task}, "
                f"{gene_name(problem, task, gene, 'best_x')} is {run.best_x[task, gene]:.6g}, and "
                f"{better[task, gene]:.6g} is better. Give it a guess of about that size, as in "
                "jemto.Real(low, high, guess=...), or bounds to match, with log=True if they are far apart"
            )
        evaluations = (run.evaluations + review.calls).astype(run.evaluations.dtype)
        history = replace(run.history, evaluations=np.vstack([run.history.evaluations[:-1], evaluations]))
        missed |= np.any(beyond_the_cube(run.best_x, problem.axes, self._request.dtype), (0, 2))
        return replace(run, converged=run.converged & ~missed, evaluations=evaluations, history=history)


class _Review:
    """Of one run. `calls` counts each task's evaluations on the host."""

    def __init__(self, request: Request, run: Result, costs: Callable[..., np.ndarray]) -> None:
        self._problem, self._run, self._costs, self._dtype = request.problem, run, costs, request.dtype
        self._axes: Axes = request.problem.axes
        self._x, self._host = np.nan_to_num(run.best_x.astype(float)), self._problem.by_task(lambda group: group.host)
        self._cost = np.where(run.maximize.reshape(-1), -run.best_f, run.best_f).astype(float)
        self._endless = axes.is_endless(self._axes.kind)
        self._scale = np.where(self._endless, self._axes.span, np.minimum(self._axes.upper - self._axes.lower, 1))
        self.calls = np.zeros(len(self._x), int)

    def better_values(self) -> np.ndarray:
        """(K, D) for each gene that is not resolved, a value with a clearly lower cost; NaN for the others."""
        x, own, better = self._x, self._axes, np.full(self._x.shape, np.nan)
        if not (doubtful := self._doubtful()).any():
            return better
        small = (np.abs(x) < _SMALL * self._scale) & (own.lower <= 0) & (own.upper >= 0)
        lines = _joined(
            _lines(doubtful & (x != 0), x, 1),
            _lines(doubtful & (x != 0), x, -1),
            _lines(doubtful & small & (own.upper > 0) & (x <= 0), _TINIEST, 0),
            _lines(doubtful & small & (own.lower < 0) & (x >= 0), -_TINIEST, 0),
        )
        value, cost = self._walked(lines)
        gaining = np.flatnonzero(
            self._is_wrong(lines, value) & (cost < self._cost[lines.task] - self._least_gain()[lines.task])
        )
        task, gene, value, cost = (values[gaining] for values in (lines.task, lines.gene, value, cost))

        # Where zero is the answer, any small value can be bettered, and yet none is wrong.
        tasks, places = np.unique(task, return_inverse=True)
        at_zero = self._evaluate(tasks, np.where(small, 0, x)[tasks])
        rival = np.fmin(self._cost[tasks], at_zero) - self._least_gain()[tasks] - self._cost_of_errors(tasks)
        clear = np.flatnonzero(cost < rival[places])
        clear = clear[np.argsort(-cost[clear])]
        better[task[clear], gene[clear]] = value[clear]
        return better

    def _doubtful(self) -> np.ndarray:
        """(K, D). A function on the host is called only to back a claim of convergence."""
        run, kind = self._run, self._axes.kind
        coarse = axes.resolution(self._x, self._axes, self._dtype) > _COARSE * np.abs(self._x)
        coarse &= (kind == axes.Kind.LINEAR) & (np.abs(self._x) < _UNUSUAL * self._scale)
        tasks = run.feasible & ~run._reached_target & (run.converged | ~self._host)
        return tasks[:, None] & (self._endless | (coarse & (run.converged & ~self._host)[:, None]))

    def _walked(self, lines: _Lines) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) best values on the lines, and their costs. A line of power 0 leaves zero in full strides."""
        at, from_zero = (lines.task, lines.gene), lines.power == 0
        harmless = self._problem.by_task(lambda group: axes.highest_decade(group.takes_any_size))[lines.task]
        size = np.maximum(self._scale[at], np.abs(lines.value))
        level_limit, limit = 10.0**harmless * size, axes.LONG_REACH * self._scale[at]
        value, best = lines.value / np.where(from_zero, _STRIDE, 1), lines.value.copy()
        least = np.where(from_zero, np.inf, self._cost[lines.task])
        going, strides = np.arange(len(value)), iter(_FIRST_STRIDES)
        while len(going):
            task, gene = lines.task[going], lines.gene[going]
            factor = np.where(from_zero[going], _STRIDE, next(strides, _STRIDE) ** lines.power[going])
            new = np.clip(value[going] * factor, self._axes.lower[task, gene], self._axes.upper[task, gene])
            moved = new != value[going]
            going, new = going[moved], new[moved]
            cost = self._along(lines.task[going], lines.gene[going], new)
            rounding = _LEVEL_ROUNDINGS * np.finfo(self._dtype).eps * np.abs(cost)
            lower, level = cost < least[going] - rounding, cost <= least[going] + rounding
            value[going], best[going[lower]], least[going[lower]] = new, new[lower], cost[lower]
            within = (np.abs(new) >= _TINIEST / 2) & (np.abs(new) < np.where(lower, limit[going], level_limit[going]))
            going = going[level & within & np.isfinite(cost)]
        return best, least

    def _is_wrong(self, lines: _Lines, value: np.ndarray) -> np.ndarray:
        """(m,) whether better values would show a missed size. A run that has only spent its budget may be rough."""
        at = lines.task, lines.gene
        size = np.abs(value) / self._scale[at]
        far_off = np.abs(value - self._x[at]) > _FAR_OFF * np.abs(value)
        return (size < _UNUSUAL) | (size > 1 / _UNUSUAL) | (far_off & self._run.converged[lines.task])

    def _least_gain(self) -> np.ndarray:
        return _LEAST_GAIN[self._dtype.name] * np.abs(self._cost)

    def _cost_of_errors(self, tasks: np.ndarray) -> np.ndarray:
        """(n,) how much some tasks' costs would rise if each variable were off by as much as a search leaves it."""
        x, own, stride = self._x[tasks], axes.take(self._axes, tasks), _FIRST_STRIDES[0]
        row, gene = np.nonzero((x != 0) & ~axes.is_discrete(own.kind) & (own.upper > own.lower))
        sides = (np.clip(x * factor, own.lower, own.upper)[row, gene] for factor in (stride, 1 / stride))
        rise = sum(self._along(tasks[row], gene, side) for side in sides) / 2 - self._cost[tasks[row]]
        total = np.bincount(row, np.where(np.isfinite(rise) & (rise > 0), rise, 0), len(tasks))
        error = np.where(self._problem.by_task(lambda group: group.residuals), _ERROR_OF_FITS, _ERROR_OF_OTHERS)[tasks]
        return total * (np.maximum(error, _ERROR_IN_ROUNDINGS * np.finfo(self._dtype).eps) / (stride - 1)) ** 2

    def _along(self, tasks: np.ndarray, genes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(m,) costs with one gene of the solution changed."""
        points = self._x[tasks]
        points[np.arange(len(tasks)), genes] = values
        return self._evaluate(tasks, points)

    def _evaluate(self, tasks: np.ndarray, points: np.ndarray) -> np.ndarray:
        wanted = self.calls + np.bincount(tasks, minlength=len(self.calls)) * self._host
        able = (wanted <= self._run.budget - self._run.evaluations) | ~self._host
        self.calls, costs = np.where(able, wanted, self.calls), np.full(len(tasks), np.nan)
        costs[able[tasks]] = self._costs(tasks[able[tasks]], points[able[tasks]])
        return costs


def _lines(chosen: np.ndarray, value: np.ndarray | float, power: int) -> _Lines:
    task, gene = np.nonzero(chosen)
    return _Lines(task, gene, np.broadcast_to(value, chosen.shape)[chosen], np.full(len(task), power))


def _joined(*lines: _Lines) -> _Lines:
    return _Lines(*map(np.concatenate, zip(*lines, strict=True)))
