"""L-BFGS as a move, for smooth tasks with many variables."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents, slopes
from jemto.core.state import State
from jemto.descents import quasi_newton
from jemto.descents.base import Found, Status, Terms
from jemto.evaluation.groups import GRADIENT_CHARGE, Group
from jemto.operators.population import where
from jemto.problem import Problem

_DESCENT = quasi_newton.QuasiNewton(limited=True)
_STRETCH = 6  # Steps over which its pace is judged.


class Memory(NamedTuple):
    """A `descent` at the chain's point.

    Attributes:
        next: (K, D) the point that is evaluated next.
        retrying: (K,) whether the last step has failed, so that that is without differences.
    """

    chain: descents.Chain
    source: slopes.Source
    descent: quasi_newton.State
    next: Array
    retrying: Array


@dataclass(frozen=True)
class QuasiNewton(descents.Descent):
    """For differentiable tasks. Its first row is a point; the others are its differences, or its gradient's charge.

    Attributes:
        differences: whether tasks on the host take part.
        residuals_too: whether tasks with residuals do.
    """

    name = "lbfgs"
    odds, patience, hops = 1.0, 100, True
    differences: bool = False
    residuals_too: bool = False

    @property
    def label(self) -> str:
        return "quasi_newton"

    def suits(self, group: Group) -> bool:
        has_gradient = group.differentiable and (self.differences or not group.host)
        return has_gradient and not group.constrained and (self.residuals_too or not group.residuals)

    def rows(self, dim: int) -> int:
        return 1 + max(GRADIENT_CHARGE, dim * self.differences)

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        chain = self.first_chain(key, state, problem, settings)
        descent, retrying = _DESCENT.blank(chain.point, 0), jnp.zeros_like(chain.able)
        return Memory(chain, slopes.Source.of(problem), descent, chain.point, retrying)

    def rows_of_turn(self, view: View) -> Array:
        memory = view.memory
        return jnp.where(memory.retrying & ~memory.chain.seeking, 1, 1 + memory.source.charge)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory, chain = view.memory, view.memory.chain
        starts, source = chain.candidates(key, view.state, block.place.shape[1], view.state.best_u)
        return where(chain.seeking, starts, memory.source.rows(chain.chart, memory.next, block)), source

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, chart, point = view.memory, view.memory.chain.chart, view.memory.next
        chain = memory.chain._replace(able=memory.chain.able & ~memory.source.lacking(feedback))
        tried, first = ~chain.seeking & (feedback.block.count == self.rows_of_turn(view)), ~jnp.isfinite(chain.cost)
        none, cost = slopes.constraints(feedback, 0), feedback.costs.cost[:, 0]
        gradient, _, safe = memory.source.read(view.state, chart, feedback, none, self.differences)
        gradient = where(memory.retrying, memory.descent.gradient, gradient / chart.slope(point))
        cost = jnp.where(safe | first | memory.retrying, cost, jnp.inf)
        found = Found(chart.flat(point), chart.slope(point), chart.grain(point), cost, gradient, none, none)
        descent, trial, status = _DESCENT.update(memory.descent, found, first, Terms(chart.box(point), 0, cost))

        accepted = tried & (descent.cost == cost)
        judged, moved = tried & ~(accepted & memory.retrying), accepted & ~memory.retrying
        point, reached = where(moved, point, chain.point), jnp.where(moved, cost, chain.cost)
        gain = jnp.where(moved & ~first, chain.cost - reached, 0)
        chain, tired = descents.paced(view.state, chain._replace(point=point, cost=reached), gain, moved, _STRETCH)
        over = judged & ((status != Status.GOING) | jnp.isinf(reached))
        chain, anew = descents.advance(
            key, view, chain, feedback, descents.Outcome(point, reached, over, tired), view.notes
        )
        memory = memory._replace(
            chain=chain,
            descent=jax.tree.map(partial(_where, judged), descent, memory.descent),
            next=where(anew, chain.point, where(judged, chart.arrived(point, trial), memory.next)),
            retrying=jnp.where(tried, ~accepted & ~memory.source.exact, memory.retrying) & ~anew,
        )
        return Lesson(memory, feedback.set_record)


def _where(which: Array, new: Array, old: Array) -> Array:
    """What all tasks share changes with any of them."""
    return where(which, new, old) if new.ndim else jnp.where(which.any(), new, old)
