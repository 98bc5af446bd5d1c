"""Reading what a table's `groupby`, `group_by` or `resample` returns.

Each group's rows and its key come from one source. Two calls to the library may list the groups in different orders.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from jemto.data import tables
from jemto.data.arrays import comes_from, is_pandas
from jemto.data.groups import Grouped
from jemto.errors import JemtoError

_CLASS_ENDINGS = ("groupby", "resample", "resampler")  # In any case.
_MOVING_WINDOWS = ("Rolling", "Expanding", "Exponential")


def read(label: str, value: Any) -> Grouped | None:
    """None if `value` is no grouping."""
    kind = type(value).__name__
    if not kind.lower().endswith(_CLASS_ENDINGS):
        return None
    if way_out := _way_out(value):
        library = type(value).__module__.partition(".")[0]
        raise JemtoError(f"{label}: params cannot be the groups of {library}'s {kind}; {way_out}")
    by_rows = is_pandas(value) and kind.endswith("GroupBy")
    if (found := _from_rows(label, value) if by_rows else _one_by_one(label, value)) is None:
        raise JemtoError(f"{label}: params has no groups")
    levels = found.keys.names
    names = ["key" if len(levels) == 1 else f"key[{level}]" for level in range(len(levels))]
    return found._replace(
        keys=found.keys.set_names([b if a is None else a for a, b in zip(levels, names, strict=True)])
    )


def _way_out(value: Any) -> str | None:
    """For a grouping that cannot be read."""
    kind = type(value).__name__
    if comes_from(value, "xarray"):
        return "pass data.to_dataframe().reset_index().groupby(keys), or a Dataset whose first dimension is the tasks"
    if comes_from(value, "pyarrow"):
        return "pass table.to_pandas().groupby(keys)"
    if is_pandas(value) and kind.lower().endswith("resamplergroupby"):
        return "pass table.groupby([key, pd.Grouper(key=time, freq=...)])"
    if is_pandas(value) and kind.startswith(_MOVING_WINDOWS):
        return "pass the groupby itself, without its moving window"
    if kind.startswith("Lazy") or not hasattr(value, "__iter__"):
        return "collect the table before you group it, as in table.collect().group_by(keys)"
    return "compute the table before you group it" if comes_from(value, "dask") else None


def _from_rows(label: str, grouping: Any) -> Grouped | None:
    """pandas tells each key's rows, which is many times quicker than making its groups."""
    rows_by_key = {key: rows for key, rows in grouping.indices.items() if len(rows)}
    if not rows_by_key:
        return None
    keys, rows = list(rows_by_key), list(rows_by_key.values())
    # Only the order of the tasks is taken from here.
    order = np.argsort(grouping.ngroup().to_numpy(float)[[own[0] for own in rows]], kind="stable")
    in_order = np.concatenate([rows[group] for group in order])
    table = grouping.head(len(grouping.obj))  # The chosen columns, in the rows that belong to a group.
    if len(table) != len(in_order):
        return _one_by_one(label, grouping)
    lengths = np.array([len(rows[group]) for group in order])
    places = np.searchsorted(np.sort(in_order), in_order)
    return Grouped(table, places, lengths, _typed([keys[group] for group in order], grouping))


def _one_by_one(label: str, grouping: Any) -> Grouped | None:
    pairs = [(key, frame) for key, frame in grouping if len(frame)]
    if not pairs:
        return None
    if not (is_pandas(grouping) or getattr(grouping, "maintain_order", False)):
        pairs.sort(key=_sortable)
    keys, frames = map(list, zip(*pairs, strict=True))
    table, lengths = tables.concatenated(frames), np.array(list(map(len, frames)))
    if table is None:
        raise JemtoError(f"{label}: the groups of params are no tables, but of type {type(frames[0]).__name__}")
    return Grouped(table, np.arange(lengths.sum()), lengths, _typed(keys, grouping), frames)


def _sortable(pair: tuple[Any, Any]) -> Any:
    return [(own is None, own) for own in (pair[0] if isinstance(pair[0], tuple) else pair[:1])]


def _typed(keys: Sequence[Any], grouping: Any) -> Any:
    """The keys as an Index, with the names and the types of the columns that they come from."""
    import pandas as pd

    sources = _key_columns(grouping)
    several = isinstance(keys[0], tuple) and not (is_pandas(grouping) and len(sources) == 1 < len(keys[0]))
    columns = list(map(list, zip(*keys, strict=True))) if several else [list(keys)]
    levels = [pd.Index(column, tupleize_cols=False) for column in columns]
    for level, (name, dtype) in enumerate(sources if len(sources) == len(levels) else ()):
        if dtype is not None:
            with suppress(TypeError, ValueError):
                levels[level] = pd.Index(columns[level], dtype, tupleize_cols=False)
        levels[level] = levels[level].rename(name)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _key_columns(grouping: Any) -> list[tuple[Any, Any]]:
    """The name of each, and its pandas type or None."""
    if not is_pandas(grouping):
        try:
            return [(name, None) for name in grouping.agg().columns]
        except Exception:  # Not every library aggregates nothing, and each has its own error for that.
            return []
    sizes = grouping.size()
    if sizes.ndim == 2:  # With as_index=False.
        return list(sizes.dtypes.items())[:-1]
    return [(name, sizes.index[:0].get_level_values(level).dtype) for level, name in enumerate(sizes.index.names)]
