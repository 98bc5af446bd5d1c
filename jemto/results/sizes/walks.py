"""Walking each variable that has no bound, or is too near zero for its box, up and down in its own units.

The strides grow for as long as the cost does not rise. At a true minimum that takes two evaluations.
"""

from typing import NamedTuple

import numpy as np

from jemto.results.sizes.solutions import NEAREST, Solutions
from jemto.space import axes, resolution

_FIRST_STRIDES, _STRIDE = (NEAREST, 1.001, 1.01, 1.1, 3.0), 100.0  # Factors on a value.
_TINIEST = 1e-20  # Where a walk from zero begins, and one toward it ends.
_UNUSUAL = 1e-6  # Of a variable's scale.
_COARSE = 1e-6  # A box is in doubt where its values lie further apart than this share of their size.
_FAR_OFF = 0.05  # A value of usual size is wrong if a better one differs by this share.
_LEVEL_ROUNDINGS = 100  # A cost has not risen within so many.


class _Lines(NamedTuple):
    """(m,) walks along one gene each, from a `value` that is multiplied by each stride to this `power`."""

    task: np.ndarray
    gene: np.ndarray
    value: np.ndarray
    power: np.ndarray


def better_values(solutions: Solutions) -> np.ndarray:
    """(K, D) for a task's gene that is not resolved, a value with a clearly lower cost; NaN for the others."""
    x, own, better = solutions.x, solutions.axes, np.full(solutions.x.shape, np.nan)
    if not (doubtful := _doubtful(solutions)).any():
        return better
    lines = _joined(
        _lines(doubtful & (x != 0), x, 1),
        _lines(doubtful & (x != 0), x, -1),
        _lines(doubtful & solutions.small & (own.upper > 0) & (x <= 0), _TINIEST, 0),
        _lines(doubtful & solutions.small & (own.lower < 0) & (x >= 0), -_TINIEST, 0),
    )
    value, cost = _walked(solutions, lines)
    clear = np.flatnonzero(
        solutions.clearly_beaten(lines.task, np.where(_is_wrong(solutions, lines, value, cost), cost, np.inf))
    )
    clear = clear[np.argsort(cost[clear])]
    best = clear[np.unique(lines.task[clear], return_index=True)[1]]
    better[lines.task[best], lines.gene[best]] = value[best]
    return better


def _doubtful(solutions: Solutions) -> np.ndarray:
    """(K, D)."""
    size, own = np.abs(solutions.x), solutions.axes
    coarse = (own.kind == axes.Kind.LINEAR) & (size < _UNUSUAL * solutions.scale)
    coarse &= (solutions.run.converged & ~solutions.host)[:, None]
    at = np.nonzero(coarse)
    coarse[at] = resolution.spacing(solutions.x[at], axes.take(own, at), solutions.dtype) > _COARSE * size[at]
    return solutions.in_question[:, None] & (solutions.endless | coarse)


def _walked(solutions: Solutions, lines: _Lines) -> tuple[np.ndarray, np.ndarray]:
    """The (m,) best values on the lines, and their costs. A line of power 0 leaves zero in full strides."""
    scale, from_zero = solutions.scale[lines.task, lines.gene], lines.power == 0
    level_limit = 10.0 ** solutions.highest[lines.task] * np.maximum(scale, np.abs(lines.value))
    limit = axes.LONG_REACH * scale
    value, best = lines.value / np.where(from_zero, _STRIDE, 1), lines.value.copy()
    least = np.where(from_zero, np.inf, solutions.cost[lines.task])
    going, strides = np.arange(len(value)), iter(_FIRST_STRIDES)
    while len(going):
        at = lines.task[going], lines.gene[going]
        factor = np.where(from_zero[going], _STRIDE, next(strides, _STRIDE) ** lines.power[going])
        new = np.clip(value[going] * factor, solutions.axes.lower[at], solutions.axes.upper[at])
        moved = new != value[going]
        going, new = going[moved], new[moved]
        cost = solutions.along(lines.task[going], lines.gene[going], new)
        rounding = _LEVEL_ROUNDINGS * np.finfo(solutions.dtype).eps * np.abs(cost)
        lower, level = cost < least[going] - rounding, cost <= least[going] + rounding
        value[going], best[going[lower]], least[going[lower]] = new, new[lower], cost[lower]
        within = (np.abs(new) >= _TINIEST / 2) & (np.abs(new) < np.where(lower, limit[going], level_limit[going]))
        going = going[level & within & np.isfinite(cost)]
    return best, least


def _is_wrong(solutions: Solutions, lines: _Lines, value: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """(m,) whether better values would show a missed size. A run that has only spent its budget may be rough."""
    at, converged, before = (lines.task, lines.gene), solutions.run.converged[lines.task], solutions.cost[lines.task]
    size = np.abs(value) / solutions.scale[at]
    far_off = np.abs(value - solutions.x[at]) > _FAR_OFF * np.abs(value)
    # A walk also ends at a tiny value if the minimum is at zero, or on its other side.
    tiny = np.flatnonzero((size < _UNUSUAL) & ~converged & (cost < before))
    zero = np.clip(0, solutions.axes.lower[at], solutions.axes.upper[at])
    needs_size = np.zeros(len(value), bool)
    needs_size[tiny] = ~(solutions.along(lines.task[tiny], lines.gene[tiny], zero[tiny]) <= (cost + before)[tiny] / 2)
    return needs_size | (size > 1 / _UNUSUAL) | (converged & (far_off | (size < _UNUSUAL)))


def _lines(chosen: np.ndarray, value: np.ndarray | float, power: int) -> _Lines:
    task, gene = np.nonzero(chosen)
    return _Lines(task, gene, np.broadcast_to(value, chosen.shape)[chosen], np.full(len(task), power))


def _joined(*lines: _Lines) -> _Lines:
    return _Lines(*map(np.concatenate, zip(*lines, strict=True)))
