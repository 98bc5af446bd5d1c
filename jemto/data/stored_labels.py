"""A pandas Index as JSON and plain arrays, from which it comes back with its types."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
# Objects that are stored as their text: by tag, their class and what reads that text. A datetime is also a date.
_AS_TEXT: dict[str, tuple[type, Callable[[str], Any]]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def to_stored(labels: Any) -> tuple[list[dict[str, Any]] | None, Arrays]:
    """A description of each level, and the arrays that these refer to. Objects of other classes become text."""
    if labels is None:
        return None, {}
    arrays: Arrays = {}
    levels = [
        {"name": _cell(name)} | _described(labels.get_level_values(level), f"labels.{level}", arrays)
        for level, name in enumerate(labels.names)
    ]
    return levels, arrays


def from_stored(levels: list[dict[str, Any]] | None, arrays: Arrays) -> Any:
    """The inverse of `to_stored`."""
    if levels is None:
        return None
    import pandas as pd

    columns = [_restored(level, arrays).rename(_uncell(level["name"])) for level in levels]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def _described(values: Any, path: str, arrays: Arrays) -> dict[str, Any]:
    import pandas as pd

    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        arrays[path] = values.codes
        categories = _described(values.categories, f"{path}.categories", arrays)
        return {"array": path, "categories": categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.IntervalDtype):
        ends = {end: _described(getattr(values, end), f"{path}.{end}", arrays) for end in ("left", "right")}
        return ends | {"closed": values.closed}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _described(values.tz_convert(None), path, arrays) | {"zone": str(dtype.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        arrays[path] = values.to_numpy()
        return {"array": path}
    cells = [None if absent else _cell(value) for value, absent in zip(values, values.isna(), strict=True)]
    return {"cells": cells, "dtype": str(dtype)}


def _restored(described: dict[str, Any], arrays: Arrays) -> Any:
    import pandas as pd

    if "categories" in described:
        categories = _restored(described["categories"], arrays)
        return pd.Index(pd.Categorical.from_codes(arrays[described["array"]], categories, described["ordered"]))
    if "closed" in described:
        ends = (_restored(described[end], arrays) for end in ("left", "right"))
        return pd.IntervalIndex.from_arrays(*ends, described["closed"])
    if "cells" in described:
        values = pd.Index(list(map(_uncell, described["cells"])), object, tupleize_cols=False)
        with suppress(TypeError, ValueError, ImportError):  # A type of a library that is not installed here.
            values = values if described["dtype"] == "object" else pd.Index(values.tolist(), described["dtype"])
        return values
    values = pd.Index(arrays[described["array"]])
    if "zone" in described:
        values = values.tz_localize("UTC")
        with suppress(LookupError, ValueError):  # A zone without a name. The moments are the same in any.
            values = values.tz_convert(described["zone"])
    return values


def _cell(value: Any) -> Any:
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return value.item()
    if isinstance(value, tuple):
        return list(map(_cell, value))
    if value is None or isinstance(value, int | float | str):
        return value
    return next(({tag: str(value)} for tag, (kind, _) in _AS_TEXT.items() if isinstance(value, kind)), str(value))


def _uncell(cell: Any) -> Any:
    if isinstance(cell, list):
        return tuple(map(_uncell, cell))
    if isinstance(cell, dict):
        ((tag, text),) = cell.items()
        return _AS_TEXT[tag][1](text)
    return cell
