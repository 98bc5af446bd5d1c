"""A batch whose points are being evaluated one call at a time."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jemto.evaluation.groups import Measured


class Round:
    """A batch under way.

    Attributes:
        x: (K, P, D) decoded points.
        keys: (K, P) JAX keys, or None.
        measured: NumPy arrays, filled in as calls return.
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

    @property
    def done(self) -> np.ndarray:
        """(K, P) which points have their values."""
        return self.active & ~self.waiting

    def make_room(self, residuals: int) -> None:
        """Widen the array of residuals, whose length only a call can show."""
        old = self.measured.residuals
        if old is not None and old.shape[2] < residuals:
            wider = np.pad(old, [(0, 0), (0, 0), (0, residuals - old.shape[2])])
            self.measured = self.measured._replace(residuals=wider)

    def _findings(self) -> dict[str, np.ndarray]:
        fields = self.measured._replace(gradient=None, jacobian=None)._asdict()
        return {name: values for name, values in fields.items() if values is not None}

    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps."""
        return self._findings() | {"x": self.x, "done": self.done, "failed": self.failed}

    def recall(self, stored: dict[str, np.ndarray]) -> None:
        """Take over what an earlier round has found at the same points."""
        if stored["x"].shape != self.x.shape:
            return
        known = self.waiting & stored["done"] & (stored["x"] == self.x).all(-1)
        self.make_room(stored["residuals"].shape[2] if "residuals" in stored else 0)
        for name, values in self._findings().items():
            values[known, *map(slice, stored[name].shape[2:])] = stored[name][known]
        self.failed |= known & stored["failed"]
        self.waiting &= ~known
