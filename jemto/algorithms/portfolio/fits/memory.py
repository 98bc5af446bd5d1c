"""What a run of fits knows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np

from jemto.algorithms.portfolio.fits.descent import End

_SAME, _SAME_ROUNDINGS = 1e-8, 300  # Costs within this share of each other, or these, belong to one minimum.


class Source(IntEnum):
    """Where a descent starts."""

    ALIKE = 0  # At the solution of a task whose data are like its own.
    ADAPTED = 1  # At another task's solution, after the step that this one's Jacobian takes toward its data.
    NEIGHBOURS = 2  # At that of a neighbour by their descriptors.
    STRANGERS = 3  # At that of any task.
    SCREENED = 4  # At the cheapest of some points anywhere.
    ANYWHERE = 5  # At one point anywhere, as screening favours those where the model is flat.
    ANY_SCALE = 6  # At a point that is drawn toward zero by any factor.
    SOME_GENES = 7  # At its best point, with a few neighbouring variables drawn anew.
    HOP = 8  # At any distance from its best point.
    EVOLVED = 9  # At what an evolution strategy finds, which sees through ripples and kinks.
    GIVEN = 10  # At a point of x0.
    ONWARD = 11  # At its best point, where an earlier descent has stopped.


TRANSFERS = (Source.ALIKE, Source.ADAPTED, Source.NEIGHBOURS, Source.STRANGERS)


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

    def undoing(self, names: Iterable[str], rows: Any) -> Callable[[], None]:
        """A function that gives some arrays the `rows` back that they have now."""
        kept = {name: getattr(self, name)[rows].copy() for name in names}

        def undo() -> None:
            for name, values in kept.items():
                getattr(self, name)[rows] = values

        return undo

    def keep(self, tasks: np.ndarray, u: np.ndarray, cost: np.ndarray, lender: np.ndarray, end: Any = 0) -> None:
        """Note the points that are better than the best. One that is so only by rounding is as converged as that."""
        best, known = self.cost[tasks], self.end[tasks]
        same = max(_SAME, _SAME_ROUNDINGS * float(np.finfo(best.dtype).eps))
        end = np.where((cost >= (1 - same) * best) | (known == End.EXACT), np.maximum(end, known), end)
        arrived, better = cost <= (1 + same) * best, cost < best
        self.end[tasks[arrived]] = end[arrived]
        own = tasks[better]
        self.u[own], self.cost[own], self.lender[own] = u[better], cost[better], lender[better]


OF_RUN = ("wins", "spent", "counters", "verdict")
OF_TASKS = tuple(field.name for field in fields(Memory) if field.name not in (*OF_RUN, "signature"))
"""What a round of descents may change."""
