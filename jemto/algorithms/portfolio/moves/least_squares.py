"""Levenberg–Marquardt as a move, on forward differences of the residuals.

The differences are ordinary rows of a generation, so a Jacobian costs D evaluations and serves
traced and host functions alike.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, View
from jemto.algorithms.portfolio.moves import descents, repeats
from jemto.algorithms.portfolio.moves.chart import shifted
from jemto.backend.fastmath import matmul
from jemto.core import any_size
from jemto.core.state import State
from jemto.descents.base import Box, Found, Manner, Status, Terms
from jemto.descents.levenberg_marquardt import LevenbergMarquardt
from jemto.evaluation.groups import Group
from jemto.operators import random
from jemto.operators.population import choose, where
from jemto.problem import Problem
from jemto.problem.lanes import signature_of
from jemto.transfer import adapting, partners

_DESCENT = LevenbergMarquardt(in_manner=True)
_KEPT, _OFFERED = 1024, 128  # The most numbers that stand for a task's residuals: for its next step, and for partners.
_ADAPTING_DIM = 32  # The work of an offer grows with the cube of the variables.
_FIRST_DAMPING, _DAMPING_SPREAD = 3e-2, 10.0  # Later descents start with up to ten times more or less.
_PARTNER_DAMPING = 0.15  # A factor on that, as a start from a partner is already near its valley.
_COARSER = 100.0  # Differences widen this much when no step from a start succeeds, as under a solver's noise.
_LOG_CHANCE = 0.3  # That a descent in plain variables is followed by one in their logarithms.
_STEPS_A_FORM = 16  # A long descent changes between the two this often.
_LEVEL = 1.001  # A cost within this factor of the best lies on its plateau.
_CONVERGED = 1e4  # Units in the last place of the cost.
_HOPELESS = 0.04  # A step is slow if it closes less than this of the gap to the best,
_WORTHWHILE = 0.01  # plus this share of the cost, so that a second arrival at the best ends early;
_CRAWLING = 1e-4  # or, in the lead, if it gains less than this of the cost.
_PATIENCE_BEHIND, _PATIENCE_AHEAD = 3, 5  # Slow steps in a row.
# Starts from partners are good and plentiful, so their descents end sooner: these are for them.
_HASTY_CRAWLING, _HASTY_PATIENCE, _HASTY_STEPS_BEHIND = 2e-3, 2, 11


class Memory(NamedTuple):
    """A `descent` at the chain's point, with its tasks first. Other fields are (K,) unless said.

    Attributes:
        next: (K, D) the point that is evaluated next.
        retrying: whether the last step has failed, so that that is without a Jacobian.
        residuals: (K, F) their signature at the chain's point.
        damping, logs: of the descent's first step, and (K, D) the genes whose logarithms it follows.
        blind: (K, D) the genes that have had no effect there.
        coarseness, copies: of differences, and how often each is asked for; None unless calls can fail at random.
        offered: its model at the least cost that it has reached, for partners; None if it offers just its best point.
    """

    chain: descents.Chain
    descent: Any
    next: Array
    retrying: Array
    residuals: Array
    damping: Array
    logs: Array
    blind: Array
    coarseness: Array
    copies: Array | None
    offered: adapting.LinearModels | None


@dataclass(frozen=True)
class LeastSquares(descents.Descent):
    """For tasks that return residuals. Its rows are a point, and one along each gene.

    Attributes:
        fallible: whether calls may fail at random, as on the host. The rows are then repeated while some do.
    """

    name = "fit"
    odds, patience, tries = 10.0, 2000, 2
    fallible: bool = False

    @property
    def label(self) -> str:
        return "least_squares"

    def suits(self, group: Group) -> bool:
        return group.residuals and not group.constrained

    def rows(self, dim: int) -> int:
        return (dim + 1) * (repeats.MOST_COPIES if self.fallible else 1)

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        chain, tasks, dim = self.first_chain(key, state, problem, settings), problem.num_tasks, problem.dim
        width = _KEPT if problem.on_host else min(max(part.group.length for part in problem.parts), _KEPT)
        blank = adapting.blank(tasks, dim, min(width, _OFFERED), chain.point.dtype)
        lends, one = settings.transfer and tasks > 1 and dim <= _ADAPTING_DIM, jnp.ones(tasks)
        return Memory(
            chain=chain,
            descent=_turned(_DESCENT.blank(chain.point, 0)),
            next=chain.point,
            retrying=one < 0,
            residuals=jnp.zeros((tasks, width)),
            damping=one * _FIRST_DAMPING,
            logs=jnp.zeros((tasks, dim), bool),
            blind=jnp.ones((tasks, dim), bool),
            coarseness=one,
            copies=one.astype(jnp.int32) if self.fallible else None,
            offered=blank._replace(point=chain.point) if lends else None,
        )

    def rows_of_turn(self, view: View) -> Array:
        memory = view.memory
        whole = (view.state.tasks.dims + 1) * (memory.copies if self.fallible else 1)
        return jnp.where(memory.retrying & ~memory.chain.seeking, 1, whole)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory, chain = view.memory, view.memory.chain
        steps = chain.chart.increments(memory.next, memory.coarseness[:, None], memory.logs)
        rows = shifted(memory.next, steps, block.place % (view.state.tasks.dims[:, None] + 1) - 1)
        offers = view.state.best_u if memory.offered is None else memory.offered.point
        starts, source = chain.candidates(key, view.state, rows.shape[1], offers)
        if (guide := view.state.tasks.guide) is not None and guide.sizes is not None:
            drawn = any_size.drawn(random.split(key, 5)[4], guide, starts, blind=memory.blind)
            starts = jnp.where(memory.blind[:, None], drawn, starts)
        return where(chain.seeking, starts, rows), source

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        before, block = view.memory, feedback.block
        if feedback.measured.residuals is None:  # Only the sums were told.
            unable = before.chain._replace(able=jnp.zeros_like(before.chain.able))
            return Lesson(before._replace(chain=unable), unable.able)
        tried = ~before.chain.seeking & (block.count == self.rows_of_turn(view))
        whole, retried = tried & ~before.retrying, tried & before.retrying
        if self.fallible:
            copies, feedback, whole = repeats.answered(before.copies, view.state.tasks.dims + 1, feedback, block, whole)
            before = before._replace(copies=copies)
        memory, accepted, over = _stepped(before, feedback, whole, retried)

        coarser = jnp.where(memory.coarseness < _COARSER**2, memory.coarseness * _COARSER, 1)
        unmoved = over & ~accepted & (before.chain.age == 1)
        memory = memory._replace(coarseness=jnp.where(unmoved, coarser, memory.coarseness))
        chain_key, start_key = random.split(key)
        chain, tired = _paced(view.state, before.chain, memory.chain.cost)
        outcome = descents.Outcome(memory.chain.point, memory.chain.cost, over, tired)
        seen = _with_promises(before, feedback, view.notes)
        chain, anew = descents.advance(chain_key, view, chain, seen, outcome, view.notes)
        # A variable without effect is cause to try huge values only where nothing better is known.
        behind = chain.seeking & ~before.chain.seeking & ~(outcome.cost <= _LEVEL * descents.best_cost(view.state))
        switching = accepted & ~anew & ~chain.seeking & (chain.age % _STEPS_A_FORM == 0)
        memory = memory._replace(chain=chain, blind=memory.blind & ~behind[:, None])
        return Lesson(_begun(start_key, memory, anew, switching, feedback.born), feedback.set_record)


def _turned(descent: Any) -> Any:
    return jax.tree.map(jnp.transpose, descent)


def _stepped(memory: Memory, feedback: Feedback, whole: Array, retried: Array) -> tuple[Memory, Array, Array]:
    """After a turn with a Jacobian, or one that has `retried` (K,) without.

    Returns:
        The memory, and (K,) whether the point has been accepted, and whether the descent is over.
    """
    chain, chart, point = memory.chain, memory.chain.chart, memory.next
    found, rows = _measured(memory, feedback)
    first, lower = ~jnp.isfinite(chain.cost), found.cost < chain.cost
    accepted, judged = whole & lower, whole | (retried & ~lower)
    gain = jnp.full_like(found.cost, _CONVERGED * jnp.finfo(point.dtype).eps)
    manner = Manner(memory.damping, jnp.where(memory.logs, chart.zero, jnp.nan), gain)
    terms = Terms(chart.box(point), 0, gain, manner)
    descent, trial, status = _DESCENT.update(_turned(memory.descent), found, first, terms)
    offered = memory.offered
    if offered is not None:
        sketch = signature_of(rows, offered.rows.shape[2]).at[:, :-1].multiply(chart.slope(point)[..., None])
        model, lowest = adapting.models_at(point, sketch, _cube(point)), accepted & (found.cost < chain.lowest)
        offered = jax.tree.map(lambda new, old: where(lowest, new, old), model, offered)
    memory = memory._replace(
        chain=chain._replace(
            point=where(accepted, point, chain.point), cost=jnp.where(accepted, found.cost, chain.cost)
        ),
        descent=jax.tree.map(lambda new, old: where(judged, new, old), _turned(descent), memory.descent),
        next=where(judged, chart.arrived(point, trial), point),
        retrying=jnp.where(whole | retried, ~lower, memory.retrying),
        residuals=where(accepted, signature_of(rows[:, -1], memory.residuals.shape[1]), memory.residuals),
        blind=where(accepted, (rows[:, :-1] == 0).all(2), memory.blind),
        offered=offered,
    )
    return memory, accepted, judged & ((status != Status.GOING) | (first & ~lower))


def _cube(point: Array) -> Box:
    return Box(jnp.zeros_like(point), jnp.ones_like(point))


def _measured(memory: Memory, feedback: Feedback) -> tuple[Found, Array]:
    """At the turn's first row, with (K, D + 1, R) its derivatives and residuals. One that is not finite is 0."""
    chart, point, residuals = memory.chain.chart, memory.next, feedback.measured.residuals
    here, genes = chart.flat(point), slice(1, point.shape[1] + 1)
    steps = chart.flat(jnp.diagonal(feedback.offspring.u[:, genes], axis1=1, axis2=2)) - here
    jacobian = (residuals[:, genes] - residuals[:, :1]) / steps[..., None]
    jacobian = where(~(chart.free & jnp.isfinite((jacobian**2).sum(-1))), 0, jacobian)
    rows = jnp.concatenate([jacobian, residuals[:, :1]], 1)
    width = min(memory.residuals.shape[1], rows.shape[2])
    products, signatures = matmul(jacobian, rows.mT), signature_of(rows, width)

    # Signatures are good only for what the Jacobian misses of the last point's residuals, which is small.
    way = chart.flat(memory.chain.point) - here
    missed = memory.residuals[:, :width] - signatures[:, -1] - (signatures[:, :-1] * way[..., None]).sum(1)
    back = (signatures[:, :-1] * missed[:, None]).sum(2) + (products[..., :-1] * way[:, None]).sum(2)
    grain = jnp.finfo(here.dtype).eps * (jnp.abs(here) + jnp.nan_to_num(jnp.abs(here - chart.zero)))
    cost, none = feedback.costs.cost[:, 0], jacobian[:, :0, 0]
    return Found(here, grain, grain, cost, 2 * products[..., -1], none, none, 2 * products[..., :-1], back), rows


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
    if memory.offered is None:
        return feedback
    found, models = feedback.offspring, jax.tree.map(lambda rows: rows[source], memory.offered)
    residuals = signature_of(feedback.measured.residuals, models.rows.shape[-1])
    target, promise = adapting.adapted(models, residuals, _cube(memory.next))
    theirs = (source != partners.own_task(len(source))) & jnp.isfinite(found.cost) & jnp.isfinite(promise)
    return feedback._replace(offspring=choose(theirs, found._replace(u=target, cost=promise), found))


