"""Sequential quadratic programming as a move, for smooth tasks with any bounds, inequalities and equalities.

A descent that starts at a partner's point takes that partner's curvature and the weights of its constraints too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents, slopes
from jemto.backend.control import alike, when
from jemto.core.state import State
from jemto.descents import sqp
from jemto.descents.base import Box, Found, Terms
from jemto.evaluation.groups import Group
from jemto.operators.indexing import of_tasks
from jemto.operators.population import where
from jemto.problem import Problem

_STRETCH = 4  # Steps over which its pace is judged.


class Memory(NamedTuple):
    """A `descent` at the chain's point. Other fields are (K,) unless said.

    Attributes:
        next: (K, D) the point that is evaluated next. After a failed step, that is without derivatives.
        taken: whether the next point has been accepted, and lacks only its derivatives.
        widest: see `Problem._slack`.
    """

    chain: descents.Chain
    source: slopes.Source
    descent: sqp.State
    next: Array
    taken: Array
    widest: Array

    @property
    def retrying(self) -> Array:
        """(K,) whether the next point is evaluated without derivatives."""
        return (self.descent.failures > 0) & ~self.taken


@dataclass(frozen=True)
class SQP(descents.Descent):
    """Its first row is a point, and the others are for the derivatives there.

    Attributes:
        most_rows: that those take in any of its tasks.
        differences: whether some of its tasks lack JAX's derivatives.
        unconstrained: whether it takes tasks without constraints too.
    """

    name = "sqp"
    odds, patience, hops = 1.0, 100, True
    most_rows: int = 0
    differences: bool = False
    unconstrained: bool = False

    @property
    def label(self) -> str:
        return "quasi_newton"

    def suits(self, group: Group) -> bool:
        if group.constrained:
            return group.differentiable or group.residuals
        return self.unconstrained and group.differentiable and not group.residuals

    def rows(self, dim: int) -> int:
        return 1 + self.most_rows

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        chain = self.first_chain(key, state, problem, settings)
        descent, taken = sqp.blank(chain.point, problem.slots * problem.constrained), jnp.zeros_like(chain.able)
        return Memory(chain, slopes.Source.of(problem), descent, chain.point, taken, problem._slack)

    def rows_of_turn(self, view: View) -> Array:
        memory = view.memory
        # JAX's derivatives at a point that has been evaluated cost only their charge.
        whole = memory.source.charge + ~(memory.taken & memory.source.exact)
        return jnp.where(memory.retrying & ~memory.chain.seeking, 1, whole)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory, chain = view.memory, view.memory.chain
        starts, source = chain.candidates(key, view.state, block.place.shape[1], view.state.best_u)
        return where(chain.seeking, starts, memory.source.rows(chain.chart, memory.next, block)), source

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory = view.memory
        memory = memory._replace(chain=memory.chain._replace(able=memory.chain.able & ~memory.source.lacking(feedback)))
        chart, excess = memory.chain.chart, slopes.constraints(feedback, memory.descent.model.excess.shape[1])
        tried = ~memory.chain.seeking & (feedback.block.count == self.rows_of_turn(view))
        first = ~jnp.isfinite(memory.chain.cost)
        gradient, jacobian, safe = memory.source.read(view.state, chart, feedback, excess, self.differences)
        safe |= first | memory.taken | memory.retrying
        found = sqp.Values(jnp.where(safe, feedback.costs.cost[:, 0], jnp.inf), excess[:, 0])
        memory, arrived, gain, failed = _judged(memory, found, tried, first)

        def stepped(before: Memory) -> Memory:
            after = _stepped(before, found, gradient, jacobian, first, arrived)
            return alike(
                jax.tree.map(lambda new, old: old if new is old else where(arrived, new, old), after, before), before
            )

        memory = when(arrived.any(), stepped, memory)
        descent, unmoved = memory.descent, (memory.next == memory.chain.point).all(1)
        over = failed | (arrived & (sqp.is_stationary(descent) | unmoved))
        chain = memory.chain._replace(age=memory.chain.age + arrived)
        chain, tired = descents.paced(view.state, chain, gain, arrived, _STRETCH)
        # Only a descent in the lead is worth confirming.
        best = descents.best_cost(view.state)
        margin = sqp.CONFIRMED * jnp.abs(best)
        ahead = (chain.cost <= best + margin) & (chain.cost < chain.polished - margin)
        again = over & ahead & sqp.is_unconfirmed(descent)
        outcome = descents.Outcome(chain.point, chain.cost, over & ~again, tired & ~descent.penalty.restoring)
        chain, anew = descents.advance(key, view, chain, feedback, outcome, view.notes)
        return Lesson(_begun(memory._replace(chain=chain), anew, again & ~chain.seeking & ~anew), feedback.set_record)


def _judged(memory: Memory, found: sqp.Values, tried: Array, first: Array) -> tuple[Memory, Array, Array, Array]:
    """Accept the points that were `tried` (K,), or shorten their steps.

    Returns:
        The memory, and (K,) where a point has been accepted with its derivatives, its gain, and where none can be.
    """
    descent, good, gain, failed = sqp.judged(memory.descent, found, tried, first | memory.taken)
    chain, arrived, refused = memory.chain, tried & good & ~memory.retrying, tried & ~good
    memory = memory._replace(
        descent=descent,
        next=where(refused, chain.chart.moved(chain.point, descent.way), memory.next),
        taken=jnp.where(tried, good & memory.retrying, memory.taken),
    )
    return memory, arrived, jnp.where(arrived & ~first, gain, 0), failed | (refused & first)


def _stepped(
    memory: Memory, values: sqp.Values, gradient: Array, jacobian: Array, first: Array, which: Array
) -> Memory:
    """Go to the next point, which has these values and derivatives in the cube, and plan a step from there."""
    chart, point = memory.chain.chart, memory.next
    slope, grain, here = chart.slope(point), chart.grain(point), jnp.zeros_like(point)
    found = Found(here, here, grain, values.cost, gradient / slope, values.excess, jacobian / slope[:, None])
    way, terms = chart.flat(point) - chart.flat(memory.chain.point), Terms(Box(*chart.room(point)), 0, memory.widest)
    descent = sqp.stepped(memory.descent, found, way, terms, first, which)
    merit = descent.penalty._replace(restoring=jnp.zeros_like(first)).merit_at(*values)
    chain = memory.chain._replace(point=point, cost=merit)
    return memory._replace(chain=chain, descent=descent, next=chart.moved(point, descent.way))


def _begun(memory: Memory, anew: Array, again: Array) -> Memory:
    """Forget what a descent has learned where another begins `anew` (K,), or it begins `again` at its point."""
    chain, fresh, old = memory.chain, anew | again, memory.descent
    borrowed = anew & (chain.lender != jnp.arange(len(anew))) & (of_tasks(old.learning, chain.lender) > 0)

    def borrowing(own: tuple[Array, Array]) -> Any:
        return jax.tree.map(lambda values: where(borrowed, of_tasks(values, chain.lender), values), own)

    root, weights = when(borrowed.any(), borrowing, (old.model.root, old.penalty.weights))
    descent = sqp.begun(old, anew, again)
    descent = descent._replace(
        model=old.model._replace(root=root * chain.chart.free[..., None]),
        penalty=old.penalty._replace(weights=where(borrowed, weights, descent.penalty.weights)),
        learning=descent.learning + borrowed,
    )
    return memory._replace(
        chain=chain._replace(cost=jnp.where(again, jnp.inf, chain.cost)),
        descent=descent,
        next=where(fresh, chain.point, memory.next),
        taken=memory.taken & ~fresh,
    )
