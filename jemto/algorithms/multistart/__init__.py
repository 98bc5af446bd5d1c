"""Descents from one start after another, for tasks whose derivatives JAX has. It is the default's first phase.

Tasks queue for a few lanes. In each, one task looks for a start and descends from it, and then makes room for the
next. So the work follows the tasks that are unfinished, and none waits for the slowest.
"""

from dataclasses import replace
from typing import Self, cast

import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.multistart import effort, opening
from jemto.algorithms.multistart.effort import Standing
from jemto.algorithms.multistart.memory import Counts, End
from jemto.algorithms.multistart.plan import Plan, plan_for
from jemto.algorithms.multistart.turn import turn
from jemto.backend.control import settled
from jemto.backend.jaxprs import size_of
from jemto.core.base import Algorithm, Terms
from jemto.core.settings import setting
from jemto.core.state import Ending, State
from jemto.descents.base import WORKING_COPIES
from jemto.operators import random
from jemto.problem import Problem


class Multistart(Algorithm):
    """It evaluates the tasks itself, and so has `step` but no `ask` or `tell`.

    Args:
        population: the most points that `x0` gives a task.
    """

    name = "multistart"
    relaxes_equalities = False
    _near_share = 0.0
    _expected_per_dim = 20
    _slow_to_compile = True
    population: int = setting(1, 1, 2**20)

    @classmethod
    def planned(cls, problem: Problem, terms: Terms, transfer: bool) -> Self | None:
        """For a frozen problem, unless no descent serves all of its tasks."""
        plan = plan_for(problem, terms.budget, transfer, terms.early_stop, terms.dtype)
        return plan and cls(population=max(terms.starts, 1))._deriving(plan)

    @property
    def _sections(self) -> int:
        return cast(Plan, self._derived).sections

    def _starts_in_middle(self, problem: Problem) -> bool:
        return True

    def _working_bytes(self, state: State) -> int:
        return WORKING_COPIES * size_of(state.memory.attempt)

    def _begun(self, key: Array, state: State, problem: Problem) -> State:
        return _with_ending(opening.opened(key, state, problem, cast(Plan, self._derived)), False)

    def step(self, state: State, problem: Problem) -> State:
        standing = settled(effort.standing(state))
        state = state._replace(memory=replace(state.memory, verdict=standing.verdict))
        if state.memory.plan.lanes is None:
            state = turn(state.key, state, problem, standing, state.memory.attempt.task)
        else:
            state = _queued_turns(state, problem, standing)
        state = state._replace(key=random.advance(state.key, state.generation), generation=state.generation + 1)
        return _with_ending(state, standing.rugged & (not state.memory.plan.fits))

    def report(self, state: State) -> dict[str, Array]:
        counts, plan, dtype = Counts(*state.memory.counts.T), state.memory.plan, state.best.u.dtype
        label = "least_squares" if plan.fits else "sqp" if state.best.violation is not None else "quasi_newton"
        borrowed = counts.lender != jnp.arange(len(counts.lender))
        learned = {"descents": counts.descents, f"turns_{label}": jnp.ones_like(borrowed, dtype)}
        return learned | (
            {"source": counts.lender[:, None], "credit": borrowed[:, None].astype(dtype)} if plan.transfer else {}
        )


def _queued_turns(state: State, problem: Problem, standing: Standing) -> State:
    """A lane that is free takes the next task that waits. Once none does, it keeps its own."""
    memory, tasks = state.memory, problem.num_tasks
    waiting = (~state.finished).at[memory.attempt.task].set(False, mode="drop")[memory.order]
    waiting &= jnp.arange(tasks) < standing.admitted
    arrived = settled(jnp.cumsum(waiting, dtype=jnp.int32))
    count, passed = arrived[-1], jnp.where(memory.cursor > 0, arrived[memory.cursor - 1], 0)
    rank = jnp.where(waiting, arrived - 1 - passed + jnp.where(arrived <= passed, count, 0), tasks)
    queue = jnp.zeros(memory.plan.turns * memory.plan.lanes, jnp.int32)
    queue = queue.at[rank].set(jnp.arange(tasks, dtype=jnp.int32), mode="drop")  # Of places in the order.

    def one(index: Array, now: tuple[State, Array]) -> tuple[State, Array]:
        state, taken = now
        attempt = state.memory.attempt
        rank = taken + jnp.cumsum(~attempt.busy, dtype=jnp.int32) - 1
        entering = settled(~attempt.busy & (rank < count))
        task = settled(jnp.where(entering, memory.order[queue[rank]], attempt.task))
        state = turn(random.advance(random.split(state.key)[0], index), state, problem, standing, task)
        return state, taken + entering.sum(dtype=jnp.int32)

    state, taken = lax.fori_loop(jnp.int32(0), jnp.int32(memory.plan.turns), one, (state, jnp.int32(0)))
    cursor = jnp.where(taken > 0, queue[taken - 1] + 1, memory.cursor)
    return state._replace(memory=replace(state.memory, cursor=cursor))


def _with_ending(state: State, rugged: Array | bool) -> State:
    """If descents are not the way to the best, all tasks stop, and those that were unfinished are left to others."""
    assert state.ending is not None
    converged = Counts(*state.memory.counts.T).end >= End.CONVERGED
    if state.ending.hands_over is None:
        return state._replace(ending=Ending(converged, None))
    leaving = (state.ending.hands_over | rugged) & ~state.done
    budget = jnp.where(leaving, state.evaluations, state.tasks.budget)
    ending = Ending(converged & (state.finished | ~leaving), leaving)
    return state._replace(tasks=state.tasks._replace(budget=budget), ending=ending)
