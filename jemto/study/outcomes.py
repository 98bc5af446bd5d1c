"""A study's stored results, and their tidy form."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jemto.operators.pareto import igd
from jemto.storage.archive import DamagedFile
from jemto.storage.result import Result
from jemto.study import manifest
from jemto.suites.published import zdt4_front

_COLUMNS = [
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


@dataclass
class StudyResults:
    """What a study's folder holds. The mappings are keyed by (problem label, method label).

    Attributes:
        results: each cell's finished seeds.
        missing: how many seeds a cell still lacks.
        failures: why a cell failed.
    """

    name: str
    control: str
    resolution: float
    published: list[dict[str, Any]]
    results: dict[tuple[str, str], Result] = field(default_factory=dict)
    missing: dict[tuple[str, str], int] = field(default_factory=dict)
    failures: dict[tuple[str, str], str] = field(default_factory=dict)

    @property
    def problems(self) -> list[str]:
        """Labels of the problems that have results."""
        return list(dict.fromkeys(problem for problem, _ in self.results))

    def on(self, problem: str) -> dict[str, Result]:
        """Each method's result on one problem."""
        return {method: result for (label, method), result in self.results.items() if label == problem}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All results as one tidy frame; see `to_frame`."""
        frames = [to_frame(self.on(problem), problem) for problem in self.problems]
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=_COLUMNS)


def load_study(folder: str | os.PathLike[str]) -> StudyResults:
    """Read a study's folder, finished or not. A damaged result is named in a warning and counted as missing."""
    folder = Path(folder)
    plan = manifest.read(folder)
    try:
        study = StudyResults(*(plan[name] for name in ("name", "control", "resolution", "published")))
        cells = [
            ((c["problem"], c["method"]), manifest.cell_folder(folder, c["folder"]), c["seeds"]) for c in plan["cells"]
        ]
    except (KeyError, TypeError) as error:
        raise DamagedFile(
            f"{folder / 'study.json'} is damaged ({error!r}); run the study again to rewrite it"
        ) from None
    for key, place, seeds in cells:
        runs = []
        for path in (place / f"seed-{int(seed)}.npz" for seed in seeds):
            try:
                runs += [Result.load(path)] if path.exists() else []
            except DamagedFile as error:
                warnings.warn(f"{error}; run the study again to replace it", stacklevel=2)
        if runs:
            study.results[key] = Result.stack(runs)
        if len(runs) < len(seeds):
            study.missing[key] = len(seeds) - len(runs)
            if message := manifest.failure(place):
                study.failures[key] = message
    return study


def by_method(results: Result | Mapping[str, Result]) -> dict[str, Result]:
    """Results on one problem by label, each with a seed axis."""
    labelled = {results.algorithm: results} if isinstance(results, Result) else results
    return {label: result if result.seeds.ndim else Result.stack([result]) for label, result in labelled.items()}


def reference_front(results: Mapping[str, Result], task: int) -> np.ndarray:
    """The true front where it is known, or else the non-dominated points of all runs."""
    first = next(iter(results.values()))
    if first.problem == "zdt4-mt":
        return zdt4_front()
    sign = -1 if first.maximize[task] else 1
    points = sign * np.concatenate([r.front(task, run)[0] for r in results.values() for run in range(len(r.seeds))])
    kept = points[:0]
    for point in np.unique(points, axis=0):  # In this order nothing dominates an earlier point.
        if not (kept <= point).all(1).any():
            kept = np.vstack([kept, point])
    return sign * kept


def to_frame(results: Result | Mapping[str, Result], problem: str | None = None) -> pd.DataFrame:
    """One row for each method, seed and task of one problem.

    `loss` is what statistics compare, and lower is better. `measure` says what it is: the "error", the
    "value" (negated, as "-value", if maximised) where no optimum is known, or the "igd" of a front.
    It is inf for a run that found no finite or no feasible point.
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
        frames.append(
            pd.DataFrame(
                {
                    name: np.broadcast_to(values, loss.shape).ravel()
                    for name, values in zip(_COLUMNS, columns, strict=True)
                }
            )
        )
    return pd.concat(frames, ignore_index=True)
