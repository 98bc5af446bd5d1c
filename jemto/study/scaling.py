"""How a study's error, time and memory grow with its number of tasks, or with anything else that it sweeps."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jemto.errors import JemtoError, lookup
from jemto.study.frames import RUN_COLUMNS
from jemto.study.outcomes import StudyResults

MEASURES = ("loss", "seconds", "bytes")
_CELL = ["problem", "method"]


def cells(study: StudyResults) -> pd.DataFrame:
    """A row for each cell, with its swept values and the medians of its runs. A run's loss is its tasks' mean."""
    rows = []
    if study.results:
        losses = study.frame.groupby(RUN_COLUMNS[:3], sort=False).loss.mean().rename("loss")
        runs = dict(list(study._runs.join(losses, on=RUN_COLUMNS[:3]).groupby(_CELL, sort=False)))
    for key in dict.fromkeys([*study.planned, *study.results, *study.failures]):
        own: dict[str, Any] = dict(zip(_CELL, key, strict=True)) | study.planned.get(key, {})
        if key in study.results:
            own |= runs[key][["tasks", "dim"]].max().to_dict()
            own |= runs[key][[*MEASURES, "compile_seconds"]].median().to_dict()
        if key in study.results or key in study.failures:
            rows.append(own | {"failure": study.failures.get(key, "")})
    fixed = [*_CELL, "tasks", "dim", *MEASURES, "compile_seconds", "failure"]
    return pd.DataFrame(rows, columns=list(dict.fromkeys([*fixed, *(name for own in rows for name in own)])))


def _variables(table: pd.DataFrame) -> list[str]:
    """The columns of `cells` that take several values, and that may be drawn against."""
    others = [*_CELL, *MEASURES, "compile_seconds", "failure"]
    return [name for name in table if name not in others and table[name].nunique() > 1]


def _family(label: str) -> str:
    return label.partition(" (")[0]


def swept(study: StudyResults) -> list[str]:
    """The columns that the plan varies. The problems of a suite may differ in size, but that is no sweep."""
    table = cells(study)
    families = table.groupby(table.problem.map(_family))
    return [own for own in _variables(table) if own not in ("tasks", "dim") or (families[own].nunique() > 1).any()]


def _without(label: str, name: str) -> str:
    """A label such as "de (population=20, scale=0.5)", without one of its values."""
    label = re.sub(rf"(?<=[( ]){re.escape(name)}=.*?(, (?=\w+=)|(?=\)(/\d+)?$))", "", label, count=1)
    return label.replace(", )", ")").replace(" ()", "")


def curves(study: StudyResults, over: str | None = None) -> tuple[str, dict[str, pd.DataFrame]]:
    """The name of a swept column, by default the first; and by their labels, the `cells` that differ only in it."""
    if not isinstance(study, StudyResults):
        raise JemtoError("scaling takes a whole study, as run_study and load_study give it, or a study's folder")
    table = cells(study)
    if not (known := list(dict.fromkeys(swept(study) + _variables(table)))):
        raise JemtoError("this study's results do not vary in anything yet; sweep an option, as in tasks = [10, 100]")
    over = known[0] if over is None else lookup("swept option or setting", over, known)
    table, name = table[table[over].notna()], over.removeprefix("problem.").removeprefix("method.")
    methods = table.method.map(lambda label: _without(label, name))
    # A problem's label may hide the value, or give it under another name.
    for problems in (table.problem.map(lambda label: _without(label, name)), table.problem.map(_family), ""):
        labels = methods + " on " + problems if len(set(problems)) > 1 else methods
        if (table.groupby(labels)[over].nunique() > 1).any():
            break
    order = over if is_numeric(table[over]) else "failure"
    return over, {str(label): own.sort_values(order, kind="stable") for label, own in table.groupby(labels, sort=False)}


def is_numeric(values: pd.Series) -> bool:
    """Whether a swept column holds numbers, rather than names or switches."""
    return pd.api.types.infer_dtype(values) in ("integer", "floating", "mixed-integer-float")


def exponent(x: pd.Series, y: pd.Series) -> tuple[float, float]:
    """The power of x that fits y, and the least x of that fit; NaN unless two points of the curve have logarithms.

    Small runs are mostly overhead, so it takes the upper half of the logarithmic range, and at least two points.
    """
    known = y.notna()
    if not is_numeric(x) or x[known].nunique() < 2 or (x[known] <= 0).any():
        return np.nan, np.nan
    xs, ys = x[known].to_numpy(float), y[known].to_numpy(float)
    upper = xs * xs >= min(xs.min() * xs.max() * (1 - 1e-9), np.unique(xs)[-2] ** 2)
    if not (np.isfinite(ys[upper]) & (ys[upper] > 0)).all():
        return np.nan, np.nan
    return float(np.polyfit(np.log(xs[upper]), np.log(ys[upper]), 1)[0]), float(xs[upper].min())


def exponents(study: StudyResults, over: str | None = None) -> pd.DataFrame:
    """For each of the `curves`, the `exponent` of each measure, and the value `from` which that of time is fitted."""
    over, found = curves(study, over)
    rows = []
    for label, own in found.items():
        fits = [exponent(own[over], own[measure]) for measure in MEASURES]
        rows.append((label, over, np.fmax.reduce([start for _, start in fits]), *(power for power, _ in fits)))
    return pd.DataFrame(rows, columns=["method", "against", "from", *MEASURES])
