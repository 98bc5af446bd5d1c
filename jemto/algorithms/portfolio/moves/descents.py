"""What the moves that follow derivatives share: one descent after another, and where each starts.

A descent needs many generations but few rows, so it takes a generation for itself. It gets most of
them for as long as it is the one that finds the best points.
"""

from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.move import Claim, Feedback, Lesson, Move, View
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, discard, leader, used_genes, where
from jemto.problem import Problem
from jemto.space.axes import Kind
from jemto.transfer import partners

_GIVEN, _TRIES = 4, 2  # Points of x0 that get descents, and how many each.
_MOST_TURNS, _LEAST_TURNS = 0.99, 0.3  # Its share of generations at full credit and at none.
_CLOSING = 0.93  # From this share of the budget on, only the best point is refined.
_OUTDONE = 1e-3  # Another move's record starts a descent if it is better by this much of the gain so far.
_HOPELESS = 0.04  # A step is slow if it closes less than this of the gap to the best,
_WORTHWHILE = 0.01  # plus this share of the cost, so that a second arrival at the best ends early;
_CRAWLING = 1e-4  # or, in the lead, if it gains less than this of the cost.
_PATIENCE_BEHIND, _PATIENCE_AHEAD = 3, 5  # Slow steps in a row.
# Starts from partners are good and plentiful, so their descents end sooner: these are for them.
_HASTY_CRAWLING, _HASTY_PATIENCE, _HASTY_STEPS_BEHIND = 2e-3, 2, 11
_POLISHED = 1e-9  # The best is refined once more if it is this much below the last converged cost.
_ELSEWHERE = 0.05  # A candidate for a start must be this far from the best in some gene.
_STRANGERS = 0.5  # The share of partners' points that come from any task.
_LONGEST_RUN = 4  # Genes that are drawn anew around the best point.
_DECADES = 4  # How far below the box's size an unknown scale is sought.
_SMALLEST_SIZE, _CURVED_SIZE = 1e-3, 0.03  # A variable's size in the cube, near zero and on a curved axis.


class _Kind(IntEnum):
    """Where a descent's candidates for a start come from."""

    PARTNERS = 0
    ANYWHERE = 1
    ANY_SCALE = 2
    SOME_GENES = 3


# For each kind: its weight in the lot, and the generations of candidates that it gets.
_CHANCES = (0.0, 0.5, 0.7, 1.5)
_ROUNDS = (2, 2, 2, 1)
_LEAST_PARTNERS, _PARTNERS_PER_REPUTE = 1.0, 60.0  # The weight of partners follows their repute instead.
_FIRST_REPUTE, _REPUTE_RATE = 0.5, 0.25
_RIVALLING = 0.5  # A descent adds to it if its gap to the best is within this share of its cost.


class Chain(NamedTuple):
    """The descent under way; fields are (K,) unless said.

    Attributes:
        point, cost: (K, D) where it stands. The cost is infinite until that has been evaluated with derivatives.
        seeking: whether the next turn looks for a new start instead.
        kind: of the candidates, while it is seeking. The point and its cost are then the best candidate's.
        age, slow: its steps or rounds of seeking, and its slow ones in a row.
        lowest: the least cost that any descent has reached.
        polished: the cost at which a descent has last converged.
        given: (K, n, D) points of x0, NaN once used.
        zero: (K, D) where each variable is 0 in the cube; NaN on a curved axis.
        able: whether the task has what the move needs.
        others: (K, L) partners.
        repute: how often descents from partners have lately rivalled the best.
    """

    point: Array
    cost: Array
    seeking: Array
    kind: Array
    age: Array
    slow: Array
    lowest: Array
    polished: Array
    given: Array
    zero: Array
    able: Array
    others: Array
    repute: Array

    @property
    def from_partner(self) -> Array:
        """(K,) whether it has started, or is seeking, among partners' points."""
        return self.kind == _Kind.PARTNERS


