"""Keeping a search from calling a slow function twice at one point of a discrete space."""

import math
from typing import Any

import numpy as np

from jemto.problem import Problem
from jemto.space import axes
from jemto.space.axes import Axes, Kind

_WALK = 200  # Steps from a known point, before the next unknown one is taken in order.

Cell = tuple[int, ...]
"""The variables' values, each counted from its lower bound."""


class Unseen:
    """The points that have been evaluated, of the host tasks that have only integers and choices, and no noise."""

    def __init__(self, problem: Problem) -> None:
        own = problem.axes
        fixed = (own.kind == Kind.UNREAD) | (own.lower == own.upper)
        steady = problem.by_task(lambda group: group.host and not group.noisy)
        self._problem, self._discrete = problem, axes.is_discrete(own.kind) & (own.kind != Kind.ORDER) & ~fixed
        self._values = np.where(self._discrete, own.upper - own.lower + 1, 1)
        tasks = np.flatnonzero(steady & (self._discrete | fixed).all(1) & self._discrete.any(1))
        self._seen: dict[int, set[Cell]] = {task: set() for task in tasks.tolist()}
        self._next = dict.fromkeys(self._seen, 0)  # In the order of all points, those before this one are known.

    def __bool__(self) -> bool:
        return bool(self._seen)

    def _cell(self, task: int, x: np.ndarray) -> Cell:
        return tuple(int(value) for value in np.where(self._discrete[task], x - self._problem.lower[task], 0))

    def _size(self, task: int) -> int:
        return math.prod(map(int, self._values[task]))

    @property
    def exhausted(self) -> np.ndarray:
        """(K,) the tasks whose every point is known."""
        found = np.zeros(self._problem.num_tasks, bool)
        found[list(self._seen)] = [len(seen) >= self._size(task) for task, seen in self._seen.items()]
        return found

    def note(self, x: np.ndarray, evaluated: np.ndarray) -> None:
        """Add the (K, P, D) points that have been (K, P) `evaluated`."""
        for task, seen in self._seen.items():
            seen.update(self._cell(task, point) for point in x[task, evaluated[task]])

    def mended(self, u: Any, x: Any, active: Any, seed: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A batch in the cube and decoded, and its active rows, with a near, new point in place of each known one."""
        u, x, active, rng = np.array(u), np.array(x, float), np.array(active), np.random.default_rng(seed)
        for task, seen in self._seen.items():
            taken: set[Cell] = set()
            own = Axes(*(values[task] for values in self._problem.axes[:5]))
            for row in np.flatnonzero(active[task]):
                if len(seen) + len(taken) >= self._size(task):
                    active[task, row:] = False
                    break
                cell = self._cell(task, x[task, row])
                if cell in seen or cell in taken:
                    cell = self._near(task, cell, taken, rng)
                    x[task, row] = np.where(self._discrete[task], own.lower + cell, x[task, row])
                    with np.errstate(all="ignore"):
                        encoded = axes.encode(x[task, row], own, self._problem.kinds, np)
                    u[task, row] = np.where(self._discrete[task], encoded, u[task, row])
                taken.add(cell)
        return u, x, active

    def _near(self, task: int, cell: Cell, taken: set[Cell], rng: np.random.Generator) -> Cell:
        """The first new point of a walk that changes one variable at a time, by more the longer it takes."""
        values, genes = self._values[task], np.flatnonzero(self._discrete[task])
        unordered, walker = self._problem.axes.kind[task] == Kind.CHOICE, list(cell)
        for step, (gene, lot, sign) in enumerate(zip(rng.choice(genes, _WALK), *rng.random((2, _WALK)), strict=True)):
            count = int(values[gene])
            length = 1 + int(lot * (count - 1 if unordered[gene] else step // len(genes))) % (count - 1)
            moved = walker[gene] + (length if sign < 0.5 else -length)
            walker[gene] = moved % count if unordered[gene] else min(max(moved, 0), count - 1)
            if (found := tuple(walker)) not in self._seen[task] and found not in taken:
                return found
            # It sets out from the known point again now and then, so that it looks near that first.
            walker = list(cell) if step < _WALK // 2 and step % (1 + step // (4 * len(genes))) == 0 else walker
        return self._first_new(task, taken)

    def _first_new(self, task: int, taken: set[Cell]) -> Cell:
        place = self._next[task]
        while True:
            rest, digits = place, []
            for count in map(int, self._values[task]):
                rest, digit = divmod(rest, count)
                digits.append(digit)
            if (found := tuple(digits)) not in self._seen[task] and found not in taken:
                return found
            self._next[task] += place == self._next[task] and found in self._seen[task]
            place += 1

    def array(self) -> np.ndarray:
        """(n, 1 + D) each task and cell, for a checkpoint."""
        rows = [(task, *cell) for task, seen in self._seen.items() for cell in sorted(seen)]
        return np.array(rows, np.int64).reshape(-1, 1 + self._problem.dim)

    def restore(self, stored: np.ndarray) -> None:
        """Know just the points of an `array`."""
        self._seen, self._next = {task: set() for task in self._seen}, dict.fromkeys(self._seen, 0)
        for task, *cell in stored.tolist():
            self._seen[task].add(tuple(cell))
