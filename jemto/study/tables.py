"""The tables of a study, laid out as in a paper."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jemto.study import published, statistics
from jemto.study.formats import to_csv, to_latex, to_markdown
from jemto.study.outcomes import StudyResults
from jemto.system.files import as_path, write_atomically

__all__ = ["study_tables", "to_csv", "to_latex", "to_markdown", "write_tables"]

_MAX_TASK_ROWS = 50
TITLES = {
    "summary": "Mean ± standard deviation of the loss; +, ≈, − is better, tied, worse than the control, "
    "and ? has too few seeds for any test",
    "ranking": "Average Friedman rank, and tasks won, tied and lost against the control",
    "score": "Multitask score; lower is better",
    "revisions": "Cells that an earlier form of their method has run; * marks them in the summary",
    "published": "Published values and ours, by the paper's statistic",
    "published-summary": "Published rows that we match, and on which we are better and worse",
    "published-counts": "Tasks with a better/equal/worse mean",
}


def _collapse_large(frame: pd.DataFrame) -> pd.DataFrame:
    """Problems with very many tasks become one row a run: the mean over their tasks."""
    large = frame.groupby("problem").task.transform("max") >= _MAX_TASK_ROWS
    if not large.any():
        return frame
    means = (
        frame[large]
        .groupby(["problem", "method", "seed"], sort=False)
        .agg(loss=("loss", "mean"), measure=("measure", "max"), count=("task", "size"))
    )
    means = means.reset_index().assign(task=0, task_name=lambda own: "mean of " + own["count"].astype(str))
    return pd.concat([frame[~large], means], ignore_index=True)


def study_tables(study: StudyResults, **test: Any) -> dict[str, pd.DataFrame]:
    """The tables named in `TITLES` that apply to this study. `test` goes to `statistics.compare`.

    Examples:
        >>> from jemto.study import tables
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> results = jemto.study.run_study(study, "comparison")
        >>> list(tables.study_tables(results))
        ['summary', 'ranking', 'score']
    """
    if not study.results:
        return {}
    frame, methods = _collapse_large(study.frame), list(study.frame.method.unique())
    control = study.control if study.control in methods else methods[0]
    comparison = statistics.with_seeds_needed(frame, control, resolution=study.resolution, **test)
    signs = {
        (row.problem, row.task, row.method): "?" if row.seeds_needed else statistics.SIGNS[row.outcome]
        for row in comparison.itertuples()
    }

    rows: dict[tuple[Any, ...], dict[str, str]] = {}
    for row in statistics.summarise(frame).itertuples():
        spread = f" ± {row.std:.1e}" if np.isfinite(row.std) else ""
        sign = signs.get((row.problem, row.task, row.method), "")
        rows.setdefault((row.problem, row.task, row.task_name, row.measure), {})[row.method] = (
            f"{row.mean:.3e}{spread} {sign}".strip() + " *" * ((row.problem, row.method) in study.older)
        )
    body = [
        [problem, name, measure, *(own.get(m, "") for m in methods)]
        for (problem, _, name, measure), own in rows.items()
    ]
    tables = {"summary": pd.DataFrame(body, columns=["problem", "task", "loss", *methods])}

    if len(methods) > 1:
        ranks, p_value = statistics.friedman(frame, study.resolution)
        counts = statistics.count_outcomes(comparison)
        won = ["/".join(map(str, counts.loc[m])) if m in counts.index else "control" * (m == control) for m in methods]
        columns = {
            "method": methods,
            "rank": ranks[methods].round(2).to_numpy(),
            "better/tied/worse": won,
            "Friedman p": p_value,
            "seeds needed": comparison.seeds_needed.max() or np.nan,
        }
        tables["ranking"] = pd.DataFrame(columns).dropna(axis=1, how="all")
        scores = statistics.multitask_score(study.frame, study.resolution).round(2) + 0.0
        tables["score"] = scores.rename_axis(index="problem", columns=None).reset_index(allow_duplicates=True)
    tables["published"] = published.rows(study)
    tables["published-summary"] = published.summary(tables["published"])
    tables["published-counts"] = published.counts(study)
    tables = {name: _marked(table, study) for name, table in tables.items()}
    older = [(*key, note) for key, note in study.older.items()]
    tables["revisions"] = pd.DataFrame(older, columns=["problem", "method", "ran with"])
    return {name: table for name, table in tables.items() if len(table)}


def _marked(table: pd.DataFrame, study: StudyResults) -> pd.DataFrame:
    """A table with a column that says which rows rest on older cells, if any do. The summary has its own marks."""
    if not study.older or "loss" in table:
        return table
    if "method" in table and "problem" in table:
        notes = [study.older.get(key, "") for key in zip(table.problem, table.method, strict=True)]
    else:
        side = int("method" in table)
        names = table.method if side else table.iloc[:, 0]
        notes = ["; ".join({note: 0 for key, note in study.older.items() if key[side] == name}) for name in names]
    return table.assign(**{"ran with": notes})


def write_tables(study: StudyResults, folder: str | os.PathLike[str], **test: Any) -> dict[str, pd.DataFrame]:
    """Write every table as .md, .tex and .csv, and all runs as runs.csv. Returns the tables.

    Examples:
        >>> from jemto.study import tables
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> results = jemto.study.run_study(study, "comparison")
        >>> written = tables.write_tables(results, "comparison/tables")
    """
    tables, folder = study_tables(study, **test), as_path("folder", folder)
    texts = {"runs.csv": to_csv(study.frame)}
    for name, table in tables.items():
        numbers = _marked(statistics.summarise(study.frame), study) if name == "summary" else table
        texts |= {f"{name}.md": to_markdown(table), f"{name}.tex": to_latex(table), f"{name}.csv": to_csv(numbers)}
    for name, text in texts.items():
        write_atomically(folder / name, text.encode())
    for stale in {f"{name}.{suffix}" for name in TITLES for suffix in ("md", "tex", "csv")} - set(texts):
        (folder / stale).unlink(missing_ok=True)
    return tables