def start(key: Array, state: State, problem: Problem, settings: Any, able: Any) -> Chain:
    """Before the first population has its costs."""
    guide, u, axes = state.tasks.guide, state.population.u, problem.axes
    given = jnp.full_like(u[:, :1], jnp.nan) if guide is None else where(guide.radius != 0, jnp.nan, u)[:, :_GIVEN]
    given = jnp.repeat(given, _TRIES, 1)
    zero = jnp.where((axes.kind == Kind.LINEAR) & (axes.span > 0), -axes.origin / axes.span, jnp.nan)
    others = settings.partner_table(key, problem) if settings.transfer else partners.own_task(len(u))
    never, no, none, repute = (per_task(state, value) for value in (jnp.inf, False, 0, _FIRST_REPUTE))
    return Chain(u[:, 0], never, no, none, none, none, never, never, given, zero, jnp.asarray(able), others, repute)


class Descent(Move):
    """A move whose memory has a `chain`, and says whether it is `retrying` shorter steps after a failed one."""

    first_credit = 1.0
    retries: ClassVar[tuple[float, ...]]

    def rows_with_derivatives(self, view: View) -> Array:
        """(K,) the rows that a point and its derivatives take."""
        raise NotImplementedError

    def _share(self, view: View) -> Array:
        """(K,) of all generations."""
        able, credit = view.memories[self.name].chain.able, view.credit[self.name]
        return able * (_LEAST_TURNS + (_MOST_TURNS - _LEAST_TURNS) * credit)

    def claim(self, key: Array, view: View) -> Claim:
        memory = view.memories[self.name]
        closing = memory.chain.able & (view.state.progress > _CLOSING) & ~memory.chain.seeking
        turn = (random.uniform(key, closing.shape) < self._share(view)) | closing
        rows = jnp.where(memory.retrying & ~memory.chain.seeking, len(self.retries), self.rows_with_derivatives(view))
        return Claim(rows=turn * rows, alone=turn)

    def shares(self, weight: Array) -> dict[str, Array]:
        return {}

    def report(self, view: View) -> dict[str, Array]:
        return {f"turns_{self.name}": self._share(view)}

    def lesson(self, memory: Any, feedback: Feedback) -> Lesson:
        """It loses credit while other moves set records, and regains it with records of its own."""
        return Lesson({self.name: memory}, feedback.blocks[self.name].count > 0, judged=feedback.record.any(1))


def movable(state: State) -> Array:
    """(K, D) the genes along which there is a derivative."""
    used = used_genes(state.tasks.dims, state.best.u.shape[2])
    return used if state.tasks.cells is None else used & (state.tasks.cells.width == 0)


def increments(chain: Chain, point: Array, coarseness: Any = 1, relative: Any = False) -> Array:
    """(K, D) steps for forward differences at `point`, into the cube. `relative` ones shrink with a variable's size."""
    size = jnp.abs(point - chain.zero)
    # Far from zero, the box shows a variable's scale better than its value does.
    size = jnp.maximum(jnp.minimum(size, jnp.sqrt(size)), jnp.where(relative, 0, _SMALLEST_SIZE))
    size = jnp.where(jnp.isnan(size), _CURVED_SIZE, size)
    step = jnp.minimum(jnp.finfo(point.dtype).eps ** 0.5 * size * coarseness, 0.01)
    step = jnp.maximum(step, 64 * jnp.finfo(point.dtype).eps * point)
    return jnp.where(point + step > 1, -step, step)


def shifted(point: Array, steps: Array, gene: Array) -> Array:
    """(K, P, D) copies of the (K, D) `point`, each moved along its `gene` (K, P), if that is one."""
    return point[:, None] + jnp.where(jnp.arange(point.shape[1]) == gene[..., None], steps[:, None], 0)


