"""How much search a fit gets, and from which sources: measured on a sample of the tasks, and applied to all."""

import numpy as np

from jemto.algorithms.portfolio.fits.memory import Source

_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_PART = 384, 4096, 32
HEAD_START = 32  # The first tasks begin without others' solutions, so they do not count in the sample.
# Fruitless descents in a row that end a full search: of a lone task, and among many; and the tasks at halfway.
_LONE_PATIENCE, _CROWD_PATIENCE, _HALFWAY_TASKS = 80, 8, 64
_MARGIN, _MOST_WAITS = 2, 0.98  # It also waits this many times as long as that share of improvements has taken.
_OWN_MARGIN, _MOST_PATIENCE, _OUTLIER_PATIENCE = 4, 400, 40
_MISSED = 0.002  # The share of tasks that may be left with a poorer fit than the full search finds.
_USUAL_SHARE, _OUTLYING = 0.95, 2.0  # A cost is outlying beyond so many times that quantile of the sample's.
_LUCKY_SHARE, _FAR_ABOVE = 0.1, 1e3  # It is hopeless beyond so many times that quantile.
# By source, its wins for each thousand evaluations before any have been seen. That belief is worth one win.
_FIRST_RATES = {
    Source.ALIKE: 2.0,
    Source.ADAPTED: 3.0,
    Source.NEIGHBOURS: 2.0,
    Source.STRANGERS: 1.5,
    Source.SCREENED: 1.0,
    Source.ANYWHERE: 1.0,
    Source.ANY_SCALE: 1.2,
    Source.SOME_GENES: 1.5,
    Source.HOP: 0.6,
    Source.EVOLVED: 0.1,
}
_GREED, _EXPLORING = 3, 0.2  # Chances follow this power of the rates, apart from a share that is spread evenly.


def sample_size(tasks: int) -> int:
    """How many tasks get the full search in any case."""
    return min(int(np.clip(tasks // _SAMPLED_PART, _FEWEST_SAMPLED, _MOST_SAMPLED)), tasks)


def full_patience(tasks: int, waits: np.ndarray) -> int:
    """Fruitless descents in a row that end a full search. Many tasks vouch for each other, and so need fewer.

    Args:
        waits: for each sampled task, the most descents that any improvement has taken.
    """
    usual = _CROWD_PATIENCE + (_LONE_PATIENCE - _CROWD_PATIENCE) * _HALFWAY_TASKS // (_HALFWAY_TASKS + tasks)
    return int(np.clip(_MARGIN * _quantile(waits, _MOST_WAITS), usual, _LONE_PATIENCE))


def own_patience(patience: int, waits: np.ndarray, outlying: np.ndarray) -> np.ndarray:
    """(n,) the same for each task. It is longer if its own improvements have been slow, or its cost is `outlying`."""
    return np.maximum(np.clip(_OWN_MARGIN * waits, patience, _MOST_PATIENCE), _OUTLIER_PATIENCE * outlying)


def usual_patience(waits: np.ndarray) -> int:
    """Those after which a task stops, unless its cost is outlying, given the `waits` of a sample that has ended."""
    # Where a second start has ever helped, the sample is too small to show the rare long waits.
    return int(np.quantile(waits, 1 - _MISSED, method="higher") + waits.any())


def outlying_cost(costs: np.ndarray) -> float:
    """Beyond this, a fit is unlike those with these costs, and so perhaps in a local minimum."""
    return _OUTLYING * _quantile(costs, _USUAL_SHARE) if len(costs) >= HEAD_START else np.inf


def hopeless_cost(costs: np.ndarray) -> float:
    """Beyond this, a minimum is not worth reaching while the budget is tight, as others' residuals nearly vanish."""
    return _FAR_ABOVE * _quantile(costs, _LUCKY_SHARE) if len(costs) >= HEAD_START else np.inf


def _quantile(values: np.ndarray, share: float) -> float:
    place = int(share * (len(values) - 1))
    return float(np.partition(values, place)[place])


def chances(wins: np.ndarray, spent: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """By source, how often to draw it: as it has improved fits for each evaluation, over all tasks."""
    first = np.array([_FIRST_RATES.get(source, np.nan) for source in Source]) / 1000
    cheap = offered & (np.arange(len(Source)) < Source.EVOLVED)
    # An evolution is too dear to be drawn on trust.
    drawn = cheap | ((np.arange(len(Source)) == Source.EVOLVED) & (wins > 0))
    rates = np.where(drawn, (wins + 1) / (spent + 1 / first), 0) ** _GREED
    return (1 - _EXPLORING) * rates / rates.sum() + _EXPLORING * cheap / cheap.sum()
