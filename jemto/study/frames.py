"""Results as tidy frames."""

from collections.abc import Mapping
from typing import Any

import moocore
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jemto.errors import JemtoError, lookup
from jemto.results import fronts
from jemto.results.columns import variable_columns
from jemto.results.result import Result
from jemto.suites import true_front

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
RUN_COLUMNS = ["problem", "method", "seed", "tasks", "dim", "seconds", "compile_seconds", "bytes"]
INDICATORS = ("igd", "igd+", "hypervolume")
_BEYOND_NADIR = 1.1  # The hypervolume's reference point, where the reference front runs from 0 to 1.
_MOST_VARIABLES = 50


def by_method(results: Result | Mapping[str, Result]) -> dict[str, Result]:
    """Results on one problem by label, each with a seed axis."""
    labelled = {results.algorithm: results} if isinstance(results, Result) else results
    if not hasattr(labelled, "items"):
        problems = getattr(results, "problems", None)
        choice = f"; of a study, pass one problem's, as in results.on({problems[0]!r})" if problems else ""
        raise JemtoError(f"this takes a result, or several by their labels{choice}")
    return {label: result if result.seeds.ndim else Result.stack([result]) for label, result in labelled.items()}


def reference_front(results: Mapping[str, Result], task: int) -> np.ndarray:
    """The true front where it is known, or else the non-dominated points of all runs."""
    first = next(iter(results.values()))
    if (known := true_front(first.problem, task)) is not None:
        return known
    found = [own for r in results.values() for run in range(len(r.seeds)) if len(own := r.front(task, run)[0])]
    if not found:
        return first.front(task)[0]
    sign = np.where(next(r for r in results.values() if r.found[:, task].any())._directions(task), -1, 1)
    return sign * _undominated(sign * np.concatenate(found))


def _front_loss(result: Result, task: int, run: int, reference: np.ndarray, indicator: str) -> float:
    values, maximize = result.front(task, run)[0], result._directions(task)
    if not len(values) or not len(reference):
        return np.inf
    if indicator != "hypervolume":
        return fronts.igd(values, reference, maximize, plus=indicator == "igd+")
    sign = np.where(maximize, -1, 1)
    least, span = (sign * reference).min(0), np.ptp(reference, axis=0)
    scaled = (sign * values - least) / np.where(span > 0, span, 1)
    return 0.0 - fronts.hypervolume(
        scaled, np.full(len(sign), _BEYOND_NADIR), np.zeros_like(maximize), result.evaluations.size
    )


def _undominated(costs: np.ndarray) -> np.ndarray:
    return moocore.filter_dominated(np.unique(costs, axis=0).astype(float)) if len(costs) else costs


def igd_over_time(result: Result, task: int, reference: ArrayLike | None = None) -> np.ndarray:
    """(seeds, T') the IGD of a task's front at the records in `history.learned_at`; inf while it has no point.

    Args:
        reference: (r, M) points of the true front; by default the `reference_front` of this result.

    Examples:
        >>> from jemto.study import frames
        >>> task = jemto.Task(lambda x: jnp.stack([x[0], 1 - x[0] + x[1]]), [0, 0], 1)
        >>> result = jemto.minimize(task, "de", budget=5_000)
        >>> curve = frames.igd_over_time(result, task=0)[0]
        >>> bool(curve[-1] < curve[0])
        True
    """
    labelled = by_method(result)
    (result,) = labelled.values()
    if "objectives" not in result.history.learned:
        raise JemtoError("this result has no fronts over time: it has one objective, or an earlier release stored it")
    reference = reference_front(labelled, task) if reference is None else np.asarray(reference)
    maximize = result._directions(task)
    sign = np.where(maximize, -1, 1)

    def distance(values: np.ndarray) -> float:
        front = sign * _undominated(sign * values[np.isfinite(values[:, 0]), : len(sign)])
        return fronts.igd(front, reference, maximize) if len(reference) and len(front) else np.inf

    return np.array([[distance(values) for values in run[:, task]] for run in result.history.learned["objectives"]])


def to_frame(
    results: Result | Mapping[str, Result],
    problem: str | None = None,
    *,
    variables: bool | None = None,
    indicator: str = "igd",
) -> pd.DataFrame:
    """One row for each method, seed and task of one problem.

    `loss` is what statistics compare, and lower is better. `measure` says what it is: the "error", the
    "value" (negated, as "-value", if maximised) where no optimum is known, or a front's indicator.
    It is inf for a run that found no finite or no feasible point.

    The last columns describe the whole run: its number of `tasks`, their greatest `dim`, its own `seconds` without
    compiling, the `compile_seconds` of all its method's seeds together, and the `bytes` that it needs on its device.
    If a variable has one of these names, it keeps it, and the other column becomes "run.dim" or the like.

    Args:
        variables: add a column for each variable of the best point. By default a space of up to 50
            variables gets them. A name that is taken, such as "seed", becomes "x.seed".
        indicator: for fronts: "igd" or "igd+" to the `reference_front`, or the "hypervolume", negated. That is
            taken with the reference front scaled to run from 0 to 1, and a reference point of 1.1.

    Examples:
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> frame.groupby("method").size().tolist()
        [9, 9]
    """
    labelled = by_method(results)
    return with_runs(task_rows(labelled, problem, indicator, variables), run_rows(labelled, problem))


def run_rows(labelled: Mapping[str, Result], problem: str | None) -> pd.DataFrame:
    """The `RUN_COLUMNS`, with a row for each method and seed."""
    rows = []
    for label, result in labelled.items():
        size = len(result.names), result.best_x.shape[-1]
        for run in result.runs():
            seconds = run.own_seconds[0] if run.own_seconds else np.nan
            needed = float(result.device_bytes or np.nan) if np.isfinite(seconds) else np.nan
            rows.append(
                (problem or result.problem, label, int(run.seeds), *size, seconds, result.compile_seconds, needed)
            )
    return pd.DataFrame(rows, columns=RUN_COLUMNS)


def with_runs(tasks: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """`task_rows`, each with the columns of its run."""
    return tasks.join(
        runs.set_index(RUN_COLUMNS[:3]).rename(columns=lambda name: "run." * (name in tasks) + name), on=RUN_COLUMNS[:3]
    )


def task_rows(
    labelled: Mapping[str, Result], problem: str | None, indicator: str, variables: bool | None = None
) -> pd.DataFrame:
    """The `COLUMNS` and the variables, with a row for each method, seed and task."""
    frames = []
    first = next(iter(labelled.values()))
    tasks = range(len(first.names))
    indicator = lookup("indicator", indicator, INDICATORS)
    references = [] if first.front_f is None else [reference_front(labelled, task) for task in tasks]
    for label, result in labelled.items():
        runs, known = len(result.seeds), np.isfinite(result.optimum)
        violation = np.zeros(result.evaluations.shape) if result.violation is None else result.violation
        if references:
            best = np.full(violation.shape, np.nan)
            measure = np.full(len(tasks), "-hypervolume" if indicator == "hypervolume" else indicator)
            loss = np.array(
                [[_front_loss(result, k, run, references[k], indicator) for k in tasks] for run in range(runs)]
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
        frames.append(pd.concat([frame, _variables(result)], axis=1) if named and not references else frame)
    return pd.concat(frames, ignore_index=True)


def _variables(result: Result) -> pd.DataFrame:
    """A row for each seed and task."""
    tasks = np.tile(np.arange(len(result.names)), len(result.seeds))
    columns = variable_columns(result, tasks, result.best_x.reshape(len(tasks), -1))
    return pd.DataFrame(columns).rename(columns=lambda name: f"x.{name}" if name in COLUMNS else name)