def candidates(key: Array, view: View, chain: Chain, rows: int, offers: Array) -> tuple[Array, Array]:
    """Points of one kind for each task, of which the best starts its next descent.

    Args:
        offers: (K, D) each task's point for its partners.

    Returns:
        (K, rows, D) the points, and (K, rows) whose offer each is; the task itself for any other point.
    """
    state, best = view.state, view.state.best_u[:, None]
    source_key, fresh_key, first_key, length_key = random.split(key, 4)
    own, kind, width = partners.own_task(len(best)), chain.kind[:, None], best.shape[2]
    anywhere, any_scale = _fresh_points(fresh_key, state, chain, rows)
    source = jnp.where(kind == _Kind.PARTNERS, _sources(source_key, chain, rows), own)
    theirs = jnp.where(used_genes(state.tasks.dims, width)[source], offers[source], anywhere)
    # The variables of one term of a model tend to stand together.
    dims, length = state.tasks.dims[:, None], 1 + random.integers(length_key, own.shape, _LONGEST_RUN)
    redrawn = ((jnp.arange(width) - random.integers(first_key, own.shape, dims)) % dims < length)[:, None]
    fresh = where(kind == _Kind.SOME_GENES, jnp.where(redrawn, any_scale, best), any_scale)
    fresh = where((kind == _Kind.PARTNERS) | (kind == _Kind.ANYWHERE), anywhere, fresh)
    return where(source == own, fresh, theirs), source


def _fresh_points(key: Array, state: State, chain: Chain, rows: int) -> tuple[Array, Array]:
    """(K, rows, D) twice: points anywhere, and the same drawn toward zero by any factor."""
    point_key, size_key, far_key = random.split(key, 3)
    shape = (len(chain.point), rows, chain.point.shape[1])
    anywhere, zero = random.uniform(point_key, shape).astype(chain.point.dtype), jnp.clip(chain.zero, 0, 1)[:, None]
    any_scale = zero + (anywhere - zero) * 10 ** (-_DECADES * random.uniform(size_key, shape) ** 2)
    any_scale = jnp.where(jnp.isnan(any_scale), anywhere, any_scale)
    if (guide := state.tasks.guide) is None:
        return anywhere, any_scale
    near = guide.home[:, None] + (starting_points.anywhere(far_key, state) - guide.home)[:, None] * 2 * (anywhere - 0.5)
    near, unbounded = jnp.clip(near, 0, 1), guide.scale[:, None] > 0
    return jnp.where(unbounded, near, anywhere), jnp.where(unbounded, near, any_scale)


def _sources(key: Array, chain: Chain, rows: int) -> Array:
    """(K, rows) partners and strangers; the task itself if it has no partners."""
    slot_key, mix_key, stranger_key = random.split(key, 3)
    shape, own = (len(chain.others), rows), partners.own_task(len(chain.others))
    source = pick(chain.others, random.integers(slot_key, shape, chain.others.shape[1]))
    strange = (source == own) | (random.uniform(mix_key, shape) < _STRANGERS)
    return jnp.where(strange & ~_is_alone(chain), random.integers(stranger_key, shape, len(own)), source)


def _is_alone(chain: Chain) -> Array:
    """(K, 1) whether a task has no partners."""
    return (chain.others == partners.own_task(len(chain.others))).all(1, keepdims=True)


