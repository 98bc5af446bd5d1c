"""Tables of any library, and xarray's datasets, as columns by name."""

from typing import Any

import numpy as np

from jemto.data.arrays import NUMERIC, comes_from, is_pandas, numbers_of, unmasked
from jemto.data.rows import Labelled, Row
from jemto.data.series import padded


def as_pandas(value: Any) -> Any:
    """Another library's data frame, or a structured array, as a pandas one; anything else as it is."""
    if isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
        return _frame({name: value[name] for name in value.dtype.names})
    if is_pandas(value) or not any(hasattr(type(value), name) for name in ("columns", "schema")):
        return value
    import narwhals.stable.v2 as narwhals

    table = narwhals.from_native(value, pass_through=True)
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    if not isinstance(table, narwhals.DataFrame):
        return value
    return _frame({name: table[name].to_numpy() for name in table.columns})


def concatenated(frames: list[Any]) -> Any:
    """Tables of one library, or pandas Series, one below the other in pandas; None if they are neither."""
    if is_pandas(frames[0]):
        import pandas as pd

        return pd.concat(frames, ignore_index=True)
    import narwhals.stable.v2 as narwhals

    parts = [narwhals.from_native(frame, pass_through=True) for frame in frames]
    return as_pandas(narwhals.concat(parts).to_native()) if isinstance(parts[0], narwhals.DataFrame) else None


def _frame(columns: dict[str, np.ndarray]) -> Any:
    import pandas as pd

    return pd.DataFrame({name: list(own) if own.ndim > 1 else own for name, own in columns.items()})


def is_named(value: Any) -> bool:
    """Whether `value` is a DataFrame or a Series whose entries have names."""
    if not is_pandas(value) or not hasattr(value, "axes"):
        return False
    names = value.axes[-1]
    return len(names) > 0 and names.is_unique and all(isinstance(name, str) for name in names)


def columns(table: Any) -> Row:
    """A table's numeric columns; one that holds a series in each cell is padded."""
    row = Row()
    for name, column in table.items():
        values = numbers_of(column)
        if values.dtype == object and values.ndim and all(map(_is_number, values)):
            values = np.array([np.nan if cell is None else cell for cell in values])
        if values.dtype.kind in NUMERIC:
            row[name] = values
        elif values.ndim and all(np.ndim(cell) for cell in values):
            row[name] = np.stack(list(values)) if len(set(map(np.shape, values))) == 1 else padded(values)
    return row


def _is_number(cell: Any) -> bool:
    return cell is None or isinstance(cell, int | float | complex | np.number)


def rows(table: Any) -> list[Any]:
    """A DataFrame's rows for a host function. If all its columns are numeric, they are arrays too."""
    cells = {name: (unmasked(own) if own.dtype.kind in "fiub" else own).tolist() for name, own in table.items()}
    named = [Row(zip(cells, values, strict=True)) for values in zip(*cells.values(), strict=True)]
    numbers = numbers_of(table)
    return list(map(Labelled.of, numbers, named)) if numbers.dtype.kind in NUMERIC else list(named)


def is_dataset(value: Any) -> bool:
    """Whether `value` is an xarray Dataset."""
    return comes_from(value, "xarray") and hasattr(type(value), "data_vars")


def task_dimension(dataset: Any) -> Any:
    """The dimension that is named "task", or else the first of the variable that has the most."""
    dims = max((own.dims for own in dataset.data_vars.values()), key=len, default=())
    return "task" if "task" in dataset.sizes else next(iter(dims), None)


def variables(dataset: Any, family: bool) -> Row:
    """A dataset's numeric variables and coordinates. In a family each gets the `task_dimension` in front."""
    tasks, row = task_dimension(dataset) if family else None, Row()
    for name, own in dataset.variables.items():
        if own.dtype.kind not in NUMERIC:
            continue
        if tasks is not None:
            own = own.set_dims({tasks: dataset.sizes[tasks], **own.sizes})
        row[name] = own.to_numpy()
    return row
