"""Comparing methods. Functions take the tidy frame of `to_frame` and compare its `loss` column.

`resolution` is the size under which an error counts as zero, so that solved tasks tie.
"""

import itertools
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from jemto.errors import JemtoError, lookup
from jemto.results.result import Result

_TASK = ["problem", "task"]
TESTS = ("rank-sum", "signed-rank")
CORRECTIONS = ("holm", "bonferroni", "none")
WEIGHTS = ("tasks", "problems")
SIGNS = {"better": "+", "tie": "≈", "worse": "−"}


def _resolved(frame: pd.DataFrame, resolution: float) -> pd.DataFrame:
    return frame.assign(loss=frame.loss.mask((frame.measure == "error") & (frame.loss.abs() < resolution), 0.0))


def _mean_table(frame: pd.DataFrame) -> pd.DataFrame:
    """Mean loss with a row for each task and a column for each method."""
    means = frame.groupby([*_TASK, "method"], sort=False).loss.mean()
    failed = (
        frame.assign(failed=np.isinf(frame.loss.astype(float))).groupby([*_TASK, "method"], sort=False).failed.any()
    )
    return means.mask(failed, np.inf).unstack("method")[list(frame.method.unique())]


def summarise(frame: pd.DataFrame) -> pd.DataFrame:
    """Runs, mean, sample standard deviation and median for each problem, task and method.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> statistics.summarise(frame).runs.tolist()
        [3, 3, 3, 3, 3, 3]
    """
    groups = frame.groupby([*_TASK, "task_name", "measure", "method"], sort=False).loss
    summary = groups.agg(runs="size", mean="mean", std="std", median="median", worst="max").reset_index()
    return summary.assign(mean=summary["mean"].mask(np.isinf(summary.worst), np.inf)).drop(columns="worst")


def adjust(p_values: ArrayLike, correction: str = "holm") -> np.ndarray:
    """P-values corrected for their number: "holm", "bonferroni" or "none".

    Examples:
        >>> from jemto.study import statistics
        >>> statistics.adjust([0.01, 0.04]).tolist()
        [0.02, 0.04]
    """
    p, correction = np.asarray(p_values, float), lookup("correction", correction, CORRECTIONS)
    if correction != "holm":
        return np.minimum(p * (len(p) if correction == "bonferroni" else 1), 1)
    order = np.argsort(p)
    return np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)[np.argsort(order)]


def _rank_sum(own: pd.Series, control: pd.Series) -> tuple[float, bool]:
    if len({*own, *control}) == 1:
        return 1.0, False
    test = stats.mannwhitneyu(own.to_numpy(), control.to_numpy())
    return test.pvalue, test.statistic < len(own) * len(control) / 2


def _signed_rank(own: pd.Series, control: pd.Series) -> tuple[float, bool]:
    a, b = (sample.to_numpy() for sample in own.align(control, join="inner"))
    gaps = np.nan_to_num(a[a != b] - b[a != b])
    if not len(gaps):
        return 1.0, False
    ranks = np.sign(gaps) * stats.rankdata(np.abs(gaps))
    return stats.wilcoxon(ranks).pvalue, ranks.sum() < 0


def _least_p(paired: bool, runs: int, others: int) -> float:
    """That an exact test can give, when every run of one method beats every run of the other."""
    return 2 / (2**runs if paired else math.comb(runs + others, runs))


def _seeds_needed(paired: bool, alpha: float) -> int:
    return next(seeds for seeds in itertools.count(1) if _least_p(paired, seeds, seeds) < alpha)


def compare(
    frame: pd.DataFrame,
    control: str,
    *,
    test: str = "rank-sum",
    correction: str = "holm",
    alpha: float = 0.05,
    resolution: float = 1e-8,
) -> pd.DataFrame:
    """Test every other method against `control` on each task, two-sided.

    Args:
        test: Wilcoxon's "rank-sum", or "signed-rank", which pairs equal seeds.
        correction: applied over the methods compared on one task.

    Returns:
        Columns problem, task, method, p, adjusted_p, and outcome: the method is "better", "worse" or a "tie".
        It warns if a tie says nothing, as no test of so few runs can be significant.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> statistics.compare(frame, control="de").method.tolist()
        ['mfea', 'mfea', 'mfea']
    """
    return with_seeds_needed(frame, control, test, correction, alpha, resolution).drop(columns="seeds_needed")


