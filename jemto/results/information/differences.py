"""Derivatives of residuals by central differences, whose steps follow the residuals' response.

The size of a variable says little about its scale: a line may be 5 kHz wide at 5 GHz. So a step is first sought that
moves the residuals by about their noise, which is the distance over which a standard error takes the model to be
linear. From there, shorter or longer steps are tried until two in a row give the same derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_FIRST_POWER, _NOISE_POWER, _AGREEMENT_POWER = 1 / 3, 0.5, 0.45  # Of the float type's precision.
_FEWEST_ROUNDINGS = 8  # Of the variable, in a step.
_SEEKING_ROUNDS, _BOLDEST = 12, 1e4  # The step changes by up to this factor in a round.
_RUNG, _RUNGS = 4.0, 24  # The factor between steps that are compared, and the most of them in one direction.
_GOOD, _USABLE = 0.01, 0.05  # By how much two derivatives may differ, relative to their length.
_MARGIN, _FARTHEST = 3, 0.5  # JAX's derivative stands within so many times a difference's error, but never beyond.


@dataclass
class Differences:
    """Of n tasks with d variables. Each variable of each task is a line, and there are n·d of those.

    Attributes:
        x, lower, upper, reach: (n, d) the solutions, their bounds, and the longest steps; 0 for a fixed variable.
        residuals: (n, R) at the solutions.
        evaluate: from (m,) tasks and (m, d) points to their (m, R) residuals.
    """

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    reach: np.ndarray
    residuals: np.ndarray
    evaluate: Callable[[np.ndarray, np.ndarray], np.ndarray]
    dtype: np.dtype

    def __post_init__(self) -> None:
        self._eps = float(np.finfo(self.dtype).eps)
        self._longest = self.reach.ravel()
        self._shortest = np.minimum(_FEWEST_ROUNDINGS * self._eps * np.abs(self.x), self.reach).ravel()

    def jacobian(self) -> np.ndarray:
        """(n, d, R) by differences alone."""
        lines = np.flatnonzero(self._longest > 0)
        size = np.where(self.x == 0, np.minimum(self.reach, 1), np.abs(self.x)).ravel()
        steps = np.clip(self._eps**_FIRST_POWER * size, self._shortest, self._longest)
        slopes = np.zeros((self.x.size, self.residuals.shape[1]))
        with np.errstate(all="ignore"):
            slopes[lines] = self._secants(lines, steps[lines])
            noise = self._noise(np.nan_to_num(slopes))
            slopes[lines] = self._refined(lines, steps[lines], slopes[lines], noise[lines])[0]
        return np.nan_to_num(slopes, posinf=0, neginf=0).reshape(*self.x.shape, -1)

    def checked(self, jacobian: np.ndarray) -> np.ndarray:
        """JAX's (n, d, R) derivatives, with differences in place of those that the residuals do not follow."""
        exact, lines = jacobian.reshape(self.x.size, -1).copy(), np.flatnonzero(self._longest > 0)
        with np.errstate(all="ignore"):
            noise = self._noise(exact)
            steps = np.clip(np.nan_to_num(noise / _length(exact), nan=np.inf), self._shortest, self._longest)[lines]
            secants = self._secants(lines, steps)
            doubtful = ~(_apart(secants, exact[lines]) <= _GOOD)
            lines = lines[doubtful]
            slopes, error = self._refined(lines, steps[doubtful], secants[doubtful], noise[lines])
            false = _apart(slopes, exact[lines]) > np.clip(_MARGIN * error, _GOOD, _FARTHEST)
        exact[lines[false]] = slopes[false]
        return exact.reshape(jacobian.shape)

    def _noise(self, slopes: np.ndarray) -> np.ndarray:
        """For each line, its task's usual residual. Where the fit is exact, it is well above the model's rounding."""
        terms = _length(_length(slopes).reshape(self.x.shape) * self.x)
        usual = _length(self.residuals) / np.sqrt(np.maximum(np.count_nonzero(self.residuals, 1), 1))
        return np.repeat(np.maximum(usual, self._eps**_NOISE_POWER * terms), self.x.shape[1])

    def _secants(self, lines: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(m, R) within the bounds. If the residuals are not finite at one end, the solution takes its place."""
        task, gene = np.divmod(lines, self.x.shape[1])
        middle, ends = self.x[task, gene], []
        for side in (1, -1):
            end = np.clip((middle + side * steps).astype(self.dtype), self.lower[task, gene], self.upper[task, gene])
            values = self.evaluate(
                task, np.where(np.arange(self.x.shape[1]) == gene[:, None], end[:, None], self.x[task])
            )
            lost = ~np.isfinite(values.sum(1))
            values[lost], end[lost] = self.residuals[task[lost]], middle[lost]
            ends.append((end, values))
        (above, upper_values), (below, lower_values) = ends
        return (upper_values - lower_values) / (above - below)[:, None]

    def _refined(
        self, lines: np.ndarray, steps: np.ndarray, slopes: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """From (m, R) secants over these `steps`, the best derivatives and their (m,) relative errors."""
        steps, slopes = self._at_noise(lines, steps, slopes, noise)
        best, error = slopes.copy(), np.full(len(lines), np.inf)
        # A smooth function comes right with shorter steps. A table or a solver's noise needs longer ones.
        for factor, enough, patient in ((1 / _RUNG, 0, False), (_RUNG, _GOOD, True), (1 / _RUNG, _USABLE, True)):
            rows = np.flatnonzero(error > enough)
            step, last = steps[rows], slopes[rows]
            for _ in range(_RUNGS):
                step = step * factor
                within = (step >= self._shortest[lines[rows]]) & (step <= self._longest[lines[rows]])
                rows, step, last = rows[within], step[within], last[within]
                if not len(rows):
                    break
                new = self._secants(lines[rows], step)
                gap = np.nan_to_num(_apart(new, last), nan=np.inf)
                better = gap < error[rows]
                best[rows[better]], error[rows[better]] = (new if factor < 1 else last)[better], gap[better]
                going = better | (patient & ((error[rows] > _USABLE) | (gap < _RUNG * error[rows])))
                going &= (error[rows] > self._eps**_AGREEMENT_POWER) & (_length(new) != 0)
                rows, step, last = rows[going], step[going], new[going]
        return best, error

    def _at_noise(
        self, lines: np.ndarray, steps: np.ndarray, slopes: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps that move the residuals by about their `noise`, and the secants over those."""
        steps, slopes = steps.copy(), slopes.copy()
        too_short, too_long = np.zeros(len(lines)), np.full(len(lines), np.inf)
        for _ in range(_SEEKING_ROUNDS):
            response = np.nan_to_num(_length(slopes) * steps, nan=np.inf, posinf=np.inf)
            factor = np.where(response > 0, np.clip(noise / response, 1 / _BOLDEST, _BOLDEST), _BOLDEST)
            too_short, too_long = np.where(factor > 1, steps, too_short), np.where(factor < 1, steps, too_long)
            wanted = steps * factor
            wanted = np.where((wanted > too_short) & (wanted < too_long), wanted, np.sqrt(too_short * too_long))
            wanted = np.where(too_long < _RUNG * too_short, too_long, wanted)  # The residuals jump in between.
            wanted = np.clip(wanted, self._shortest[lines], self._longest[lines])
            moving = (np.abs(np.log(factor)) > np.log(_RUNG)) & (wanted != steps)
            if not moving.any():
                break
            steps[moving] = wanted[moving]
            slopes[moving] = self._secants(lines[moving], steps[moving])
        return steps, slopes


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def _apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """How far, relative to the longer; NaN where both are zero."""
    return _length(a - b) / np.maximum(_length(a), _length(b))
