"""Published values, and whether a study reproduces them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jemto.results.result import Result
from jemto.study.claims import DECISIONS
from jemto.study.outcomes import StudyResults
from jemto.study.statistics import count_means, paired_means
from jemto.suites.published import zdt4_front

COLUMNS = [
    "table",
    "method",
    "problem",
    "task",
    "published",
    "ours",
    "verdict",
    "holds",
    "control",
    "control's verdict",
]
VERDICTS = ("matches", "better", "worse")
_TIE = 1e-6
_FACTOR, _FACTOR_UNDER_ONE = 2, 10
_SIGNIFICANCE = 0.05


def verdict(ours: float, published: float, optimum: float = 0, digits: int | None = None) -> str:
    """One of `VERDICTS` for two values to be minimised.

    They match if their errors are within a factor of 2 either way, or of 10 if the published one is under 1;
    if both errors are under 1e-6; or if they print alike at so many significant `digits`.
    """
    error, theirs = ours - optimum, published - optimum
    factor = _FACTOR if theirs >= 1 else _FACTOR_UNDER_ONE
    print_alike = digits is not None and f"{ours:.{digits - 1}e}" == f"{published:.{digits - 1}e}"
    if print_alike or (error < _TIE and theirs < _TIE) or theirs / factor <= error <= theirs * factor:
        return "matches"
    return "better" if error < theirs else "worse"


def holds(error: Any, published_error: Any) -> Any:
    """Whether errors are no worse than published ones, by `verdict`."""
    return np.vectorize(verdict)(error, published_error) != "worse"


def igd_rss(front: np.ndarray, reference: np.ndarray) -> float:
    """sqrt(sum d²) / n over the n reference points: the form of IGD that fits Table X of Chen et al. (2020)."""
    gaps = np.linalg.norm(reference[:, None] - front[None], axis=-1).min(1, initial=np.inf)
    return float(np.linalg.norm(gaps) / len(gaps))


def measured(result: Result, table: dict[str, Any]) -> np.ndarray:
    """(K,) what a published `table` prints, for our runs."""
    values: Any = result.best_f
    if table["measure"] == "igd-rss":
        tasks, runs = range(len(result.names)), range(len(result.seeds))
        values = [[igd_rss(result.front(k, run)[0], zdt4_front()) for k in tasks] for run in runs]
    elif table["measure"] == "successes":
        values = result.history.learned["successes"][:, -1].sum(-1)
    return (np.median if table.get("statistic") == "median" else np.mean)(values, 0)


def _origin(results: list[Result], table: dict[str, Any]) -> np.ndarray:
    """(K,) from which errors are measured: the optimum, or the best that any run on the problem has found."""
    if table.get("origin") != "best":
        return np.nan_to_num(results[0].optimum)
    sign = np.where(results[0].maximize, -1, 1)
    return sign * np.fmin.reduce(np.concatenate([sign * np.where(own.feasible, own.best_f, np.nan) for own in results]))


def _judged(
    result: Result | None, table: dict[str, Any], values: list[float | None], origin: np.ndarray
) -> list[tuple[float, str]]:
    """Our value and its verdict for each task; NaN and "" without a result, or if it has no record of the measure."""
    if result is None or (table["measure"] == "successes" and "successes" not in result.history.learned):
        return [(np.nan, "")] * len(values)
    objective = table["measure"] == "objective"
    optimum, sign = origin * objective, np.where(result.maximize & objective, -1, 1)
    return [
        (ours, "" if theirs is None else verdict(s * ours, s * theirs, s * best, table.get("digits")))
        for ours, theirs, best, s in zip(measured(result, table), values, optimum, sign, strict=True)
    ]


def rows(study: StudyResults) -> pd.DataFrame:
    """Each published value beside ours and its `verdict`, and the same for a control. `holds` is true for a match."""
    found = []
    for table in study.published:
        for problem, values in table.get("values", {}).items():
            result = None if "not_run" in table else study.results.get((problem, table["method"]))
            if not study.on(problem) or (result is None and "not_run" not in table):
                continue
            names, control = (
                next(iter(study.on(problem).values())).names,
                study.on(problem).get(table.get("control", "")),
            )
            origin = _origin(list(study.on(problem).values()), table)
            judged = zip(
                names, values, *(_judged(own, table, values, origin) for own in (result, control)), strict=True
            )
            for name, value, (ours, said), controlled in judged:
                said = said or (f"not run: {table['not_run']}" if "not_run" in table else "not recorded")
                row = table["table"], table["method"], problem, name, value, ours, said, said == "matches", *controlled
                found += [] if value is None else [row]
    frame = pd.DataFrame(found, columns=COLUMNS)
    return frame if frame.control.notna().any() else frame.drop(columns=COLUMNS[-2:])


def summary(judged: pd.DataFrame) -> pd.DataFrame:
    """For each table and method, how many `rows` match, are better and are worse, and how many its control matches."""
    found = []
    for (table, method), own in judged.groupby(["table", "method"], sort=False):
        by_control = own.get(COLUMNS[-1], pd.Series(dtype=str))
        controlled = str((by_control == "matches").sum()) if by_control.any() else ""
        found.append((table, method, len(own), *((own.verdict == said).sum() for said in VERDICTS), controlled))
    return pd.DataFrame(found, columns=["table", "method", "rows", "match", "better", "worse", "control matches"])


def _decision(means: np.ndarray) -> str:
    """By Wilcoxon's signed-rank test on (tasks, 2) mean losses: how the first method stands to the second."""
    gaps = np.nan_to_num(means[:, 1] - means[:, 0])
    gaps = gaps[gaps != 0]
    if not len(gaps) or stats.wilcoxon(gaps).pvalue >= _SIGNIFICANCE:
        return "similar"
    return "better" if stats.rankdata(np.abs(gaps)) @ np.sign(gaps) > 0 else "worse"


def _against(study: StudyResults, table: dict[str, Any], method: str | None) -> tuple[str, str, str]:
    """A method's counts against a table's rival, the test's decision, and its verdict; all "" without runs."""
    pair = study.frame[study.frame.problem.isin(table["problems"])], method or "", table["against"], study.resolution
    if not len(means := paired_means(*pair)):
        return "", "", ""
    decided = _decision(means)
    gap = DECISIONS.index(decided) - DECISIONS.index(table.get("decision", "better"))
    return "/".join(map(str, count_means(*pair))), decided, VERDICTS[np.sign(gap)]


def counts(study: StudyResults) -> pd.DataFrame:
    """Published counts of tasks with a better, equal and worse mean beside ours; a match is the same decision."""
    found = []
    for table in (table for table in study.published if "against" in table):
        (ours, decided, said), control = (_against(study, table, table.get(key)) for key in ("method", "control"))
        names, theirs = (
            (table[key] for key in ("table", "method", "against")),
            "/".join(f"{n:.0f}" for n in table["counts"]),
        )
        found += [(*names, theirs, ours, decided, said, said == "matches", control[0], control[2])] if ours else []
    frame = pd.DataFrame(found, columns=["table", "method", "against", "published", "ours", "decision", *COLUMNS[-4:]])
    return frame if frame.control.any() else frame.drop(columns=COLUMNS[-2:])
