"""The derivatives at a turn's first row: JAX's, whose charge its next rows stand for, or else their differences."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback
from jemto.algorithms.portfolio.moves.chart import Chart, shifted
from jemto.core.base import slopes_of
from jemto.core.state import State
from jemto.descents.base import with_finite_slopes
from jemto.operators.population import Population, where
from jemto.problem import Measured, Problem


class Source(NamedTuple):
    """(K,) whether a task's derivatives are JAX's, and their `charge`."""

    exact: Array
    charge: Array

    @classmethod
    def of(cls, problem: Problem) -> "Source":
        return cls(
            jnp.asarray(problem.by_task(lambda group: group.exact)),
            jnp.asarray(problem.by_task(lambda group: group.charge)),
        )

    def rows(self, chart: Chart, point: Array, block: Block) -> Array:
        """(K, P, D) for the derivatives at a (K, D) point."""
        return shifted(point, where(self.exact, 0, chart.increments(point)), block.place - 1)

    def lacking(self, feedback: Feedback) -> Array:
        """(K,) the tasks that count on JAX's derivatives, where only values have been told."""
        return self.exact & (feedback.measured.gradient is None)

    def read(
        self, state: State, chart: Chart, feedback: Feedback, excess: Array, differences: bool
    ) -> tuple[Array, Array, Array]:
        """The cost's (K, D) gradient and the (K, C, D) Jacobian of the (K, P, C) `excess`, in the cube.

        And (K,) whether a descent may step to their point. Unless there are `differences`, all tasks' are JAX's.
        """
        slopes, dim = slopes_of(state, feedback.measured, 1 + excess.shape[2]), feedback.offspring.u.shape[2]
        if differences:
            u, values = feedback.offspring.u, jnp.concatenate([feedback.costs.cost[..., None], excess], 2)
            # A generation may be too short for the genes of tasks that need no differences.
            rows = jnp.minimum(1 + jnp.arange(dim), u.shape[1] - 1)
            steps = u[:, rows, jnp.arange(dim)] - u[:, 0]
            slopes = where(self.exact, slopes, (values[:, rows] - values[:, :1]).mT / steps[:, None])
        point = feedback.offspring.u[:, 0]
        slopes, safe = with_finite_slopes(jnp.where(chart.free[:, None], slopes, 0), point <= 0, point >= 1)
        return slopes[:, 0], slopes[:, 1:], safe


def constraints(feedback: Feedback, slots: int) -> Array:
    """`excess_of` a generation."""
    return excess_of(feedback.costs, feedback.measured, slots)


def excess_of(points: Population, measured: Measured, slots: int) -> Array:
    """(K, P, slots) the constraints one by one; or their total, if that is all that was told."""
    cost = points.cost
    if not slots:
        return jnp.zeros((*cost.shape[:2], 0), cost.dtype)
    if measured.excess is not None:
        return jnp.asarray(measured.excess, cost.dtype)
    return jnp.pad(jnp.asarray(points.violation)[..., None], [(0, 0), (0, 0), (0, slots - 1)])
