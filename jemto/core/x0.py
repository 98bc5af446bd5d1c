"""Reading `x0`, in any of the forms that a problem's variables allow."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.core.solution import Solution
from jemto.data.arrays import floats, unmasked
from jemto.data.labels import PerTask, aligned, by_columns, in_order
from jemto.data.params import leaves
from jemto.data.tables import as_pandas
from jemto.data.traced import is_traced, module_for, reals
from jemto.errors import JemtoError
from jemto.problem import Problem
from jemto.space.structure import Space


def read_x0(problem: Problem, x0: Any, population: int) -> Any:
    """Starting points as (K, n, D) in the tasks' units, NaN where a gene is left to chance.

    `x0` is one point for all tasks, one entry a task (a point, several points, or None), or an earlier answer.
    """
    if x0 is None:
        return np.zeros((problem.num_tasks, 0, problem.dim)) if problem.guess is None else problem.guess[:, None]
    if hasattr(x0, "best_x") and hasattr(x0, "evaluations"):
        points = _of_earlier(problem, x0, population)
    elif is_traced(problem.dims, [own.values if isinstance(own, PerTask) else own for own in leaves(x0)]):
        points = _traced(problem, x0)
    else:
        points = _stacked(problem, _structured(problem, x0) if problem.spaces else _flat(problem, x0))
    if points.shape[1] > population:
        raise JemtoError(f"x0 gives a task {points.shape[1]} points, more than the population of {population}")
    if problem.guess is not None:
        xp = module_for(points, problem.guess)
        points = xp.pad(points, [(0, 0), (0, points.shape[1] == 0), (0, 0)], constant_values=np.nan)
        first = np.arange(points.shape[1])[:, None] == 0
        points = xp.where(first & xp.isnan(points), problem.guess[:, None], points)
    if not is_traced(points, problem.lower, problem.upper):
        _check_inside(problem, points)
    return points


def _stacked(problem: Problem, given: list[np.ndarray] | np.ndarray) -> np.ndarray:
    count = max(map(len, given)) if isinstance(given, list) else given.shape[1]
    stacked = np.full((problem.num_tasks, count, problem.dim), np.nan)
    if isinstance(given, np.ndarray):
        stacked[..., : given.shape[2]] = given
    for k, own in enumerate(given if isinstance(given, list) else ()):
        stacked[k, : len(own), : own.shape[1]] = own
    return stacked


def _check_inside(problem: Problem, points: np.ndarray) -> None:
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    for k, row, i in np.argwhere((points < lower[:, None]) | (points > upper[:, None]) | np.isinf(points))[:1]:
        name = gene_name(problem, k, i, "x0")
        raise JemtoError(f"task {k}: {name} = {points[k, row, i]} is outside [{lower[k, i]}, {upper[k, i]}]")


def _of_earlier(problem: Problem, earlier: Any, most: int) -> Any:
    """The best points or the fronts of a `Result` or a `Solution`, of all its runs, within the present bounds."""
    tasks, width, runs = problem.num_tasks, problem.dim, earlier.evaluations.ndim - 1
    if (earlier.evaluations.shape[-1], earlier.best_x.shape[-1]) != (tasks, width):
        raise JemtoError(
            f"x0 is an answer for {earlier.evaluations.shape[-1]} task(s) of {earlier.best_x.shape[-1]} variable(s), "
            f"and the problem has {tasks} of {width}; pass the points themselves"
        )
    spaces = earlier._spaces if isinstance(earlier, Solution) else earlier.spaces
    theirs, ours = _variables(spaces), _variables(part.group.space for part in problem.parts)
    if theirs and ours and theirs != ours:
        raise JemtoError("x0 is an answer in other variables than the problem's; pass the points themselves, by name")
    points = earlier.best_x if earlier.front_x is None else earlier.front_x
    xp = module_for(points, problem.lower, problem.upper)
    points = xp.moveaxis(xp.asarray(points, float), runs, 0).reshape(tasks, -1, width)
    if not isinstance(earlier, Solution):
        points = in_order("x0", PerTask(points, _labels(earlier, problem)), problem._known)
    found = ~xp.isnan(points).all(2)
    points = xp.take_along_axis(points, xp.argsort(~found, axis=1, stable=True)[:, :most, None], 1)
    return xp.clip(points, problem.lower[:, None], problem.upper[:, None])


def _variables(spaces: Iterable[Space | None]) -> set[Any]:
    return {frozenset(zip(own.element_names, own.genes.tolist(), strict=True)) for own in set(spaces) if own}


def _labels(result: Any, problem: Problem) -> Any:
    """What a result's tasks are matched by, if not by their positions."""
    if result.labels is not None or result.names == problem.names or set(result.names) != set(problem.names):
        return result.labels
    import pandas as pd

    return pd.Index(result.names)


def _traced(problem: Problem, x0: Any) -> Any:
    """Where x0, or the whole problem, is known only at run time."""
    tasks, width, spaces = problem.num_tasks, problem.dim, {part.group.space for part in problem.parts}
    space = spaces.pop() if len(spaces) == 1 else None
    if space is not None and _has_structure(space, x0, tasks):
        try:
            return space.flatten_by_task(x0, tasks, problem._known)[:, None]
        except JemtoError as error:
            if not isinstance(x0, list | tuple) or any(isinstance(own, dict) for own in x0):
                raise JemtoError(f"x0: {error}") from None
    if isinstance(x0, dict):
        raise JemtoError("x0 is a dict, but the tasks do not share a space; give flat points, like best_x")
    points = jnp.atleast_1d(reals("x0", in_order("x0", x0, problem._known)))
    points = points[:, None] if isinstance(x0, PerTask) and points.ndim == 1 else points
    if points.ndim > 3 or points.shape[-1] not in (1, width) or (points.ndim > 1 and len(points) not in (1, tasks)):
        raise JemtoError(f"x0 has shape {points.shape}; give ({width},), ({tasks}, {width}) or ({tasks}, n, {width})")
    points = points[:, None] if points.ndim == 2 else points
    return jnp.broadcast_to(points, (tasks, points.shape[1] if points.ndim == 3 else 1, width))


def _has_structure(space: Space, x0: Any, tasks: int) -> bool:
    """Whether x0 is no array of flat points."""
    if not hasattr(x0, "shape"):
        return True
    shape = space.leaves[0].shape
    return jax.tree_util.treedef_is_leaf(space.structure) and x0.shape in (shape, (tasks, *shape))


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
