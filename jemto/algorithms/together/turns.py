"""The stages that work in the lanes: the search for the shared values on a sample, and the tasks' retries."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.algorithms.multistart.effort import unusual_costs
from jemto.algorithms.together.memory import FINALISTS, TEAM, Memory, Stage
from jemto.algorithms.together.seats import STARTS, Seats, charge, shared_genes
from jemto.backend.control import alike
from jemto.core.state import State
from jemto.descents import joint
from jemto.operators import random
from jemto.operators.population import Population, where
from jemto.problem import Problem

_PASSES = (5, 30, 30)  # By stage, of a descent in the lanes,
_TOLERANCES = (1e-3, 1e-5, 1e-7)  # and its tolerance.
_BY_MERIT = 5  # The finalists that are the best of their screening. The others show where any start leads.
# The search ends after so many rounds once so many finalists have confirmed the leader, or else after so many
# candidates in vain for each shared variable, up to three.
_FEWEST_ROUNDS, _CONFIRMING, _CANDIDATES, _MOST_COUNTED = 3, 12, 1536, 3
_SEARCH_SHARE, _RETRY_SHARE, _TURN_SHARE = 0.5, 0.8, 0.15  # Of the budget: up to which they go on, and for one turn.
_SAME = {"float64": 1e-6, "float32": 1e-3}  # Two costs are, within this share.
# Starts in vain: of a task in the sample, and of one with an unusual cost. The others get so many times the most
# that an improvement has taken.
_SAMPLE_PATIENCE, _OUTLIER_PATIENCE, _MARGIN = 8, 32, 2
_SAMPLED = 256


class _Turn(NamedTuple):
    """(T,) tasks, and which of their lanes are busy; and the arguments of `Seats.start`."""

    tasks: Array
    busy: Array
    shared: Array
    offered: Array
    wanted: Array


def _evenly(first: Array, count: int, dim: int) -> Array:
    """(count, dim) points from the `first` on of a sequence that fills the cube evenly (Roberts 2018)."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (dim + 1))
    steps = (ratio ** -np.arange(1.0, dim + 1) * 2**32).astype(np.uint32)
    return random.to_unit((first + jnp.arange(count)).astype(jnp.uint32)[:, None] * steps)


def _is_redrawing(memory: Memory, problem: Problem) -> Array:
    """Whether a round's candidates differ from the leader in one shared variable only, as in every other."""
    return (memory.search.rounds % 2 == 1) & (len(problem._shared) > 1)


def _affordable(state: State, problem: Problem) -> Array:
    """How many teams a turn may screen."""
    each = jnp.minimum(state.memory.alive, TEAM) * (STARTS + _PASSES[Stage.SCREEN] * charge(problem))
    teams = _TURN_SHARE * state.tasks.budget[0] * problem.num_tasks / jnp.maximum(each, 1)
    return jnp.clip(teams, 1, state.memory.plan.teams).astype(jnp.int32)


