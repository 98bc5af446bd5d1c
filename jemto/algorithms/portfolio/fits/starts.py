"""Finding the point from which each task's next descent starts, once its source has been chosen."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jemto.algorithms.portfolio.fits import candidates
from jemto.algorithms.portfolio.fits.candidates import Cube, Library
from jemto.algorithms.portfolio.fits.descent import Orders, Reached
from jemto.algorithms.portfolio.fits.memory import TRANSFERS, Memory, Source
from jemto.problem import Problem
from jemto.space.axes import ANY_SIZE

_FEW = 3  # Candidates that are evaluated for a start, unless its source is listed here.
_CANDIDATES = {Source.STRANGERS: 8, Source.SCREENED: 16, Source.ANYWHERE: 1, Source.ANY_SCALE: 12, Source.SOME_GENES: 8}
_OF_ANY_SIZE = 128  # Where variables range over all decades, few points come near enough to have a slope.
_ADAPTED = 8  # So many alike tasks, and so many strangers, are looked at. The most promising is evaluated.
LIBRARY = 2048  # Solutions that are compared with a task's data,
_CROWD_LIBRARY = 256  # or so many when there are more tasks than that to compare.
_ELSEWHERE = 0.05  # A borrowed start must be this far from the best in some gene.
_SCREENED_PART = 10  # Candidates take at most this part of the evaluations that are left.
_NEAR_STEP, _WIDE_STEP = 0.02, 0.3  # Of an evolution around the best point, and of one from anywhere.
_GENE_DECADES = 1.0  # Over which the steps of single genes range.
_DIFFERENCE_POWER = 0.4  # Of the float type's precision.


class Solver(Protocol):
    """The compiled kernels; see `engine.fit_kernels.Kernels`."""

    def costs(self, tasks: np.ndarray, u: np.ndarray) -> np.ndarray: ...
    def signatures(self, tasks: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def descend(self, orders: Orders) -> Reached: ...


class Start(NamedTuple):
    """(n, D) points with their (n,) costs, and the tasks that they are borrowed from."""

    u: np.ndarray
    cost: np.ndarray
    lender: np.ndarray


@dataclass
class Starter:
    """For one round. It charges the tasks for its evaluations, and notes any best point among them.

    Attributes:
        budget: (K,).
        lending: the tasks whose solutions may be borrowed.
    """

    problem: Problem
    cube: Cube
    solver: Solver
    memory: Memory
    budget: np.ndarray
    lending: np.ndarray
    rng: np.random.Generator

    def start(self, source: Source, tasks: np.ndarray) -> Start:
        """For some tasks that share a source."""
        rng, cube, best, count = self.rng, self.cube, self.memory.u[tasks], _CANDIDATES.get(source, _FEW)
        if source == Source.ANY_SCALE and self.problem.kinds & ANY_SIZE:
            count = _OF_ANY_SIZE
        if source == Source.EVOLVED:
            return self._evolved(tasks)
        if source == Source.ADAPTED:
            return self._adapted(tasks)
        if source in TRANSFERS:
            lenders = self._lenders(source, tasks, count)
            points = self.memory.u[lenders]
            rows, columns = np.nonzero(self._useless(tasks, points, lenders))
            points[rows, columns], lenders[rows, columns] = cube.anywhere(rng, tasks[rows], 1)[:, 0], tasks[rows]
            return self.screen(tasks, points, lenders)
        if source == Source.HOP:
            return self.screen(tasks, candidates.hops(rng, best, cube.reach(tasks, best), count))
        if source == Source.SOME_GENES:
            near = candidates.hops(rng, best, cube.reach(tasks, best), count, decades=_GENE_DECADES)
            kinds = np.stack([cube.any_scale(rng, tasks, count), cube.anywhere(rng, tasks, count), near])
            fresh = kinds[rng.integers(len(kinds), size=len(tasks)), np.arange(len(tasks))]
            return self.screen(tasks, candidates.some_genes(rng, best, fresh, self.problem.dims[tasks]))
        draw = cube.any_scale if source == Source.ANY_SCALE else cube.anywhere
        points, lost = draw(rng, tasks, count), np.isinf(self.memory.cost[tasks])
        if source == Source.SCREENED and cube.endless:
            points[lost] = cube.any_distance(rng, tasks[lost], count)
        return self.screen(tasks, points)

    def screen(self, tasks: np.ndarray, points: np.ndarray, lenders: np.ndarray | None = None) -> Start:
        """Evaluate as many of the (n, count, D) candidates as each task can afford, and return the cheapest."""
        left, own = self.budget[tasks] - self.memory.evaluations[tasks], np.arange(len(tasks))
        counts = np.where(left > self.problem.dims[tasks] + 1, np.maximum(left // _SCREENED_PART, 1), left)
        tried = np.arange(points.shape[1]) < counts[:, None]
        costs = np.full(tried.shape, np.inf)
        costs[tried] = self.solver.costs(np.repeat(tasks, tried.sum(1)), points[tried])
        self.memory.evaluations[tasks] += tried.sum(1)
        chosen = costs.argmin(1)
        start = Start(points[own, chosen], costs[own, chosen], tasks if lenders is None else lenders[own, chosen])
        self.memory.keep(tasks, *start)
        return start

    def _useless(self, tasks: np.ndarray, points: np.ndarray, lenders: np.ndarray) -> np.ndarray:
        """(n, count) which borrowed points are no solutions yet, or lie where a task has already descended."""
        memory = self.memory
        near = _ELSEWHERE * self.cube.reach(tasks, memory.u[tasks])
        known = (np.abs(points - memory.u[tasks, None]) <= near[:, None]).all(-1)
        own = lenders == tasks[:, None]
        return (known & (memory.descents[tasks] > 0)[:, None]) | own | (memory.descents[lenders] == 0)

    def _lenders(self, source: Source, tasks: np.ndarray, count: int) -> np.ndarray:
        """(n, count) tasks whose solutions to try."""
        memory, rng = self.memory, self.rng
        if source == Source.NEIGHBOURS:
            near = self.problem.neighbours
            return near[tasks[:, None], rng.integers(near.shape[1], size=(len(tasks), count))]
        if source == Source.STRANGERS:
            return rng.choice(self.lending, (len(tasks), count))
        # A task that comes back must find others than before, so it sees only a half to an eighth of them.
        share = 1 if (memory.descents[tasks] == 0).mean() > 0.5 else 0.5 ** rng.uniform(0.5, 3)
        size = min(int(share * len(self.lending)) + 1, _CROWD_LIBRARY if len(tasks) > LIBRARY else LIBRARY)
        listed = rng.permutation(self.lending)[:size]
        library = Library(listed, memory.signature[listed], memory.cost[listed])
        return library.alike(tasks, memory.signature[tasks], count)

    def _adapted(self, tasks: np.ndarray) -> Start:
        """The lenders have paid for the Jacobians at their solutions. Those are not kept, but worked out again."""
        memory, dim = self.memory, self.cube.dim
        lenders = np.hstack([self._lenders(source, tasks, _ADAPTED) for source in (Source.ALIKE, Source.STRANGERS)])
        listed, lent = np.unique(lenders, return_inverse=True)
        points = memory.u[listed]
        steps = np.where(points > 0.5, -1, 1) * np.finfo(points.dtype).eps ** _DIFFERENCE_POWER
        moved = points[:, None] + np.eye(dim + 1, dim) * steps[:, None]
        around = self.solver.signatures(np.repeat(listed, dim + 1), moved.reshape(-1, dim))[1]
        shifts = memory.signature[tasks, None] - memory.signature[lenders]
        targets, promise = candidates.adapted(points, around.reshape(len(listed), dim + 1, -1), steps, lent, shifts)
        promise[self._useless(tasks, targets, lenders)] = np.inf
        chosen = np.arange(len(tasks))[:, None], promise.argmin(1)[:, None]
        return self.screen(tasks, targets[chosen], lenders[chosen])

    def _evolved(self, tasks: np.ndarray) -> Start:
        def costs(points: np.ndarray) -> np.ndarray:
            flat = self.solver.costs(np.repeat(tasks, points.shape[1]), points.reshape(-1, points.shape[2]))
            return flat.reshape(points.shape[:2])

        memory, cube = self.memory, self.cube
        near = (memory.evolved[tasks] % 2 == 1)[:, None]
        mean = np.where(near, memory.u[tasks], (cube.anywhere(self.rng, tasks, 1)[:, 0] + cube.home(tasks)) / 2)
        step = np.where(near, _NEAR_STEP, _WIDE_STEP) * cube.reach(tasks, mean)
        start = Start(*candidates.evolved(self.rng, costs, mean, step), tasks)
        memory.evaluations[tasks] += candidates.evolution_cost(cube.dim)
        memory.evolved[tasks] += 1
        memory.keep(tasks, *start)
        return start
