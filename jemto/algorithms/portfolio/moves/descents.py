"""What the local searches share: one descent after another, how many turns they get, and where each starts."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.move import Feedback, Solo, View, Wish
from jemto.algorithms.portfolio.moves import chart, hopping, restarts
from jemto.algorithms.portfolio.moves.restarts import Kind
from jemto.core import starting_points
from jemto.core.state import State
from jemto.evaluation.groups import Group
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, leader, leading_rows, where
from jemto.problem import Problem
from jemto.transfer import partners

_GIVEN = 4  # Points of x0 that get descents.
_EAGER_ODDS, _EAGER_EVALUATIONS = 300.0, 50  # Of a descent in the lead; they fade after so many for each variable.
_AFTER_WIN = 0.3  # The share of its fruitless evaluations that a move is held to, once it has found a better minimum.
_CLOSING = 0.93  # From this share of the budget on, only the best point is refined.
_OUTDONE = 1e-3  # Another move's record starts a descent if it is better by this much.
_SAME = 1e-9  # Costs within this share belong to one minimum.
_HOPELESS, _HOPELESS_HOP = 0.15, 0.04  # A descent, or a hop, is slow if a stretch closes less of its gap than this.
_ELSEWHERE, _ARRIVED = 0.05, 1e-3  # From the best: a start is new beyond the first, and an end known within the second.
_FIRST_REPUTE, _REPUTE_RATE = 0.5, 0.25
# Its odds grow with the square of this times the variables and its hops' repute, as a Gaussian's needs do. With up to
# so many variables they do not, as a Gaussian then sees through ripples sooner.
_HOPPING, _FEW_VARIABLES = 1.5, 32
_RIVALLING = 0.5  # A descent adds to it if its gap to the best is within this share of its cost.


class Chain(NamedTuple):
    """The descent under way; fields are (K,) unless said.

    Attributes:
        point, cost: (K, D) where it stands. The cost, with any penalty, is infinite until that has been evaluated.
        seeking: whether the next turn looks for a new start instead.
        kind, candidate: where its start comes from, and while it is seeking the best (K, 1) so far.
        lender: the task whose point that is, or the task itself.
        age: its steps, or its rounds of seeking.
        slow, gain: how far it is into a stretch, and what that has gained.
        effort, spent: the evaluations of this descent, and the fruitless ones of all.
        rival: the best cost when it began; -inf if it began at that point, and inf if it was the first.
        lowest: the least cost that any descent has reached.
        polished: the cost at which a descent has last converged.
        given: (K, n, D) points of x0, NaN once used.
        able: whether the task has what the move needs.
        others: (K, L) partners.
        repute: how often descents from partners have lately rivalled the best.
        hopper: None unless it hops.
    """

    chart: chart.Chart
    point: Array
    cost: Array
    seeking: Array
    kind: Array
    candidate: Population
    lender: Array
    age: Array
    slow: Array
    gain: Array
    effort: Array
    spent: Array
    rival: Array
    lowest: Array
    polished: Array
    given: Array
    able: Array
    others: Array
    repute: Array
    hopper: hopping.Hopper | None

    @property
    def from_partner(self) -> Array:
        """(K,) whether it has started, or is seeking, among partners' points."""
        return self.kind == Kind.PARTNERS

    @property
    def from_other_cell(self) -> Array:
        """(K,) the same, among the best point's neighbours by an integer or a choice."""
        return self.kind == Kind.OTHER_CELL

    @property
    def from_best(self) -> Array:
        """(K,) whether it has started at the task's best point, to refine that."""
        return self.rival == -jnp.inf

    def candidates(self, key: Array, state: State, rows: int, offers: Array) -> tuple[Array, Array]:
        """`restarts.candidates` of its kind."""
        points, source = restarts.candidates(key, state, self.kind, self.others, self.chart.zero, rows, offers)
        if self.hopper is None:
            return points, source
        shaken = hopping.shaken(random.split(key, 5)[4], state, self.hopper, self.chart.free, rows)
        return where(self.kind == Kind.HOP, shaken, points), source


class Outcome(NamedTuple):
    """Where a turn has left each descent: its (K, D) point and (K,) cost, and whether it has ended, and how."""

    point: Array
    cost: Array
    converged: Array
    tired: Array


