"""One generation with several objectives: how its rows are shared, and what each part learns."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio import selection
from jemto.algorithms.portfolio.fronts import aims, breeding, repair, tracing
from jemto.algorithms.portfolio.moves import slopes
from jemto.algorithms.portfolio.shared import Jump
from jemto.backend.control import alike, or_blank, settled, when
from jemto.core.state import Batch, Informed, Outcome, Proposal, State
from jemto.operators import archive, directions, pareto, random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, head, join, leading_rows, take, where
from jemto.operators.selection import best_first, carried
from jemto.problem import Measured, Problem
from jemto.transfer import partners

_FEWEST_CHILDREN = 0.2  # As a share of the population, while the aimed search makes all the gains.
_LEAST_TURNS = 0.25  # The share of generations in which that search runs on a later aim while it makes none.
_CLOSING = 0.9  # From this share of the budget on there are only children.
_FORGETTING = 0.05
_SURVIVAL_REWARD = 0.2  # For a child that enters the better half of the population.
_WIDEST_LOCAL_STEP, _LEAST_LOCAL_STEP = 0.1, 1e-4


class Memory(NamedTuple):
    """Fields are (K,) unless said.

    Attributes:
        search: the state of the search for one objective, on the `aim`; it starts from the `unused` memories.
        best: (K, M) the costs of its best point.
        ahead: how often its rows have lately gained more than the children.
        excess: (K, N, C) the population's constraints; None unless children are repaired.
        tracing: None where no front is traced.
    """

    search: State
    unused: Any
    aim: aims.Aim
    best: Array
    ahead: Array
    breeding: breeding.Memory
    repair: repair.Memory | None
    excess: Array | None
    tracing: tracing.Memory | None


class _Notes(NamedTuple):
    """The search's batch, of which the first `searched` (K,) rows are evaluated, and the children, which follow."""

    batch: Batch
    searched: Array
    brood: breeding.Brood
    children: Array
    started: Array


def start(portfolio: Any, key: Array, state: State, problem: Problem) -> Memory:
    """The first memory. The search takes its first population from the points that are known by then."""
    (search_key, table_key), u, tasks = random.split(key), state.population.u, state.tasks
    rows = jnp.zeros((len(u), selection.aimed_rows(u.shape[1])), jnp.int32)
    first = take(state.population._replace(cost=state.population.cost[..., 0]), rows)
    first = discard(first, per_task(state, False))
    guide = tasks.guide and tasks.guide._replace(radius=jnp.full(rows.shape, jnp.nan, u.dtype))
    own = tasks._replace(sign=jnp.ones(len(u), u.dtype), guide=guide, objectives=None)
    search = State(search_key, jnp.int32(0), own, 0 * state.evaluations, first, head(first, 1), None)
    search = portfolio._begun(search_key, search, problem)
    search = search._replace(memory=search.memory.without_opening())
    table = portfolio.partner_table(table_key, problem) if portfolio.transfer else partners.own_task(len(u))
    repairs = problem.constrained and problem.slots * problem.dim <= repair.LARGEST
    return Memory(
        search=search,
        unused=search.memory.lessons,
        aim=aims.unset(state),
        best=jnp.full_like(state.best.cost[:, 0], jnp.inf),
        ahead=per_task(state, 0.5),
        breeding=breeding.start(table),
        repair=repair.start(u, problem.slots, problem._slack) if repairs else None,
        excess=jnp.full((*u.shape[:2], problem.slots), jnp.nan) if repairs else None,
        tracing=tracing.start(state, problem) if selection.traces(problem) else None,
    )


def propose(portfolio: Any, key: Array, state: State) -> Proposal:
    """A step of the descent that traces a task's front, or else its usual rows."""
    traced = state.memory.tracing
    if traced is None:
        return _usual(portfolio, key, state)
    u, notes, count = or_blank((~traced.going).any(), partial(_usual, portfolio, key, state))
    u = jnp.pad(u, [(0, 0), (0, max(1 + u.shape[2] - u.shape[1], 0)), (0, 0)])
    own, rows = tracing.rows(traced, u.shape[1])
    notes = notes._replace(searched=notes.searched * ~traced.going)
    return Proposal(where(traced.going, own, u), notes, jnp.where(traced.going, rows, jnp.asarray(count)))


