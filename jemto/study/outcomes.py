"""A study's stored results."""

import os
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from jemto.algorithms import ALGORITHMS
from jemto.results.result import Result
from jemto.study import manifest
from jemto.study.frames import COLUMNS, RUN_COLUMNS, run_rows, task_rows, with_runs
from jemto.system.archive import DamagedFile
from jemto.system.files import as_path


@dataclass
class StudyResults:
    """What a study's folder holds. The mappings are keyed by (problem label, method label).

    Attributes:
        results: each cell's finished seeds.
        missing: how many seeds a cell still lacks.
        failures: why a cell failed.
        older: how a cell's runs differ from what its method is today: an earlier revision, or earlier defaults.
        indicator: by which fronts are compared; see `to_frame`.
        planned: each cell's "tasks", "dim" and swept values, by the names of their columns.

    Examples:
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> results = jemto.study.run_study(study, "comparison")
        >>> list(results.on(results.problems[0]))
        ['de', 'mfea']
    """

    name: str
    control: str
    resolution: float
    published: list[dict[str, Any]]
    results: dict[tuple[str, str], Result] = field(default_factory=dict)
    missing: dict[tuple[str, str], int] = field(default_factory=dict)
    failures: dict[tuple[str, str], str] = field(default_factory=dict)
    older: dict[tuple[str, str], str] = field(default_factory=dict)
    indicator: str = "igd"
    planned: dict[tuple[str, str], dict[str, Any]] = field(default_factory=dict)

    @property
    def problems(self) -> list[str]:
        """Labels of the problems that have results."""
        return list(dict.fromkeys(problem for problem, _ in self.results))

    def on(self, problem: str) -> dict[str, Result]:
        """Each method's result on one problem."""
        return {method: result for (label, method), result in self.results.items() if label == problem}

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All results as one tidy frame: that of `to_frame`, with a column for each swept option or setting."""
        if not self.results:
            return pd.DataFrame(columns=[*COLUMNS, *RUN_COLUMNS[3:]])
        tasks = [task_rows(self.on(problem), problem, self.indicator) for problem in self.problems]
        return with_runs(pd.concat(tasks, ignore_index=True), self._runs)

    @cached_property
    def _runs(self) -> pd.DataFrame:
        """The `RUN_COLUMNS` and the swept values, with a row for each cell and seed."""
        runs = pd.concat([run_rows(self.on(problem), problem) for problem in self.problems], ignore_index=True)
        planned = pd.DataFrame([self.planned.get(key, {}) for key in zip(runs.problem, runs.method, strict=True)])
        return runs.join(planned.drop(columns=RUN_COLUMNS, errors="ignore"))


def load_study(folder: str | os.PathLike[str]) -> StudyResults:
    """Read a study's folder, finished or not. A damaged result is named in a warning and counted as missing.

    Examples:
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> results = jemto.study.run_study(study, "comparison")
        >>> jemto.study.load_study("comparison").missing
        {}
    """
    folder = as_path("folder", folder)
    plan = manifest.read(folder)
    try:
        study = StudyResults(*(plan[name] for name in ("name", "control", "resolution", "published")))
        study.indicator = plan.get("indicator", study.indicator)
        cells = [
            ((c["problem"], c["method"]), manifest.cell_folder(folder, c["folder"]), c["seeds"], c)
            for c in plan["cells"]
        ]
        too_large = plan.get("too_large", [])
        study.failures = {(own["problem"], own["method"]): own["message"] for own in too_large}
        study.missing = dict.fromkeys(study.failures, max((len(seeds) for _, _, seeds, _ in cells), default=1))
        study.planned = _planned(plan["cells"] + too_large)
    except (KeyError, TypeError) as error:
        raise DamagedFile(
            f"{folder / 'study.json'} is damaged ({error!r}); run the study again to rewrite it"
        ) from None
    for key, place, seeds, entry in cells:
        runs = []
        for path in (place / f"seed-{int(seed)}.npz" for seed in seeds):
            try:
                runs += [Result.load(path)] if path.exists() else []
            except DamagedFile as error:
                warnings.warn(f"{error}; run the study again to replace it", stacklevel=2)
        if runs:
            study.results[key] = Result.stack(runs)
            if age := _age(study.results[key], entry):
                study.older[key] = age
        if len(runs) < len(seeds):
            study.missing[key] = len(seeds) - len(runs)
            if message := manifest.failure(place):
                study.failures[key] = message
    return study


def _planned(cells: list[dict[str, Any]]) -> dict[tuple[str, str], dict[str, Any]]:
    """A swept value goes by its own name, or by "problem.NAME" or "method.NAME" if that is taken."""
    swept = [cell.get("swept", {}) for cell in cells]
    short = {key: key.partition(".")[2] for own in swept for key in own}
    taken = [*COLUMNS, *RUN_COLUMNS, *short.values()]
    names = {key: name if taken.count(name) == 1 else key for key, name in short.items()}
    for size in ("tasks", "dim"):  # An option that is just this size needs no second column.
        key = f"problem.{size}"
        if all(own.get(key, cell.get(size)) == cell.get(size) for cell, own in zip(cells, swept, strict=True)):
            names[key] = size
    planned = {}
    for cell, own in zip(cells, swept, strict=True):
        sizes = {size: cell[size] for size in ("tasks", "dim") if size in cell}
        planned[cell["problem"], cell["method"]] = sizes | {names[key]: value for key, value in own.items()}
    return planned


def _age(result: Result, entry: dict[str, Any]) -> str:
    """How stored runs differ from today's method, whose `entry` in the plan may itself be old."""
    built_in = ALGORITHMS.get(result.algorithm)
    now, notes = max(entry.get("revision", 1), built_in.revision if built_in else 1), []
    if result.revisions != (now,):
        mixed = len(result.revisions) > 1
        listed = " and ".join(map(str, result.revisions))
        notes.append(f"older revision: {listed}{', mixed' * mixed}; now {now}")
    planned = entry.get("settings", {})
    if kept := [f"{name}={value}" for name, value in result.settings.items() if planned.get(name, value) != value]:
        notes.append(f"older defaults: {', '.join(kept)}")
    return "; ".join(notes)
