"""Sequential quadratic programming (Powell 1978), for smooth tasks with any bounds, inequalities and equalities.

It keeps a root of the inverse curvature, on which the damped BFGS update needs no factorisation. A descent that
starts at a partner's point takes that partner's curvature and the weights of its constraints too.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents, slopes
from jemto.core.state import State
from jemto.evaluation.groups import Group
from jemto.operators import penalty
from jemto.operators.control import alike, when
from jemto.operators.indexing import of_tasks
from jemto.operators.population import where
from jemto.problem import Problem

_FIRST_LENGTH = 0.2  # Of a step down the gradient.
_FIRST_RADIUS, _GROWTH = 1.0, 4.0  # A step changes no variable by more than the radius, which follows the last one.
_SUFFICIENT = 1e-4  # Of the promised gain.
_SHORTEST, _LONGEST = 0.1, 0.5  # Factors on a step that has failed.
_MOST_FAILURES = 8
_DAMPING = 0.2  # The least share of the expected curvature that is believed.
_MOST_FLATTENING = 4.0  # If a step finds less curvature than expected, all of it is lowered, by up to this factor.
_CONVERGED = 16  # Units in the last place of the cost.
_CONFIRMED = 1e-10  # It starts again with no curvature until that gains less than this share of the cost.
_STRETCH = 4  # Steps over which its pace is judged.
_STUCK = 1e-3  # It gives up if a step promises to remove less than this share of a violation.


class _Values(NamedTuple):
    """A (K,) cost, and its (K, C) constraints."""

    cost: Array
    excess: Array


class Memory(NamedTuple):
    """A descent, its `model` at the chain's point, and the `step` from there. Other fields are (K,) unless said.

    Attributes:
        cost, earlier: at that point, and at the one before, against which a step may also be judged.
        next: (K, D) the point that is evaluated next, a `share` of the step away.
        promised: the whole step's gain in merit.
        failures: shorter steps that have been tried in a row, without derivatives.
        taken: whether the next point has been accepted, and lacks only its derivatives.
        learning: the steps from which the curvature has learned.
        origin: the cost at which it last had no curvature.
        widest: see `slopes.widest_margins`.
    """

    chain: descents.Chain
    source: slopes.Source
    model: penalty.Model
    step: penalty.Step
    penalty: penalty.Penalty
    cost: Array
    earlier: _Values
    next: Array
    share: Array
    promised: Array
    radius: Array
    failures: Array
    taken: Array
    learning: Array
    origin: Array
    widest: Array

    @property
    def retrying(self) -> Array:
        """(K,) whether the next point is evaluated without derivatives."""
        return (self.failures > 0) & ~self.taken


@dataclass(frozen=True)
class SQP(descents.Descent):
    """Its first row is a point, and the others are for the derivatives there.

    Attributes:
        most_rows: that those take in any of its tasks.
        differences: whether some of its tasks lack JAX's derivatives.
        unconstrained: whether it takes tasks without constraints too.
    """

    name = "sqp"
    odds, patience = 1.0, 100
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
        genes, zero, count = jnp.zeros_like(chain.point), jnp.zeros(problem.num_tasks), 0 * chain.age
        excess = jnp.zeros((problem.num_tasks, problem.slots * problem.constrained))
        root, jacobian = genes[:, None] * genes[..., None], excess[..., None] * genes[:, None]
        return Memory(
            chain=chain,
            source=slopes.Source.of(problem),
            model=penalty.Model(root, genes, genes, genes, excess, excess, jacobian),
            step=penalty.Step(genes, genes, excess, zero > 0),
            penalty=penalty.start(excess),
            cost=zero,
            earlier=_Values(zero, excess),
            next=chain.point,
            share=zero + 1,
            promised=zero,
            radius=zero + _FIRST_RADIUS,
            failures=count,
            taken=zero > 0,
            learning=count,
            origin=zero + jnp.inf,
            widest=slopes.widest_margins(problem),
        )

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
        excess = slopes.constraints(feedback, memory.model.excess.shape[1])
        tried = ~memory.chain.seeking & (feedback.block.count == self.rows_of_turn(view))
        found = _Values(feedback.costs.cost[:, 0], excess[:, 0])
        first = ~jnp.isfinite(memory.chain.cost)
        memory, arrived, gain, failed = _judged(memory, found, tried, first)

        def stepped(before: Memory) -> Memory:
            derivatives = before.source.read(view.state, before.chain.chart, feedback, excess, self.differences)
            after = _stepped(before, found, *derivatives, first, arrived)
            return alike(
                jax.tree.map(lambda new, old: old if new is old else where(arrived, new, old), after, before), before
            )

        memory = when(arrived.any(), stepped, memory)
        over = failed | (arrived & _is_stationary(memory))
        chain = memory.chain._replace(age=memory.chain.age + arrived)
        chain, tired = descents.paced(view.state, chain, gain, arrived, _STRETCH)
        # A false curvature can stop it too, so a descent in the lead has converged only if a fresh one gains nothing.
        best = descents.best_cost(view.state)
        ahead = (chain.cost <= best + _CONFIRMED * jnp.abs(best)) & (
            chain.cost < chain.polished - _CONFIRMED * jnp.abs(best)
        )
        again = (
            over & ahead & ~memory.penalty.restoring & (memory.origin - memory.cost > _CONFIRMED * jnp.abs(memory.cost))
        )
        outcome = descents.Outcome(chain.point, chain.cost, over & ~again, tired & ~memory.penalty.restoring)
        chain, anew = descents.advance(key, view, chain, feedback, outcome, view.notes)
        return Lesson(_begun(memory._replace(chain=chain), anew, again & ~chain.seeking & ~anew), feedback.set_record)


def _judged(memory: Memory, found: _Values, tried: Array, first: Array) -> tuple[Memory, Array, Array, Array]:
    """Accept the points that were `tried` (K,), or shorten their steps.

    Returns:
        The memory, and (K,) where a point has been accepted with its derivatives, its gain, and where none can be.
    """
    own, chain = memory.penalty, memory.chain
    merit, now = own.merit_at(*found), own.merit_at(memory.cost, memory.model.excess)
    # Near a curved constraint a good step may raise the merit once (Grippo et al. 1986).
    lenient = ~own.restoring & (memory.failures == 0) & (own.weights > 0).any(1)
    bar = jnp.where(lenient, jnp.maximum(now, own.merit_at(*memory.earlier)), now)
    promised = memory.share * memory.promised
    good = jnp.isfinite(merit) & (first | memory.taken | (merit < bar - _SUFFICIENT * promised))
    arrived, refused = tried & good & ~memory.retrying, tried & ~good

    # The least of the parabola through both merits that has the promised slope.
    factor = jnp.clip(jnp.nan_to_num(promised / (2 * (merit - now + promised))), _SHORTEST, _LONGEST)
    share = jnp.where(refused, memory.share * factor, memory.share)
    memory = memory._replace(
        share=share,
        next=where(refused, chain.chart.moved(chain.point, share[:, None] * memory.step.way), memory.next),
        failures=memory.failures + refused,
        taken=jnp.where(tried, good & memory.retrying, memory.taken),
    )
    lost = share * memory.promised <= jnp.finfo(now.dtype).eps * jnp.abs(now)
    failed = refused & (first | lost | (memory.failures > _MOST_FAILURES))
    return memory, arrived, jnp.where(arrived & ~first & ~own.restoring, now - merit, 0), failed


def _stepped(memory: Memory, found: _Values, gradient: Array, jacobian: Array, first: Array, which: Array) -> Memory:
    """Go to the next point, which has these values and derivatives in the cube, and plan a step from there."""
    chart, point, old = memory.chain.chart, memory.next, memory.model
    gradient, jacobian = gradient / chart.slope(point), jacobian / chart.slope(point)[:, None]
    way = chart.flat(point) - chart.flat(memory.chain.point)
    change = gradient - old.gradient + ((jacobian - old.jacobian) * memory.step.multipliers[..., None]).sum(1)
    taught = ~first & ~memory.step.restoring
    root = _updated(old.root, memory.share[:, None] * memory.step.whitened, change, memory.learning == 0, taught)
    steepness = jnp.linalg.norm(gradient, axis=1)
    scale = jnp.sqrt(_FIRST_LENGTH / jnp.where(steepness > 0, steepness, 1))
    blank = (memory.learning == 0) & ~taught
    root = where(blank, jnp.eye(point.shape[1]) * (scale[:, None] * chart.free)[..., None], root)

    length = jnp.abs(way).max(1)
    radius = jnp.where(memory.failures > 0, _GROWTH * length, jnp.maximum(memory.radius, _GROWTH * length))
    radius = jnp.where(first, _FIRST_RADIUS, radius / jnp.where(memory.step.restoring, 2, 1))
    lower, upper = (jnp.clip(room, -radius[:, None], radius[:, None]) for room in chart.room(point))
    error = where(first, 0, found.excess - old.excess - (old.jacobian * way[:, None]).sum(-1))
    margin = penalty.margins(jacobian, chart.grain(point), error, memory.widest)
    model = penalty.Model(root, gradient, lower, upper, found.excess, margin, jacobian)
    step = penalty.best_step(model, which)
    judge = penalty.judging(memory.penalty, model, step)
    usual = judge._replace(restoring=jnp.zeros_like(first))
    return memory._replace(
        chain=memory.chain._replace(point=point, cost=usual.merit_at(*found)),
        model=model,
        step=step,
        penalty=judge,
        cost=found.cost,
        earlier=_Values(jnp.where(first, found.cost, memory.cost), where(first, found.excess, old.excess)),
        next=chart.moved(point, jnp.nan_to_num(step.way)),
        share=jnp.ones_like(memory.share),
        promised=penalty.linear_gain(judge, model, step.way),
        radius=radius,
        failures=jnp.zeros_like(memory.failures),
        learning=memory.learning + taught,
    )


def _updated(root: Array, step: Array, change: Array, unscaled: Array, which: Array) -> Array:
    """The (K, D, D) root after a (K, D) whitened `step`, along which the Lagrangian's gradient has had a `change`."""
    change, expected = (root * change[..., None]).sum(1), (step**2).sum(1)
    found = (step * change).sum(1)
    ratio = jnp.where(found > 0, expected / found, 1)
    scale = jnp.where(unscaled, jnp.minimum(ratio, _MOST_FLATTENING**4), jnp.clip(ratio, 1, _MOST_FLATTENING))
    scale = jnp.sqrt(scale)[:, None]
    step, change, expected = step / scale, change * scale, expected / scale[:, 0] ** 2
    belief = jnp.where(found < _DAMPING * expected, (1 - _DAMPING) * expected / (expected - found), 1)[:, None]
    change = belief * change + (1 - belief) * step
    found = (step * change).sum(1, keepdims=True)
    turn = step / jnp.sqrt(found * expected[:, None]) - change / found
    new = scale[..., None] * (root + (root * step[:, None]).sum(2, keepdims=True) * turn[:, None])
    return where(which & jnp.isfinite(turn).all(1), new, root)