def update(portfolio: Any, key: Array, state: State, outcome: Outcome) -> tuple[Population, Memory]:
    """The next population and memory. `state.front` is the archive before this generation."""
    traced, (offspring, bred, notes) = state.memory.tracing, outcome
    if traced is None:
        return _after_usual(portfolio, key, state, outcome)
    excess = slopes.excess_of(offspring, outcome.measured, traced.excess.shape[1])
    tried, waiting = traced.going & bred[:, 0], (traced.going | tracing.is_due(state, traced)) & ~state.finished
    learned = partial(tracing.learned, state, offspring=offspring, excess=excess, tried=tried)
    after = when(waiting.any(), learned, traced)

    # Differences lie too close together to be of use in the population.
    own = Informed(discard(offspring, ~traced.going), bred & ~traced.going[:, None], notes, outcome.measured)
    state = state._replace(memory=state.memory._replace(tracing=after))
    # The tracing stays outside the branch, as an accelerator would copy each of its arrays.
    before = state.population, state.memory._replace(tracing=None)

    def changed(_: Any) -> tuple[Population, Memory]:
        population, memory = _after_usual(portfolio, key, state, own)
        return alike((population, memory._replace(tracing=None)), before)

    population, memory = when((~after.going | ~traced.going).any(), changed, before)
    return population, memory._replace(tracing=after)


def without_differences(state: State, told: Population) -> Population:
    """Those of a descent would crowd the archive with copies of one point."""
    traced = state.memory.tracing
    return told if traced is None else discard(told, ~traced.going[:, None] | (jnp.arange(told.u.shape[1]) == 0))


def _usual(portfolio: Any, key: Array, state: State) -> Proposal:
    """The search's rows, and then the children."""
    memory, (turn_key, brood_key), size = state.memory, random.split(key), state.population.u.shape[1]
    batch, search = portfolio.ask(memory.search)
    chance = jnp.where(memory.aim.number == 0, 1, _LEAST_TURNS + (1 - _LEAST_TURNS) * memory.ahead)
    turn = search.started & (state.progress < _CLOSING) & (random.uniform(turn_key, (1,)) < chance)
    searched = settled(batch.active.sum(1, dtype=jnp.int32) * turn)
    share = jnp.where(turn, _FEWEST_CHILDREN + (1 - _FEWEST_CHILDREN) * (1 - memory.ahead) ** 2, 1)

    extent, known = aims.scale(state, state.members), memory.tracing and memory.tracing.knots
    brood = breeding.bred(brood_key, state, memory.breeding, extent, search.best_u, known)
    if memory.repair is not None:
        brood = brood._replace(u=where(memory.repair.steps > 0, repair.corrected(memory.repair), brood.u))
    row, children = jnp.arange(batch.u.shape[1] + size, dtype=jnp.int32), jnp.ceil(share * size).astype(jnp.int32)
    rows = jnp.where(
        row < searched[:, None], row, jnp.minimum(row - searched[:, None] + batch.u.shape[1], len(row) - 1)
    )
    u = pick(jnp.concatenate([batch.u, brood.u.astype(batch.u.dtype)], 1), rows)
    return Proposal(u, _Notes(batch, searched, brood, children, state.started), searched + children)


