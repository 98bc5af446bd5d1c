"""Looking beyond a plateau or a ridge, on which a task has converged far from the sizes of its minimum.

A rate of 0.5 makes a decay vanish if the true one is 1e-12, and its height then has no effect either. No walk along
one variable leaves such a place, so the decades of all are drawn together.
"""

import numpy as np

from jemto.results.sizes.solutions import Solutions
from jemto.space import axes

_SAMPLED_GENES = 4096  # Are tested for a plateau.
_SEARCHED = 4  # Tasks on a plateau, and as many others.
_DRAWS, _DRAWN_NUMBERS = 4096, 2**18  # For each of those, unless that makes more than so many values,
_PART_ON_HOST = 4  # or more than the run has spent, or on the host this part of that.
_UNUSUAL = 1e-3  # A value is tiny below this share of its scale, and huge beyond the inverse.
_KEPT = 0.25  # The chance that a variable keeps its value in a draw.
_SHRINKING, _FROM_ZERO = 0.5, 1e-3  # A value is tested at this share of itself, or of its scale if it is small.


def stranded(solutions: Solutions, candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,) which of the `candidates` have better points of other sizes; and (K, D) NaN, or such a point.

    Of many tasks only a few are searched. If one of those is stranded, all that are on a plateau count as such.
    """
    own, better = solutions.axes, np.full(solutions.x.shape, np.nan)
    sizable = solutions.endless | ((own.kind == axes.Kind.LINEAR) & (own.lower <= 0) & (own.upper >= 0))
    sizable &= (own.upper > own.lower) & (candidates & solutions.in_question & solutions.run.converged)[:, None]
    tasks, flags = np.flatnonzero(sizable.any(1)), np.zeros(len(better), bool)
    sample = _sample(tasks, solutions.cost, max(_SAMPLED_GENES // better.shape[1], 2))
    level = _on_plateau(solutions, sample, sizable)
    others = sample[~solutions.host[sample] & ~np.isin(sample, level)]
    searched = np.concatenate([_sample(own, solutions.cost, _SEARCHED) for own in (level, others)])
    for task in searched:
        better[task] = _beyond(solutions, task, sizable[task], int(solutions.run.evaluations.sum()) // len(searched))
    if not np.isnan(better).all():
        flags[np.concatenate([level, _on_plateau(solutions, np.setdiff1d(tasks, sample), sizable)])] = True
        flags[searched] = ~np.isnan(better[searched]).all(1)
    return flags, better


def _sample(tasks: np.ndarray, cost: np.ndarray, count: int) -> np.ndarray:
    """Up to so many: half evenly spaced, and half those with the highest costs."""
    if len(tasks) <= count:
        return tasks
    half = count // 2
    return np.union1d(tasks[:: -(-len(tasks) // half)], tasks[np.argpartition(-cost[tasks], half)[:half]])


def _on_plateau(solutions: Solutions, tasks: np.ndarray, sizable: np.ndarray) -> np.ndarray:
    """Those tasks in which a variable can change much, and the cost not at all."""
    row, gene = np.nonzero(sizable[tasks])
    task, own = tasks[row], solutions.axes
    off_zero = _FROM_ZERO * solutions.scale[task, gene] * np.where(own.upper[task, gene] > 0, 1, -1)
    x = solutions.x[task, gene]
    value = np.clip(np.where(x == 0, off_zero, _SHRINKING * x), own.lower[task, gene], own.upper[task, gene])
    change = np.abs(solutions.along(task, gene, value) - solutions.cost[task])
    return np.unique(task[(change <= solutions.least_gain[task]) & (value != x)])


def _beyond(solutions: Solutions, task: int, sizable: np.ndarray, spent: int) -> np.ndarray:
    """(D,) the new values of a point that is clearly better for their sizes, and NaN for the others."""
    x, count = solutions.x[task], min(_DRAWS, _DRAWN_NUMBERS // len(sizable), spent)
    if solutions.host[task]:
        count = int(min(count, spent // _PART_ON_HOST, solutions.left[task] // 2))
    points = np.where(sizable, _drawn(solutions, task, max(count, 1)), x)
    costs = np.nan_to_num(solutions.evaluate(np.full(len(points), task), points), nan=np.inf)
    own, point, cost = np.array([task]), points[costs.argmin()], costs.min(keepdims=True)
    if not solutions.clearly_beaten(own, cost).all():
        return np.full(len(x), np.nan)
    # A better minimum at zero, or at usual sizes, is another matter: no search promises to find the best of many.
    size = np.where(sizable, np.abs(point) / solutions.scale[task], 1)
    at_zero = np.where(size < _UNUSUAL, np.clip(0, solutions.axes.lower[task], solutions.axes.upper[task]), point)
    lost_at_zero = not solutions.evaluate(own, at_zero[None]) <= (cost + solutions.cost[task]) / 2
    huge = (solutions.endless[task] & (size > 1 / _UNUSUAL)).any()
    return np.where((lost_at_zero or huge) & (point != x), point, np.nan)


def _drawn(solutions: Solutions, task: int, count: int) -> np.ndarray:
    """(count, D) points. Variables with the same unit have much the same size, so many share their decade."""
    own, rng = axes.take(solutions.axes, task), np.random.default_rng(task)
    shape = count, len(own.lower)
    largest = np.where(
        solutions.endless[task], own.span * 10.0 ** solutions.highest[task], np.fmax(own.upper, -own.lower)
    )
    lots = rng.random(shape)
    lots = np.where(rng.random(shape) < axes.ALIKE_SIZE, rng.random((count, 1)), lots)
    size = 10 ** (-axes.DECADES + lots * (np.log10(largest) + axes.DECADES))
    negative = (own.upper <= 0) | ((own.lower < 0) & (rng.random(shape) < 0.5))
    points = np.clip(np.where(negative, -size, size), own.lower, own.upper)
    return np.where(rng.random(shape) < _KEPT, solutions.x[task], points)
