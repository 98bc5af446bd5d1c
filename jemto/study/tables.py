"""The tables of a study, laid out as in a paper."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jemto.errors import lookup
from jemto.study import published, scaling, statistics
from jemto.study.formats import Entry, to_csv, to_latex, to_markdown
from jemto.study.outcomes import StudyResults
from jemto.system.files import as_path, write_atomically

__all__ = ["cost_tables", "study_tables", "to_csv", "to_latex", "to_markdown", "write_tables"]

_MAX_TASK_ROWS = 50
TITLES = {
    "summary": "Mean ± standard deviation of the loss; +, ≈, − is better, tied, worse than the control, "
    "and ? has too few seeds for any test",
    "ranking": "Average Friedman rank, the summary's rows won, tied and lost against the control, "
    "and Holm's p for the difference from its rank",
    "score": "Multitask score; lower is better",
    "revisions": "Cells that an earlier form of their method has run; * marks them in the summary",
    "published": "Published values and ours, by the paper's statistic",
    "published-summary": "Published rows that we match, and on which we are better and worse",
    "published-counts": "Tasks with a better/equal/worse mean",
    "times": "The median seconds of a run, those of compiling, and the MB that a run needs on its device",
    "exponents": "The powers with which loss, time and memory grow, fitted from the given value on",
}


def _collapsed(frame: pd.DataFrame, most: int) -> pd.DataFrame:
    """Problems with more than so many tasks become one row a run: the mean over their tasks."""
    large = frame.groupby("problem").task.transform("max") >= most
    if not large.any():
        return frame
    means = (
        frame[large]
        .groupby(["problem", "method", "seed"], sort=False)
        .agg(loss=("loss", "mean"), measure=("measure", "max"), count=("task", "size"))
    )
    means = means.reset_index().assign(task=0, task_name=lambda own: "mean of " + own["count"].astype(str))
    return pd.concat([frame[~large], means], ignore_index=True)


def weighing(study: StudyResults, weigh: str | None) -> str:
    """What counts alike in a study's ranking: as asked, or else "problems" if it sweeps K, and "tasks" if not."""
    if weigh is not None:
        return lookup("weigh", weigh, statistics.WEIGHTS)
    return "problems" if "tasks" in scaling.swept(study) else "tasks"


def ranked_rows(study: StudyResults, weigh: str) -> pd.DataFrame:
    """The frame that is ranked. Among tasks, very many of one problem would outvote all others, and count as one."""
    return study.frame if weigh == "problems" else _collapsed(study.frame, _MAX_TASK_ROWS)