def _screening(key: Array, state: State, problem: Problem) -> _Turn:
    memory, (draw_key, gene_key) = state.memory, random.split(key)
    search, teams, genes = memory.search, memory.plan.teams, np.array(problem._shared)
    lane = jnp.arange(memory.plan.lanes)
    place = (search.rounds * TEAM + lane % TEAM) % jnp.clip(memory.alive, 1, memory.plan.sample)
    tasks, given = memory.order[place], state.best.u[memory.order[place], 0]

    # The sequence goes on from round to round, so that no narrow basin is left out by chance.
    count = search.rounds // (1 + (len(genes) > 1)) * _affordable(state, problem)
    lots = (
        jnp.zeros((teams, 1, problem.dim)).at[:, 0, genes].set((_evenly(count, teams, len(genes)) + search.shift) % 1)
    )
    drawn = Seats.of(state, problem, tasks[::TEAM]).anywhere(draw_key, lots)[:, 0]
    redrawn = jnp.asarray(genes)[random.integers(gene_key, (teams, 1), len(genes))] == np.arange(problem.dim)
    drawn = jnp.where(_is_redrawing(memory, problem) & ~redrawn, search.leader[0], drawn)
    drawn = drawn.at[0].set(jnp.where(search.rounds == 0, given[0], drawn[0]))
    offered = jnp.stack([given, search.leader[place], *[given] * (STARTS - 2)], 1)
    busy = (lane % TEAM < memory.alive) & (lane // TEAM < _affordable(state, problem))
    return _Turn(tasks, busy, drawn[lane // TEAM], offered, jnp.broadcast_to(np.arange(STARTS) < 2, offered.shape[:2]))


def _race(key: Array, state: State, problem: Problem) -> _Turn:
    memory, search, plan = state.memory, state.memory.search, state.memory.plan
    entry, place = np.divmod(np.arange(plan.lanes), plan.sample)
    order = jnp.argsort(search.costs)
    others = jnp.argsort(jnp.isin(jnp.arange(plan.teams), order[:_BY_MERIT]) | jnp.isinf(search.costs))
    team = jnp.concatenate([order[:_BY_MERIT], others[: FINALISTS - _BY_MERIT]])[entry]
    tasks, screened = memory.order[place % problem.num_tasks], search.screened.reshape(plan.teams, TEAM, -1)[team]
    own = state.best.u[tasks], search.leader[place, None]
    offered = jnp.concatenate([screened, *own, screened[:, : STARTS - TEAM - len(own)]], 1)
    entries = jnp.maximum(_affordable(state, problem) * FINALISTS // (2 * plan.teams), 1)
    entries = jnp.where(_affordable(state, problem) == plan.teams, FINALISTS, entries)
    busy = (place < memory.alive) & jnp.isfinite(search.costs[team]) & (entry < entries)
    wanted = jnp.broadcast_to(np.arange(STARTS) < TEAM + len(own), offered.shape[:2])
    return _Turn(tasks, busy, screened[:, 0], offered, wanted)


def _is_outlying(state: State) -> Array:
    """(K,) whether a task's cost is unlike the others', or it has not come to a minimum."""
    memory, cost = state.memory, state.best.cost[:, 0]
    return (cost > unusual_costs(cost[memory.order[:_SAMPLED]], False)[0]) | ~memory.descent.own.converged


def needs_retry(state: State) -> Array:
    """(K,) how many more starts each task is to try."""
    memory, tasks = state.memory, len(state.evaluations)
    sampled = jnp.zeros(tasks, bool).at[memory.order[:_SAMPLED]].set(True)
    least = jnp.where(sampled, np.clip(memory.plan.lanes // tasks, _SAMPLE_PATIENCE, _OUTLIER_PATIENCE), 0)
    patience = jnp.where(
        _is_outlying(state), _OUTLIER_PATIENCE, jnp.clip(_MARGIN * memory.retries.wait, least, _OUTLIER_PATIENCE)
    )
    wanted = memory.plan.searches & (memory.spent < _RETRY_SHARE * state.tasks.budget[0])
    return jnp.maximum(patience - memory.retries.fruitless, 0) * wanted


def _retry(key: Array, state: State, problem: Problem) -> _Turn:
    memory, lanes, (lender_key, kind_key) = state.memory, state.memory.plan.lanes, random.split(key)
    left = needs_retry(state)
    count, lane = jnp.clip((left > 0).sum(), 1, lanes), jnp.arange(lanes)
    tasks = jnp.nonzero(left > 0, size=lanes, fill_value=0)[0][lane % count].astype(jnp.int32)
    own, earlier = state.best.u[tasks], memory.retries.fruitless[tasks] + lane // count
    lenders = memory.order[random.integers(lender_key, (lanes, STARTS), memory.alive)]
    lent, kind = state.best.u[lenders, 0], random.integers(kind_key, (lanes, 1), 4)
    # Choosing among points favours those where the model is flat, so half of the starts are a single point: another
    # task's solution, or one anywhere. A descent that has not ended goes on first.
    drawn = Seats.of(state, problem, tasks).anywhere(key, random.uniform(key, own.shape))
    offered = where(kind[:, 0] == 0, lent, where(kind[:, 0] == 1, lent[:, :1], drawn))
    onward = (earlier == 0) & ~memory.descent.own.converged[tasks] & jnp.isfinite(state.best.cost[tasks, 0])
    wanted = jnp.broadcast_to((kind < 3) | onward[:, None], (lanes, STARTS))
    busy = (lane // count < left[tasks]) & (lane < _affordable(state, problem) * TEAM)
    return _Turn(tasks, busy, own[:, 0], where(onward, own, offered), wanted)


def turn(state: State, problem: Problem) -> State:
    """One of the first three stages, whose descents go to their ends."""
    memory, plan, (plan_key, start_key) = state.memory, state.memory.plan, random.split(state.key)
    stage = jnp.minimum(memory.stage, Stage.RETRY.value)
    plans = [lambda own=own: own(plan_key, state, problem) for own in (_screening, _race, _retry)]
    given = lax.switch(stage, [lambda own=own: alike(own(), jax.eval_shape(plans[0])) for own in plans])
    seats = Seats.of(state, problem, given.tasks, given.busy)
    start = seats.start(start_key, *given[2:])[0]
    merged = jnp.where(stage == Stage.RACE, plan.teams // FINALISTS, 1)
    frame = seats.frame(given.busy, merged, stage != Stage.RETRY, jnp.asarray(_TOLERANCES)[stage])

    def working(descent: joint.State) -> Array:
        return given.busy & ~(descent.own.settled & jnp.repeat(descent.team.settled, TEAM))

    def going(now: tuple[joint.State, Array, Array]) -> Array:
        affordable = now[2] + given.busy.sum() * charge(problem) / problem.num_tasks <= state.tasks.budget[0]
        within = (now[1] < 2) | (now[2] < memory.spent + _TURN_SHARE * state.tasks.budget[0])
        return working(now[0]).any() & (now[1] < jnp.asarray(_PASSES)[stage]) & affordable & within

    def one(now: tuple[joint.State, Array, Array]) -> tuple[joint.State, Array, Array]:
        return alike(
            (seats.stepped(now[0], frame), now[1] + 1, now[2] + given.busy.sum() * charge(problem) / problem.num_tasks),
            now,
        )

    spent = (memory.spent + given.busy.sum() * STARTS / problem.num_tasks).astype(memory.spent.dtype)
    descent, _, spent = lax.while_loop(
        going, one, (joint.begun(seats.chart.point(start).T, plan.teams), jnp.int32(0), spent)
    )
    found = Population(descent.kept.u.T, jnp.where(given.busy, descent.kept.model.cost, jnp.inf))
    state = state._replace(memory=replace(memory, spent=spent))
    ends = _screened, _raced, _retried
    return lax.switch(stage, [lambda own=own: alike(own(state, problem, given, found, descent), state) for own in ends])


def _screened(state: State, problem: Problem, given: _Turn, found: Population, _: joint.State) -> State:
    memory = state.memory
    busy, cost = given.busy.reshape(-1, TEAM), found.cost.reshape(-1, TEAM)
    # A task without a finite value counts as the worst that any team has had.
    worst = jnp.where(jnp.isfinite(cost), cost, -jnp.inf).max()
    costs = jnp.where(jnp.isfinite(cost).any(1), jnp.where(busy, jnp.minimum(cost, worst), 0).sum(1), jnp.inf)
    search = memory.search._replace(screened=found.u, costs=costs)
    return state._replace(memory=replace(memory, search=search, stage=Stage.RACE.value))


def lead_of(cost: Array, rival: Array) -> Array:
    """By how much the sums of (..., n) costs are under a rival's. More finite ones are infinitely better."""
    more = jnp.isfinite(cost).sum(-1) - jnp.isfinite(rival).sum(-1)
    return jnp.where(more == 0, jnp.where(jnp.isfinite(cost + rival), rival - cost, 0).sum(-1), more * jnp.inf)


def _raced(state: State, problem: Problem, given: _Turn, found: Population, _: joint.State) -> State:
    memory, search = state.memory, state.memory.search
    u, cost = found.u.reshape(FINALISTS, -1, problem.dim), found.cost.reshape(FINALISTS, -1)
    finite = jnp.isfinite(cost)
    best = jnp.lexsort((jnp.where(finite, cost, 0).sum(1), -finite.sum(1)))[0]
    lead, margin = lead_of(cost[best], search.leading), _margin(state, cost[best]).sum()
    leader, leading = (jnp.where(lead > 0, new[best], old) for new, old in ((u, search.leader), (cost, search.leading)))
    confirming = (lead_of(cost, leading) >= -margin).sum() * ~_is_redrawing(memory, problem)
    fruitless, confirmed = jnp.where(lead > margin, 0, search.fruitless + 1), search.confirmed * (lead <= margin)
    search = search._replace(
        leader=leader, leading=leading, rounds=search.rounds + 1, fruitless=fruitless, confirmed=confirmed + confirming
    )
    patience = _CANDIDATES * min(len(problem._shared), _MOST_COUNTED) // memory.plan.teams
    over = ((search.confirmed >= _CONFIRMING) & (search.rounds >= _FEWEST_ROUNDS)) | (fruitless >= patience)
    over |= memory.spent >= (_SEARCH_SHARE - _TURN_SHARE) * state.tasks.budget[0]
    return state._replace(
        memory=replace(memory, search=search, stage=jnp.where(over, Stage.SPREAD.value, Stage.SCREEN.value))
    )


def _margin(state: State, cost: Array) -> Array:
    """By how much each cost must fall to count. That of an exact fit is rounding, on the scale of the first costs."""
    same = _SAME[cost.dtype.name]
    return jnp.where(jnp.isfinite(cost), same * jnp.abs(cost) + same**2 * state.memory.height, 0)


def _retried(state: State, problem: Problem, given: _Turn, found: Population, descent: joint.State) -> State:
    memory, retries, tasks = state.memory, state.memory.retries, problem.num_tasks
    old, lane = state.best.cost[:, 0], jnp.arange(len(given.tasks))
    cost = old.at[given.tasks].min(found.cost)
    leads = (found.cost == cost[given.tasks]) & (found.cost < old[given.tasks])
    winner = jnp.full(tasks, -1).at[given.tasks].max(jnp.where(leads, lane, -1))
    tried = jnp.zeros_like(retries.fruitless).at[given.tasks].add(given.busy)
    improved = cost + _margin(state, cost) < old
    wait = jnp.where(improved & ~_is_outlying(state), retries.fruitless + 1, 0).max()
    own = memory.descent.own
    own = own._replace(
        converged=jnp.where(winner >= 0, descent.own.converged[winner] | (own.converged & ~improved), own.converged)
    )
    retries = retries._replace(
        fruitless=jnp.where(improved, 1, retries.fruitless + tried),
        wait=jnp.maximum(retries.wait, wait),
        due=retries.due | improved.any(),
    )
    u = where((winner >= 0), jnp.where(shared_genes(problem), state.best.u[:, 0], found.u[winner]), state.best.u[:, 0])
    memory = replace(memory, retries=retries, descent=memory.descent._replace(own=own))
    return onward(state._replace(best=Population(u[:, None], cost[:, None]), memory=memory))


def onward(state: State) -> State:
    """With the stage that follows a retry, or a descent of all tasks."""
    memory, retrying = state.memory, needs_retry(state).any()
    over = ~retrying & ~memory.retries.due
    memory = replace(memory, stage=jnp.where(retrying, Stage.RETRY.value, Stage.DESCEND.value), passes=0, over=over)
    return state._replace(memory=memory)
