"""Levenberg–Marquardt inside the box, on forward differences of the residuals.

The differences are ordinary rows of a generation, so a Jacobian costs D evaluations and serves
traced and host functions alike. One more row measures how the residuals curve along the last step,
and bends the next one to follow a narrow valley (Transtrum and Sethna 2012).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents, partner_starts, repeats
from jemto.algorithms.portfolio.moves.chart import shifted
from jemto.core import any_size
from jemto.core.state import State
from jemto.evaluation.groups import Group
from jemto.operators import random
from jemto.operators.fastmath import matmul
from jemto.operators.gaussian import solve
from jemto.operators.indexing import pick
from jemto.operators.population import choose, discard, leader, where
from jemto.problem import Problem
from jemto.transfer import partners

_FIRST_DAMPING, _DAMPING_SPREAD = 3e-2, 10.0  # Later descents start with up to ten times more or less.
_PARTNER_DAMPING = 0.15  # A factor on that, as a start from a partner is already near its valley.
_MOST_EASING = 0.2
_RETRIES = (3.0, 12.0, 200.0)  # After a failed step, the damping is tried at these multiples.
_MOST_DAMPING = 1e8
_PROBE = 0.1  # The curvature is measured over this share of the last step.
_MOST_BEND = 0.75  # A larger correction, relative to the step, is not believed.
_SCALE_MEMORY = 0.5  # A variable's sensitivity may fall this fast, so that it does not run off where it has none.
_COARSER = 100.0  # Differences widen this much when no step from a start succeeds, as under a solver's noise.
_LOG_CHANCE = 0.3  # That a descent in plain variables is followed by one in their logarithms.
_STEPS_A_FORM = 16  # A long descent changes between the two this often.
_LONGEST_LOG_STEP = 3.0
_LEVEL = 1.001  # A cost within this factor of the best lies on its plateau.
_CONVERGED = 1e4  # Units in the last place of the cost.
_HOPELESS = 0.04  # A step is slow if it closes less than this of the gap to the best,
_WORTHWHILE = 0.01  # plus this share of the cost, so that a second arrival at the best ends early;
_CRAWLING = 1e-4  # or, in the lead, if it gains less than this of the cost.
_PATIENCE_BEHIND, _PATIENCE_AHEAD = 3, 5  # Slow steps in a row.
# Starts from partners are good and plentiful, so their descents end sooner: these are for them.
_HASTY_CRAWLING, _HASTY_PATIENCE, _HASTY_STEPS_BEHIND = 2e-3, 2, 11


class _Model(NamedTuple):
    """At a descent's point: (K, D, D) J'J, and (K, D) J'r, the last step, and J' times the curvature along it."""

    normal: Array
    gradient: Array
    step: Array
    bend: Array


class Memory(NamedTuple):
    """A descent, its model, and (K, D) the scale of its damping.

    Attributes:
        damping, coarseness: (K,) of steps, and of differences.
        retrying: (K,) whether the last step has failed, so that shorter ones are tried without a Jacobian.
        next: (K, D) the point for the next Jacobian.
        promised: (K,) the fall in cost that the model predicts there.
        logs: (K, D) the genes that this descent takes the logarithm of. The model is in those coordinates.
        copies: (K,) how often each row of a Jacobian is asked for; None unless calls can fail at random.
        marks: what it offers to partners; None if it offers just its best point.
    """

    chain: descents.Chain
    model: _Model
    scale: Array
    damping: Array
    coarseness: Array
    retrying: Array
    next: Array
    promised: Array
    logs: Array
    marks: partner_starts.Starts | None
    copies: Array | None

    def warp(self, u: Array) -> Array:
        """(K, D) points of the cube in the descent's coordinates."""
        straight = self.chain.chart.straight(u)
        distance = jnp.maximum(jnp.abs(straight - self.chain.chart.zero), jnp.finfo(u.dtype).tiny ** 0.5)
        return jnp.where(self.logs, jnp.log(distance), straight)

    def unwarp(self, w: Array) -> Array:
        """The inverse, kept inside the cube."""
        zero = self.chain.chart.zero
        return self.chain.chart.bent(jnp.where(self.logs, zero + jnp.where(zero < 1, 1, -1) * jnp.exp(w), w))