def advance(
    key: Array, view: View, chain: Chain, feedback: Feedback, name: str, point: Array, cost: Array, converged: Array
) -> tuple[Chain, Array]:
    """Take the descents to `point` and `cost`, end those that lead nowhere, and start others.

    Returns:
        The chain, and (K,) where a new descent begins.
    """
    state, block = view.state, feedback.blocks[name]
    descended, sought = (block.count > 0) & ~chain.seeking, (block.count > 0) & chain.seeking
    before = chain
    chain, ended = _judged(state, chain, point, cost, descended, converged)
    chain, chosen = _screened(state, chain, discard(feedback.offspring, block.mask), sought)
    between = ended | before.seeking

    # The best point comes first if another move has found it, or if the run is closing and it is still rough.
    best, margin = state.best.cost[:, 0], _OUTDONE * jnp.abs(chain.lowest)
    foreign = jnp.isfinite(chain.lowest) & (best < chain.lowest - margin) & between
    astray = between | (jnp.isfinite(cost) & (cost > best + margin))
    rough = (state.progress > _CLOSING) & (best < chain.polished - _POLISHED * jnp.abs(best)) & astray
    from_best = (foreign | rough) & (True if state.best.violation is None else ~before.seeking)
    waiting = ~jnp.isnan(chain.given[..., 0])
    from_given, first = (feedback.born | ended) & waiting.any(1) & ~from_best, waiting.argmax(1, keepdims=True)

    point = where(feedback.born, leader(state.population).u[:, 0], chain.point)
    point = where(from_given, pick(chain.given, first)[:, 0], where(from_best, state.best_u, point))
    own_start = feedback.born | from_given | from_best
    anew = own_start | chosen
    of_partners = jnp.where(_is_alone(chain), 0, _LEAST_PARTNERS + _PARTNERS_PER_REPUTE * chain.repute[:, None])
    chances = jnp.where(jnp.arange(len(_Kind)) == _Kind.PARTNERS, of_partners, jnp.array(_CHANCES))
    kind = jnp.where(ended, random.roulette(key, chances, 1)[:, 0], chain.kind)
    chain = chain._replace(
        point=point,
        cost=jnp.where(anew | ended, jnp.inf, chain.cost),
        seeking=between & ~anew,
        kind=jnp.where(own_start, _Kind.ANYWHERE.value, kind),
        age=jnp.where(anew | ended, 0, chain.age),
        slow=jnp.where(anew, 0, chain.slow),
        lowest=jnp.where(from_best, jnp.minimum(chain.lowest, best), chain.lowest),
        given=where(from_given[:, None] & (jnp.arange(waiting.shape[1]) == first), jnp.nan, chain.given),
    )
    return chain, anew


def _judged(
    state: State, chain: Chain, point: Array, cost: Array, descended: Array, converged: Array
) -> tuple[Chain, Array]:
    """The chain after a turn of descending, and (K,) whether that descent has ended."""
    moved, gain = descended & (cost < chain.cost), chain.cost - cost
    gap = cost - jnp.minimum(state.best.cost[:, 0], chain.lowest)
    closing, size = state.progress > _CLOSING, jnp.abs(cost)
    hasty = chain.from_partner
    crawl = size * jnp.where(hasty, _HASTY_CRAWLING, _CRAWLING)
    ahead = gap <= crawl * (closing | hasty)
    slow = gain < jnp.where(ahead, crawl * ~closing, _HOPELESS * (gap + _WORTHWHILE * size))
    slow = jnp.where(moved, (chain.slow + 1) * slow, chain.slow)
    tired = slow >= jnp.where(hasty, _HASTY_PATIENCE, jnp.where(ahead, _PATIENCE_AHEAD, _PATIENCE_BEHIND))
    tired |= hasty & ~ahead & (chain.age >= _HASTY_STEPS_BEHIND)
    ended = descended & (converged | tired)
    chain = chain._replace(
        point=point,
        cost=cost,
        age=chain.age + moved,
        slow=slow,
        lowest=jnp.where(descended, jnp.minimum(chain.lowest, cost), chain.lowest),
        repute=chain.repute + _REPUTE_RATE * (ended & hasty) * ((gap <= _RIVALLING * size) - chain.repute),
        polished=jnp.where(ended & converged, jnp.minimum(chain.polished, cost), chain.polished),
    )
    return chain, ended


def _screened(state: State, chain: Chain, candidates: Population, sought: Array) -> tuple[Chain, Array]:
    """The chain after a turn of seeking, and (K,) whether it has chosen its start."""
    elsewhere = (jnp.abs(candidates.u - state.best.u) > _ELSEWHERE * starting_points.gene_reach(state)[:, None]).any(-1)
    found = leader(discard(candidates, elsewhere))
    better = sought & (found.cost[:, 0] < chain.cost)
    chain = chain._replace(
        point=where(better, found.u[:, 0], chain.point),
        cost=jnp.where(better, found.cost[:, 0], chain.cost),
        age=chain.age + sought,
    )
    chosen = sought & (chain.age >= jnp.array(_ROUNDS)[chain.kind]) & jnp.isfinite(chain.cost)
    # Partners that all agree with the best offer no start.
    fruitless = sought & ~jnp.isfinite(chain.cost) & (chain.age >= jnp.array(_ROUNDS)[chain.kind])
    return chain._replace(kind=jnp.where(fruitless, _Kind.ANY_SCALE.value, chain.kind)), chosen
