"""Reading `x0`, in any of the forms that a problem's variables allow."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jemto.core.start import is_traced
from jemto.data.arrays import floats, unmasked
from jemto.data.labels import PerTask, aligned, by_columns
from jemto.data.tables import as_pandas
from jemto.errors import JemtoError
from jemto.problem import Problem
from jemto.space.structure import Space


def read_x0(problem: Problem, x0: Any, population: int) -> Any:
    """Starting points as (K, n, D) in the tasks' units, NaN where a gene is left to chance.

    `x0` is one point for all tasks, or one entry a task: a point, several points, or None.
    """
    tasks, width = problem.num_tasks, problem.dim
    if x0 is None:
        return np.zeros((tasks, 0, width)) if problem.guess is None else problem.guess[:, None]
    if is_traced(x0, problem.lower):
        if isinstance(x0, dict):
            raise JemtoError("under jit, x0 must be flat like best_x: (D,), (K, D) or (K, n, D)")
        x0 = jnp.asarray(x0)
        return jnp.broadcast_to(x0[:, None] if x0.ndim == 2 else x0, (tasks, x0.shape[1] if x0.ndim == 3 else 1, width))
    given = _structured(problem, x0) if problem.spaces else _flat(problem, x0)
    count = max(map(len, given)) if isinstance(given, list) else given.shape[1]
    if count > population:
        raise JemtoError(f"x0 gives a task {count} points, more than the population of {population}")
    stacked = np.full((tasks, count, width), np.nan)
    if isinstance(given, np.ndarray):
        stacked[..., : given.shape[2]] = given
    for k, own in enumerate(given if isinstance(given, list) else ()):
        stacked[k, : len(own), : own.shape[1]] = own
    if problem.guess is not None:
        stacked = np.pad(stacked, [(0, 0), (0, count == 0), (0, 0)], constant_values=np.nan)
        stacked[:, 0] = np.where(np.isnan(stacked[:, 0]), problem.guess, stacked[:, 0])
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    for k, row, i in np.argwhere((stacked < lower[:, None]) | (stacked > upper[:, None]) | np.isinf(stacked))[:1]:
        name = gene_name(problem, k, i, "x0")
        raise JemtoError(f"task {k}: {name} = {stacked[k, row, i]} is outside [{lower[k, i]}, {upper[k, i]}]")
    return stacked


def gene_name(problem: Problem, task: int, gene: int, point: str) -> str:
    """Such as "x0[3]", or "x0's rate" in a space."""
    space = problem.spaces[task] if problem.spaces else None
    if space is None:
        return f"{point}[{gene}]"
    return f"{point}'s {space.element_names[space.genes.tolist().index(gene)]}"


def _flat(problem: Problem, x0: Any) -> list[np.ndarray] | np.ndarray:
    """Each task's (n, d) points, in a problem of boxes."""
    if isinstance(x0, dict):
        raise JemtoError("x0 is a dict, but the tasks have bounds and no space; give a list of numbers")
    x0 = by_columns("x0", as_pandas(x0), problem.variable_names)
    if isinstance(x0, PerTask) or getattr(x0, "ndim", 0) > 1:
        x0 = floats("x0", aligned("x0", x0, problem._known))
        x0 = x0[:, None] if x0.ndim == 1 else x0
    x0 = x0 if isinstance(x0, list | tuple) else np.atleast_1d(np.asarray(unmasked(x0)))
    alike = (problem.dims == problem.dim).all()
    if all(np.isscalar(value) or getattr(value, "ndim", 1) == 0 for value in x0):
        if alike:
            return np.broadcast_to(_in_box(problem, 0, x0), (problem.num_tasks, 1, problem.dim))
        x0 = [x0] * problem.num_tasks
    _check_entries(problem, x0)
    if alike and isinstance(x0, np.ndarray) and x0.dtype.kind == "f":
        return x0.reshape(len(x0), *_in_box(problem, 0, x0[0]).shape)
    return [_in_box(problem, task, own) for task, own in enumerate(x0)]


def _check_entries(problem: Problem, x0: Any) -> None:
    if len(x0) != problem.num_tasks:
        raise JemtoError(
            f"x0 has {len(x0)} entries; give one point for all tasks, or an entry for each of {problem.num_tasks}"
        )


def _in_box(problem: Problem, task: int, entry: Any) -> np.ndarray:
    dim = int(problem.dims[task])
    own = np.zeros((0, dim)) if entry is None else np.atleast_2d(floats("x0", entry))
    if own.ndim != 2 or own.shape[1] not in (dim, problem.dim):
        raise JemtoError(f"task {task}: x0 has shape {own.shape}, but the task has {dim} variables")
    return own[:, :dim]


def _structured(problem: Problem, x0: Any) -> list[np.ndarray] | np.ndarray:
    """Each task's (n, d) points, in a problem with spaces."""
    spaces, distinct = problem.spaces, {part.group.space for part in problem.parts}
    try:
        if None in distinct:
            raise JemtoError("some tasks have a space and others bounds, so it needs an entry for each")
        shared = {space: space.flatten(x0)[None] for space in distinct if space}
        if len(shared) == 1:
            return np.broadcast_to(shared.popitem()[1], (len(spaces), 1, problem.dim))
        return [shared[space] for space in spaces if space]
    except JemtoError as error:
        fault = error
    if not (isinstance(x0, list | tuple) and not hasattr(x0, "_fields") and len(x0) == len(spaces)):
        try:
            if len(distinct) == 1 and spaces[0] is not None:
                return spaces[0].flatten_by_task(x0, len(spaces), problem._known)[:, None]
        except JemtoError as error:
            fault = error
        raise JemtoError(f"x0: {fault}")
    return [
        _in_box(problem, task, entry) if space is None else _in_space(task, space, entry)
        for task, (space, entry) in enumerate(zip(spaces, x0, strict=True))
    ]


def _in_space(task: int, space: Space, entry: Any) -> np.ndarray:
    if entry is None:
        return np.zeros((0, space.dim))
    try:
        return space.flatten(entry)[None]
    except JemtoError as error:
        fault = error
    try:
        if isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry[:0]) and len(entry):
            return np.stack([space.flatten(point) for point in entry])
    except JemtoError as error:
        fault = error if isinstance(entry, list) and isinstance(entry[0], dict) else fault
    raise JemtoError(f"task {task}: x0: {fault}")
