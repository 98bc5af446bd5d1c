"""Checks on what users give to `Problem`. Each returns its input in the form that a problem stores."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jemto.data.labels import UNKNOWN, Known, PerTask, aligned, by_columns, in_order
from jemto.data.tables import is_named
from jemto.data.traced import is_traced, module_for, reals
from jemto.errors import MAX_COUNT, JemtoError, truth, whole
from jemto.evaluation.groups import Group
from jemto.space.axes import Axes
from jemto.space.variables import bound


def box(
    label: str, lower: Any, upper: Any, tasks: int | None = None, known: Known = UNKNOWN
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds of shape (D,), or (tasks, D) if `tasks` is given."""
    upper = by_columns(f"{label}: upper", upper, variable_names(lower))
    low, high = _side(f"{label}: lower", lower, -np.inf, known), _side(f"{label}: upper", upper, np.inf, known)
    rows = () if tasks is None else (tasks,)
    widths = {bound.shape[-1] for bound in (low, high) if bound.ndim} or {1}
    if len(widths) > 1 or 0 in widths or any(bound.shape[:-1] not in ((), rows) for bound in (low, high)):
        wanted = "(D,)" if tasks is None else f"(D,) or ({tasks}, D)"
        raise JemtoError(f"{label}: lower has shape {low.shape} and upper {high.shape}; both must be {wanted}, D ≥ 1")
    shape = (*rows, widths.pop())
    low, high = (module_for(side).broadcast_to(side, shape).copy() for side in (low, high))
    if is_traced(low, high):
        return low, high
    with np.errstate(all="ignore"):
        faults = [
            (~(low < np.inf), "lower[{i}] = {low} is no lower bound; for none, write -np.inf"),
            (~(high > -np.inf), "upper[{i}] = {high} is no upper bound; for none, write np.inf"),
            (low > high, "lower[{i}] = {low} is above upper[{i}] = {high}"),
            (np.isinf(high - low) & np.isfinite(low) & np.isfinite(high), "upper[{i}] - lower[{i}] overflows"),
        ]
    for fault, message in faults:
        if fault.any():
            at = tuple(np.argwhere(fault)[0])
            place = label if tasks is None else f"task {at[0]}"
            raise JemtoError(f"{place}: " + message.format(i=at[-1], low=low[at], high=high[at]))
    return low, high


def _side(label: str, values: Any, absent: float, known: Known) -> np.ndarray:
    by_task = isinstance(values, PerTask) or getattr(values, "ndim", 0) == 2
    side = bound(label, in_order(label, values, known) if by_task else values, absent)
    return side[:, None] if by_task and side.ndim == 1 else side


def variable_names(bounds: Any) -> tuple[str, ...] | None:
    """The names that a Series or a table of bounds gives the variables."""
    return tuple(bounds.axes[-1]) if is_named(bounds) else None


def names(given: Any, tasks: int, known: Known) -> tuple[str, ...] | None:
    """One for each task."""
    if given is None:
        return None
    listed = [given] if isinstance(given, str) and len(given) != tasks else list(aligned("names", given, known))
    if len(listed) != tasks:
        raise JemtoError(f"{len(listed)} names were given for {tasks} tasks")
    return tuple(map(str, listed))


def directions(label: str, maximize: Any, objectives: int, tasks: int, known: Known = UNKNOWN) -> np.ndarray:
    """(tasks, objectives) which are maximised, from one flag, one for each objective, or one for each task."""
    label, marked = f"{label}: maximize", isinstance(maximize, PerTask)
    if is_traced(maximize.values if marked else maximize):
        raise JemtoError(f"{label} cannot be traced; multiply the objective by a traced sign")
    given = np.asarray(aligned(label, maximize, known), object)
    flags = np.array([truth(label, own) for own in given.ravel()], bool).reshape(given.shape)
    if flags.ndim == 1 and len(flags) == tasks and (marked or len(flags) != objectives):
        flags = flags[:, None]
    elif flags.ndim == 1 and len(flags) == tasks == objectives and flags.any() != flags.all():
        warnings.warn(
            f"{label} is read as a flag for each of the {objectives} objectives. For each task, wrap it in "
            "jemto.per_task; a row for each task silences this",
            stacklevel=5,
        )
    try:
        if marked and len(flags) != tasks:
            raise ValueError
        return np.broadcast_to(flags, (tasks, objectives))
    except ValueError:
        for_tasks = f", or for each of the {tasks} tasks" * (tasks > 1)
        raise JemtoError(
            f"{label} has shape {given.shape}; give one flag, "
            f"or one for each of the {objectives} objective(s){for_tasks}"
        ) from None


