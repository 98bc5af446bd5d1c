"""Measures of one (n, M) front, and a choice among its points. `maximize` has a flag for each objective."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jemto.data.labels import Known, PerTask, aligned
from jemto.errors import JemtoError

_TIE_BREAK = 1e-3  # The weight of a point's summed shortfall, beside its largest.
# By the number of objectives, the points whose exact hypervolume takes about a second, as measured on a sphere.
_POINTS_IN_A_SECOND = {4: 30_000, 5: 3_000, 6: 650, 7: 190, 8: 100, 10: 43, 12: 26, 15: 17, 20: 12}
_MOST_OBJECTIVES = 31  # That moocore takes.
_STEEPEST = 5  # The time grows with the points to the power M - 3, or this one at most.
_EXACT_SECONDS, _ESTIMATE_SECONDS = 3.0, 0.2  # What a call's exact volumes may take, and what one estimate does.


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


def for_each_task(reference: Any, known: Known, axes: int) -> list[Any]:
    """From one array with so many `axes` for all tasks; or from a sequence, a table or a dict with one for each."""
    tasks = len(known.names or ())
    if isinstance(reference, Mapping):
        import pandas as pd

        reference = pd.Series(dict(reference), dtype=object)
    depth, first = 0, np.asarray(reference) if isinstance(reference, PerTask) else reference
    while _has_entries(first):
        depth, first = depth + 1, next(iter(np.asarray(first) if hasattr(first, "__array__") else first))
    if depth <= axes:
        return [reference] * tasks
    reference = aligned("reference", reference, known)
    each = list(np.asarray(reference) if hasattr(reference, "__array__") else reference)
    if len(each) != tasks:
        raise JemtoError(f"reference has {len(each)} entries for {tasks} task(s); give one for all, or one for each")
    return each


def hypervolume(values: np.ndarray, reference: Any, maximize: np.ndarray, fronts: int = 1) -> float:
    """The volume that the front dominates, and that dominates the `reference` point.

    It is estimated, with a warning, if so many `fronts` like this one would take too long.
    """
    import moocore

    point = numbers("reference", reference)
    if point.shape != maximize.shape:
        raise JemtoError(f"reference has shape {point.shape}, and a task has {len(maximize)} objectives")
    if len(point) > _MOST_OBJECTIVES:
        raise JemtoError(f"hypervolume takes up to {_MOST_OBJECTIVES} objectives, not {len(point)}; use igd")
    sign = np.where(maximize, -1.0, 1.0)
    costs, point = sign * values, sign * point
    costs = costs[(costs < point).all(1)]
    if not len(costs):
        return 0.0
    if _exact_seconds(*costs.shape) <= max(_EXACT_SECONDS / fronts, _ESTIMATE_SECONDS):
        return float(moocore.hypervolume(costs, ref=point))
    warnings.warn(
        f"the exact hypervolume of these fronts of {len(point)} objectives would take too long, so it is estimated "
        "by the method of Deng and Zhang (2019)",
        stacklevel=2,
    )
    sides = point - costs.min(0)  # The estimate is made for objectives of one size.
    return float(moocore.hv_approx((costs - point) / sides, ref=np.zeros_like(point), seed=0) * sides.prod())


def _exact_seconds(points: int, objectives: int) -> float:
    if objectives < min(_POINTS_IN_A_SECOND):
        return 0.0
    quick = np.exp(np.interp(objectives, list(_POINTS_IN_A_SECOND), np.log(list(_POINTS_IN_A_SECOND.values()))))
    return float((points / quick) ** min(objectives - 3, _STEEPEST))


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