@dataclass(frozen=True)
class LeastSquares(descents.Descent):
    """For tasks that return residuals. Its rows: a point, one along the last step, and one along each gene.

    Attributes:
        fallible: whether calls may fail at random, as on the host. The rows are then repeated while some do.
    """

    name = "least_squares"
    odds, patience, tries = 10.0, 2000, 2
    fallible: bool = False

    def suits(self, group: Group) -> bool:
        return group.residuals and not group.constrained

    def rows(self, dim: int) -> int:
        return max((dim + 2) * (repeats.MOST_COPIES if self.fallible else 1), len(_RETRIES))

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        chain = self.first_chain(key, state, problem, settings)
        zero, one = jnp.zeros_like(chain.point), jnp.ones(problem.num_tasks)
        model = _Model(zero[:, :, None] * zero[:, None], zero, zero, zero)
        marked = settings.transfer and problem.num_tasks > 1 and problem.dim <= partner_starts.MOST_VARIABLES
        length = None if problem.on_host else max(part.group.length for part in problem.parts)
        marks = partner_starts.start(chain.point, length) if marked else None
        return Memory(
            chain=chain,
            model=model,
            scale=zero,
            damping=one * _FIRST_DAMPING,
            coarseness=one,
            retrying=jnp.full(one.shape, False),
            next=chain.point,
            promised=one,
            logs=jnp.full(zero.shape, False),
            marks=marks,
            copies=one.astype(jnp.int32) if self.fallible else None,
        )

    def rows_of_turn(self, view: View) -> Array:
        memory = view.memory
        return jnp.where(memory.retrying & ~memory.chain.seeking, len(_RETRIES), self._rows_of_jacobian(view))

    def _rows_of_jacobian(self, view: View) -> Array:
        return (view.state.tasks.dims + 2) * (view.memory.copies if self.fallible else 1)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory = view.memory
        chain, point = memory.chain, memory.next
        steps = chain.chart.increments(point, memory.coarseness[:, None], memory.logs)
        behind = memory.unwarp((1 - _PROBE) * memory.warp(point) + _PROBE * memory.warp(chain.point))
        place = block.place % (view.state.tasks.dims[:, None] + 2) if self.fallible else block.place
        rows = where(place == 1, behind[:, None], shifted(point, steps, place - 2))
        shorter = jax.vmap(lambda factor: _step(memory, memory.damping * factor)[0], out_axes=1)(
            jnp.array(_RETRIES, point.dtype)
        )
        rows = where(memory.retrying, pick(shorter, jnp.clip(block.place, 0, len(_RETRIES) - 1)), rows)
        offers = view.state.best_u if memory.marks is None else memory.marks.point
        starts, source = chain.candidates(key, view.state, rows.shape[1], offers)
        if (guide := view.state.tasks.guide) is not None and guide.sizes is not None:
            blind = memory.scale == 0
            starts = jnp.where(
                blind[:, None], any_size.drawn(random.split(key, 5)[4], guide, starts, blind=blind), starts
            )
        return where(chain.seeking, starts, rows), source

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        before, block = view.memory, feedback.block
        if feedback.measured.residuals is None:  # Only the sums were told.
            unable = before.chain._replace(able=jnp.zeros_like(before.chain.able))
            return Lesson(before._replace(chain=unable), unable.able)
        descending = ~before.chain.seeking
        whole = descending & ~before.retrying & (block.count == self._rows_of_jacobian(view))
        retried = descending & before.retrying & (block.count > 0)
        if self.fallible:
            copies, feedback, whole = repeats.answered(before.copies, view.state.tasks.dims + 2, feedback, block, whole)
            before = before._replace(copies=copies)
        memory, accepted, converged = _after_jacobian(before, feedback, block, whole)
        memory = _after_retries(memory, feedback, block, retried)

        blocked = (whole | retried) & (memory.damping > _MOST_DAMPING)
        coarser = jnp.where(memory.coarseness < _COARSER**2, memory.coarseness * _COARSER, 1)
        unmoved = blocked & (before.chain.age <= 1)
        memory = memory._replace(coarseness=jnp.where(unmoved, coarser, memory.coarseness))
        chain_key, start_key = random.split(key)
        chain, tired = _paced(view.state, before.chain, memory.chain.cost)
        outcome = descents.Outcome(memory.chain.point, memory.chain.cost, converged | blocked, tired)
        seen = _with_promises(before, feedback, view.notes)
        chain, anew = descents.advance(chain_key, view, chain, seen, outcome, view.notes)
        if view.state.tasks.guide is not None and view.state.tasks.guide.sizes is not None:
            # A variable without effect is cause to try huge values only where nothing better is known.
            behind = chain.seeking & ~before.chain.seeking & ~(outcome.cost <= _LEVEL * descents.best_cost(view.state))
            memory = memory._replace(scale=where(behind, 1, memory.scale))
        switching = accepted & ~anew & ~chain.seeking & (chain.age % _STEPS_A_FORM == 0)
        memory = _begun(start_key, memory._replace(chain=chain), anew, switching, feedback.born)
        return Lesson(memory, feedback.set_record)