def with_seeds_needed(
    frame: pd.DataFrame,
    control: str,
    test: str = "rank-sum",
    correction: str = "holm",
    alpha: float = 0.05,
    resolution: float = 1e-8,
) -> pd.DataFrame:
    """`compare`, with a column that has the `seeds_needed` where there are too few for any test, and else 0."""
    paired, correction = lookup("test", test, TESTS) == "signed-rank", lookup("correction", correction, CORRECTIONS)
    run, control = _signed_rank if paired else _rank_sum, lookup("control method", control, frame.method.unique())
    rows: list[tuple[Any, ...]] = []
    for task, own in _resolved(frame, resolution).set_index("seed").groupby(_TASK, sort=False):
        samples = dict(list(own.groupby("method", sort=False).loss))
        if (theirs := samples.pop(control, None)) is None or not samples:
            continue
        tests = {method: run(sample, theirs) for method, sample in samples.items()}
        adjusted, level = adjust([p for p, _ in tests.values()], correction), alpha
        level /= 1 if correction == "none" else len(tests)
        for (method, (p, lower)), q in zip(tests.items(), adjusted, strict=True):
            runs = len(samples[method].index.intersection(theirs.index) if paired else samples[method])
            needed = (
                _seeds_needed(paired, level) if q >= alpha and _least_p(paired, runs, len(theirs)) >= level > 0 else 0
            )
            rows.append((*task, method, p, q, "tie" if q >= alpha else "better" if lower else "worse", needed))
    comparison = pd.DataFrame(rows, columns=[*_TASK, "method", "p", "adjusted_p", "outcome", "seeds_needed"])
    if void := int((comparison.seeds_needed > 0).sum()):
        warnings.warn(
            f"{void} of {len(comparison)} comparisons are ties because no test of so few runs can be significant; "
            f"{comparison.seeds_needed.max()} seeds would do",
            stacklevel=3,
        )
    return comparison


def count_outcomes(comparison: pd.DataFrame) -> pd.DataFrame:
    """For each method in the result of `compare`, its tasks that are better, tied and worse.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> comparison = statistics.compare(frame, control="de")
        >>> list(statistics.count_outcomes(comparison))
        ['better', 'tie', 'worse']
    """
    counts = pd.crosstab(comparison.method, comparison.outcome)
    return counts.reindex(index=comparison.method.unique(), columns=list(SIGNS), fill_value=0)


def paired_means(frame: pd.DataFrame, method: str, against: str, resolution: float = 1e-8) -> np.ndarray:
    """(tasks, 2) the mean losses of two methods, on the tasks that both have run."""
    return _mean_table(_resolved(frame, resolution)).reindex(columns=[method, against]).dropna().to_numpy()


def count_means(frame: pd.DataFrame, method: str, against: str, resolution: float = 1e-8) -> tuple[int, int, int]:
    """Tasks on which `method` has a better, an equal and a worse mean than `against`.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> sum(statistics.count_means(frame, "mfea", against="de"))
        3
    """
    means = paired_means(frame, method, against, resolution)
    equal = np.isclose(means[:, 0], means[:, 1], rtol=1e-12, atol=0)
    lower = (means[:, 0] < means[:, 1]) & ~equal
    return int(lower.sum()), int(equal.sum()), int((~lower & ~equal).sum())


def _ranks(frame: pd.DataFrame, resolution: float, weigh: str) -> pd.DataFrame:
    """Of the methods, with a row for each task that all have run, or for each problem."""
    ranks = _mean_table(_resolved(frame, resolution)).dropna().rank(axis=1)
    return ranks if lookup("weigh", weigh, WEIGHTS) == "tasks" else ranks.groupby("problem").mean().rank(axis=1)


