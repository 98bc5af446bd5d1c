"""The first evaluations of every task, and the memory that a multistart begins with."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.multistart.descending import as_points
from jemto.algorithms.multistart.memory import Attempt, Counts, Memory, Source
from jemto.algorithms.multistart.plan import Plan
from jemto.core import any_size
from jemto.core.state import Ending, State
from jemto.evaluation import true_slopes
from jemto.operators import random
from jemto.operators.population import Population, discard, leader
from jemto.problem import Problem
from jemto.problem.lanes import Lanes, kept_width
from jemto.space import axes
from jemto.transfer import adapting

_MEDIAN_TASKS = 128
_LOTS = 6


def opened(key: Array, state: State, problem: Problem, plan: Plan) -> State:
    """Once the points of x0 have been evaluated, and for fits the very middle, which shows whose data are alike."""
    u, guide, tasks = state.population.u, state.tasks.guide, problem.num_tasks
    given = jnp.zeros(tasks, jnp.int32) if guide is None else (guide.radius == 0).sum(1, dtype=jnp.int32)
    # Fits that queue need no point of their own near the middle, as most will start from another's solution.
    count, budget = jnp.maximum(given, int(not (plan.fits and plan.lanes)))[:, None], state.tasks.budget[:, None]
    wanted = jnp.arange(u.shape[1]) < jnp.minimum(count, budget)
    if plan.fits:
        own = problem.axes_as(u.dtype)
        common = jnp.broadcast_to(axes.near_guess(own, problem.kinds, u.dtype.type(0.5), jnp), u[:, :1].shape)
        u, wanted = jnp.concatenate([u, common], 1), jnp.concatenate([wanted, count < budget], 1)
    found = Lanes(problem).values(problem.decode(u), plan.signature)
    best = leader(discard(as_points(u, state.tasks.sign[:, None] * found.objective, found.violation), wanted))

    order = jnp.arange(tasks, dtype=jnp.int32)
    if plan.lanes is not None:
        order = jnp.argsort(random.bits(key, (tasks,))).astype(jnp.int32)
    zero, by_source = jnp.zeros_like(order), jnp.zeros(Source.GIVEN, jnp.float32)
    memory = Memory(
        plan=plan,
        order=order,
        sampled=(zero > 0).at[order[: plan.sample]].set(True),
        given=given,
        guide=guide
        and guide._replace(radius=guide.radius[:, :0], sizes=any_size.described(problem, jnp.bool_(False), u.dtype)),
        cursor=jnp.int32(0),
        counts=Counts(*[zero] * len(Counts._fields))._replace(lender=jnp.arange(tasks)).packed(),
        signature=None if found.signature is None else _centred(found.signature[:, -1], order),
        models=adapting.blank(tasks, problem.dim, plan.signature, u.dtype) if plan.adapts else None,
        attempt=_no_attempts(problem, plan, best),
        wins=by_source,
        spent=by_source,
        verdict=jnp.full(2, jnp.nan, u.dtype),
    )
    ending = Ending(zero > 0, ~_are_slopes_true(problem, u.dtype) if plan.hands_over else None)
    return state._replace(best=best, evaluations=wanted.sum(1, dtype=jnp.int32), memory=memory, ending=ending)


def _centred(signature: Array, order: Array) -> Array:
    """In float32, where what all tasks have in common would drown their differences."""
    sample = jnp.sort(jnp.nan_to_num(signature[order[:_MEDIAN_TASKS]]), 0)
    return jnp.nan_to_num((signature - sample[len(sample) // 2]).astype(jnp.float32), posinf=0, neginf=0)


def _no_attempts(problem: Problem, plan: Plan, best: Population) -> Attempt:
    count, dtype = plan.lanes or problem.num_tasks, best.u.dtype
    zero, point = jnp.zeros(count, jnp.int32), jnp.full((count, problem.dim), 0.5, dtype)
    cost = jnp.full((count, 1), jnp.inf, dtype)
    nothing = Population(point[:, None], cost, None if best.violation is None else cost)
    return Attempt(
        task=jnp.arange(count, dtype=jnp.int32) if plan.lanes is None else zero + problem.num_tasks,
        busy=zero > 0,
        source=zero,
        seeking=zero,
        before=nothing,
        left=zero,
        reached=nothing,
        lender=zero,
        centre=point,
        lots=jnp.zeros((count, _LOTS), jnp.float32),
        height=cost[:, 0],
        steps=zero,
        slow=zero,
        end=zero,
        descent=plan.descent.blank(point, problem.slots * problem.constrained),
        residuals=jnp.zeros((count, kept_width(problem)), dtype) if plan.fits else None,
        rows=jnp.zeros((count, problem.dim + 1, plan.signature), jnp.float32) if plan.adapts else None,
    )


def _are_slopes_true(problem: Problem, dtype: np.dtype) -> Array:
    """For all fits that are not sure to be smooth."""
    own, true = problem.axes_as(dtype), jnp.bool_(True)
    for (group, members, params), captured in zip(problem.parts, problem._captured, strict=True):
        if group.slopes_program is not None:
            read = axes.take(axes.take(own, members), np.s_[:, 0, : group.dim])
            true &= true_slopes.are_true(group, captured, params, read, problem.kinds)
    return true