def study_tables(study: StudyResults, *, weigh: str | None = None, **test: Any) -> dict[str, pd.DataFrame]:
    """The tables that compare a study's answers, as far as they apply to it. `test` goes to `statistics.compare`.

    Args:
        weigh: all "tasks" alike, or all "problems", each of which is then one row. By default the latter if the
            number of tasks is swept.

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
    weigh, methods = weighing(study, weigh), list(study.frame.method.unique())
    frame = _collapsed(study.frame, _MAX_TASK_ROWS if weigh == "tasks" else 1)
    control = study.control if study.control in methods else methods[0]
    comparison = statistics.with_seeds_needed(frame, control, resolution=study.resolution, **test)
    tables = {"summary": _summary(study, frame, methods, comparison)}
    if len(methods) > 1:
        tables["ranking"] = _ranking(study, weigh, control, comparison)
        scores = statistics.multitask_score(study.frame, study.resolution).round(2) + 0.0
        tables["score"] = scores.rename_axis(index="problem", columns=None).reset_index(allow_duplicates=True)
        tables["score"].attrs["least"] = 1, methods
    tables["published"] = published.rows(study)
    tables["published-summary"] = published.summary(tables["published"])
    tables["published-counts"] = published.counts(study)
    tables = {name: _marked(table, study) for name, table in tables.items()}
    older = [(*key, note) for key, note in study.older.items()]
    tables["revisions"] = pd.DataFrame(older, columns=["problem", "method", "ran with"])
    return {name: table for name, table in tables.items() if len(table)}


def _summary(study: StudyResults, frame: pd.DataFrame, methods: list[str], comparison: pd.DataFrame) -> pd.DataFrame:
    signs = {
        (row.problem, row.task, row.method): "?" if row.seeds_needed else statistics.SIGNS[row.outcome]
        for row in comparison.itertuples()
    }
    summary = statistics.summarise(frame)
    # Means tie if they print alike, or if they are errors under the resolution.
    shown = summary["mean"].map(lambda mean: float(f"{mean:.3e}"))
    shown = shown.mask((summary.measure == "error") & (shown.abs() < study.resolution), 0.0)
    best = np.isfinite(shown) & (shown == shown.groupby([summary.problem, summary.task]).transform("min"))
    rows: dict[tuple[Any, ...], dict[str, str]] = {}
    for row, is_best in zip(summary.itertuples(), best, strict=True):
        spread = f" ± {row.std:.1e}" if np.isfinite(row.std) else ""
        sign, older = signs.get((row.problem, row.task, row.method), ""), (row.problem, row.method) in study.older
        entry = Entry(f"{row.mean:.3e}{spread} {sign}".strip() + " *" * older)
        entry.best, entry.sign = is_best and len(methods) > 1, sign
        rows.setdefault((row.problem, row.task, row.task_name, row.measure), {})[row.method] = entry
    body = [
        [problem, name, measure, *(own.get(m, "") for m in methods)]
        for (problem, _, name, measure), own in rows.items()
    ]
    return pd.DataFrame(body, columns=["problem", "task", "loss", *methods], dtype=object)


def _ranking(study: StudyResults, weigh: str, control: str, comparison: pd.DataFrame) -> pd.DataFrame:
    frame, counts = ranked_rows(study, weigh), statistics.count_outcomes(comparison)
    methods = list(study.frame.method.unique())
    ranks, p_value = statistics.friedman(frame, study.resolution, weigh=weigh)
    won = ["/".join(map(str, counts.loc[m])) if m in counts.index else "control" * (m == control) for m in methods]
    columns = {
        "method": methods,
        "rank": ranks[methods].round(2).to_numpy(),
        "better/tied/worse": won,
        "Friedman p": p_value,
        "seeds needed": comparison.seeds_needed.max() or np.nan,
    }
    if not np.isnan(p_value):
        tests = statistics.post_hoc(frame, control, resolution=study.resolution, weigh=weigh)
        columns["Holm p"] = tests.adjusted_p.reindex(methods).to_numpy()
    table = pd.DataFrame(columns).dropna(axis=1, how="all")
    table.attrs["least"] = 0, ["rank"]
    return table


def cost_tables(study: StudyResults) -> dict[str, pd.DataFrame]:
    """The "times" and memory of a study's cells, and if it sweeps numbers, the "exponents" with which they grow.

    Examples:
        >>> from jemto.study import tables
        >>> problem = {"name": "synthetic", "tasks": [3, 6], "dim": 2}
        >>> results = jemto.study.run_study(jemto.study.Study([problem], ["de"], seeds=1, budget=500), "growth")
        >>> tables.cost_tables(results)["times"].tasks.tolist()
        [3, 6]
    """
    cells = scaling.cells(study)
    if cells.empty:
        return {}
    times = cells[["problem", "method", "tasks", "dim"]].assign(
        seconds=_rounded(cells.seconds), compiling=cells.compile_seconds.round(1), MB=_rounded(cells["bytes"] / 1e6)
    )
    tables = {"times": times.assign(failure=cells.failure) if study.failures else times}
    if fits := [scaling.exponents(study, over).dropna(subset="from") for over in scaling.swept(study)]:
        tables["exponents"] = pd.concat(fits, ignore_index=True)
        tables["exponents"][list(scaling.MEASURES)] = tables["exponents"][list(scaling.MEASURES)].round(2) + 0.0
    return {name: table for name, table in tables.items() if len(table)}


def _rounded(values: pd.Series) -> pd.Series:
    return values.map(lambda value: float(f"{value:.3g}"))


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

    The keywords are those of `study_tables`.

    Examples:
        >>> from jemto.study import tables
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> results = jemto.study.run_study(study, "comparison")
        >>> written = tables.write_tables(results, "comparison/tables")
    """
    tables, folder = study_tables(study, **test) | cost_tables(study), as_path("folder", folder)
    texts = {"runs.csv": to_csv(study.frame)}
    for name, table in tables.items():
        numbers = _marked(statistics.summarise(study.frame), study) if name == "summary" else table
        texts |= {f"{name}.md": to_markdown(table), f"{name}.tex": to_latex(table), f"{name}.csv": to_csv(numbers)}
    for name, text in texts.items():
        write_atomically(folder / name, text.encode())
    for stale in {f"{name}.{suffix}" for name in TITLES for suffix in ("md", "tex", "csv")} - set(texts):
        (folder / stale).unlink(missing_ok=True)
    return tables