def friedman(frame: pd.DataFrame, resolution: float = 1e-8, *, weigh: str = "tasks") -> tuple[pd.Series, float]:
    """Each method's average rank by mean loss, over the tasks that all have run, and Friedman's p-value.

    Ties share their ranks. The p-value is NaN with fewer than three methods, and 1 if all tie everywhere.

    Args:
        weigh: all "tasks" alike, or all "problems". A problem then orders the methods by their average on its tasks.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> ranks, p_value = statistics.friedman(frame)
        >>> list(ranks.index)
        ['de', 'mfea']
    """
    ranks = _ranks(frame, resolution, weigh)
    if ranks.shape[1] < 3 or ranks.empty:
        return ranks.mean(), np.nan
    all_tied = (ranks.nunique(axis=1) == 1).all()
    return ranks.mean(), 1.0 if all_tied else float(stats.friedmanchisquare(*ranks.to_numpy().T).pvalue)


def _rank_error(ranks: pd.DataFrame) -> float:
    """The standard error of the difference of two average ranks, if all methods are alike."""
    rows, methods = ranks.shape
    if not rows or methods < 2:
        raise JemtoError("comparing ranks takes two methods or more, and a task that all of them have run")
    return math.sqrt(methods * (methods + 1) / (6 * rows))


def post_hoc(
    frame: pd.DataFrame, control: str | None = None, *, resolution: float = 1e-8, weigh: str = "tasks"
) -> pd.DataFrame:
    """Holm's comparison of each method's average rank with a control's, after `friedman` (Demšar 2006).

    Args:
        control: by default the method with the best rank.

    Returns:
        A row for each other method, with its rank, z, the two-sided p, and Holm's adjusted_p. A positive z is worse.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea", "ga")}
        >>> statistics.post_hoc(jemto.study.to_frame(results), "de").index.tolist()
        ['mfea', 'ga']
    """
    ranks = _ranks(frame, resolution, weigh)
    error, average = _rank_error(ranks), ranks.mean()
    control = average.idxmin() if control is None else lookup("control method", control, average.index)
    z = (average.drop(control) - average[control]) / error
    p = 2 * stats.norm.sf(z.abs())
    return pd.DataFrame({"rank": average.drop(control), "z": z, "p": p, "adjusted_p": adjust(p)})


def critical_difference(frame: pd.DataFrame, resolution: float, weigh: str, alpha: float) -> float:
    """By which two average ranks must differ in Nemenyi's test of all pairs."""
    ranks = _ranks(frame, resolution, weigh)
    return _rank_error(ranks) * stats.studentized_range.isf(alpha, ranks.shape[1], np.inf) / math.sqrt(2)


def multitask_score(frame: pd.DataFrame, resolution: float = 1e-8) -> pd.DataFrame:
    """Eq. 17 of Li et al. (2024), with a row for each problem and a column for each method. Lower is better.

    Losses are standardised on each task over all methods and runs, then summed. A task on which all
    are equal adds 0, and a run without a finite loss counts as the task's worst finite one.

    Examples:
        >>> from jemto.study import statistics
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> frame = jemto.study.to_frame(results)
        >>> statistics.multitask_score(frame).shape
        (1, 2)
    """
    frame = _resolved(frame, resolution)
    keys, loss = [frame.problem, frame.task], frame.loss.replace(np.inf, np.nan)
    loss = loss.fillna(loss.groupby(keys).transform("max"))
    groups = loss.groupby(keys)
    standard = ((loss - groups.transform("mean")) / groups.transform("std")).where(groups.transform("nunique") > 1, 0)
    scores = standard.groupby([frame.problem, frame.method]).sum().unstack("method")
    return scores.reindex(index=frame.problem.unique(), columns=frame.method.unique())


def evaluations_to_target(result: Result, target: ArrayLike) -> np.ndarray:
    """Evaluations at the first record whose feasible best is as good as `target`; inf if there is none.

    The history has about 100 records, so this overshoots by up to a hundredth of the budget.
    `minimize(..., target=...)` counts to the generation.

    Args:
        target: an objective value, one for all tasks or (K,). For an error e, pass `result.optimum + e`.

    Examples:
        >>> from jemto.study import statistics
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "de", budget=500)
        >>> statistics.evaluations_to_target(result, 1e9).tolist()
        [100.0, 100.0, 100.0]
    """
    if result.front_f is not None:
        raise JemtoError("a target needs tasks with one objective")
    history, sign = result.history, np.where(result.maximize, -1, 1)
    reached = sign * history.best_f <= sign * np.asarray(target)
    if history.violation is not None:
        reached &= history.violation == 0
    return np.where(reached, history.evaluations, np.inf).min(-2)