@dataclass(frozen=True)
class Descent(Solo):
    """A move whose memory has a `chain`. A descent in the lead takes nearly all turns, from the first on."""

    first_credit = 0.0
    odds: ClassVar[float]  # Behind the best, at first;
    patience: ClassVar[int]  # half of that after so many fruitless evaluations for each variable.
    tries: ClassVar[int] = 1  # Descents from each point of x0.
    hops: ClassVar[bool] = False  # Without constraints. It takes many descents, so they must be cheap.

    def suits(self, group: Group) -> bool:
        """Whether it takes such tasks."""
        raise NotImplementedError

    def rows_of_turn(self, view: View) -> Array:
        """(K,) for the next."""
        raise NotImplementedError

    def first_chain(self, key: Array, state: State, problem: Problem, settings: Any) -> Chain:
        """Before the first population has its costs, or at the best points of a run that is under way."""
        guide, u, own = state.tasks.guide, state.population.u, chart.of(state, problem)
        given = jnp.full_like(u[:, :1], jnp.nan) if guide is None else where(guide.radius != 0, jnp.nan, u)[:, :_GIVEN]
        never, zero = per_task(state, jnp.inf), per_task(state, 0)
        return Chain(
            chart=own,
            point=state.best_u,
            cost=never,
            seeking=per_task(state, False),
            kind=zero + Kind.ANYWHERE.value,
            candidate=discard(state.best, per_task(state, False)),
            lender=partners.own_task(len(u))[:, 0],
            age=zero,
            slow=zero,
            gain=per_task(state, 0.0),
            effort=zero,
            spent=per_task(state, 0.0),
            rival=never,
            lowest=never,
            polished=never,
            given=where(state.started, jnp.nan, jnp.repeat(given, self.tries, 1)),
            able=jnp.asarray(problem.by_task(self.suits)) & own.free.any(1),
            others=settings.partner_table(key, problem) if settings.transfer else partners.own_task(len(u)),
            repute=per_task(state, _FIRST_REPUTE),
            hopper=hopping.start(state.best_u) if self.hops and not problem.constrained else None,
        )

    def opens(self, state: State, memory: Any) -> Array:
        return memory.chain.able & self._is_eager(state)

    def _is_eager(self, state: State) -> Array:
        """(K,) a descent leaves integers and choices alone, so with those it cannot lead the search."""
        return ~restarts.has_cells(state)

    def wish(self, view: View) -> Wish:
        state, chain = view.state, view.memory.chain
        size, best = state.tasks.dims + 1, best_cost(state)
        odds = self.odds / (1 + chain.spent / (self.patience * size))
        if chain.hopper is not None:
            odds += (state.tasks.dims > _FEW_VARIABLES) * (_HOPPING * size * chain.hopper.repute) ** 2
        ahead = ~chain.seeking & ((chain.rival == jnp.inf) | (chain.cost <= best + _OUTDONE * jnp.abs(best)))
        ahead &= (chain.cost < chain.rival - _SAME * jnp.abs(chain.cost)) | (chain.rival == jnp.inf)
        eager = self._is_eager(state) * _EAGER_ODDS / (1 + (chain.effort / (_EAGER_EVALUATIONS * size)) ** 4)
        closing = (state.progress > _CLOSING) & ~chain.seeking & chain.from_best
        least = jnp.where(closing, _EAGER_ODDS, ahead * (1 + eager))
        return Wish(self.rows_of_turn(view), chain.able * odds, chain.able * least)


def best_cost(state: State) -> Array:
    """(K,) of the best feasible point; inf while there is none."""
    best = state.best
    return best.cost[:, 0] if best.violation is None else jnp.where(best.violation[:, 0] > 0, jnp.inf, best.cost[:, 0])


def is_closing(state: State) -> Array:
    """(K,) whether what is left of the budget goes to refining the best point."""
    return state.progress > _CLOSING


def paced(state: State, chain: Chain, gain: Array, steps: Array, stretch: Array | int) -> tuple[Chain, Array]:
    """Count some (K,) `steps` and their `gain`. Returns (K,) too whether a descent behind the best should give up.

    It does after a slow `stretch` of steps, and once it has come to where another has converged.
    """
    best, slow, gain = best_cost(state), chain.slow + steps, chain.gain + gain
    gap, over = chain.cost - best, slow >= stretch
    there = (jnp.abs(chain.point - state.best_u) <= _ARRIVED * starting_points.gene_reach(state)).all(1)
    known = there & (best >= chain.polished - _SAME * jnp.abs(best))
    behind = jnp.isfinite(chain.cost) & (gap > _SAME * jnp.abs(best))
    least = _HOPELESS * gap
    if chain.hopper is not None:
        hopper, hop = chain.hopper, chain.kind == Kind.HOP
        known |= hop & (chain.cost > hopper.cost) & hopping.is_back(state, hopper, chain.point)
        least = jnp.where(hop & (hopper.rise > 0), hopping.least_gain(hopper, chain.cost, _HOPELESS_HOP), least)
    tired = (steps > 0) & behind & (known | (over & (gain < least)))
    return chain._replace(slow=jnp.where(over, 0, slow), gain=jnp.where(over, 0, gain)), tired


