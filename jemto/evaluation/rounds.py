"""A batch whose points are being evaluated one call at a time."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax import Array

from jemto.evaluation import widths
from jemto.evaluation.groups import Measured


class Round:
    """A batch under way.

    Attributes:
        x: (K, P, D) decoded points.
        keys: (K, P) JAX keys, or None.
        measured: NumPy arrays, filled in as calls return. The host tasks' residuals are kept apart; see `whole`.
        lengths: (K,) the most residuals that a host task has returned, in this round or before.
        waiting: (K, P) which points have yet to be evaluated.
        failed: (K, P) which calls have failed and been skipped.
        called: (K, P) which points are evaluated one call at a time, and so can fail.
        left_out: (K, P) how many residuals were masked.
    """

    def __init__(self, problem: Any, x: Any, keys: Array | None, active: Any, measured: Measured) -> None:
        # A bound may not be a float32 number.
        self.x = np.clip(np.asarray(x, float), *(np.asarray(b)[:, None] for b in (problem.lower, problem.upper)))
        self.keys, self.measured = keys, jax.tree.map(np.array, measured)
        self.waiting = np.asarray(active) & problem.by_task(lambda group: group.host)[:, None]
        self.active, self.failed = np.asarray(active), np.zeros_like(self.waiting)
        self.called = self.waiting.copy()
        self.left_out = np.full(self.waiting.shape, -1)  # Unknown.
        self.lengths = np.zeros(len(self.waiting), int)
        self._residuals: dict[int, np.ndarray] = {}  # (P, R) by task.

    @property
    def done(self) -> np.ndarray:
        """(K, P) which points have their values."""
        return self.active & ~self.waiting

    def enter_residuals(self, task: int, rows: Any, residuals: np.ndarray) -> None:
        """Of one or more of a host task's rows. Only a call can show how many there are."""
        if self.measured.residuals is None:
            return
        length, own = residuals.shape[-1], self._residuals.get(task)
        if own is None:
            own = np.zeros((self.waiting.shape[1], length), self.measured.residuals.dtype)
        elif own.shape[1] < length:
            own = np.pad(own, [(0, 0), (0, length - own.shape[1])])
        own[rows, :length] = residuals
        self._residuals[task], self.lengths[task] = own, max(self.lengths[task], length)

    def whole(self) -> Measured:
        """All that has been measured, with the residuals of all tasks in one array."""
        if (traced := self.measured.residuals) is None:
            return self.measured
        width = max(widths.common_width(self.lengths, traced.shape[1]), traced.shape[2])
        residuals = np.pad(traced, [(0, 0), (0, 0), (0, width - traced.shape[2])])
        for task, own in self._residuals.items():
            own = widths.narrowed(own, width, np)
            residuals[task, :, : own.shape[1]] = own
        return self.measured._replace(residuals=residuals)

    def _findings(self) -> dict[str, np.ndarray]:
        fields = self.measured._replace(residuals=None, gradient=None, jacobian=None)._asdict()
        return {name: values for name, values in fields.items() if values is not None}

    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps. The residuals of the tasks stand side by side."""
        arrays = self._findings() | {"x": self.x, "done": self.done, "failed": self.failed}
        if self._residuals:
            arrays["joined_residuals"] = np.concatenate(list(self._residuals.values()), axis=1)
            arrays["tasks_and_lengths"] = np.array([(task, own.shape[1]) for task, own in self._residuals.items()])
        return arrays

    def recall(self, stored: dict[str, np.ndarray]) -> None:
        """Take over what an earlier round has found at the same points."""
        if stored["x"].shape != self.x.shape:
            return
        known = self.waiting & stored["done"] & (stored["x"] == self.x).all(-1)
        for name, values in self._findings().items():
            values[known, *map(slice, stored[name].shape[2:])] = stored[name][known]
        for task, own in _residuals_in(stored):
            if known[task].any():
                self.enter_residuals(task, known[task], own[known[task]])
        self.failed |= known & stored["failed"]
        self.waiting &= ~known


def _residuals_in(stored: dict[str, np.ndarray]) -> Iterable[tuple[int, np.ndarray]]:
    """Tasks and their (P, R) residuals. Up to format 3, all were padded to the longest."""
    if "joined_residuals" not in stored:
        return enumerate(stored.get("residuals", ()))
    tasks, lengths = stored["tasks_and_lengths"].T
    return zip(tasks.tolist(), np.split(stored["joined_residuals"], np.cumsum(lengths)[:-1], axis=1), strict=True)
