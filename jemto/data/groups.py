"""A long table that has been grouped, as the data of one task for each group."""

from typing import Any, NamedTuple

import numpy as np

from jemto.data.arrays import NUMERIC, numbers_of
from jemto.data.rows import Row
from jemto.data.series import Gapped


class Grouped(NamedTuple):
    """A pandas table or Series, the `rows` of one group after another's, and each group's length and key.

    Attributes:
        keys: a pandas Index, each of whose levels has a name.
        frames: the groups as the user's library has them, if they have been read one by one.
    """

    table: Any
    rows: np.ndarray
    lengths: np.ndarray
    keys: Any
    frames: list[Any] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The keys as text."""
        return tuple(", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in self.keys)

    def frame(self, group: int) -> Any:
        """One group, as iterating over them gives it."""
        if self.frames is not None:
            return self.frames[group]
        first = self.lengths[:group].sum()
        return self.table.iloc[self.rows[first : first + self.lengths[group]]]

    def all_frames(self) -> list[Any]:
        """Every group's `frame`."""
        return self.frames or [self.table.iloc[rows] for rows in np.split(self.rows, np.cumsum(self.lengths)[:-1])]

    def stacked(self, groups: np.ndarray) -> Any:
        """Some groups' numeric columns by name, each (G, L). If their lengths differ, the padding counts as gaps."""
        lengths, firsts = self.lengths[groups, None], (np.cumsum(self.lengths) - self.lengths)[groups, None]
        places = np.arange(lengths.max())
        rows, missing = self.rows[firsts + np.minimum(places, lengths - 1)], places >= lengths

        def column(own: Any) -> Any:
            values = numbers_of(own)[rows]
            return Gapped(values, missing) if missing.any() else values

        if self.table.ndim == 1:
            return column(self.table)
        return Row({name: column(own) for name, own in self.table.items() if numbers_of(own[:1]).dtype.kind in NUMERIC})