def per_task(label: str, values: Any, tasks: int, known: Known = UNKNOWN) -> np.ndarray:
    """(tasks,) floats from one value or one for each task."""
    array = reals(label, in_order(label, values, known))
    if array.shape not in ((), (tasks,)):
        raise JemtoError(f"{label} has shape {array.shape}; give one value, or one for each of the {tasks} tasks")
    return module_for(array).broadcast_to(array, (tasks,)).copy()


def counts(label: str, values: Any, tasks: int, low: int, known: Known = UNKNOWN) -> np.ndarray:
    """(tasks,) int32 values of at least `low`."""
    array = per_task(label, values, tasks, known)
    if is_traced(array):
        return array.astype(np.int32)
    for task in np.flatnonzero((array != np.floor(array)) | (array < low) | (array > MAX_COUNT))[:1]:
        whole(f"task {task}: {label}", float(array[task]), low)
    return array.astype(np.int32)


def bounds_or_space(label: str, lower: Any, upper: Any, space: Any) -> None:
    """Raise unless exactly one of the two ways to describe the variables is taken."""
    if space is not None and not (lower is None and upper is None):
        raise JemtoError(f"{label}: give lower and upper, or space, not both")
    if space is None and (lower is None or upper is None):
        raise JemtoError(f"{label}: give both lower and upper, or a space")


def tolerances(label: str, values: Any, tasks: int, known: Known = UNKNOWN) -> np.ndarray:
    """(tasks,) tolerances of equalities."""
    array = per_task(label, values, tasks, known)
    for value in () if is_traced(array) else array[~(np.isfinite(array) & (array > 0))][:1]:
        raise JemtoError(f"{label} must be above zero, not {value:g}; rounding keeps an equality from holding exactly")
    return array


def shared(groups: Sequence[Group], own: Axes) -> None:
    """Raise unless tasks that share variables can be solved together."""
    if not any(group.shared for group in groups):
        return
    if len({tuple((group.space.shared if group.space else {}).items()) for group in groups}) > 1:
        raise JemtoError("all tasks of a problem must have the same shared variables; solve the others apart")
    genes = np.array(groups[0].shared)
    known = [values[:, genes] for values in (own.lower, own.upper, own.kind, own.span) if not is_traced(values)]
    if any((values != values[0]).any() for values in known):
        raise JemtoError("a shared variable must have the same bounds and guess in all tasks")
    faults = {
        "host": "host=True. Write the function with jax.numpy, or pose one task that holds all the variables",
        "noisy": "noisy=True. Draw the noise beforehand, and pass it as data",
        "constrained": "constraints. Use bounds, or pose one task that holds all the variables",
    }
    for flag, words in faults.items():
        if any(getattr(group, flag) for group in groups):
            raise JemtoError(f"shared variables do not go with {words}")
    if any(leaf.kind not in ("real", "fixed") for group in groups if group.space for leaf in group.space.leaves):
        raise JemtoError("shared variables go with real ones only; solve the problem for each integer or choice")
    if not (all(group.residuals for group in groups) or all(group.exact and not group.residuals for group in groups)):
        raise JemtoError(
            "shared variables need tasks that all have residuals=True, or that all have likelihood=True or "
            "differentiable=True and a function that JAX can differentiate"
        )
