"""Checks and arrays for the start of a run."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.core.state import Cells, Tasks
from jemto.data.traced import is_traced
from jemto.errors import MAX_COUNT, JemtoError
from jemto.evaluation.groups import Precision
from jemto.operators.orders import Orders
from jemto.problem import Problem, checks
from jemto.space.axes import DISCRETE, Kind, cell_width


def float_type(dtype: Any) -> np.dtype:
    """`dtype` as float32 or float64."""
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise JemtoError(f"dtype must be float32 or float64, not {dtype!r}")


def callers_float_type(dtype: Any) -> np.dtype:
    """For a function that leaves JAX's 64-bit mode as it is: `dtype`, or by default the widest in that mode."""
    dtype = float_type(jnp.result_type(float) if dtype is None else dtype)
    if dtype != jax.dtypes.canonicalize_dtype(dtype):
        raise JemtoError("float64 is switched off in JAX; work inside `with jax.enable_x64(True):`")
    return dtype


def float_type_for(problem: Problem, dtype: Any) -> np.dtype:
    """The float type of a run for which `dtype` was asked, or None. It is float32 where the functions need that."""
    precision = max(part.group.precision for part in problem.parts)
    if dtype is not None:
        return np.dtype(np.float32) if precision == Precision.SINGLE else float_type(dtype)
    users_mode_is_single = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
    if precision == Precision.DRAWS_DIFFER and users_mode_is_single:
        warnings.warn(
            "a function draws from a fixed key, and gets other numbers in this float64 run than in your own 32-bit "
            'calls. Pass dtype="float32" for those; dtype="float64" silences this',
            stacklevel=4,
        )
    single = precision == Precision.SINGLE or (precision == Precision.DRAWS_IN_SINGLE and users_mode_is_single)
    return np.dtype(np.float32 if single else np.float64)


def is_unlimited(problem: Problem, budget: Any) -> bool:
    """Whether some task may lack a budget."""
    lacking = budget is None and problem.default_budget is None
    return lacking and (is_traced(problem.budget) or not np.all(problem.budget))


def budgets(problem: Problem, budget: Any, population: int) -> Any:
    """(K,) budgets: a task's own, or else the run's."""
    budget = problem.default_budget if budget is None else budget
    if is_unlimited(problem, budget) and not is_traced(problem.budget):
        raise JemtoError("give a budget: the number of evaluations for each task")
    shared = 0 if budget is None else checks.counts("budget", budget, problem.num_tasks, 1, problem._known)
    if is_traced(problem.budget, problem.start, shared):
        return jnp.where(problem.budget > 0, problem.budget, shared).astype(jnp.int32)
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
    budget = problem.default_budget if budget is None else budget
    return None if budget is None or is_traced(budget) else int(np.min(budget))


def targets(problem: Problem, target: Any) -> Any:
    """(K,) target values, NaN for a task without one."""
    if target is not None and problem.objectives > 1:
        raise JemtoError("a target needs tasks with one objective")
    return checks.per_task("target", np.nan if target is None else target, problem.num_tasks, problem._known)


def describe(problem: Problem, budget: Any, target: Any, dtype: Any) -> Tasks:
    """The part of a problem that a method may see."""
    sign = jnp.where(problem.maximize, -1, 1).astype(dtype)
    goal = sign.reshape(problem.num_tasks, -1)[:, 0] * jnp.asarray(target, dtype)
    dims, start, budget = (jnp.asarray(values, jnp.int32) for values in (problem.dims, problem.start, budget))
    tasks = Tasks(dims, sign, start, budget, jnp.where(jnp.isnan(goal), -jnp.inf, goal))
    if (counts := problem.objective_counts) is not None:
        tasks = tasks._replace(objectives=jnp.asarray(counts))
    if not problem.kinds & DISCRETE:
        return tasks
    own = problem.axes
    orders = Orders.of(own.kind == Kind.ORDER, jnp.floor(own.origin)) if Kind.ORDER in problem.kinds else None
    return tasks._replace(cells=Cells(cell_width(own).astype(dtype), own.kind == Kind.CHOICE, orders))
