"""Checks on what users give to `Problem`. Each returns its input in the form that a problem stores."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax
import numpy as np

from jemto.errors import MAX_COUNT, JemtoError, whole
from jemto.problem.groups import Group

_NEIGHBOURS = 16


def floats(label: str, values: Any) -> np.ndarray:
    """A float64 copy."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise JemtoError(f"{label} must be an array of numbers ({error})") from None


def box(label: str, lower: Any, upper: Any, tasks: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Bounds of shape (D,), or (tasks, D) if `tasks` is given."""
    low, high = floats(f"{label}: lower", lower), floats(f"{label}: upper", upper)
    rows = () if tasks is None else (tasks,)
    widths = {bound.shape[-1] for bound in (low, high) if bound.ndim} or {1}
    if len(widths) > 1 or 0 in widths or any(bound.shape[:-1] not in ((), rows) for bound in (low, high)):
        wanted = "(D,)" if tasks is None else f"(D,) or ({tasks}, D)"
        raise JemtoError(f"{label}: lower has shape {low.shape} and upper {high.shape}; both must be {wanted}, D ≥ 1")
    shape = (*rows, widths.pop())
    low, high = np.broadcast_to(low, shape).copy(), np.broadcast_to(high, shape).copy()
    with np.errstate(all="ignore"):
        faults = [
            (~np.isfinite(low), "lower[{i}] = {low} is not finite"),
            (~np.isfinite(high), "upper[{i}] = {high} is not finite"),
            (low > high, "lower[{i}] = {low} is above upper[{i}] = {high}"),
            (~np.isfinite(high - low), "upper[{i}] - lower[{i}] overflows"),
        ]
    for fault, message in faults:
        if fault.any():
            at = tuple(np.argwhere(fault)[0])
            place = label if tasks is None else f"task {at[0]}"
            raise JemtoError(f"{place}: " + message.format(i=at[-1], low=low[at], high=high[at]))
    return low, high


def per_task(label: str, values: Any, tasks: int) -> np.ndarray:
    """(tasks,) floats from one value or one for each task."""
    array = floats(label, values)
    if array.shape not in ((), (tasks,)):
        raise JemtoError(f"{label} has shape {array.shape}; give one value, or one for each of the {tasks} tasks")
    return np.broadcast_to(array, (tasks,)).copy()


def counts(label: str, values: Any, tasks: int, low: int) -> np.ndarray:
    """(tasks,) int32 values of at least `low`."""
    array = per_task(label, values, tasks)
    for task in np.flatnonzero((array != np.floor(array)) | (array < low) | (array > MAX_COUNT))[:1]:
        whole(f"task {task}: {label}", float(array[task]), low)
    return array.astype(np.int32)


def params(label: str, tree: Any) -> Any:
    """A pytree of NumPy arrays. A list of numbers, nested or not, is one array."""

    def numbers(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(np.isscalar(x) or numbers(x) for x in node)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        try:
            array = np.array(leaf)
        except ValueError as error:
            raise JemtoError(f"{label}: params holds a ragged list; pad it to one length") from error
        if array.dtype.kind not in "fiubc":
            raise JemtoError(f"{label}: params must hold arrays of numbers, not {type(leaf).__name__}")
        return array

    return jax.tree.map(convert, tree, is_leaf=numbers)


def family_size(tree: Any) -> int:
    """The leading axis that all of a family's parameters share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise JemtoError(f"every array in params needs the same leading axis K ≥ 1; their shapes are {shapes}")
    return shapes[0][0]


def functions(label: str, fn: Any, constraint: Any) -> tuple[Callable[..., Any], Callable[..., Any] | None]:
    """The objective and the constraint, hashable so that compiled programs can be looked up."""
    if not callable(fn) or not (constraint is None or callable(constraint)):
        raise JemtoError(f"{label}: the objective and the constraint must be functions")

    def hashable(function: Any) -> Any:
        return function if isinstance(function, Hashable) else partial(function)

    return hashable(fn), hashable(constraint)


def objectives(label: str, group: Group, own_params: Any, declared: int | None) -> int:
    """The number of objectives: traced if possible, and as declared otherwise."""
    stated = None if declared is None else whole(f"{label}: objectives", declared, 1)
    found = (stated or 1) if group.host else group.objectives(label, own_params)
    if stated not in (None, found):
        raise JemtoError(f"{label}: objectives={stated}, but the function returns {found}")
    return found


def neighbours(descriptors: Any, tasks: int) -> np.ndarray | None:
    """(tasks, n) the nearest other tasks by standardised descriptors, nearest first."""
    if descriptors is None:
        return None
    from scipy.spatial import KDTree

    points = floats("descriptors", descriptors)
    if points.shape[:1] != (tasks,) or points.size == 0 or not np.isfinite(points).all():
        raise JemtoError(f"descriptors must be finite, with shape ({tasks}, F); they have shape {points.shape}")
    points = points.reshape(tasks, -1)
    points = (points - points.mean(0)) / np.where(points.std(0) > 0, points.std(0), 1)
    if points.shape[1] > 8:
        # A tree in many dimensions degrades to comparing all pairs; keep the main directions.
        points = points @ np.linalg.svd(points[:: -(-tasks // 2000)], full_matrices=False)[2][:8].T
    count = min(_NEIGHBOURS + 1, tasks)
    found = KDTree(points).query(points, k=count)[1].reshape(tasks, count)
    others_first = np.argsort(found == np.arange(tasks)[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, others_first, 1)[:, :-1].astype(np.int32)
