"""One run's search: round after round, some tasks each choose a start and descend from it."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from jemto.algorithms.portfolio.fits import effort, starts
from jemto.algorithms.portfolio.fits.descent import End, Orders, Reached
from jemto.algorithms.portfolio.fits.starts import Source
from jemto.problem import Problem
from jemto.space import axes

_ROUND_TASKS = 2**15  # The most in a round.
_JOINING = (
    4  # Each round admits up to this many times the tasks that have begun, so that most find solutions to borrow.
)
_LIBRARY, _CROWD_LIBRARY = 2048, 384  # Solutions that are compared with a task's data; where one start mostly suffices.
_SIGNIFICANT = 1e-5  # An improvement is by this share of the cost at least.
_AGREEING = 0.02  # A descent that ends within this share of the best cost confirms it.
_TOLERANCE, _FINE_TOLERANCE = 1e-8, 1e-13  # The second is for the full search.
_STEPS = 40  # Of a descent. One that is cut short in the lead goes on, in the other of its two forms,
_CONTINUATIONS = 200  # this often at most.
_FIRST_DAMPING, _BORROWED_DAMPING, _DAMPING_SPREAD = 3e-2, 3e-3, 10.0
_LOG_CHANCE = 0.3  # That a descent follows the logarithms of the variables that have one sign.
_ELSEWHERE = 0.05  # A borrowed start must be this far from the best in some gene.
_SCREENED_PART = 10  # Candidates take at most this part of the evaluations that are left.
_CLOSING = 0.85  # From this share of its budget on, a task finishes its best descent however poor that is.
_EVOLVING_AFTER = 8  # Fruitless descents.
_EVOLUTIONS = 2  # That a full search tries before it settles for a best that no other descent has confirmed.
_NEAR_STEP, _WIDE_STEP = 0.02, 0.3  # Of an evolution around the best point, and of one from anywhere.


class Solver(Protocol):
    """The compiled kernels; see `engine.fit_kernels.Kernels`."""

    def costs(self, tasks: np.ndarray, u: np.ndarray) -> np.ndarray: ...
    def signatures(self, tasks: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def descend(self, orders: Orders) -> Reached: ...


@dataclass
class Memory:
    """All that a run knows, and a checkpoint keeps. Arrays are (K,) unless said.

    Attributes:
        u, cost: (K, D) the best points, and their costs.
        end: how the descent that led there has ended.
        lender: the task whose solution that started from, or the task itself.
        signature: (K, F) the residuals at a common point, less their median over the tasks.
        descents, fruitless: how many have begun, and how many of the last brought no improvement.
        wait: the most descents that an improvement has taken.
        continued, confirmed, evolved: since the last improvement, the descents that went on from the best, those
            that reached it from elsewhere, and the evolutions.
        wins, spent: by source, its improvements and its evaluations.
        counters: the rounds so far, and the tasks that have been admitted.
        verdict: the sample's; NaN until it has ended.
    """

    u: np.ndarray
    cost: np.ndarray
    evaluations: np.ndarray
    end: np.ndarray
    lender: np.ndarray
    signature: np.ndarray
    descents: np.ndarray
    fruitless: np.ndarray
    wait: np.ndarray
    continued: np.ndarray
    confirmed: np.ndarray
    evolved: np.ndarray
    finished: np.ndarray
    wins: np.ndarray
    spent: np.ndarray
    counters: np.ndarray
    verdict: np.ndarray

    @classmethod
    def blank(cls, tasks: int, dim: int, dtype: Any) -> Self:
        """Before any evaluation."""
        counts = ("evaluations", "end", "descents", "fruitless", "wait", "continued", "confirmed", "evolved")
        return cls(
            u=np.zeros((tasks, dim), dtype),
            cost=np.full(tasks, np.inf, dtype),
            lender=np.arange(tasks, dtype=np.int32),
            signature=np.zeros((tasks, 1), np.float32),
            finished=np.zeros(tasks, bool),
            wins=np.zeros(len(Source)),
            spent=np.zeros(len(Source)),
            counters=np.zeros(2, np.int32),
            verdict=np.full(2, np.nan),
            **{name: np.zeros(tasks, np.int32) for name in counts},
        )


class Terms(NamedTuple):
    """What a run is asked: (K,) budgets and target costs, and (K, n, D) points of `x0` in the tasks' units."""

    budget: np.ndarray
    target: np.ndarray
    x0: np.ndarray
    early_stop: bool
    transfer: bool


