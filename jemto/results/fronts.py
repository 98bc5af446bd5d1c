"""Measures of one (n, M) front, and a choice among its points. `maximize` has a flag for each objective."""

from typing import Any

import numpy as np

from jemto.errors import JemtoError

_TIE_BREAK = 1e-3  # The weight of a point's summed shortfall, beside its largest.


def numbers(name: str, values: Any) -> np.ndarray:
    """A user's array of finite floats."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise JemtoError(f"{name} must be an array of numbers, not {values!r}") from None
    if not np.isfinite(array).all():
        raise JemtoError(f"{name} must be finite, not {values!r}")
    return array


def _has_entries(value: Any) -> bool:
    return bool(np.iterable(value)) and not isinstance(value, str) and len(value) > 0


def for_each_task(name: str, given: Any, tasks: int, axes: int) -> list[Any]:
    """From one array with so many `axes` for all tasks, or from a sequence with one for each."""
    depth, first = 0, given
    while _has_entries(first):
        depth, first = depth + 1, next(iter(np.asarray(first) if hasattr(first, "__array__") else first))
    if depth <= axes:
        return [given] * tasks
    each = list(np.asarray(given) if hasattr(given, "__array__") else given)
    if len(each) != tasks:
        raise JemtoError(f"{name} has {len(each)} entries for {tasks} task(s); give one for all, or one for each")
    return each


def hypervolume(values: np.ndarray, reference: Any, maximize: np.ndarray) -> float:
    """The volume that the front dominates, and that dominates the `reference` point."""
    import moocore

    point = numbers("reference", reference)
    if point.shape != maximize.shape:
        raise JemtoError(f"reference has shape {point.shape}, and a task has {len(maximize)} objectives")
    sign = np.where(maximize, -1.0, 1.0)
    return float(moocore.hypervolume(sign * values, ref=sign * point)) if len(values) else 0.0


def igd(values: np.ndarray, reference: Any, maximize: np.ndarray, plus: bool = False) -> float:
    """The mean distance from the `reference` points to the front; with `plus`, only where the front is worse."""
    import moocore

    points = numbers("reference", reference)
    if points.shape[1:] != maximize.shape or not len(points):
        raise JemtoError(f"reference has shape {points.shape}, not (points, {len(maximize)} objectives)")
    sign = np.where(maximize, -1.0, 1.0)
    return (
        float((moocore.igd_plus if plus else moocore.igd)(sign * values, ref=sign * points)) if len(values) else np.inf
    )


def compromise(values: np.ndarray, weights: Any, maximize: np.ndarray) -> int:
    """The row whose largest weighted shortfall is least. Each objective runs from 0 at its best to 1 at its worst."""
    weights = np.ones(len(maximize)) if weights is None else numbers("weights", weights)
    if weights.shape != maximize.shape or (weights < 0).any() or not weights.any():
        raise JemtoError(f"weights must be {len(maximize)} numbers of at least 0, not all 0; these are {weights}")
    costs = np.where(maximize, -values, values).astype(float)
    span = np.ptp(costs, axis=0)
    shortfall = weights * (costs - costs.min(0)) / np.where(span > 0, span, 1)
    return int(np.argmin(shortfall.max(1) + _TIE_BREAK * shortfall.sum(1)))
