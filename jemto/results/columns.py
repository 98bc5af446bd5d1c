"""A result as columns of a table."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np


def _of_space(space: Any, points: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for leaf, values in space.split(points):
        single = replace(leaf, shape=())
        for at, name in enumerate(leaf.element_names):
            yield name, single.plain(values[:, [at]])


def variable_columns(
    result: Any, tasks: np.ndarray, points: np.ndarray, most: int | None = None, absent: Any = np.nan
) -> dict[str, np.ndarray]:
    """By name, the variables of (n, D) `points` of some (n,) `tasks`; at `most` so many of each kind of task."""
    spaces = [result.spaces[task] for task in tasks.tolist()] if result.spaces else [None]
    kinds = np.fromiter(map(id, spaces), np.int64) if result.spaces else np.zeros(len(tasks))
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for first in np.sort(np.unique(kinds, return_index=True)[1]):
        rows, space = np.flatnonzero(kinds == kinds[first]), spaces[first]
        if space is None:
            dims = result.dims[tasks[rows]]
            for gene in range(dims.max())[:most]:
                parts.setdefault(f"x[{gene}]", []).append((rows[dims > gene], points[rows[dims > gene], gene]))
        for name, values in () if space is None else islice(_of_space(space, points[rows]), most):
            parts.setdefault(name, []).append((rows, values))
    return {name: _joined(own, len(tasks), absent) for name, own in parts.items()}


def _joined(parts: list[tuple[np.ndarray, np.ndarray]], length: int, absent: Any) -> np.ndarray:
    if len(parts[0][0]) == length:
        return parts[0][1]
    numeric = isinstance(absent, float) and all(values.dtype.kind in "fi" for _, values in parts)
    column = np.full(length, absent, float if numeric else object)
    for rows, values in parts:
        column[rows] = values
    return column


def to_frame(result: Any) -> Any:
    """See `Result.to_frame`."""
    import pandas as pd

    shape = result.seeds.size, len(result.names)
    if result.front_f is None:
        run, task = np.indices(shape).reshape(2, -1)
        points = result.best_x.reshape(len(task), -1)
        values = {
            "best_f": result.best_f,
            "standard_error": result.standard_error,
            "error": result.error if np.isfinite(result.optimum).any() else None,
            "violation": result.violation,
            "feasible": result.feasible,
            "converged": result.converged,
            "evaluations": result.evaluations,
            "failures": result.failures,
        }
        columns = {name: own.ravel() for name, own in values.items() if own is not None}
    else:
        front_f, front_x = (own.reshape(*shape, *own.shape[-2:]) for own in (result.front_f, result.front_x))
        run, task, row = np.nonzero(np.isfinite(front_f[..., 0]))
        points, columns = front_x[run, task, row], {f"f[{at}]": own for at, own in enumerate(front_f[run, task, row].T)}
    seeds = {"seed": result.seeds[run]} if result.seeds.ndim else {}
    columns = {"task": np.array(result.names, object)[task]} | seeds | columns
    for name, column in variable_columns(result, task, points).items():
        while name in columns:
            name = f"x.{name}"
        columns[name] = column
    keys = _key_columns(result.labels, task, columns)
    return pd.DataFrame({"task": columns["task"]} | keys | columns)


def _key_columns(labels: Any, tasks: np.ndarray, taken: Collection[Any]) -> dict[Any, Any]:
    """For some (n,) tasks, each level of the labels that has a name."""
    columns: dict[Any, Any] = {}
    for level, name in enumerate(() if labels is None else labels.names):
        if name is not None:
            while name in taken or name in columns:
                name = f"key.{name}"
            columns[name] = labels.get_level_values(level)[tasks]
    return columns
