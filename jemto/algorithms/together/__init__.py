"""Tasks that share some variables, solved as one problem. The default and `local` hand such problems to it."""

from dataclasses import replace
from functools import partial
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.algorithms.together import turns
from jemto.algorithms.together.memory import Memory, Plan, Retries, Search, Stage
from jemto.algorithms.together.seats import STARTS, Seats, charge, shared_genes
from jemto.backend.control import alike, when
from jemto.backend.jaxprs import size_of
from jemto.core import any_size
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Ending, State
from jemto.descents import joint
from jemto.descents.base import WORKING_COPIES
from jemto.errors import MAX_COUNT
from jemto.operators import random
from jemto.operators.population import Population
from jemto.problem import Problem

# A descent of all tasks ends after so many passes, or after so many with the shared values at rest. Retries take over
# the few tasks that are slower.
_MOST_PASSES, _RESTING_PASSES = 300, 12
_LENT = 5  # Of a task's starts at the leader's shared values, the solutions of other tasks.


class Sharing(Algorithm):
    """It evaluates the tasks itself, and so has `step` but no `ask` or `tell`. All count the same evaluations.

    Args:
        population: the most points that `x0` gives a task, of which the first counts.
        tolerance: as in `local`.
    """

    name = "sharing"
    relaxes_equalities = False
    _near_share = 0.0
    _expected_per_dim = 50
    _slow_to_compile = True
    population: int = setting(1, 1, 2**20)
    tolerance: float = setting(1e-8, 0, 1)

    @classmethod
    def planned(cls, problem: Problem, starts: int, searches: bool, **settings: float) -> Self:
        """For a frozen problem. Unless it `searches`, it finds the nearest minimum."""
        return cls(population=max(starts, 1), **settings)._deriving(Plan.of(problem, searches))

    def _starts_in_middle(self, problem: Problem) -> bool:
        return True

    def _working_bytes(self, state: State) -> int:
        return WORKING_COPIES * size_of(state.memory.descent.trial)

    def _begun(self, key: Array, state: State, problem: Problem) -> State:
        plan, tasks, (start_key, order_key, shift_key) = (
            cast(Plan, self._derived),
            problem.num_tasks,
            random.split(key, 3),
        )
        u, guide, budget = state.population.u[:, 0], state.tasks.guide, state.tasks.budget
        u = jnp.where(shared_genes(problem), jnp.sort(u, 0)[tasks // 2], u)
        if guide is not None:
            guide = guide._replace(
                radius=guide.radius[:, :0], sizes=any_size.described(problem, jnp.bool_(False), u.dtype)
            )
        zero, count, sample = jnp.zeros((), u.dtype), jnp.int32(0), jnp.zeros((plan.sample, problem.dim), u.dtype)
        shift = random.uniform(shift_key, (len(problem._shared),))
        lanes = jnp.zeros((plan.lanes, problem.dim), u.dtype), jnp.zeros(plan.teams, u.dtype)
        memory = Memory(
            plan=plan,
            guide=guide,
            order=jnp.arange(tasks, dtype=jnp.int32),
            alive=count,
            height=zero,
            stage=count + (Stage.SCREEN if plan.searches else Stage.DESCEND).value,
            search=Search(shift, *lanes, sample, sample[:, 0] + jnp.inf, count, count, count),
            retries=Retries(jnp.zeros(tasks, jnp.int32), count, jnp.bool_(True)),
            passes=count,
            rested=count,
            descent=_turned(joint.begun(u.T, 1)),
            spent=jnp.float32(1),
            over=jnp.bool_(False),
        )
        # One budget serves all. A task has none left if it had converged in an earlier part of the run.
        budget = jnp.full_like(budget, jnp.where(budget > 0, budget, MAX_COUNT).min() * (budget > 0).any())
        state = state._replace(
            memory=memory, tasks=state.tasks._replace(budget=budget, start=0 * budget + state.tasks.start.min())
        )
        cost = Seats.of(state, problem).start(start_key, u, u[:, None], jnp.ones((tasks, 1), bool))[1]
        # If most tasks have no value at the start, that says little about their data.
        alive = jnp.isfinite(cost) | (jnp.isfinite(cost).mean() < 0.5)
        order = jnp.argsort((random.bits(order_key, (tasks,)) >> 1) | (~alive).astype(jnp.uint32) << 31).astype(
            jnp.int32
        )
        height = jnp.nan_to_num(
            jnp.nanmedian(jnp.where(jnp.isfinite(cost), jnp.abs(cost), jnp.nan)[order[: plan.sample]])
        )
        search = memory.search._replace(leader=u[order[np.arange(plan.sample) % tasks]])
        memory = replace(memory, order=order, alive=alive.sum(dtype=jnp.int32), height=height, search=search)
        return _counted(state._replace(best=Population(u[:, None], cost[:, None]), memory=memory), problem)

    def step(self, state: State, problem: Problem) -> State:
        def whole(state: State) -> State:
            return alike(self._passed(state, problem), state)

        if state.memory.plan.searches:
            state = lax.cond(state.memory.stage >= Stage.SPREAD, whole, lambda own: turns.turn(own, problem), state)
        else:
            state = whole(state)
        state = state._replace(key=random.advance(state.key, state.generation), generation=state.generation + 1)
        return _counted(state, problem)

    def _passed(self, state: State, problem: Problem) -> State:
        """One evaluation of all tasks."""
        memory, seats = state.memory, Seats.of(state, problem)
        spreading, first = memory.stage == Stage.SPREAD, memory.passes == 0
        u = state.best.u[:, 0]
        if memory.plan.searches:
            u = when(spreading & first, lambda own: _spread(state, seats), u)
        damping = jnp.where(spreading | (not memory.plan.searches), joint.FIRST_DAMPING, joint.WARM_DAMPING)
        fresh = alike(joint.begun(seats.chart.point(u).T, 1, damping), descent := _turned(memory.descent))
        descent = jax.tree.map(lambda new, old: jnp.where(first, new, old), fresh, descent)
        descent = seats.stepped(descent, seats.frame(jnp.ones(len(u), bool), 1, ~spreading, self.tolerance))

        kept, resting = descent.kept, descent.team.settled[0]
        leads = turns.lead_of(kept.model.cost, state.best.cost[:, 0]) >= 0
        leads |= ~spreading & (jnp.isfinite(kept.model.cost) >= jnp.isfinite(state.best.cost[:, 0])).all()
        best = jax.tree.map(
            partial(jnp.where, leads), Population(kept.u.T[:, None], kept.model.cost[:, None]), state.best
        )
        rested = jnp.where(resting & ~first, memory.rested + 1, 0)
        patience = _RESTING_PASSES if memory.plan.searches else _MOST_PASSES
        ended = (resting & (descent.own.settled.all() | (rested >= patience))) | (memory.passes >= _MOST_PASSES)
        memory = replace(
            memory,
            passes=memory.passes + 1,
            rested=rested,
            descent=_turned(descent),
            retries=memory.retries._replace(due=spreading),
            spent=memory.spent + charge(problem) + STARTS * (spreading & first),
        )
        state = alike(state._replace(best=best, memory=memory), state)
        return when(ended, lambda own: alike(turns.onward(own), own), state)


def _turned(descent: joint.State) -> joint.State:
    """Between steps the tasks are the first axis, so that they can be sharded."""
    return jax.tree.map(jnp.transpose, descent)


def _spread(state: State, seats: Seats) -> Array:
    """(K, D) starts at the leader's shared values. A task of the sample has its own solution there."""
    memory, (lender_key, start_key) = state.memory, random.split(state.key)
    leader, u = memory.search.leader, state.best.u
    lent = leader[random.integers(lender_key, (len(u), STARTS - 1), jnp.minimum(memory.alive, len(leader)))]
    sample = memory.order[: len(leader)]
    offered = jnp.concatenate([u.at[sample, 0].set(leader[: len(sample)]), lent], 1)
    wanted = jnp.broadcast_to(np.arange(STARTS) <= _LENT, offered.shape[:2])
    return seats.start(start_key, jnp.broadcast_to(leader[0], u[:, 0].shape), offered, wanted)[0]


def _counted(state: State, problem: Problem) -> State:
    """With the evaluations and the ending. Once it is over, or cannot afford a pass, no budget is left."""
    memory, budget = state.memory, state.tasks.budget
    evaluations = jnp.minimum(jnp.ceil(memory.spent).astype(jnp.int32), budget)
    spreading = (memory.stage == Stage.SPREAD) & (memory.passes == 0)
    over = memory.over | (memory.spent + charge(problem) + STARTS * spreading > budget)
    converged = memory.over & memory.descent.team.converged & memory.descent.own.converged
    tasks = state.tasks._replace(budget=jnp.where(over, evaluations, budget))
    return state._replace(evaluations=evaluations, tasks=tasks, ending=Ending(converged, None))
