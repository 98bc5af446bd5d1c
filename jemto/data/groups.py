"""A long table that has been grouped, as the data of one task for each group."""

from typing import Any, NamedTuple, Self

import numpy as np

from jemto.data import tables
from jemto.data.arrays import NUMERIC, is_pandas, numbers_of
from jemto.data.rows import Row
from jemto.data.series import Gapped
from jemto.errors import JemtoError


class Grouped(NamedTuple):
    """A pandas table or Series, the `rows` of one group after another's, and each group's length and key.

    Attributes:
        frames: the groups as the user's library has them, if that is not pandas.
    """

    table: Any
    rows: np.ndarray
    lengths: np.ndarray
    keys: Any
    frames: list[Any] | None = None

    @classmethod
    def of(cls, label: str, value: Any) -> Self | None:
        """From what a table's `groupby` or `group_by` returns; None for anything else."""
        if not type(value).__name__.endswith("GroupBy"):
            return None
        import pandas as pd

        if is_pandas(value):
            numbers, table = value.ngroup().to_numpy(float), value.head(len(value.obj))
            kept = np.flatnonzero(numbers >= 0)
            if len(table) != len(kept):
                raise JemtoError(f"{label}: cannot tell which rows belong to which group")
            numbers = numbers[kept].astype(int)
            sizes = value.size()
            if sizes.ndim == 2:  # With as_index=False.
                sizes = sizes.set_index(list(sizes.columns[:-1])).iloc[:, 0]
            found = cls(table, np.argsort(numbers, kind="stable"), sizes.to_numpy()[sizes > 0], sizes.index[sizes > 0])
        else:
            pairs = list(value)
            pairs = pairs if getattr(value, "maintain_order", False) else sorted(pairs, key=_sortable)
            frames = [frame for _, frame in pairs]
            lengths = np.array([len(frame) for frame in frames], int)
            table = pd.concat(map(tables.as_pandas, frames), ignore_index=True) if frames else None
            keys = pd.Index([key[0] if isinstance(key, tuple) and len(key) == 1 else key for key, _ in pairs])
            found = cls(table, np.arange(lengths.sum()), lengths, keys, frames)
        if not len(found.lengths):
            raise JemtoError(f"{label}: params has no groups")
        return found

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


def _sortable(pair: tuple[Any, Any]) -> Any:
    return [(own is None, own) for own in (pair[0] if isinstance(pair[0], tuple) else pair[:1])]
