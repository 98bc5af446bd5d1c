"""L-BFGS inside the box, with optax's two-loop recursion and a backtracking search along the projected step."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators.indexing import pick
from jemto.operators.population import discard, leader, where
from jemto.problem import Problem

_GRADIENT_CHARGE = 3  # Evaluations that one of JAX's gradients counts as.
_PAIRS = 10
_FIRST_LENGTH = 0.03  # Of the first step, in the cube.
_RETRIES = (0.3, 0.05, 0.005)  # After a failed step, these shares of it are tried.
_LONGER = 3.0  # A step along which the slope has not eased is followed by one this much longer.
_CONVERGED = 16  # Units in the last place of the cost.


def _recursion() -> Any:
    import optax

    return optax.scale_by_lbfgs(_PAIRS)


class Memory(NamedTuple):
    """A descent, with optax's state.

    Attributes:
        gradient: (K, D) at its point.
        next: (K, D) the point for the next gradient.
        retrying: (K,) whether the step there has failed, so that shorter ones are tried without a gradient.
        exact: (K,) whether JAX gives the gradient, rather than differences.
    """

    chain: descents.Chain
    pairs: Any
    gradient: Array
    next: Array
    retrying: Array
    exact: Array


@dataclass(frozen=True)
class QuasiNewton(descents.Descent):
    """For differentiable tasks. Its first row is a point; the others are its differences, or its gradient's charge.

    Attributes:
        differences: whether tasks on the host take part.
        residuals_too: whether tasks with residuals do.
    """

    name = "quasi_newton"
    retries = _RETRIES
    differences: bool = False
    residuals_too: bool = False

    def rows(self, population: int, dim: int) -> int:
        return max(population, 1 + _GRADIENT_CHARGE, (1 + dim) * self.differences)

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        def able(group: Any) -> bool:
            return (
                group.differentiable
                and (self.differences or not group.host)
                and (self.residuals_too or not group.residuals)
            )

        chain = descents.start(key, state, problem, settings, problem.by_task(able))
        exact = jnp.asarray(problem.by_task(lambda group: not group.host))
        pairs = jax.vmap(_recursion().init)(chain.point)
        return Memory(chain, pairs, jnp.zeros_like(chain.point), chain.point, jnp.zeros_like(exact), exact)

    def rows_with_derivatives(self, view: View) -> Array:
        return 1 + jnp.where(view.memories[self.name].exact, _GRADIENT_CHARGE, view.state.tasks.dims)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, None]:
        memory = view.memories[self.name]
        chain, point = memory.chain, memory.next
        steps = where(memory.exact, 0, descents.increments(chain, point) * descents.movable(view.state))
        rows = descents.shifted(point, steps, block.place - 1)
        share = jnp.array(_RETRIES, point.dtype)[jnp.clip(block.place, 0, len(_RETRIES) - 1)]
        rows = where(memory.retrying, chain.point[:, None] + share[..., None] * (point - chain.point)[:, None], rows)
        starts = descents.candidates(key, view, chain, rows.shape[1], view.state.best_u)[0]
        return where(chain.seeking, starts, rows), None

    def _gradient(self, view: View, feedback: Feedback) -> Array:
        """(K, D) of the cost, at the block's first row."""
        memory, block, told = view.memories[self.name], feedback.blocks[self.name], feedback.measured.gradient
        gradient = jnp.zeros_like(memory.next) if told is None else told[:, 0] * view.state.tasks.sign[:, None]
        if self.differences:
            rows, cost = block.rows(1 + jnp.arange(gradient.shape[1])), feedback.costs.cost
            steps = jnp.diagonal(pick(feedback.offspring.u, rows), axis1=1, axis2=2) - memory.next
            gradient = where(memory.exact, gradient, (pick(cost, rows) - pick(cost, block.rows(0))) / steps)
        return jnp.where(descents.movable(view.state) & jnp.isfinite(gradient), gradient, 0)

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, block = view.memories[self.name], feedback.blocks[self.name]
        chain = memory.chain
        if feedback.measured.gradient is None:  # Only values were told.
            chain = chain._replace(able=chain.able & ~memory.exact)
        whole = ~chain.seeking & ~memory.retrying & (block.count == self.rows_with_derivatives(view))
        retried = ~chain.seeking & memory.retrying & (block.count > 0)
        cost, first = pick(feedback.costs.cost, block.rows(0))[:, 0], ~jnp.isfinite(chain.cost)
        accepted = whole & (cost < chain.cost)
        gradient = where(accepted, self._gradient(view, feedback), memory.gradient)
        point, reached = where(accepted, memory.next, chain.point), jnp.where(accepted, cost, chain.cost)
        target, pairs = _step(view.state, memory, gradient, first)
        pairs = jax.tree.map(lambda new, old: where(accepted, new, old), pairs, memory.pairs)

        shorter = leader(discard(feedback.offspring._replace(violation=None), block.mask))
        recovered = retried & (shorter.cost[:, 0] < chain.cost)
        nearer = point + _RETRIES[-1] * (memory.next - point)
        target = where(accepted, target, where(recovered, shorter.u[:, 0], where(retried, nearer, memory.next)))
        promised = -(gradient * (target - point)).sum(1)
        converged = ~(promised > _CONVERGED * jnp.finfo(cost.dtype).eps * jnp.abs(reached))

        chain, anew = descents.advance(key, view, chain, feedback, self.name, point, reached, converged)
        retrying = jnp.where(whole | retried, ~accepted & ~recovered, memory.retrying) & ~anew
        memory = Memory(chain, pairs, gradient, where(anew, chain.point, target), retrying, memory.exact)
        return self.lesson(memory, feedback)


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