def _is_stationary(memory: Memory) -> Array:
    """(K,) whether the step that has just been planned is not worth taking."""
    own, model = memory.penalty, memory.model
    merit = own.merit_at(memory.cost, model.excess)
    least = jnp.where(own.restoring, _STUCK, _CONVERGED * jnp.finfo(merit.dtype).eps) * jnp.abs(merit)
    settled = ~(memory.promised > least) & (own.restoring | (model.excess <= 0).all(1))
    return settled | (memory.next == memory.chain.point).all(1)


def _begun(memory: Memory, anew: Array, again: Array) -> Memory:
    """Forget what a descent has learned where another begins `anew` (K,), or it begins `again` at its point."""
    chain, fresh = memory.chain, anew | again
    borrowed = anew & (chain.lender != jnp.arange(len(anew))) & (of_tasks(memory.learning, chain.lender) > 0)

    def borrowing(own: tuple[Array, Array]) -> Any:
        return jax.tree.map(lambda values: where(borrowed, of_tasks(values, chain.lender), values), own)

    root, weights = when(borrowed.any(), borrowing, (memory.model.root, memory.penalty.weights))
    return memory._replace(
        chain=chain._replace(cost=jnp.where(again, jnp.inf, chain.cost)),
        model=memory.model._replace(root=root * chain.chart.free[..., None]),
        penalty=memory.penalty._replace(weights=where(anew & ~borrowed, 0, weights)),
        next=where(fresh, chain.point, memory.next),
        failures=jnp.where(fresh, 0, memory.failures),
        taken=memory.taken & ~fresh,
        learning=jnp.where(fresh, borrowed, memory.learning),
        origin=jnp.where(anew, jnp.inf, jnp.where(again, memory.cost, memory.origin)),
    )
