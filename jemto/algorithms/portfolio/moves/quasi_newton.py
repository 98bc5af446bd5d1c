"""L-BFGS for many variables in a box, with optax's two-loop recursion and backtracking along the projected step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents, slopes
from jemto.core import starting_points
from jemto.core.state import State
from jemto.evaluation.groups import GRADIENT_CHARGE, Group
from jemto.operators.population import discard, leader, where
from jemto.problem import Problem

_PAIRS = 10
_FIRST_LENGTH = 0.03  # Of the first step, in the cube.
_RETRIES = (0.3, 0.05, 0.005)  # After a failed step, these shares of it are tried.
_LONGER = 3.0  # A step along which the slope has not eased is followed by one this much longer.
_CONVERGED = 16  # Units in the last place of the cost.
_STRETCH = 6  # Steps over which its pace is judged.


def _recursion() -> Any:
    import optax

    return optax.scale_by_lbfgs(_PAIRS)


class Memory(NamedTuple):
    """A descent, with optax's state.

    Attributes:
        gradient: (K, D) at its point.
        next: (K, D) the point for the next gradient.
        retrying: (K,) whether the step there has failed, so that shorter ones are tried without a gradient.
    """

    chain: descents.Chain
    pairs: Any
    gradient: Array
    next: Array
    retrying: Array
    source: slopes.Source


@dataclass(frozen=True)
class QuasiNewton(descents.Descent):
    """For differentiable tasks. Its first row is a point; the others are its differences, or its gradient's charge.

    Attributes:
        differences: whether tasks on the host take part.
        residuals_too: whether tasks with residuals do.
    """

    name = "quasi_newton"
    odds, patience = 1.0, 100
    differences: bool = False
    residuals_too: bool = False

    def suits(self, group: Group) -> bool:
        has_gradient = group.differentiable and (self.differences or not group.host)
        return has_gradient and not group.constrained and (self.residuals_too or not group.residuals)

    def rows(self, dim: int) -> int:
        return 1 + max(GRADIENT_CHARGE, dim * self.differences)

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        chain = self.first_chain(key, state, problem, settings)
        pairs, retrying = jax.vmap(_recursion().init)(chain.point), jnp.zeros_like(chain.able)
        return Memory(chain, pairs, jnp.zeros_like(chain.point), chain.point, retrying, slopes.Source.of(problem))

    def rows_of_turn(self, view: View) -> Array:
        memory = view.memory
        return jnp.where(memory.retrying & ~memory.chain.seeking, len(_RETRIES), 1 + memory.source.charge)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory = view.memory
        chain, point = memory.chain, memory.next
        share = jnp.array(_RETRIES, point.dtype)[jnp.clip(block.place, 0, len(_RETRIES) - 1)]
        shorter = chain.point[:, None] + share[..., None] * (point - chain.point)[:, None]
        rows = where(memory.retrying, shorter, memory.source.rows(chain.chart, point, block))
        starts, source = chain.candidates(key, view.state, rows.shape[1], view.state.best_u)
        return where(chain.seeking, starts, rows), source

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, block = view.memory, feedback.block
        chain = memory.chain._replace(able=memory.chain.able & ~memory.source.lacking(feedback))
        whole = ~chain.seeking & ~memory.retrying & (block.count == self.rows_of_turn(view))
        retried = ~chain.seeking & memory.retrying & (block.count > 0)
        cost, first = feedback.costs.cost[:, 0], ~jnp.isfinite(chain.cost)
        excess = slopes.constraints(feedback, 0)
        found, _, safe = memory.source.read(view.state, chain.chart, feedback, excess, self.differences)
        accepted = whole & (cost < chain.cost) & (safe | first)
        gradient = where(accepted, found, memory.gradient)
        point, reached = where(accepted, memory.next, chain.point), jnp.where(accepted, cost, chain.cost)
        target, pairs = _step(view.state, memory, gradient, first)
        pairs = jax.tree.map(lambda new, old: where(accepted, new, old), pairs, memory.pairs)

        shorter = leader(discard(feedback.offspring._replace(violation=None), block.mask))
        recovered = retried & (shorter.cost[:, 0] < chain.cost)
        nearer = point + _RETRIES[-1] * (memory.next - point)
        target = where(accepted, target, where(recovered, shorter.u[:, 0], where(retried, nearer, memory.next)))
        promised = -(gradient * (target - point)).sum(1)
        converged = ~(promised > _CONVERGED * jnp.finfo(cost.dtype).eps * jnp.abs(reached))

        gain = jnp.where(accepted & ~first, chain.cost - reached, 0)
        chain, tired = descents.paced(view.state, chain._replace(point=point, cost=reached), gain, accepted, _STRETCH)
        outcome = descents.Outcome(point, reached, converged, tired)
        chain, anew = descents.advance(key, view, chain, feedback, outcome, view.notes)
        retrying = jnp.where(whole | retried, ~accepted & ~recovered, memory.retrying) & ~anew
        memory = Memory(chain, pairs, gradient, where(anew, chain.point, target), retrying, memory.source)
        return Lesson(memory, feedback.set_record)


def _step(state: State, memory: Memory, gradient: Array, first: Array) -> tuple[Array, Any]:
    """The (K, D) point to try after the descent has arrived at `memory.next`, and optax's next state."""
    point, last = memory.next, memory.next - memory.chain.point
    free = ~(((point <= 0) & (gradient > 0)) | ((point >= 1) & (gradient < 0)))
    # The recursion needs a slope that has eased along the last step, and the same free genes as before.
    eased = (last * (gradient - memory.gradient)).sum(1) > 0
    same_face = (free | (memory.pairs.updates == 0)).all(1)
    afresh = first | ~eased | ~same_face
    pairs = jax.tree.map(lambda values: where(afresh, 0, values), memory.pairs)
    direction, pairs = jax.vmap(_recursion().update)(gradient * free, pairs, point)

    downhill = gradient * free * starting_points.gene_reach(state) ** 2
    first_length = _FIRST_LENGTH * starting_points.gene_reach(state).max(1)
    length = jnp.where(first, first_length, jnp.linalg.norm(last, axis=1) * jnp.where(eased, 1, _LONGER))
    steepest = downhill * (length / jnp.linalg.norm(downhill, axis=1))[:, None]
    sound = ~afresh & ((direction * free * gradient).sum(1) > 0)
    step = jnp.nan_to_num(where(sound, direction * free, steepest))
    return jnp.clip(point - step / jnp.maximum(jnp.abs(step).max(1, keepdims=True), 1), 0, 1), pairs