def _paced(state: State, chain: descents.Chain, cost: Array) -> tuple[descents.Chain, Array]:
    """Count a step to this (K,) cost. Returns (K,) too whether it should give up; a fit's cost shows what is slow."""
    moved, gain, hasty = cost < chain.cost, chain.cost - cost, chain.from_partner
    gap, closing = cost - jnp.minimum(descents.best_cost(state), chain.lowest), descents.is_closing(state)
    crawl = cost * jnp.where(hasty, _HASTY_CRAWLING, _CRAWLING)
    ahead = gap <= crawl * (closing | hasty)
    slow = gain < jnp.where(ahead, crawl * ~closing, _HOPELESS * (gap + _WORTHWHILE * cost))
    slow = jnp.where(moved, (chain.slow + 1) * slow, chain.slow)
    tired = slow >= jnp.where(hasty, _HASTY_PATIENCE, jnp.where(ahead, _PATIENCE_AHEAD, _PATIENCE_BEHIND))
    tired |= hasty & ~ahead & (chain.age >= _HASTY_STEPS_BEHIND)
    return chain._replace(age=chain.age + moved, slow=slow), tired


def _with_promises(memory: Memory, feedback: Feedback, source: Array) -> Feedback:
    """The generation, with each point of a partner `source` (K, P) replaced by what a step from it promises."""
    if memory.marks is None:
        return feedback
    found, (target, promise) = (
        feedback.offspring,
        partner_starts.step_from(memory.marks, source, feedback.measured.residuals),
    )
    theirs = (source != partners.own_task(len(source))) & jnp.isfinite(found.cost) & jnp.isfinite(promise)
    return feedback._replace(offspring=choose(theirs, found._replace(u=target, cost=promise), found))


def _after_jacobian(memory: Memory, feedback: Feedback, block: Block, whole: Array) -> tuple[Memory, Array, Array]:
    """Where `whole` (K,), go to the block's first row if it is better, and plan the next step from there.

    Returns:
        The memory, and (K,) whether that point was accepted, and whether nothing more is to be gained.
    """
    chain, cost = memory.chain, pick(feedback.costs.cost, block.rows(0))[:, 0]
    accepted, first = whole & (cost < chain.cost), ~jnp.isfinite(chain.cost)
    # Nielsen's rule, from how much of the promised fall has come true.
    quality = jnp.nan_to_num((chain.cost - cost) / memory.promised)
    easing = jnp.where(first, 1, jnp.clip(1 - (2 * quality - 1) ** 3, _MOST_EASING, 2))
    model, jacobian = _measured(memory, feedback, block)
    moved = memory._replace(
        chain=chain._replace(point=memory.next, cost=cost),
        model=model,
        scale=jnp.maximum(jnp.diagonal(model.normal, axis1=1, axis2=2), _SCALE_MEMORY * memory.scale),
        damping=memory.damping * easing,
    )
    target, promised = _step(moved, moved.damping)
    moved = moved._replace(next=target, promised=promised)
    memory = jax.tree.map(lambda new, old: old if new is old else where(accepted, new, old), moved, memory)
    if memory.marks is not None:
        jacobian *= jax.jvp(memory.warp, (memory.chain.point,), (jnp.ones_like(chain.point),))[1][..., None]
        memory = memory._replace(marks=partner_starts.note(memory.marks, accepted, memory.chain.point, cost, jacobian))
    spent = accepted & ~(jnp.abs(promised) > _CONVERGED * jnp.finfo(cost.dtype).eps * cost)
    return (
        memory._replace(retrying=memory.retrying | (whole & ~accepted)),
        accepted,
        spent | (whole & first & ~accepted),
    )


def _after_retries(memory: Memory, feedback: Feedback, block: Block, retried: Array) -> Memory:
    """Where `retried` (K,), take the next Jacobian at the best of the shorter steps, or else try shorter ones still."""
    tried = discard(feedback.offspring._replace(violation=None), block.mask)
    best, place = leader(tried), jnp.clip(tried.cost.argmin(1) - block.first, 0, len(_RETRIES) - 1)
    gain = memory.chain.cost - best.cost[:, 0]
    recovered = retried & (gain > 0)
    return memory._replace(
        damping=memory.damping * jnp.where(recovered, jnp.array(_RETRIES)[place], jnp.where(retried, _RETRIES[-1], 1)),
        retrying=memory.retrying & ~recovered,
        next=where(recovered, best.u[:, 0], memory.next),
        promised=jnp.where(recovered, 2 * gain, memory.promised),  # At half the promise, the damping stays.
    )


