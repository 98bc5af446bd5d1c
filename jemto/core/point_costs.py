"""The costs of any of a request's tasks at single points, outside its run."""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from jemto.backend.rewriting import quiet_callbacks
from jemto.core.request import Request
from jemto.evaluation.groups import Group, Measured
from jemto.evaluation.host import Caller
from jemto.evaluation.rounds import Round
from jemto.problem import Problem

_NUMBERS_A_CALL, _POINTS_A_TASK = 2**17, 8  # Residuals, and the points in a call if there are few tasks.


def costs(request: Request, caller: Caller, tasks: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(m,) of tasks with one objective and no noise, at (m, D) points in their units. Less is better.

    A point that fails or is infeasible gets NaN.
    """
    frozen, values = request.inputs.problem, np.full(len(tasks), np.nan)
    for (group, members, params), captured in zip(frozen.parts, frozen._captured, strict=True):
        rows = np.flatnonzero(np.isin(tasks, members))
        if group.host and len(rows):
            values[rows] = _on_host(request.problem, caller, tasks[rows], x[rows])
        elif len(rows):
            size = int(np.clip(_NUMBERS_A_CALL // max(group.length, group.dim), 1, _POINTS_A_TASK * len(members)))
            for first in range(0, len(rows), size):
                own = rows[np.minimum(np.arange(first, first + size), len(rows) - 1)]  # One shape serves all calls.
                data = jax.tree.map(partial(np.take, indices=np.searchsorted(members, tasks[own]), axis=0), params)
                points, tolerance = x[own, : group.dim].astype(request.dtype), frozen.tolerance[tasks[own]]
                with quiet_callbacks(), suppress(jax.errors.JaxRuntimeError, ValueError):  # A callback has raised.
                    values[own] = _feasible_values(_traced(group, points, data, captured, tolerance))[:, 0]
    return np.where(request.problem.maximize.reshape(-1)[tasks], -values, values)


@partial(jax.jit, static_argnums=0)
def _traced(group: Group, x: jax.Array, params: Any, captured: Any, tolerance: jax.Array) -> Measured:
    found = group.evaluate(x[:, None], params, captured, None, tolerance.astype(x.dtype), None)
    return Measured(found.values, found.violation)


def _on_host(problem: Problem, caller: Caller, tasks: np.ndarray, x: np.ndarray) -> np.ndarray:
    order = np.argsort(tasks, kind="stable")
    row = np.empty_like(order)
    row[order] = np.arange(len(tasks)) - np.searchsorted(tasks[order], tasks[order])
    shape = (problem.num_tasks, row.max() + 1)
    points, active = np.zeros((*shape, problem.dim)), np.zeros(shape, bool)
    points[tasks, row], active[tasks, row] = x, True
    blank = Measured(np.full(shape, np.nan), np.zeros(shape), np.zeros((*shape, problem.slots)))
    round_ = Round(problem, points, None, active, blank)
    with caller.forgiving():
        caller.work(round_)
    return _feasible_values(round_.measured)[tasks, row]


def _feasible_values(found: Measured) -> np.ndarray:
    values = np.asarray(found.values, float)
    return values if found.violation is None else np.where(np.asarray(found.violation) <= 0, values, np.nan)
