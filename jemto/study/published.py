"""Published values, and whether a study reproduces them."""

from typing import Any

import numpy as np
import pandas as pd

from jemto.study.outcomes import StudyResults
from jemto.study.statistics import count_means
from jemto.suites.published import zdt4_front

COLUMNS = ["table", "method", "problem", "task", "published", "ours", "holds"]


def holds(error: Any, published_error: Any) -> Any:
    """Whether our error is at most twice a published one of 1 or more, or else ten times it or 1e-6."""
    return error <= np.where(published_error >= 1, 2 * published_error, np.maximum(10 * published_error, 1e-6))


def igd_rss(front: np.ndarray, reference: np.ndarray) -> float:
    """sqrt(sum d²) / n over the n reference points: the form of IGD that fits Table X of Chen et al. (2020)."""
    gaps = np.linalg.norm(reference[:, None] - front[None], axis=-1).min(1, initial=np.inf)
    return float(np.linalg.norm(gaps) / len(gaps))


def rows(study: StudyResults) -> pd.DataFrame:
    """Each published value beside our median, and whether it holds."""
    found = []
    for table in study.published:
        for problem, values in table.get("values", {}).items():
            if (result := study.results.get((problem, table["method"]))) is None:
                continue
            tasks, runs = range(len(values)), range(len(result.seeds))
            if table["measure"] == "igd-rss":
                ours = np.median([[igd_rss(result.front(k, run)[0], zdt4_front()) for k in tasks] for run in runs], 0)
            else:
                ours = np.median(result.best_f, 0)
            optimum, sign = np.nan_to_num(result.optimum), np.where(result.maximize, -1, 1)
            verdicts = holds(sign * (ours - optimum), sign * (values - optimum))
            found += [
                (table["table"], table["method"], problem, result.names[k], values[k], ours[k], verdicts[k])
                for k in tasks
            ]
    return pd.DataFrame(found, columns=COLUMNS)


def counts(study: StudyResults) -> pd.DataFrame:
    """Published counts of tasks with a better, equal and worse mean, beside ours."""
    found = []
    for table in (table for table in study.published if "against" in table):
        ours = count_means(
            study.frame[study.frame.problem.isin(table["problems"])],
            table["method"],
            table["against"],
            study.resolution,
        )
        listed = ("/".join(f"{count:.0f}" for count in own) for own in (table["counts"], ours))
        found.append((table["table"], table["method"], table["against"], *listed, ours[0] > ours[2]))
    return pd.DataFrame(found, columns=["table", "method", "against", "published", "ours", "holds"])
