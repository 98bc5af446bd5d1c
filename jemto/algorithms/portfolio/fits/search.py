"""One run's search: round after round, some tasks each choose a start and descend from it."""

from typing import NamedTuple

import numpy as np

from jemto.algorithms.portfolio.fits import effort
from jemto.algorithms.portfolio.fits.candidates import Cube, evolution_cost
from jemto.algorithms.portfolio.fits.descent import End, GivenUp, Orders
from jemto.algorithms.portfolio.fits.memory import OF_RUN, OF_TASKS, TRANSFERS, Memory, Source
from jemto.algorithms.portfolio.fits.starts import LIBRARY, Solver, Start, Starter
from jemto.problem import Problem
from jemto.space import axes

_FEWEST_IN_ROUND, _MOST_IN_ROUND, _ROUND_NUMBERS = 64, 2**15, 2**24  # Tasks; and the numbers in their Jacobians.
_JOINING = 4  # A round admits up to this many times the tasks that have begun, so that most find solutions to borrow.
_MOST_ADAPTED = 4096  # In a round of more tasks, adapting others' solutions takes longer than descending.
_TIGHT_STEPS = 500  # A budget for fewer steps is tight: its descents stop early, and only the best is finished.
_SIGNIFICANT, _SIGNIFICANT_IF_TIGHT = 1e-5, 5e-3  # An improvement is by this share of the cost at least.
_ROUNDINGS = 3000  # And by so many of those.
_AGREEING = 0.02  # A descent that ends within this share of the best cost confirms it.
_TOLERANCE, _SAMPLE_TOLERANCE = 1e-8, 1e-13
_TIGHT_TOLERANCE, _LONE_TIGHT_TOLERANCE = (
    1e-3,
    1e-4,
)  # The second is without starts to borrow, which are near a minimum.
_HASTE, _HASTE_IF_HOPELESS = 0.08, 0.3
_STEPS = 40  # Of a descent. One that is cut short in the lead goes on, in the other of its two forms,
_CONTINUATIONS = 200  # this often at most.
_FIRST_DAMPING, _BORROWED_DAMPING, _DAMPING_SPREAD = 3e-2, 3e-3, 10.0
_LOG_CHANCE = 0.3  # That a descent follows the logarithms of the variables that have one sign.
_ANY_SCALE_IF_UNUSUAL = 0.5  # Its share of the starts at least, once a best point shows that sizes are unknown.
_CLOSING_SHARE, _LAST_STEPS = 0.1, 4  # With this share of its budget left a task finishes its best; if hopeless, these.
_EVOLVING_AFTER = 8  # Fruitless descents.
_EVOLUTIONS = 2  # That a full search tries before it settles for a best that no other descent has confirmed,
_RUGGED_WAIT = 3  # or if an improvement has taken so many descents.


class Terms(NamedTuple):
    """What a run is asked: (K,) budgets and target costs, and (K, n, D) points of `x0` in the tasks' units."""

    budget: np.ndarray
    target: np.ndarray
    x0: np.ndarray
    early_stop: bool
    transfer: bool


class _Standing(NamedTuple):
    """What the sample shows at the start of a round; see `effort`."""

    patience: int
    outlying: float
    hopeless: float


