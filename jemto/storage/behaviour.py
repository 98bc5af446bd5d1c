"""Knowing a problem by what it returns at some points, whatever its source looks like."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from jemto.core.probes import as_keys, on_host, probes, traced_at
from jemto.core.request import Request
from jemto.errors import JemtoError
from jemto.evaluation.host import Caller
from jemto.evaluation.rounds import Round
from jemto.problem import Measured, Problem
from jemto.space.axes import is_discrete

# Another device or version of JAX may round differently, by about this much.
_AGREEMENT = {"float64": 1e-11, "float32": 1e-5}
_NUDGES = (3, -3, 7, -7)  # Units in the last place.
_ROUNDING_MARGIN = 4
_NOISE_MARGIN = 30
_SUMMED, _SUMMED_ON_HOST = 63, 23  # Constraints. Stored files count only the largest of any others.


@dataclass
class Evidence:
    """What a problem has returned at (K, P) points.

    Attributes:
        x: (K, P, D) in the tasks' units.
        keys: (K, P, 2) the data of the keys that noisy tasks got.
        seen: (K, P, M + 2) the objectives, the violation, and the sum of the constraints' values.
        known: (K, P, M + 2) which of those count.
    """

    x: np.ndarray
    keys: np.ndarray
    seen: np.ndarray
    known: np.ndarray

    @classmethod
    def probed(cls, request: Request) -> Self:
        """The traced tasks at points from all over. A host task's points are noted as the run goes."""
        x, keys = probes(request)
        seen = _signature(request.problem, traced_at(request, x, keys))
        return cls(x, keys, seen, np.broadcast_to(~on_host(request.problem)[:, None, None], seen.shape).copy())

    @classmethod
    def of_best(cls, problem: Problem, x: np.ndarray, best_f: np.ndarray, violation: np.ndarray | None) -> Self:
        """From one run's best points, (K, D) or (K, M, D). Noisy values prove nothing without their keys."""
        tasks, count = problem.num_tasks, problem.objectives
        seen = np.full((tasks, count, count + 2), np.nan)
        seen[:, np.arange(count), np.arange(count)] = best_f.reshape(tasks, count)
        if violation is not None:
            seen[:, 0, count] = violation
        steady = ~problem.by_task(lambda group: group.noisy)[:, None, None]
        known = np.isfinite(seen) & np.isfinite(best_f).reshape(tasks, count, 1) & steady
        points = np.nan_to_num(x.reshape(tasks, count, -1).astype(float))
        return cls(points, np.zeros((tasks, count, 2), np.uint32), seen, known)

    def note(self, problem: Problem, round_: Round) -> bool:
        """Keep the first finite value of each task that has none. Returns whether there was one."""
        lacking = ~np.asarray(self.known.any((1, 2)))
        if not lacking.any():
            return False
        seen = _signature(problem, round_.measured)
        usable = round_.done & np.isfinite(seen[..., :-1]).all(-1) & lacking[:, None]
        tasks = np.flatnonzero(usable.any(1))
        rows = usable[tasks].argmax(1)
        self.x[tasks, 0], self.seen[tasks, 0], self.known[tasks, 0] = round_.x[tasks, rows], seen[tasks, rows], True
        if round_.keys is not None:
            self.keys[tasks, 0] = np.asarray(jax.random.key_data(round_.keys))[tasks, rows]
        return len(tasks) > 0


