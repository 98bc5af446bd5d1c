"""What a multistart knows: of each task, of the attempts under way, and of the family."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.multistart.plan import Plan
from jemto.core.state import Guide
from jemto.operators.population import Population
from jemto.transfer.adapting import LinearModels


class Source(IntEnum):
    """Where a descent starts."""

    ADAPTED = 0  # At another task's solution, after the step that its Jacobian takes toward this one's data.
    ALIKE = 1  # At the solution of a task whose data are like its own.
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


def is_borrowed(source: Any) -> Any:
    """Whether a start is another task's solution."""
    return source <= Source.STRANGERS


class End(IntEnum):
    """How a descent has ended. The last three are a descent's own `Status`, plus one."""

    CUT_SHORT = 0  # Out of steps or evaluations, or too slow to reach its rival.
    SETTLED = 1  # Converged to a loose tolerance.
    STUCK = 2
    CONVERGED = 3
    EXACT = 4


class Counts(NamedTuple):
    """For some tasks. They are stored as the columns of one array, which takes one kernel to read or write.

    Attributes:
        end, lender: of the descent that has led to the best point: its `End`, and the task whose solution it started
            from, or the task itself.
        descents, fruitless: how many have ended, and how many of the last brought no improvement.
        wait: the most descents that an improvement has taken.
        strayed: 1 if its best point has ever been outlying after a descent. The sample says little of such a task.
        tried: the later descents whose start owes nothing to the best point.
        continued, evolved, confirmed: since the last improvement, the descents that went on from the best, the
            evolutions, and those of the `tried` that reached it.
    """

    end: Array
    lender: Array
    descents: Array
    fruitless: Array
    wait: Array
    continued: Array
    evolved: Array
    tried: Array
    confirmed: Array
    strayed: Array

    def packed(self) -> Array:
        return jnp.stack(self, 1).astype(jnp.int32)


class Record(NamedTuple):
    """What is known of the T tasks in the lanes.

    Attributes:
        left, given: the evaluations that remain of the `budget`, and the points of x0.
        sampled: whether a task gets the full search in any case.
    """

    best: Population
    left: Array
    counts: Counts
    budget: Array
    target: Array
    dims: Array
    given: Array
    sampled: Array

    @property
    def cost(self) -> Array:
        return self.best.cost[:, 0]

    @property
    def is_over(self) -> Array:
        """Whether a task has spent its budget or reached its target."""
        return (self.left <= 0) | has_reached(self.best, self.target)


def has_reached(point: Population, target: Array) -> Array:
    """(T,) whether a point is feasible, and costs no more than the target."""
    return (point.cost[:, 0] <= target) & (point.violation is None or point.violation[:, 0] == 0)


class Attempt(NamedTuple):
    """In each of T lanes, the look for a start and the descent from there. Fields are (T,) unless said.

    Attributes:
        task: K for a lane that has never had one.
        busy: whether it has yet to end.
        seeking: the candidates for its start that it has yet to evaluate.
        before, left: the task's best point and its evaluations when the attempt began.
        reached, lender: the attempt's own best point, and the task whose solution that stems from.
        centre: (T, D) the point around which it looks, and once it descends the next to evaluate.
        lots: (T, 6) uniform numbers, which decide how it looks and descends.
        height: the cost at which its descent began.
        steps, slow: of its descent, and the slow ones in a row.
        end: its `End`, once it is not busy.
        residuals, rows: (T, W) of a fit at the point that it has reached, and its `LinearModels.rows` there.
    """

    task: Array
    busy: Array
    source: Array
    seeking: Array
    before: Population
    left: Array
    reached: Population
    lender: Array
    centre: Array
    lots: Array
    height: Array
    steps: Array
    slow: Array
    end: Array
    descent: Any
    residuals: Array | None
    rows: Array | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Memory:
    """Fields are (K,) unless said.

    Attributes:
        order: the tasks in the random order in which they get their turns. The first ones are the sample.
        sampled, given, guide: as in `Record`, and how to draw a task's variables that have no bounds.
        cursor: the place in that order at which the next step goes on.
        counts: (K, 10) the tasks' `Counts`.
        signature: (K, F) a fit's residuals at a common point, less their median over the tasks.
        models: None unless tasks adapt each other's solutions.
        wins, spent: by `Source`, its improvements and its evaluations, over all tasks.
        verdict: (2,) the patience and the outlying cost that the sample has shown; NaN until it has ended.
    """

    plan: Plan = field(metadata={"static": True})
    order: Array
    sampled: Array
    given: Array
    guide: Guide | None
    cursor: Array
    counts: Array
    signature: Array | None
    models: LinearModels | None
    attempt: Attempt
    wins: Array
    spent: Array
    verdict: Array