def _begun(key: Array, memory: Memory, anew: Array, switching: Array, born: Array) -> Memory:
    """Forget the model where a descent begins `anew` (K,), or is `switching` its coordinates."""
    chain, again = memory.chain, anew | switching
    damping_key, form_key = random.split(key)
    spread = jnp.where(born, 1, _DAMPING_SPREAD ** (2 * random.uniform(damping_key, anew.shape) - 1))
    spread = jnp.where(chain.from_partner, _PARTNER_DAMPING * jnp.sqrt(spread), spread)
    # A variable of one sign may span orders of magnitude, and valleys are often straighter in its logarithm.
    one_signed = ((chain.chart.zero <= 0) | (chain.chart.zero >= 1)) & (chain.point != chain.chart.zero)
    due = ~born & ~memory.logs.any(1) & (switching | (random.uniform(form_key, anew.shape) < _LOG_CHANCE))
    return memory._replace(
        chain=chain._replace(cost=jnp.where(again, jnp.inf, chain.cost)),
        scale=where(again, 0, memory.scale),
        damping=jnp.where(anew, _FIRST_DAMPING * spread, memory.damping),
        retrying=memory.retrying & ~again,
        next=where(again, chain.point, memory.next),
        logs=where(again, one_signed & due[:, None], memory.logs),
    )


def _measured(memory: Memory, feedback: Feedback, block: Block) -> tuple[_Model, Array]:
    """The model at the block's first row, and the (K, D, R) Jacobian. A non-finite difference counts as none."""
    width, residuals = memory.next.shape[1], feedback.measured.residuals
    here, behind = (pick(residuals, block.rows(place)) for place in (0, 1))
    rows = block.rows(2 + jnp.arange(width))
    at = memory.warp(memory.next)
    steps = memory.warp(jnp.diagonal(pick(feedback.offspring.u, rows), axis1=1, axis2=2)) - at
    jacobian = (pick(residuals, rows) - here) / steps[..., None]
    sound = memory.chain.chart.free & jnp.isfinite((jacobian**2).sum(-1))
    jacobian = where(~sound, 0, jacobian)
    step = at - memory.warp(memory.chain.point)
    curvature = 2 / _PROBE * ((behind - here) / _PROBE + matmul(step[:, None], jacobian))
    gradient, bend = (jnp.nan_to_num(matmul(jacobian, own.mT)[..., 0], posinf=0, neginf=0) for own in (here, curvature))
    return _Model(matmul(jacobian, jacobian.mT), gradient, step, bend), jacobian


def _step(memory: Memory, damping: Array) -> tuple[Array, Array]:
    """The (K, D) point that the model leads to at a (K,) damping, and the fall in cost that it predicts."""
    (normal, gradient, last, bend), point = memory.model, memory.chain.point
    rising = jnp.where(memory.logs & (memory.chain.chart.zero >= 1), -gradient, gradient)
    pinned = ((point <= 0) & (rising > 0)) | ((point >= 1) & (rising < 0))
    free = (memory.scale > 0) & ~pinned
    unit = jnp.where(free, jax.lax.rsqrt(jnp.where(free, memory.scale, 1)), 0)
    ridge = (damping + 4 * jnp.finfo(point.dtype).eps)[:, None, None] * jnp.eye(point.shape[1], dtype=point.dtype)

    def solved(unit: Array, *sides: Array) -> Array:
        system = normal * unit[:, :, None] * unit[:, None] + ridge
        return -jnp.moveaxis(solve(system, jnp.stack(sides, -1) * unit[..., None]), -1, 0)

    # Of the genes that would leave the cube, the first few stop at their bounds, and the others make up for it.
    here = memory.warp(point)
    wanted = jnp.nan_to_num(solved(unit, gradient)[0] * unit)
    landing = memory.unwarp(here + wanted)
    allowed = memory.warp(landing) - here
    share = jnp.where(((landing <= 0) | (landing >= 1)) & (wanted != 0), allowed / wanted, 1)
    stopped = (share < 1) & (share <= 2 * share.min(1, keepdims=True))
    forced, free, unit = jnp.where(stopped, allowed, 0), free & ~stopped, unit * ~stopped
    velocity, correction = solved(unit, gradient + matmul(normal, forced[..., None])[..., 0], bend)

    # The curvature is known along the last step, so it counts for the part of this one that goes the same way.
    last = last / jnp.where(free, unit, jnp.inf)
    overlap = (velocity * last).sum(1, keepdims=True) / (last**2).sum(1, keepdims=True)
    correction = 0.5 * overlap**2 * correction
    believed = (correction**2).sum(1) < _MOST_BEND**2 * (velocity**2).sum(1)
    velocity = jnp.nan_to_num(velocity * unit) + forced
    promised = -(velocity * (2 * gradient + matmul(normal, velocity[..., None])[..., 0])).sum(1)
    step = velocity + where(~believed, 0, correction * unit)
    longest = jnp.where(memory.logs, jnp.abs(step) / _LONGEST_LOG_STEP, 0).max(1, keepdims=True)
    return memory.unwarp(here + step / jnp.maximum(longest, 1)), promised