class Examiner:
    """Holds a problem against evidence. A host task is called once for each, unless it seems to have changed."""

    def __init__(self, request: Request, caller: Caller | None = None) -> None:
        self.request, self.problem = request, request.problem
        self._caller = caller or Caller(self.problem)
        self._host = on_host(self.problem)
        self._agreement = _AGREEMENT[request.dtype.name]
        # Near an optimum of zero, rounding is large against the value, but not against the usual values.
        usual = np.abs(Evidence.probed(request).seen)
        self._floor = self._agreement * np.where(usual > 0, usual, 1).min(1, keepdims=True).clip(max=1)
        self._floor[self._host] = 0

    def changed(self, evidence: Evidence) -> str | None:
        """How the problem departs from the evidence, if it does."""
        known = evidence.known.copy()
        known[self._host, 1:] = False
        now = self._evaluate(evidence.x, evidence.keys, np.asarray(known.any(-1)), must_answer=True)
        with np.errstate(all="ignore"):
            gap = np.where(np.isfinite(now) | np.isfinite(evidence.seen), np.abs(now - evidence.seen), 0)
            allowed = self._floor + self._agreement * np.abs(np.nan_to_num(evidence.seen, posinf=0, neginf=0))
            off = known & ~(gap <= allowed)
            if off.any():
                off &= ~(gap <= allowed + self._unsteadiness(evidence, now, off.any(-1)))
        for task, row, column in np.argwhere(off)[:1]:
            what = "objective" if column < self.problem.objectives else "constraint"
            then = evidence.seen[task, row, column]
            return f"task {task}'s {what} gives {now[task, row, column]:.12g} at a point where it gave {then:.12g}"
        return None

    def _unsteadiness(self, evidence: Evidence, now: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
        """How far rounding, or noise that was not declared, can move the `doubtful` (K, P) values."""
        # One host task that has surely changed settles the matter, so try that with few calls first.
        spread = np.zeros_like(now)
        first = doubtful & (~self._host | (np.arange(len(now)) == doubtful.any(1).argmax()))[:, None]
        for part in (first, doubtful & ~first):
            spread = np.where(part[..., None], self._spread(evidence, now, part), spread)
            if (evidence.known & part[..., None] & (np.abs(now - evidence.seen) > 2 * spread + self._floor)).any():
                break
        return spread

    def _spread(self, evidence: Evidence, now: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        def moved(x: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.abs(self._evaluate(x, evidence.keys, chosen) - now), posinf=0)

        real = ~is_discrete(self.problem.axes.kind)[:, None]
        step = real * np.spacing(np.abs(evidence.x).astype(self.request.dtype))
        signs = np.random.default_rng(0).choice([-1, 1], (len(_NUDGES), evidence.x.shape[2]))
        spread = np.max([moved(evidence.x + size * own * step) for size, own in zip(_NUDGES, signs, strict=True)], 0)
        noisy = (chosen & self._host[:, None] & (moved(evidence.x) > 0).any(-1)).any(1)
        for task in np.flatnonzero(noisy)[:1]:
            warnings.warn(
                f"task {task} gives different values at one point, so its stored work is checked only roughly",
                stacklevel=2,
            )
        return spread * np.where(noisy, _NOISE_MARGIN, _ROUNDING_MARGIN)[:, None, None]

    def _evaluate(self, x: np.ndarray, keys: np.ndarray, chosen: np.ndarray, must_answer: bool = False) -> np.ndarray:
        measured = traced_at(self.request, x, keys)
        if self.problem.on_host:
            round_ = Round(self.problem, x, as_keys(keys), chosen, measured)
            self._caller.work(round_)
            if must_answer and (round_.failed | round_.waiting).any():
                error = self._caller.last_failure or TimeoutError("it did not return")
                raise JemtoError(
                    f"the stored work cannot be checked, as a call failed at a point where it had worked "
                    f"({type(error).__name__}: {error}). Try again later, or pass verify=False"
                )
            measured = round_.measured
        return _signature(self.problem, measured)


def _signature(problem: Problem, measured: Measured) -> np.ndarray:
    shape = measured.values.shape[:2]
    nothing: Any = np.zeros(shape)
    violation = nothing if measured.violation is None else measured.violation
    with np.errstate(all="ignore"):
        total = nothing if measured.excess is None else _total(problem, measured.excess)
    return np.dstack([measured.values.reshape(*shape, -1), violation, total]).astype(float)


def _total(problem: Problem, excess: np.ndarray) -> np.ndarray:
    """(K, P) of (K, P, C) constraints, in which the unused places are 0."""
    summed = np.arange(excess.shape[2]) < np.where(on_host(problem), _SUMMED_ON_HOST, _SUMMED)[:, None, None]
    largest = np.where(summed | (excess == 0), -np.inf, excess).max(-1)
    return np.where(summed, excess, 0).sum(-1, dtype=float) + np.where(largest == -np.inf, 0, largest)
