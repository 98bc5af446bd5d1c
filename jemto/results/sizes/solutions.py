"""One run's solutions, and whether other points are clearly better."""

from collections.abc import Callable

import numpy as np

from jemto.core.request import Request
from jemto.results.result import Result
from jemto.space import axes

NEAREST = 1.0001  # The factor on a value that shows how the cost rises around it.
_SMALL = 1e-3  # A value below this share of its variable's scale may stand for zero.
# A gain counts if it is above this share of the cost, and above what a relative error in each variable would cost.
_LEAST_GAIN = {"float64": 1e-6, "float32": 1e-3}
_ERROR_OF_FITS, _ERROR_OF_OTHERS, _ERROR_IN_ROUNDINGS = 1e-8, 1e-5, 1e3


class Solutions:
    """Arrays are (K,) or (K, D).

    Attributes:
        least_gain: by which a cost must be lower to count.
        small: which values may stand for zero.
        highest: how many decades above its scale a variable may be tried without cause.
        in_question: the tasks that may be looked at. A function on the host is called only to back `converged`.
        calls: the evaluations on the host so far.
    """

    def __init__(self, request: Request, run: Result, costs: Callable[..., np.ndarray]) -> None:
        problem, own = request.problem, request.problem.axes
        self.run, self.axes, self.dtype, self._costs = run, own, request.dtype, costs
        self.x = np.nan_to_num(run.best_x.astype(float))
        self.cost = np.where(run.maximize.reshape(-1), -run.best_f, run.best_f).astype(float)
        self.least_gain = _LEAST_GAIN[self.dtype.name] * np.abs(self.cost)
        self.endless = axes.is_endless(own.kind)
        self.scale = np.where(self.endless, own.span, np.minimum(own.upper - own.lower, 1))
        self.small = (np.abs(self.x) < _SMALL * self.scale) & (own.lower <= 0) & (own.upper >= 0)
        self.host, self._fits = (
            problem.by_task(lambda group: group.host),
            problem.by_task(lambda group: group.residuals),
        )
        self.highest = problem.by_task(lambda group: axes.highest_decade(group.takes_any_size))
        self.in_question = run.feasible & ~run._reached_target & (run.converged | ~self.host)
        self.calls = np.zeros(len(self.x), int)

    @property
    def left(self) -> np.ndarray:
        """The evaluations that each task can still afford. Only those on the host are charged."""
        return np.where(self.host, self.run.budget - self.run.evaluations - self.calls, np.inf)

    def evaluate(self, tasks: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(m,) costs at (m, D) points; NaN for a task that cannot afford all of its own."""
        wanted, costs = np.bincount(tasks, minlength=len(self.calls)), np.full(len(tasks), np.nan)
        able = wanted <= self.left
        self.calls += wanted * (able & self.host)
        costs[able[tasks]] = self._costs(tasks[able[tasks]], points[able[tasks]])
        return costs

    def along(self, tasks: np.ndarray, genes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(m,) costs with one gene of the solution changed."""
        points = self.x[tasks]
        points[np.arange(len(tasks)), genes] = values
        return self.evaluate(tasks, points)

    def clearly_beaten(self, tasks: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """(m,) whether some costs show that their tasks' solutions are wrong, and not only rough."""
        gaining = costs < (self.cost - self.least_gain)[tasks]
        own, places = np.unique(tasks[gaining], return_inverse=True)
        # Where zero is the answer, any small value can be bettered, and yet none is wrong.
        at_zero = self.evaluate(own, np.where(self.small[own], 0, self.x[own]))
        rival = np.fmin(self.cost[own], at_zero) - self.least_gain[own] - self._cost_of_errors(own)
        gaining[gaining] = costs[gaining] < rival[places]
        return gaining

    def _cost_of_errors(self, tasks: np.ndarray) -> np.ndarray:
        """(n,) how much some tasks' costs would rise if each variable were off by as much as a search leaves it."""
        x, own = self.x[tasks], axes.take(self.axes, tasks)
        row, gene = np.nonzero((x != 0) & ~axes.is_discrete(own.kind) & (own.upper > own.lower))
        sides = (np.clip(x * factor, own.lower, own.upper)[row, gene] for factor in (NEAREST, 1 / NEAREST))
        rise = sum(self.along(tasks[row], gene, side) for side in sides) / 2 - self.cost[tasks[row]]
        total = np.bincount(row, np.where(np.isfinite(rise) & (rise > 0), rise, 0), len(tasks))
        error = np.where(self._fits[tasks], _ERROR_OF_FITS, _ERROR_OF_OTHERS)
        return total * (np.maximum(error, _ERROR_IN_ROUNDINGS * np.finfo(self.dtype).eps) / (NEAREST - 1)) ** 2
