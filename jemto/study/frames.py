"""Results as tidy frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jemto.errors import JemtoError
from jemto.operators.pareto import igd
from jemto.results.result import Result
from jemto.suites.published import zdt4_front

COLUMNS = [
    "problem",
    "method",
    "task",
    "task_name",
    "seed",
    "best_f",
    "error",
    "violation",
    "evaluations",
    "measure",
    "loss",
]
_MOST_VARIABLES = 50


def by_method(results: Result | Mapping[str, Result]) -> dict[str, Result]:
    """Results on one problem by label, each with a seed axis."""
    labelled = {results.algorithm: results} if isinstance(results, Result) else results
    return {label: result if result.seeds.ndim else Result.stack([result]) for label, result in labelled.items()}


def reference_front(results: Mapping[str, Result], task: int) -> np.ndarray:
    """The true front where it is known, or else the non-dominated points of all runs."""
    first = next(iter(results.values()))
    if first.problem == "zdt4-mt":
        return zdt4_front()
    sign = np.where(first.maximize[task], -1, 1)
    points = np.concatenate([r.front(task, run)[0] for r in results.values() for run in range(len(r.seeds))])
    return sign * _undominated(sign * points)


def _undominated(costs: np.ndarray) -> np.ndarray:
    kept = costs[:0]
    for point in np.unique(costs, axis=0):  # In this order nothing dominates an earlier point.
        if not (kept <= point).all(1).any():
            kept = np.vstack([kept, point])
    return kept


def igd_over_time(result: Result, task: int, reference: ArrayLike | None = None) -> np.ndarray:
    """(seeds, T') the IGD of a task's front at the records in `history.learned_at`; inf while it has no point.

    Args:
        reference: (r, M) points of the true front; by default the `reference_front` of this result.
    """
    labelled = by_method(result)
    (result,) = labelled.values()
    if "objectives" not in result.history.learned:
        raise JemtoError("this result has no fronts over time: it has one objective, or an earlier release stored it")
    reference = reference_front(labelled, task) if reference is None else np.asarray(reference)
    sign = np.where(result.maximize[task], -1, 1)

    def distance(values: np.ndarray) -> float:
        front = sign * _undominated(sign * values[np.isfinite(values).all(1)])
        return igd(front, reference) if len(reference) else np.inf

    return np.array([[distance(values) for values in run[:, task]] for run in result.history.learned["objectives"]])


def to_frame(
    results: Result | Mapping[str, Result], problem: str | None = None, *, variables: bool | None = None
) -> pd.DataFrame:
    """One row for each method, seed and task of one problem.

    `loss` is what statistics compare, and lower is better. `measure` says what it is: the "error", the
    "value" (negated, as "-value", if maximised) where no optimum is known, or the "igd" of a front.
    It is inf for a run that found no finite or no feasible point.

    Args:
        variables: add a column for each variable of the best point. By default a space of up to 50
            variables gets them. A name that is taken, such as "seed", becomes "x.seed".
    """
    labelled, frames = by_method(results), []
    first = next(iter(labelled.values()))
    tasks = range(len(first.names))
    fronts = [] if first.front_f is None else [reference_front(labelled, task) for task in tasks]
    for label, result in labelled.items():
        runs, known = len(result.seeds), np.isfinite(result.optimum)
        violation = np.zeros(result.evaluations.shape) if result.violation is None else result.violation
        if fronts:
            best, measure = np.full(violation.shape, np.nan), np.full(len(tasks), "igd")
            loss = np.array(
                [
                    [igd(result.front(k, run)[0], fronts[k]) if len(fronts[k]) else np.inf for k in tasks]
                    for run in range(runs)
                ]
            )
        else:
            best, measure = (result.best_f, np.where(known, "error", np.where(result.maximize, "-value", "value")))
            loss = np.where(known, result.error, np.where(result.maximize, -best, best))
        loss = np.where(np.isnan(loss) | (violation > 0), np.inf, loss)
        columns: list[Any] = [
            problem or result.problem,
            label,
            tasks,
            np.array(result.names),
            result.seeds[:, None],
            best,
            result.error,
            violation,
            result.evaluations,
            measure,
            loss,
        ]
        own = {name: np.broadcast_to(values, loss.shape).ravel() for name, values in zip(COLUMNS, columns, strict=True)}
        named = bool(result.spaces) and result.best_x.shape[-1] <= _MOST_VARIABLES if variables is None else variables
        frame = pd.DataFrame(own)
        frames.append(pd.concat([frame, _variables(result)], axis=1) if named and not fronts else frame)
    return pd.concat(frames, ignore_index=True)


def _variables(result: Result) -> pd.DataFrame:
    """A row for each seed and task."""
    rows = [run.variables(task) for run in result.runs() for task in range(len(result.names))]
    return pd.DataFrame(rows).rename(columns=lambda name: f"x.{name}" if name in COLUMNS else name)
