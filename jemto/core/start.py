"""Checks and arrays for the start of a run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.core.state import Tasks
from jemto.errors import MAX_COUNT, JemtoError
from jemto.problem import Problem, checks


def is_traced(*values: Any) -> bool:
    """Whether any value is only known at run time, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def float_type(dtype: Any) -> np.dtype:
    """`dtype` as float32 or float64."""
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise JemtoError(f"dtype must be float32 or float64, not {dtype!r}")


def budgets(problem: Problem, budget: Any, population: int) -> Any:
    """(K,) budgets: a task's own, or else the run's."""
    if is_traced(problem.budget, problem.start, budget):
        return jnp.where(problem.budget > 0, problem.budget, 0 if budget is None else budget).astype(jnp.int32)
    budget = problem.default_budget if budget is None else budget
    if budget is None and not np.all(problem.budget):
        raise JemtoError("give a budget: the number of evaluations for each task")
    shared = 0 if budget is None else checks.counts("budget", budget, problem.num_tasks, 1)
    each = np.where(np.asarray(problem.budget) > 0, problem.budget, shared)
    if each.min() < population:
        raise JemtoError(
            f"a budget of {each.min()} evaluations is under one population of {population}; "
            "raise the budget or lower the population"
        )
    if (each.astype(np.int64) + np.asarray(problem.start)).max() > MAX_COUNT:
        raise JemtoError(f"start + budget must be at most {MAX_COUNT:,}")
    return each.astype(np.int32)


def smallest_budget(problem: Problem, budget: Any) -> int | None:
    """The least of `budgets`, if it is known before run time. A traced problem's own budgets are not."""
    if not is_traced(problem.budget, problem.start, budget):
        return int(budgets(problem, budget, 1).min())
    return None if budget is None or is_traced(budget) else int(np.min(budget))


def targets(problem: Problem, target: Any) -> Any:
    """(K,) target values, NaN for a task without one."""
    if target is not None and problem.objectives > 1:
        raise JemtoError("a target needs tasks with one objective")
    if is_traced(target):
        return target
    return checks.per_task("target", np.nan if target is None else target, problem.num_tasks)


def points(problem: Problem, x0: Any, population: int) -> Any:
    """Starting points as (K, n, D) in the tasks' units, NaN where a gene is left to chance.

    `x0` is one point for all tasks, or one entry a task: a point, several points, or None.
    """
    tasks, width = problem.num_tasks, problem.dim
    if x0 is None:
        return np.zeros((tasks, 0, width))
    if is_traced(x0, problem.lower):
        x0 = jnp.asarray(x0)
        return jnp.broadcast_to(x0[:, None] if x0.ndim == 2 else x0, (tasks, x0.shape[1] if x0.ndim == 3 else 1, width))
    x0 = x0 if isinstance(x0, list | tuple) else np.atleast_1d(np.asarray(x0))
    if all(np.isscalar(value) for value in x0):
        x0 = [x0] * tasks
    if len(x0) != tasks:
        raise JemtoError(f"x0 has {len(x0)} entries; give one point for all tasks, or an entry for each of {tasks}")
    given = [np.zeros((0, width)) if own is None else np.atleast_2d(checks.floats("x0", own)) for own in x0]
    count = max(map(len, given))
    if count > population:
        raise JemtoError(f"x0 gives a task {count} points, more than the population of {population}")
    stacked = np.full((tasks, count, width), np.nan)
    for k, (own, dim) in enumerate(zip(given, np.asarray(problem.dims), strict=True)):
        if own.ndim != 2 or own.shape[1] not in (dim, width):
            raise JemtoError(f"task {k}: x0 has shape {own.shape}, but the task has {dim} variables")
        stacked[k, : len(own), :dim] = own[:, :dim]
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    for k, row, i in np.argwhere((stacked < lower[:, None]) | (stacked > upper[:, None]))[:1]:
        raise JemtoError(f"task {k}: x0[{i}] = {stacked[k, row, i]} is outside [{lower[k, i]}, {upper[k, i]}]")
    return stacked


def place(u: Array, problem: Problem, x0: Any) -> Array:
    """Put the points from `points` into the first rows of `u`."""
    lower, upper = (jnp.asarray(bound, u.dtype)[:, None] for bound in (problem.lower, problem.upper))
    given = (jnp.asarray(x0, u.dtype) - lower) / (upper - lower)
    count = given.shape[1]
    return u.at[:, :count].set(jnp.where(jnp.isfinite(given), jnp.clip(given, 0, 1), u[:, :count]))


def describe(problem: Problem, budget: Any, target: Any, dtype: Any) -> Tasks:
    """The part of a problem that a method may see."""
    sign = jnp.where(problem.maximize, -1, 1).astype(dtype)
    goal = sign * jnp.asarray(target, dtype)
    dims, start, budget = (jnp.asarray(values, jnp.int32) for values in (problem.dims, problem.start, budget))
    return Tasks(dims, sign, start, budget, jnp.where(jnp.isnan(goal), -jnp.inf, goal))