class _Start(NamedTuple):
    """(n, D) points with their (n,) costs, and the tasks that they are borrowed from."""

    u: np.ndarray
    cost: np.ndarray
    lender: np.ndarray


# Beside the sources: a point of x0, and the task's own best.
_GIVEN, _ONWARD = len(Source), len(Source) + 1


class Search:
    """Its rounds depend on nothing but the seed and the `memory`, so a run that is resumed ends as one that is not."""

    def __init__(self, problem: Problem, terms: Terms, solver: Solver, seed: int, memory: Memory) -> None:
        self.problem, self.terms, self.solver, self.seed, self.memory = problem, terms, solver, seed, memory
        self.cube, tasks = starts.Cube(problem), problem.num_tasks
        self._rng = np.random.default_rng(seed)
        self._order = self._rng.permutation(tasks).astype(np.int32)  # In which they are admitted.
        self._sample = self._order[: effort.sample_size(tasks)]
        self._in_sample = np.zeros(tasks, bool)
        self._in_sample[self._sample] = True
        own = axes.Axes(*(values[:, None] for values in problem.axes[:5])) if terms.x0.shape[1] else None
        with np.errstate(all="ignore"):
            given = terms.x0 if own is None else axes.encode(terms.x0.astype(float), own, problem.kinds, np)
        self._given = np.where(np.isfinite(given), np.clip(given, 0, 1), np.nan)
        counts = np.where(np.isfinite(terms.x0).any(-1), 1 + np.arange(given.shape[1]), 0).max(1, initial=0)
        self._given_count = np.maximum(counts, self.cube.endless)
        self._offered = np.ones(len(Source), bool)
        self._offered[list(starts.TRANSFERS)] = terms.transfer and tasks > 1
        self._offered[Source.NEIGHBOURS] &= problem.neighbourhood is not None

    @property
    def converged(self) -> np.ndarray:
        """(K,) whether a descent has converged at each task's best point."""
        return self.memory.end != End.CUT_SHORT

    def round(self) -> None:
        """Take the next step: the first evaluations, or else one descent for each of the tasks whose turn it is."""
        memory = self.memory
        self._rng = np.random.default_rng([self.seed, memory.counters[0]])
        with np.errstate(all="ignore"):
            if memory.counters[0]:
                self._descend(self._next_tasks())
            else:
                self._begin()
        memory.counters[0] += 1

    def _begin(self) -> None:
        """Evaluate the points of x0, and a common point that shows which tasks' data are alike."""
        memory, everyone = self.memory, np.arange(self.problem.num_tasks)
        for index in range(self._given.shape[1]):
            tasks = np.flatnonzero((self._given_count > index) & (self._left(everyone) > 0))
            self._screen(tasks, self._given_points(tasks, np.full(len(tasks), index))[:, None])
        tasks = np.flatnonzero((self._left(everyone) > 0) & ~(memory.cost <= self.terms.target))
        cost, signature = self.solver.signatures(tasks, self.cube.home(tasks))
        memory.evaluations[tasks] += 1
        self._keep(tasks, self.cube.home(tasks), cost, tasks, End.CUT_SHORT)
        if self._offered[Source.ALIKE] and len(tasks):
            signature -= np.nan_to_num(np.nanmedian(signature[:: len(tasks) // _LIBRARY + 1], 0))
            memory.signature = np.zeros((len(everyone), signature.shape[1]), np.float32)
            memory.signature[tasks] = np.nan_to_num(signature.astype(np.float32), posinf=0, neginf=0)
        memory.finished[:] = (self._left(everyone) <= 0) | (memory.cost <= self.terms.target)

    def _given_points(self, tasks: np.ndarray, index: np.ndarray) -> np.ndarray:
        points = self._given[tasks, index] if self._given.shape[1] else np.nan
        return np.where(np.isnan(points), self.cube.home(tasks), points)

    def _left(self, tasks: np.ndarray) -> np.ndarray:
        return self.terms.budget[tasks] - self.memory.evaluations[tasks]

    def _next_tasks(self) -> np.ndarray:
        """Those that are under way, and as many new ones as may join. The others wait for the sample's verdict."""
        memory, admitted = self.memory, int(self.memory.counters[1])
        running = self._order[:admitted][~memory.finished[self._order[:admitted]]]
        waiting = self.terms.early_stop and np.isnan(memory.verdict[0])
        if waiting and admitted == len(self._sample) and not len(running):
            counted = self._sample[effort.HEAD_START :]
            memory.verdict[:], waiting = effort.verdict(memory.wait[counted], memory.cost[self._sample]), False
        room = _ROUND_TASKS if np.isfinite(memory.verdict[0]) else max(_JOINING * admitted, effort.HEAD_START)
        last = min(admitted + min(room, _ROUND_TASKS - len(running)), len(self._sample if waiting else self._order))
        memory.counters[1], joining = last, self._order[admitted:last]
        return np.sort(np.concatenate([running, joining[~memory.finished[joining]]]))

    def _descend(self, tasks: np.ndarray) -> None:
        memory, before = self.memory, self.memory.evaluations[tasks]
        best, outlying = memory.cost[tasks], self._outlying()
        source = self._sources(tasks, outlying)
        start = _Start(memory.u[tasks], memory.cost[tasks], memory.lender[tasks])
        for own in np.unique(source[source != _ONWARD]):
            rows = np.flatnonzero(source == own)
            start.u[rows], start.cost[rows], start.lender[rows] = self._start(own, tasks[rows])
        able = (self._left(tasks) > self.problem.dims[tasks]) & np.isfinite(start.cost)
        able &= ~(memory.cost[tasks] <= self.terms.target[tasks])
        reached = start.cost.copy()
        if able.any():
            rival = np.where(memory.descents[tasks] > 0, np.minimum(best, outlying), outlying)
            rival = np.where((source == _ONWARD) | (source == _GIVEN), np.inf, rival)
            found = self.solver.descend(self._orders(tasks[able], source[able], start.u[able], rival[able]))
            memory.evaluations[tasks[able]] += found.spent
            # Going on from the best may only show that it has converged.
            onward = source[able] == _ONWARD
            memory.end[tasks[able][onward]] = found.end[onward]
            self._keep(tasks[able], found.u, found.cost, start.lender[able], found.end)
            reached[able] = found.cost
        self._learn(tasks, source, best, reached, memory.evaluations[tasks] - before)
        memory.finished[tasks] = self._is_finished(tasks)

    def _outlying(self) -> float:
        """A cost beyond which a fit is unlike the others, and so probably in a local minimum."""
        memory = self.memory
        if np.isfinite(memory.verdict[0]):
            return memory.verdict[1]
        known = self._sample[memory.descents[self._sample] > 0]
        return (
            effort.outlying_cost(memory.cost[known])
            if len(known) >= effort.HEAD_START and self.terms.transfer
            else np.inf
        )

    def _sources(self, tasks: np.ndarray, outlying: float) -> np.ndarray:
        """(n,) where each task's next descent starts."""
        memory, left = self.memory, self._left(tasks)
        lending = (memory.descents[self._sample] > 0).any()
        offered = self._offered & (lending | ~np.isin(np.arange(len(Source)), starts.TRANSFERS))
        source = self._rng.choice(len(Source), len(tasks), p=effort.chances(memory.wins, memory.spent, offered))
        source[self._wants_evolution(tasks) & (memory.fruitless[tasks] >= self._patience())] = Source.EVOLVED
        may_evolve = (memory.fruitless[tasks] >= _EVOLVING_AFTER) & (left >= 2 * starts.evolution_cost(self.cube.dim))
        source[(source == Source.EVOLVED) & ~may_evolve] = Source.SCREENED
        source[memory.end[tasks] == End.EXACT] = Source.ANYWHERE  # It only has a budget to spend.
        source[memory.descents[tasks] == 0] = Source.ALIKE if offered[Source.ALIKE] else Source.SCREENED

        closing = (left < (1 - _CLOSING) * self.terms.budget[tasks]) | (memory.fruitless[tasks] >= self._patience())
        rough = (memory.end[tasks] == End.CUT_SHORT) & (memory.descents[tasks] > 0) & np.isfinite(memory.cost[tasks])
        source[rough & (memory.continued[tasks] < _CONTINUATIONS) & (closing | (memory.cost[tasks] <= outlying))] = (
            _ONWARD
        )
        source[memory.descents[tasks] < self._given_count[tasks]] = _GIVEN
        source[left <= self.problem.dims[tasks] + 1] = Source.HOP
        return source

    def _start(self, source: int, tasks: np.ndarray) -> _Start:
        memory, rng, cube = self.memory, self._rng, self.cube
        if source == _GIVEN:  # It has been evaluated.
            return _Start(self._given_points(tasks, memory.descents[tasks]), np.zeros(len(tasks)), tasks)
        if source == Source.EVOLVED:
            return self._evolved(tasks)
        count = int(starts.CANDIDATES[source])
        if source in starts.TRANSFERS:
            lenders = self._lenders(source, tasks, count)
            points = memory.u[lenders]
            known = (np.abs(points - memory.u[tasks, None]) <= _ELSEWHERE * cube.reach(tasks)[:, None]).all(-1)
            useless = (known & (memory.descents[tasks] > 0)[:, None]) | (memory.descents[lenders] == 0)
            rows, columns = np.nonzero(useless)
            points[rows, columns], lenders[rows, columns] = cube.anywhere(rng, tasks[rows], 1)[:, 0], tasks[rows]
            return self._screen(tasks, points, lenders)
        if source == Source.HOP:
            return self._screen(tasks, starts.hops(rng, memory.u[tasks], cube.reach(tasks), count))
        if source == Source.SOME_GENES:
            fresh = np.where(
                rng.random((len(tasks), 1, 1)) < 0.5,
                cube.any_scale(rng, tasks, count),
                cube.anywhere(rng, tasks, count),
            )
            return self._screen(tasks, starts.some_genes(rng, memory.u[tasks], fresh, self.problem.dims[tasks]))
        return self._screen(tasks, (cube.any_scale if source == Source.ANY_SCALE else cube.anywhere)(rng, tasks, count))

    def _lenders(self, source: int, tasks: np.ndarray, count: int) -> np.ndarray:
        """(n, count) tasks whose solutions to try."""
        memory, rng = self.memory, self._rng
        if source == Source.NEIGHBOURS:
            near = self.problem.neighbours
            return near[tasks[:, None], rng.integers(near.shape[1], size=(len(tasks), count))]
        begun = self._order[: min(memory.counters[1], 2 * _LIBRARY)]
        begun = begun[(memory.descents[begun] > 0) & np.isfinite(memory.cost[begun])]
        if source == Source.STRANGERS or not len(begun):
            return rng.choice(begun if len(begun) else tasks, (len(tasks), count))
        # A task that comes back must find others than before, so it sees only a part of them.
        share = 1 if (memory.descents[tasks] == 0).mean() > 0.5 else 0.5 ** rng.uniform(0.5, 3)
        size = min(int(share * len(begun)) + 1, _CROWD_LIBRARY if len(tasks) > _LIBRARY else _LIBRARY)
        listed = rng.permutation(begun)[:size]
        return starts.Library(listed, memory.signature[listed], memory.cost[listed]).alike(
            tasks, memory.signature[tasks], count
        )

    def _screen(self, tasks: np.ndarray, points: np.ndarray, lenders: np.ndarray | None = None) -> _Start:
        """Evaluate as many of the (n, count, D) candidates as each task can afford, and return the cheapest."""
        left, own = self._left(tasks), np.arange(len(tasks))
        counts = np.where(left > self.problem.dims[tasks] + 1, np.maximum(left // _SCREENED_PART, 1), left)
        tried = np.arange(points.shape[1]) < counts[:, None]
        costs = np.full(tried.shape, np.inf)
        costs[tried] = self.solver.costs(np.repeat(tasks, tried.sum(1)), points[tried])
        self.memory.evaluations[tasks] += tried.sum(1)
        chosen = costs.argmin(1)
        start = _Start(points[own, chosen], costs[own, chosen], tasks if lenders is None else lenders[own, chosen])
        self._keep(tasks, *start, End.CUT_SHORT)
        return start

    def _evolved(self, tasks: np.ndarray) -> _Start:
        def costs(points: np.ndarray) -> np.ndarray:
            flat = self.solver.costs(np.repeat(tasks, points.shape[1]), points.reshape(-1, points.shape[2]))
            return flat.reshape(points.shape[:2])

        memory = self.memory
        near = (memory.evolved[tasks] % 2 == 1)[:, None]
        mean = np.where(
            near, memory.u[tasks], (self.cube.anywhere(self._rng, tasks, 1)[:, 0] + self.cube.home(tasks)) / 2
        )
        found = starts.evolved(self._rng, costs, mean, np.where(near, _NEAR_STEP, _WIDE_STEP) * self.cube.reach(tasks))
        memory.evaluations[tasks] += starts.evolution_cost(self.cube.dim)
        memory.evolved[tasks] += 1
        self._keep(tasks, *found, tasks, End.CUT_SHORT)
        return _Start(*found, tasks)

    def _orders(self, tasks: np.ndarray, source: np.ndarray, u: np.ndarray, rival: np.ndarray) -> Orders:
        memory, rng = self.memory, self._rng
        first, onward = (memory.descents[tasks] == 0) | (source == _GIVEN), source == _ONWARD
        # A variable of one sign may span orders of magnitude, and valleys are often straighter in its logarithm.
        logs = np.where(onward, memory.continued[tasks] % 2 == 0, ~first & (rng.random(len(tasks)) < _LOG_CHANCE))
        zero = self.cube.zero(tasks)
        zero = np.where(logs[:, None] & ((zero <= 0) | (zero >= 1)) & (u != zero), zero, np.nan)
        damping = np.where(onward | np.isin(source, starts.TRANSFERS), _BORROWED_DAMPING, _FIRST_DAMPING)
        damping *= np.where(first, 1, _DAMPING_SPREAD ** rng.uniform(-1, 1, len(tasks)))
        return Orders(
            place=tasks,
            start=u,
            zero=zero,
            damping=damping,
            left=self._left(tasks),
            rival=rival,
            target=self.terms.target[tasks],
            tolerance=np.where(self._in_sample[tasks], _FINE_TOLERANCE, _TOLERANCE),
            steps=np.full(len(tasks), _STEPS),
        )

    def _keep(self, tasks: np.ndarray, u: np.ndarray, cost: np.ndarray, lender: np.ndarray, end: Any) -> None:
        """Note the points that are better than the best. One that is so only by rounding is as converged as that."""
        memory = self.memory
        better, same = cost < memory.cost[tasks], cost >= (1 - _TOLERANCE) * memory.cost[tasks]
        end = np.where(same | (memory.end[tasks] == End.EXACT), np.maximum(end, memory.end[tasks]), end)
        arrived = cost <= (1 + _TOLERANCE) * memory.cost[tasks]
        memory.end[tasks[arrived]] = end[arrived]
        own = tasks[better]
        memory.u[own], memory.cost[own], memory.lender[own] = u[better], cost[better], lender[better]

    def _learn(self, tasks: np.ndarray, source: np.ndarray, best: np.ndarray, reached: np.ndarray, spent: Any) -> None:
        """Count what each descent, which has `reached` some cost, has done for the `best` before it."""
        memory, fresh = self.memory, source != _ONWARD
        again = fresh & (memory.descents[tasks] > 0)
        margin = max(_SIGNIFICANT, 1000 * np.finfo(memory.cost.dtype).eps)
        solved = (memory.end[tasks] == End.EXACT) & (best < 1e6 * memory.cost[tasks])
        improved = fresh & (memory.cost[tasks] < (1 - margin) * best) & ~solved
        counted = again & (source < len(Source)) & (improved | (memory.end[tasks] != End.EXACT))
        memory.wins += np.bincount(source[counted & improved], minlength=len(Source))
        memory.spent += np.bincount(source[counted], spent[counted], len(Source))
        memory.wait[tasks] = np.maximum(memory.wait[tasks], (again & improved) * (memory.fruitless[tasks] + 1))
        agrees = again & (reached <= (1 + _AGREEING) * best) & ~np.isin(source, starts.FROM_BEST)
        for counter, step in (("fruitless", again), ("continued", ~fresh), ("confirmed", agrees), ("evolved", 0)):
            counts = getattr(memory, counter)
            counts[tasks] = np.where(improved, 0, counts[tasks] + step)
        memory.descents[tasks] += fresh

    def _patience(self) -> int:
        return effort.full_patience(self.problem.num_tasks, self.memory.wait[self._sample])

    def _wants_evolution(self, tasks: np.ndarray) -> np.ndarray:
        memory = self.memory
        unsure = (
            (memory.confirmed[tasks] == 0) & (memory.evolved[tasks] < _EVOLUTIONS) & np.isfinite(memory.cost[tasks])
        )
        return unsure & (self._left(tasks) >= 2 * starts.evolution_cost(self.cube.dim))

    def _is_finished(self, tasks: np.ndarray) -> np.ndarray:
        memory = self.memory
        over = (self._left(tasks) <= 0) | (memory.cost[tasks] <= self.terms.target[tasks])
        if not self.terms.early_stop:
            return over
        patience, outlying = memory.verdict
        usual = (memory.cost[tasks] <= outlying) & (memory.fruitless[tasks] >= patience)
        searched = (memory.fruitless[tasks] >= self._patience()) & ~self._wants_evolution(tasks)
        refined = self.converged[tasks] | (memory.continued[tasks] >= _CONTINUATIONS) | np.isinf(memory.cost[tasks])
        begun = memory.descents[tasks] >= self._given_count[tasks]
        return over | (memory.end[tasks] == End.EXACT) | (begun & refined & (usual | searched))
