"""A large family in sections: runs of consecutive tasks that are solved apart, so that each core can take one.

All have one size, so the last may overlap the one before. Their number never depends on the cores.
"""

from typing import Any, NamedTuple

import numpy as np


class Sections(NamedTuple):
    """Of so many `tasks`."""

    tasks: int
    number: int = 1

    @property
    def size(self) -> int:
        """The tasks in each."""
        return -(-self.tasks // self.number)

    @property
    def firsts(self) -> np.ndarray:
        """Each one's first task."""
        return np.minimum(np.arange(self.number, dtype=np.int32) * self.size, self.tasks - self.size)

    def cut(self, values: np.ndarray, axis: int = 1) -> np.ndarray:
        """From a leading axis of runs and one of all tasks, to a run for each section of each."""
        parts = [values.take(first + np.arange(self.size), axis) for first in self.firsts]
        return np.stack(parts, 1).reshape(-1, *parts[0].shape[1:])

    def joined(self, values: Any, axis: int = 1, xp: Any = np) -> Any:
        """The inverse, in NumPy or jax.numpy. A task that two sections have is as the first has it."""
        if self.number == 1:
            return values
        *parts, last = (values[index :: self.number] for index in range(self.number))
        overlap = self.number * self.size - self.tasks
        return xp.concatenate([*parts, last[(slice(None),) * axis + (slice(overlap, None),)]], axis)