class Search:
    """Its rounds depend on nothing but the seed and the `memory`, so a run that is resumed ends as one that is not."""

    def __init__(self, problem: Problem, terms: Terms, solver: Solver, seed: int, memory: Memory) -> None:
        self.problem, self.terms, self.solver, self.seed, self.memory = problem, terms, solver, seed, memory
        self.cube, tasks = Cube(problem), problem.num_tasks
        self._order = np.random.default_rng(seed).permutation(tasks).astype(np.int32)  # In which they are admitted.
        self._sample = self._order[: effort.sample_size(tasks)]
        self._tolerance = np.full(tasks, _TOLERANCE)
        self._tolerance[self._sample] = _SAMPLE_TOLERANCE
        self._tight = terms.budget <= _TIGHT_STEPS * (problem.dims + 1)
        self._borrowing = terms.transfer and tasks > 1
        numbers = int(problem.by_task(lambda group: group.length).mean()) * (problem.dim + 1)
        self._most_in_round = int(np.clip(_ROUND_NUMBERS // numbers, _FEWEST_IN_ROUND, _MOST_IN_ROUND))
        self._given, self._given_count = _in_cube(problem, terms.x0), np.full(tasks, int(self.cube.endless))
        for index in range(terms.x0.shape[1]):
            self._given_count[np.isfinite(terms.x0[:, index]).any(1)] = index + 1

    @property
    def converged(self) -> np.ndarray:
        """(K,) whether a descent has converged at each task's best point."""
        return self.memory.end >= End.CONVERGED

    def round(self) -> bool:
        """Take the next step: the first evaluations, or else one descent for each of the tasks whose turn it is.

        Returns False, with the memory as it was, if the solver has given up.
        """
        memory, known = self.memory, self._order[: 2 * LIBRARY]
        lending = known[(memory.descents[known] > 0) & np.isfinite(memory.cost[known])]
        rng = np.random.default_rng([self.seed, memory.counters[0]])
        starter = Starter(self.problem, self.cube, self.solver, memory, self.terms.budget, lending, rng)
        undo = [memory.undoing(OF_RUN, slice(None))]
        try:
            with np.errstate(all="ignore"):
                if not memory.counters[0]:
                    self._begin(starter)
                elif len(tasks := self._next_tasks()):
                    undo.append(memory.undoing(OF_TASKS, tasks))
                    self._descend(tasks, starter)
        except GivenUp:
            for restore in undo:
                restore()
            return False
        memory.counters[0] += 1
        return True

    def _begin(self, starter: Starter) -> None:
        """Evaluate the points of x0, and a common point that shows which tasks' data are alike."""
        memory, everyone = self.memory, np.arange(self.problem.num_tasks)
        for index in range(self._given.shape[1]):
            tasks = np.flatnonzero((self._given_count > index) & (self._left(everyone) > 0))
            starter.screen(tasks, self._given_points(tasks, np.full(len(tasks), index))[:, None])
        tasks = np.flatnonzero(~self._is_over(everyone))
        cost, signature = self.solver.signatures(tasks, self.cube.home(tasks))
        memory.evaluations[tasks] += 1
        memory.keep(tasks, self.cube.home(tasks), cost, tasks)
        if self._borrowing and len(tasks):
            # What all have in common would drown their differences in float32.
            signature -= np.median(np.nan_to_num(signature[:: len(tasks) // LIBRARY + 1]), 0)
            memory.signature = np.zeros((len(everyone), signature.shape[1]), np.float32)
            memory.signature[tasks] = np.nan_to_num(signature.astype(np.float32), copy=False, posinf=0, neginf=0)
        memory.finished[:] = self._is_over(everyone)

    def _given_points(self, tasks: np.ndarray, index: np.ndarray) -> np.ndarray:
        points = self._given[tasks, index] if self._given.shape[1] else np.nan
        return np.where(np.isnan(points), self.cube.home(tasks), points)

    def _left(self, tasks: np.ndarray) -> np.ndarray:
        return self.terms.budget[tasks] - self.memory.evaluations[tasks]

    def _is_over(self, tasks: np.ndarray) -> np.ndarray:
        return (self._left(tasks) <= 0) | (self.memory.cost[tasks] <= self.terms.target[tasks])

    def _next_tasks(self) -> np.ndarray:
        """Those that are under way, and as many new ones as may join. The others wait for the sample's verdict."""
        memory, admitted = self.memory, int(self.memory.counters[1])
        running = np.flatnonzero(~memory.finished & (memory.descents > 0))
        if self.terms.early_stop and np.isnan(memory.verdict[0]) and admitted == len(self._sample) and not len(running):
            counted = self._sample[effort.HEAD_START :]
            memory.verdict[:] = effort.usual_patience(memory.wait[counted]), effort.outlying_cost(self._known_costs())
        judged = np.isfinite(memory.verdict[0])
        room = self._most_in_round if judged else max(_JOINING * admitted, effort.HEAD_START)
        allowed = len(self._sample if self.terms.early_stop and not judged else self._order)
        memory.counters[1] = min(admitted + min(room, self._most_in_round - len(running)), allowed)
        joining = self._order[admitted : memory.counters[1]]
        return np.sort(np.concatenate([running, joining[~memory.finished[joining]]]))

    def _known_costs(self) -> np.ndarray:
        costs = self.memory.cost[self._sample[self.memory.descents[self._sample] > 0]]
        return costs[np.isfinite(costs)]

    def _standing(self) -> _Standing:
        memory, costs = self.memory, self._known_costs() if self._borrowing else np.zeros(0)
        outlying = effort.outlying_cost(costs) if np.isnan(memory.verdict[0]) else memory.verdict[1]
        patience = effort.full_patience(self.problem.num_tasks, memory.wait[self._sample])
        return _Standing(patience, outlying, effort.hopeless_cost(costs))

    def _descend(self, tasks: np.ndarray, starter: Starter) -> None:
        memory, standing = self.memory, self._standing()
        best, before, source = memory.cost[tasks], memory.evaluations[tasks], self._sources(tasks, standing, starter)
        solved = memory.end[tasks] == End.EXACT  # What such a task still gains is rounding.
        start = Start(memory.u[tasks], memory.cost[tasks], memory.lender[tasks])
        for own in np.flatnonzero(np.bincount(source)[: Source.ONWARD]).tolist():
            rows = np.flatnonzero(source == own)
            if own == Source.GIVEN:  # It has been evaluated, and the descent tells its cost again.
                found = Start(self._given_points(tasks[rows], memory.descents[tasks[rows]]), np.zeros(1), tasks[rows])
            else:
                found = starter.start(Source(own), tasks[rows])
            start.u[rows], start.cost[rows], start.lender[rows] = found
        able = (self._left(tasks) > self.problem.dims[tasks]) & np.isfinite(start.cost) & ~self._is_over(tasks)
        if able.any():
            going = tasks[able]
            points = self.cube.to_descent(going, start.u[able])
            orders = self._orders(going, source[able], points, best[able], standing, starter.rng)
            u, start.cost[able], spent, end = self.solver.descend(orders)
            end[(end == End.CONVERGED) & (orders.tolerance > self._tolerance[going])] = End.SETTLED
            memory.evaluations[going] += spent
            memory.keep(going, self.cube.from_descent(going, u), start.cost[able], start.lender[able], end)
        self._learn(tasks, source, np.where(solved, 0, best), start.cost, memory.evaluations[tasks] - before)
        memory.finished[tasks] = self._is_over(tasks) | (self.terms.early_stop and self._has_searched(tasks, standing))

    def _sources(self, tasks: np.ndarray, standing: _Standing, starter: Starter) -> np.ndarray:
        """(n,) where each task's next descent starts. Later rules override earlier ones."""
        memory, left, step = self.memory, self._left(tasks), self.problem.dims[tasks] + 1
        offered = np.ones(len(Source), bool)
        offered[list(TRANSFERS)] = self._borrowing and len(starter.lending) > 0
        offered[Source.NEIGHBOURS] &= self.problem.neighbourhood is not None
        offered[Source.ADAPTED] &= len(tasks) <= _MOST_ADAPTED
        source = starter.rng.choice(len(Source), len(tasks), p=effort.chances(memory.wins, memory.spent, offered))
        if (astray := self.cube.is_unusual(tasks, memory.u[tasks])).any():
            source[astray & (starter.rng.random(len(tasks)) < _ANY_SCALE_IF_UNUSUAL)] = Source.ANY_SCALE
        source[self._wants_evolution(tasks) & (memory.fruitless[tasks] >= self._patience(tasks, standing))] = (
            Source.EVOLVED
        )
        too_soon = (memory.fruitless[tasks] < _EVOLVING_AFTER) | (left < 2 * evolution_cost(self.cube.dim))
        source[(source == Source.EVOLVED) & too_soon] = Source.SCREENED
        source[memory.end[tasks] == End.EXACT] = Source.ANYWHERE  # It only has a budget to spend.

        new, tight, cost = memory.descents[tasks] == 0, self._tight[tasks], memory.cost[tasks]
        source[new] = Source.ALIKE if offered[Source.ALIKE] else Source.SCREENED
        source[new & tight & offered[Source.ADAPTED]] = Source.ADAPTED

        hopeless = tight & (cost > standing.hopeless)
        promising = (memory.end[tasks] == End.CUT_SHORT) & (cost <= standing.outlying) & ~hopeless
        closing = self._is_closing(tasks, standing) & (~hopeless | (left <= _LAST_STEPS * step))
        source[~new & ~self._is_refined(tasks) & (promising | closing)] = Source.ONWARD
        source[memory.descents[tasks] < self._given_count[tasks]] = Source.GIVEN
        source[left <= step] = Source.HOP
        return source

    def _patience(self, tasks: np.ndarray, standing: _Standing) -> np.ndarray:
        """(n,) fruitless descents in a row that end a task's full search."""
        memory = self.memory
        return effort.own_patience(standing.patience, memory.wait[tasks], memory.cost[tasks] > standing.outlying)

    def _is_closing(self, tasks: np.ndarray, standing: _Standing) -> np.ndarray:
        waited = self.memory.fruitless[tasks] >= np.fmin(standing.patience, self.memory.verdict[0])
        return waited | (self._left(tasks) < _CLOSING_SHARE * self.terms.budget[tasks])

    def _is_refined(self, tasks: np.ndarray) -> np.ndarray:
        memory = self.memory
        converged = memory.end[tasks] >= End.CONVERGED
        return converged | (memory.continued[tasks] >= _CONTINUATIONS) | np.isinf(memory.cost[tasks])

    def _orders(
        self,
        tasks: np.ndarray,
        source: np.ndarray,
        u: np.ndarray,
        best: np.ndarray,
        standing: _Standing,
        rng: np.random.Generator,
    ) -> Orders:
        """Descents from the points u, for tasks that had these `best` costs before the round."""
        memory, tight, given, onward = self.memory, self._tight[tasks], source == Source.GIVEN, source == Source.ONWARD
        first = (memory.descents[tasks] == 0) | given
        # A variable of one sign may span orders of magnitude, and valleys are often straighter in its logarithm.
        logs = np.where(onward, memory.continued[tasks] % 2 == 0, ~first & (rng.random(len(tasks)) < _LOG_CHANCE))
        zero = self.cube.zero(tasks)
        damping = np.where(onward | (source <= max(TRANSFERS)), _BORROWED_DAMPING, _FIRST_DAMPING)
        rival = np.minimum(np.where(first, np.inf, best), np.where(tight, standing.outlying, np.inf))
        rival[given | onward] = np.inf
        hopeless = tight & ~given & ~onward & (standing.hopeless < rival)
        loose = np.where(tight, _TIGHT_TOLERANCE if self._borrowing else _LONE_TIGHT_TOLERANCE, _TOLERANCE)
        final = given | (onward & (self._is_closing(tasks, standing) | (not self._borrowing)))
        return Orders(
            place=tasks,
            start=u,
            zero=np.where(logs[:, None] & ((zero <= 0) | (zero >= 1)) & (u != zero), zero, np.nan),
            damping=damping * np.where(first, 1, _DAMPING_SPREAD ** rng.uniform(-1, 1, len(tasks))),
            left=self._left(tasks),
            rival=np.where(hopeless, standing.hopeless, rival),
            haste=np.where(hopeless, _HASTE_IF_HOPELESS, _HASTE),
            target=self.terms.target[tasks],
            tolerance=np.where(final, self._tolerance[tasks], loose),
            steps=np.full(len(tasks), _STEPS),
        )

    def _learn(
        self, tasks: np.ndarray, source: np.ndarray, best: np.ndarray, reached: np.ndarray, spent: np.ndarray
    ) -> None:
        """Count what each descent, which has `reached` some cost, has done for the `best` before it."""
        memory, fresh = self.memory, source != Source.ONWARD
        again = fresh & (memory.descents[tasks] > 0)
        least = max(_SIGNIFICANT, _ROUNDINGS * float(np.finfo(memory.cost.dtype).eps))
        improved = fresh & (
            memory.cost[tasks] < (1 - np.where(self._tight[tasks], _SIGNIFICANT_IF_TIGHT, least)) * best
        )
        counted = again & (best > 0)
        memory.wins += np.bincount(source[counted & improved], minlength=len(Source))
        memory.spent += np.bincount(source[counted], spent[counted], len(Source))
        memory.wait[tasks] = np.maximum(memory.wait[tasks], (again & improved) * (memory.fruitless[tasks] + 1))
        agrees = again & (reached <= (1 + _AGREEING) * best) & (source != Source.SOME_GENES) & (source != Source.HOP)
        for counts, step in (
            (memory.fruitless, again),
            (memory.continued, ~fresh),
            (memory.confirmed, agrees),
            (memory.evolved, 0),
        ):
            counts[tasks] = np.where(improved, 0, counts[tasks] + step)
        memory.descents[tasks] += fresh

    def _wants_evolution(self, tasks: np.ndarray) -> np.ndarray:
        memory = self.memory
        unsure = (memory.confirmed[tasks] == 0) | (memory.wait[tasks] >= _RUGGED_WAIT)
        unsure &= (memory.evolved[tasks] < _EVOLUTIONS) & np.isfinite(memory.cost[tasks])
        return unsure & (self._left(tasks) >= 2 * evolution_cost(self.cube.dim))

    def _has_searched(self, tasks: np.ndarray, standing: _Standing) -> np.ndarray:
        """(n,) whether a task has had all the search that it is worth."""
        memory = self.memory
        patience, outlying = memory.verdict
        usual = (memory.cost[tasks] <= outlying) & (memory.fruitless[tasks] >= patience)
        fully = (memory.fruitless[tasks] >= self._patience(tasks, standing)) & ~self._wants_evolution(tasks)
        begun = memory.descents[tasks] >= self._given_count[tasks]
        return (memory.end[tasks] == End.EXACT) | (begun & self._is_refined(tasks) & (usual | fully))


def _in_cube(problem: Problem, x0: np.ndarray) -> np.ndarray:
    """(K, n, D) points of x0, NaN where a gene is left to chance."""
    if not x0.shape[1]:
        return x0
    with np.errstate(all="ignore"):
        u = axes.encode(x0.astype(float), axes.Axes(*(own[:, None] for own in problem.axes[:5])), problem.kinds, np)
    return np.where(np.isfinite(u), np.clip(u, 0, 1), np.nan)
