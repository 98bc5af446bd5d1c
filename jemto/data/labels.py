"""Values for each task, and matching the rows of labelled ones by their labels."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jemto.data.arrays import comes_from, is_pandas, numbers_of
from jemto.errors import JemtoError


@dataclass(frozen=True, eq=False)
class PerTask:
    """What `per_task` returns: values with a leading axis of tasks, and the labels that they came with."""

    values: np.ndarray
    labels: Any

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)


def per_task(values: Any) -> PerTask:
    """Mark `values` as having an entry for each task of a family, where a bare array would be one task's.

    It serves for a variable's bounds and guess, for `lower` and `upper`, for `maximize`, and in `x0`.

    Args:
        values: (K, ...). A labelled one is matched with the family's data by its index.

    Examples:
        >>> space = {"dose": jemto.Real(0, jemto.per_task([10, 50]))}
        >>> jemto.Problem.family(lambda x, weight: weight * x["dose"], [1.0, 2.0], space=space).upper.tolist()
        [[10.0], [50.0]]
    """
    try:
        array = numbers_of(values)
    except ValueError:
        raise JemtoError("per_task takes entries of one shape, and these are ragged") from None
    if not array.ndim or not len(array):
        raise JemtoError(f"per_task takes an entry for each task, not {values!r}")
    return PerTask(array, labels_of(values))


def labels_of(values: Any) -> Any:
    """The pandas Index along the first axis of `values`, or None if that has no labels."""
    if isinstance(values, PerTask):
        return values.labels
    if is_pandas(values) and hasattr(values, "iloc"):
        return values.index
    if comes_from(values, "xarray") and getattr(values, "ndim", 0) > 0:
        return values.indexes.get(values.dims[0])
    return None


def order_for(name: str, labels: Any, reference: Any) -> np.ndarray | None:
    """The rows that bring `labels` into the order of `reference`, if these are the same labels in another order.

    Whole numbers may be labels, or what is left of positions after sorting. They count by position, with a warning.
    """
    if labels is None or reference is None or len(labels) != len(reference) or labels.equals(reference):
        return None
    if not (labels.is_unique and reference.is_unique and labels.isin(reference).all()):
        return None
    if labels.dtype.kind in "iu":
        warnings.warn(
            f"{name} has the same whole numbers for its index as the other data, in another order. It is matched by "
            "position; reindex it to match by label, or pass its values to silence this",
            stacklevel=2,
        )
        return None
    return labels.get_indexer(reference)


def aligned(name: str, values: Any, reference: Any) -> Any:
    """`values`, with their first axis in the order of the `reference` labels if they have those."""
    order = order_for(name, labels_of(values), reference)
    if order is None:
        return values
    if isinstance(values, PerTask):
        return PerTask(values.values[order], reference)
    return values.iloc[order] if is_pandas(values) else values[order]


def by_columns(values: Any, names: Any) -> Any:
    """A table with its columns, or a Series with its entries, in the order of `names`, if it has just those."""
    own = values.axes[-1] if is_pandas(values) and hasattr(values, "axes") else None
    if own is None or names is None or len(own) != len(names) or set(own) != set(names):
        return values
    return values[list(names)] if values.ndim == 2 else values.loc[list(names)]
