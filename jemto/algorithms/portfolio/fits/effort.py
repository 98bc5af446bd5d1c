"""How much search a fit gets, and from which sources: measured on a sample of the tasks, and applied to all."""

from typing import NamedTuple

import numpy as np

from jemto.algorithms.portfolio.fits.starts import Source

_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_PART = 256, 2048, 32
HEAD_START = 32  # The first tasks begin without others' solutions, so they do not count in the sample.
_LONE_PATIENCE, _SAMPLE_PATIENCE, _PATIENCE_TASKS = 80, 12, 64  # Fruitless descents in a row, and where it halves.
_MISSED = 0.002  # The share of tasks that may be left with a poorer fit than the full search finds.
_MARGIN = 2  # The sample waits this many times as long as its improvements usually take.
_OUTLYING, _OUTLYING_DEVIATIONS = 1.5, 5.0  # Times the sample's 99th percentile, or deviations of the logarithm.
# By source, its wins for each thousand evaluations before any have been seen, and what that belief is worth.
_FIRST_RATES = np.array([3.0, 2.0, 1.5, 1.0, 1.0, 1.0, 2.0, 0.3, 0.01]) / 1000
_PRIOR_WINS = 1.0


def sample_size(tasks: int) -> int:
    """How many tasks get the full search in any case."""
    return min(int(np.clip(tasks // _SAMPLED_PART, _FEWEST_SAMPLED, _MOST_SAMPLED)), tasks)


def full_patience(tasks: int, waits: np.ndarray) -> int:
    """Fruitless descents in a row that end a full search. Many tasks vouch for each other, and so need fewer.

    Args:
        waits: for each sampled task, the most descents that any improvement has taken.
    """
    usual = _SAMPLE_PATIENCE + (_LONE_PATIENCE - _SAMPLE_PATIENCE) * _PATIENCE_TASKS // (_PATIENCE_TASKS + tasks)
    return int(np.clip(_MARGIN * np.quantile(waits, 0.98), usual, _LONE_PATIENCE))


class Verdict(NamedTuple):
    """What the sample has shown: the fruitless descents after which a usual task stops, and what cost is unusual."""

    patience: int
    outlying: float


def verdict(waits: np.ndarray, costs: np.ndarray) -> Verdict:
    """From the sampled tasks' longest `waits` for an improvement, and their final costs."""
    patience = int(np.quantile(waits, 1 - _MISSED, method="higher"))
    return Verdict(patience, outlying_cost(costs))


def outlying_cost(costs: np.ndarray) -> float:
    """Beyond this, a cost is unlike those given."""
    logs = np.log(np.maximum(costs[np.isfinite(costs)], np.finfo(costs.dtype).tiny), dtype=float)
    if not len(logs):
        return 0.0
    middle = np.median(logs)
    deviation = 1.48 * np.median(np.abs(logs - middle))
    return float(
        np.exp(min(np.quantile(logs, 0.99) + np.log(_OUTLYING), middle + _OUTLYING_DEVIATIONS * deviation + 1))
    )


def chances(wins: np.ndarray, spent: np.ndarray, offered: np.ndarray) -> np.ndarray:
    """By source, how often to draw it: as it has improved fits for each evaluation, over all tasks."""
    assert len(_FIRST_RATES) == len(Source)
    rates = offered * (wins + _PRIOR_WINS) / (spent + _PRIOR_WINS / _FIRST_RATES)
    return rates / rates.sum()
