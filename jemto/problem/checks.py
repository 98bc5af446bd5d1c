"""Checks on what users give to `Problem`. Each returns its input in the form that a problem stores."""

from typing import Any

import numpy as np

from jemto.data.arrays import floats
from jemto.errors import MAX_COUNT, JemtoError, whole

_NO_BOUNDS = "; to search without bounds, pass space=jemto.around(guess, scale)"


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
            (~np.isfinite(low), "lower[{i}] = {low} is not finite" + _NO_BOUNDS),
            (~np.isfinite(high), "upper[{i}] = {high} is not finite" + _NO_BOUNDS),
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


def bounds_or_space(label: str, lower: Any, upper: Any, space: Any) -> None:
    """Raise unless exactly one of the two ways to describe the variables is taken."""
    if space is not None and not (lower is None and upper is None):
        raise JemtoError(f"{label}: give lower and upper, or space, not both")
    if space is None and (lower is None or upper is None):
        raise JemtoError(f"{label}: give both lower and upper, or a space")


def tolerances(label: str, values: Any, tasks: int) -> np.ndarray:
    """(tasks,) tolerances of equalities."""
    array = per_task(label, values, tasks)
    for value in array[~(np.isfinite(array) & (array > 0))][:1]:
        raise JemtoError(f"{label} must be above zero, not {value:g}; rounding keeps an equality from holding exactly")
    return array
