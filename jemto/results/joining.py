"""One run from two parts, of which the later has gone on from the result of the earlier."""

from dataclasses import replace
from typing import Any

import numpy as np

from jemto.core.earlier import Earlier
from jemto.core.request import Request
from jemto.results.result import History, Result

HANDED_OVER = "the end of its first phase"


def as_earlier(run: Result, request: Request, rows: int) -> Earlier:
    """What the next part begins with, if it has room for so many `rows`."""
    x = run.best_x.reshape(len(run.names), -1, run.best_x.shape[-1])
    if run.front_x is not None:
        x = np.concatenate([x, run.front_x], 1)
    found_first = np.argsort(np.isnan(x).all(2), axis=1, kind="stable")[:, :rows, None]
    stopped = run._reached_target | (run.converged & request.early_stop)
    return Earlier(
        np.take_along_axis(x, found_first, 1).astype(request.dtype),
        run.evaluations.astype(np.int32),
        stopped,
        np.bool_(run.stopped_by == HANDED_OVER),
    )


def joined(earlier: Result, later: Result, milestones: list[int]) -> Result:
    """With each task's better answer. The later part has recorded its history at these clock readings."""
    keeps = _keeps(earlier, later.best_f, later.violation) | (later.evaluations == 0)
    if later.standard_error is not None:  # A noisy value may rise, and counts only once it has been tried again.
        keeps = np.where(later.standard_error == 0, keeps, np.isnan(later.standard_error))
    fields: dict[str, Any] = {
        name: _where(keeps, getattr(earlier, name), values)
        for name in ("best_f", "best_x", "violation", "standard_error")
        if (values := getattr(later, name)) is not None
    }
    return replace(
        later,
        **fields,
        **_fronts(earlier, later),
        converged=np.where(later.evaluations == 0, earlier.converged, later.converged),
        evaluations=earlier.evaluations + later.evaluations,
        failures=earlier.failures + later.failures,
        history=_history(earlier, later, milestones, fields),
        seconds=earlier.seconds + later.seconds,
        compile_seconds=earlier.compile_seconds + later.compile_seconds,
        own_seconds=tuple(a + b for a, b in zip(earlier.own_seconds, later.own_seconds, strict=False)),
        device_bytes=max(earlier.device_bytes or 0, later.device_bytes or 0) or None,
        revisions=tuple(sorted({*earlier.revisions, *later.revisions})),
    )


def _where(keeps: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return np.where(keeps.reshape(keeps.shape + (1,) * (new.ndim - keeps.ndim)), old, new)


def _keeps(earlier: Result, values: np.ndarray, violation: np.ndarray | None) -> np.ndarray:
    """(..., K) whether the earlier best is better than some later values; with several objectives, in any of them."""
    if earlier.spaces and earlier.spaces[0] and earlier.spaces[0].shared:  # All tasks stand or fall together.
        lead = np.nansum(np.where(earlier.maximize, -1, 1) * (values - earlier.best_f), -1, keepdims=True)
        more = earlier.found.sum() - np.isfinite(values).sum(-1, keepdims=True)
        return np.broadcast_to((more > 0) | ((more == 0) & (lead > 0)), values.shape)
    gain = np.where(earlier.maximize.reshape(earlier.best_f.shape[:1] + (-1,) * (earlier.best_f.ndim - 1)), 1, -1)
    ahead = np.isfinite(earlier.best_f) & ~(gain * values >= gain * earlier.best_f)
    ahead = ahead if earlier.best_f.ndim == 1 else ahead.any(-1)
    if violation is None or earlier.violation is None:
        return ahead
    return (earlier.violation < violation) | ((earlier.violation == violation) & ahead)


def _history(earlier: Result, later: Result, milestones: list[int], final: dict[str, np.ndarray]) -> History:
    """The earlier part's records up to where the later has begun."""
    old, new = earlier.history, later.history
    clock = np.median(old.evaluations, 1)
    place = np.minimum(np.searchsorted(clock, milestones), len(clock) - 1)
    before = (new.evaluations == 0) | (np.array(milestones)[:, None] <= earlier.evaluations)
    before[-1] = False
    noisy = later.standard_error is not None and later.standard_error != 0
    keeps = np.where(
        noisy, np.isnan(new.best_f).any((*range(2, new.best_f.ndim),)), _keeps(earlier, new.best_f, new.violation)
    )

    def curve(name: str) -> np.ndarray:
        values = _where(before, getattr(old, name)[place], _where(keeps, getattr(earlier, name), getattr(new, name)))
        return np.concatenate([values[:-1], final[name][None]])

    evaluations = np.where(before, old.evaluations[place], earlier.evaluations + new.evaluations)
    learned = {name: values for name, values in old.learned.items() if len(values) == len(new.learned_at)} | new.learned
    return History(
        evaluations, curve("best_f"), None if new.violation is None else curve("violation"), learned, new.learned_at
    )


def _fronts(earlier: Result, later: Result) -> dict[str, Any]:
    """The points of both that no other beats. Of too many, those stay that lie furthest from each other."""
    if earlier.front_f is None or earlier.front_x is None or later.front_f is None or later.front_x is None:
        return {}
    import moocore

    both_f, both_x = (
        np.concatenate(pair, 1) for pair in ((later.front_f, earlier.front_f), (later.front_x, earlier.front_x))
    )
    front_f, front_x = np.full_like(later.front_f, np.nan), np.full_like(later.front_x, np.nan)
    for task, values in enumerate(both_f):
        directions, rows = earlier._directions(task), np.flatnonzero(np.isfinite(values[:, 0]))
        if len(rows):
            costs = np.where(directions, -1, 1) * values[:, : len(directions)]
            rows = rows[moocore.is_nondominated(costs[rows])]
            rows = rows[_spread(costs[rows], front_f.shape[1])]
            front_f[task, : len(rows)], front_x[task, : len(rows)] = values[rows], both_x[task, rows]
    return {"front_f": front_f, "front_x": front_x}


def _spread(costs: np.ndarray, most: int) -> np.ndarray:
    """The rows of at most so many points: the best in each objective, and then each time the furthest from all."""
    points = (costs - costs.min(0)) / np.maximum(np.ptp(costs, axis=0), np.finfo(costs.dtype).tiny)
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    chosen = list(dict.fromkeys(points.argmin(0).tolist()))
    while len(chosen) < min(most, len(points)):
        chosen.append(int(distance[chosen].min(0).argmax()))
    return np.array(chosen[:most])