def advance(
    key: Array, view: View, chain: Chain, feedback: Feedback, outcome: Outcome, source: Array
) -> tuple[Chain, Array]:
    """Take the descents to their `outcome`, and start others where they have ended.

    Args:
        source: (K, P) whose point each candidate for a start was.

    Returns:
        The chain, and (K,) where a new descent begins.
    """
    state, block = view.state, feedback.block
    descended, sought = (block.count > 0) & ~chain.seeking, (block.count > 0) & chain.seeking
    ended = descended & (outcome.converged | outcome.tired)
    chain = _recorded(state, chain, outcome, block.count, descended, ended)
    chain, chosen = _screened(state, chain, discard(feedback.offspring, block.mask), source, sought)
    between = ended | chain.seeking

    # The best point comes first if another move has found it, or if the run is closing and it is still rough.
    best, margin = best_cost(state), _OUTDONE * jnp.abs(chain.lowest)
    foreign = jnp.isfinite(chain.lowest) & (best < chain.lowest - margin) & between & ~chain.from_best
    astray = between | (jnp.isfinite(chain.cost) & (chain.cost > best + margin) & ~chain.from_best)
    rough = is_closing(state) & (best < chain.polished - _SAME * jnp.abs(best)) & astray
    from_best, waiting = foreign | rough, ~jnp.isnan(chain.given[..., 0])
    from_given, first = (feedback.born | ended) & waiting.any(1) & ~from_best, waiting.argmax(1, keepdims=True)

    point = where(chosen, chain.candidate.u[:, 0], chain.point)
    point = where(feedback.born, leader(state.population).u[:, 0], point)
    point = where(from_given, pick(chain.given, first)[:, 0], where(from_best, state.best_u, point))
    own_start = feedback.born | from_given | from_best
    anew = own_start | chosen
    kind = jnp.where(ended, restarts.drawn_kind(key, state, chain.others, chain.repute), chain.kind)
    if chain.hopper is not None:
        accept_key, hop_key = random.split(key)
        hopper = hopping.learned(accept_key, state, chain.hopper, *outcome[:2], ended, chain.kind == Kind.HOP)
        kind = jnp.where(ended & (random.uniform(hop_key, kind.shape) < hopper.chance), Kind.HOP.value, kind)
        chain = chain._replace(hopper=hopper)
    chain = chain._replace(
        point=point,
        cost=jnp.where(anew | ended, jnp.inf, chain.cost),
        seeking=between & ~anew,
        kind=jnp.where(own_start, Kind.ANYWHERE.value, kind),
        candidate=discard(chain.candidate, ~ended),
        lender=jnp.where(own_start, partners.own_task(len(point))[:, 0], chain.lender),
        age=jnp.where(anew | ended, 0, chain.age),
        slow=jnp.where(anew, 0, chain.slow),
        gain=jnp.where(anew, 0, chain.gain),
        effort=jnp.where(anew, 0, chain.effort),
        rival=jnp.where(
            from_best, -jnp.inf, jnp.where(anew, jnp.minimum(best, jnp.finfo(best.dtype).max), chain.rival)
        ),
        lowest=jnp.where(from_best, jnp.minimum(chain.lowest, best), chain.lowest),
        given=where(from_given[:, None] & (jnp.arange(waiting.shape[1]) == first), jnp.nan, chain.given),
    )
    return chain._replace(rival=jnp.where(feedback.born, jnp.inf, chain.rival)), anew


def _recorded(state: State, chain: Chain, outcome: Outcome, count: Array, descended: Array, ended: Array) -> Chain:
    """The chain after a turn of `count` (K,) evaluations."""
    cost, best = outcome.cost, best_cost(state)
    rivalling = cost - jnp.minimum(best, chain.lowest) <= _RIVALLING * jnp.abs(cost)
    won = ended & (chain.rival < jnp.inf) & (best < chain.rival - _OUTDONE * jnp.abs(best)) & rivalling
    # Without a penalty that has had time to grow, a point that is not feasible may cost less than any that is.
    reached = cost if state.best.violation is None else jnp.maximum(cost, best)
    return chain._replace(
        point=outcome.point,
        cost=cost,
        effort=chain.effort + count,
        spent=(chain.spent + count) * jnp.where(won, _AFTER_WIN, 1),
        lowest=jnp.where(descended, jnp.minimum(chain.lowest, reached), chain.lowest),
        repute=chain.repute + _REPUTE_RATE * (ended & chain.from_partner) * (rivalling - chain.repute),
        polished=jnp.where(ended & outcome.converged, jnp.minimum(chain.polished, reached), chain.polished),
    )


def _screened(state: State, chain: Chain, candidates: Population, source: Array, sought: Array) -> tuple[Chain, Array]:
    """The chain after a turn of seeking, and (K,) whether it has chosen its start."""
    elsewhere = (jnp.abs(candidates.u - state.best.u) > _ELSEWHERE * starting_points.gene_reach(state)[:, None]).any(-1)
    candidates = discard(candidates, elsewhere | (chain.from_other_cell | (chain.kind == Kind.HOP))[:, None])
    found, row = leader(candidates), leading_rows(candidates)
    improved = sought & better(found, chain.candidate)[:, 0]
    chain = chain._replace(
        candidate=choose(improved, found, chain.candidate),
        lender=jnp.where(improved, pick(source, row)[:, 0], chain.lender),
        age=chain.age + sought,
    )
    enough, any_found = sought & (chain.age >= restarts.rounds(chain.kind)), jnp.isfinite(chain.candidate.cost[:, 0])
    # Partners that all agree with the best offer no start.
    return chain._replace(kind=jnp.where(enough & ~any_found, Kind.ANY_SCALE.value, chain.kind)), enough & any_found