def _after_usual(portfolio: Any, key: Array, state: State, outcome: Outcome) -> tuple[Population, Memory]:
    memory, (offspring, bred, notes), size = state.memory, outcome, state.population.u.shape[1]
    measured, (breeding_key, aim_key) = outcome.measured, random.split(key)
    excess = None if offspring.violation is None else measured.excess
    extent = aims.scale(state, state.members)
    gain = settled(_gain(state.members, offspring, extent))
    both = join(state.population, offspring)
    kept = settled(directions.order(both.cost, both.violation, size, state.tasks.objectives)[:, :size])
    population = carried(kept, state.population, offspring)

    place = notes.searched[:, None] + jnp.arange(size, dtype=jnp.int32)
    tried, own_gain = pick(bred, place), pick(jnp.where(archive.usable(offspring), gain, 0), place)
    survived = (kept[:, None, : size // 2] == size + place[..., None]).any(2)
    usual = own_gain.sum(1, keepdims=True) / jnp.maximum((own_gain > 0).sum(1, keepdims=True), 1)
    reward = jnp.sqrt(own_gain / jnp.where(usual > 0, usual, 1)) + _SURVIVAL_REWARD * survived
    fresh = tried if memory.repair is None else tried & (memory.repair.steps == 0)
    memory = memory._replace(
        breeding=breeding.learned(breeding_key, state, memory.breeding, notes.brood, fresh, reward)
    )
    if memory.repair is not None and excess is not None:
        known = where(~notes.started, excess[:, :size], memory.excess)
        memory = memory._replace(
            repair=_repaired(state, notes.brood, pick(excess, place), known, fresh, tried & (pick(gain, place) > 0)),
            excess=carried(kept, known, excess).astype(known.dtype),
        )

    own_row = jnp.arange(bred.shape[1]) < notes.searched[:, None]
    theirs = jnp.where(own_row & archive.usable(offspring), gain, 0).max(1)
    contested = (notes.searched > 0) & (theirs + own_gain.max(1) > 0)
    memory = memory._replace(ahead=memory.ahead + _FORGETTING * contested * ((theirs > own_gain.max(1)) - memory.ahead))
    state = state._replace(population=population)
    return population, _searched(portfolio, aim_key, state, memory, outcome, excess, extent)


def _gain(front: Population, new: Population, extent: Array) -> Array:
    """(K, P) how far each new point lies beyond the front, as a share of its extent, whether it is feasible or not."""
    beyond = jnp.asarray(-jnp.inf, new.cost.dtype)
    for old, own in zip(pareto.columns(front.cost / extent), pareto.columns(new.cost / extent), strict=True):
        beyond = jnp.maximum(beyond, old[:, None] - own[..., None])
    return jnp.where(jnp.isfinite(new.cost[..., 0]), jnp.clip(jnp.nan_to_num(beyond.min(2)), 0, 1), 0)


def _repaired(
    state: State, brood: breeding.Brood, excess: Array, known: Array, fresh: Array, promising: Array
) -> repair.Memory:
    """From the children's (K, N, C) `excess`, and that which is `known` of the population."""
    size = known.shape[1]
    parent = jnp.minimum(brood.parent, size - 1)
    step, change = brood.u - pick(state.population.u, parent), excess - pick(known, parent)
    memory = repair.regressed(state.memory.repair, step, change, fresh & (brood.parent < size))
    return repair.advanced(memory, brood.u, excess, promising)


def _searched(
    portfolio: Any, key: Array, state: State, memory: Memory, outcome: Outcome, excess: Array | None, extent: Array
) -> Memory:
    """Tell the search its rows, and give it another aim if it has no more to gain on this one."""
    (offspring, bred, notes), search, aim = outcome, memory.search, memory.aim
    rows = notes.batch.u.shape[1]
    opening = ~search.started & (aim.number >= 0)
    evaluated = (bred & (jnp.arange(bred.shape[1]) < notes.searched[:, None]))[:, :rows]
    own = head(offspring, rows)
    told = discard(own._replace(cost=aim.cost(own.cost)), evaluated)
    row = leading_rows(told)
    best = where(better(take(told, row), search.best)[:, 0], pick(own.cost, row)[:, 0], memory.best)

    # A first population is told the costs that it came with.
    told = choose(
        opening,
        take(search.population, jnp.minimum(jnp.arange(rows), search.population.u.shape[1] - 1) + 0 * row),
        told,
    )
    batch = notes.batch._replace(active=where(opening, notes.batch.active, evaluated))
    search = portfolio.tell(
        search, batch, Measured(told.cost, told.violation, None if excess is None else excess[:, :rows])
    )
    # Its first step follows the spread of those points.
    spread = jnp.sqrt(((search.population.u[:, 1:4] - search.population.u[:, :1]) ** 2).mean((1, 2)))
    jump = Jump(opening & aim.local, search.best_u, jnp.clip(spread, _LEAST_LOCAL_STEP, _WIDEST_LOCAL_STEP))
    search = search._replace(memory=search.memory.advised(jump))

    aim, over = aims.followed(aim, state, extent, best, evaluated.sum(1, dtype=jnp.int32), search.evaluations)
    over = state.started & ((aim.number < 0) | (over & search.started))
    over &= True if memory.tracing is None else ~memory.tracing.going
    anew = partial(_aimed_anew, key, state, memory.unused, over)
    search, aim, best = when(over.any(), anew, (search, aim, best))
    return memory._replace(search=search, aim=aim, best=best)


def _aimed_anew(key: Array, state: State, unused: Any, which: Array, old: tuple[State, aims.Aim, Array]) -> Any:
    """For the tasks in `which` (K,): the next aim, and a search that starts from the best known points under it."""
    search, aim, _ = old
    aim = aims.following(key, aim, state, state.members)
    # The first search is for a better basin than the descents have found.
    known = join(state.population, discard(state.members, aim.number > 0))
    scored = known._replace(cost=aim.cost(known.cost))
    rows = best_first(scored)[:, jnp.arange(search.population.u.shape[1]) % known.u.shape[1]]
    first = take(scored, rows)

    def renewed(new: Any, before: Any) -> Any:
        return alike(jax.tree.map(partial(where, which), new, before), before)

    search = search._replace(
        evaluations=jnp.where(which, 0, search.evaluations),
        population=renewed(first, search.population),
        best=discard(search.best, ~which),
        memory=search.memory.recalled(unused, which),
    )
    return search, *renewed((aim, pick(known.cost, rows[:, :1])[:, 0]), old[1:])


def report(state: State) -> dict[str, Array]:
    """For the history."""
    memory = state.memory
    known = memory.tracing and memory.tracing.knots
    count = 0 * memory.aim.number if known is None else known.known.sum(1, dtype=jnp.int32)
    learned = {"aims": memory.aim.number + 1, "aim_ahead": memory.ahead, "knots": count}
    chances = breeding.chances(memory.breeding, state.started, known).astype(memory.ahead.dtype)
    learned |= {f"share_{name}": own for name, own in zip(breeding.RECIPES, chances.T, strict=True)}
    return learned | {"source": memory.breeding.table, "credit": memory.breeding.worth}