def _begun(key: Array, memory: Memory, anew: Array, switching: Array, born: Array) -> Memory:
    """Begin a descent `anew` (K,), or at its own point where it is `switching` its coordinates."""
    chain, again = memory.chain, anew | switching
    damping_key, form_key = random.split(key)
    spread = jnp.where(born, 1, _DAMPING_SPREAD ** (2 * random.uniform(damping_key, anew.shape) - 1))
    spread = jnp.where(chain.from_partner, _PARTNER_DAMPING * jnp.sqrt(spread), spread)
    # A variable of one sign may span orders of magnitude, and valleys are often straighter in its logarithm.
    one_signed = ((chain.chart.zero <= 0) | (chain.chart.zero >= 1)) & (chain.point != chain.chart.zero)
    due = ~born & ~memory.logs.any(1) & (switching | (random.uniform(form_key, anew.shape) < _LOG_CHANCE))
    return memory._replace(
        chain=chain._replace(cost=jnp.where(again, jnp.inf, chain.cost)),
        damping=jnp.where(anew, _FIRST_DAMPING * spread, jnp.where(switching, memory.descent.damping, memory.damping)),
        retrying=memory.retrying & ~again,
        next=where(again, chain.point, memory.next),
        logs=where(again, one_signed & due[:, None], memory.logs),
    )
