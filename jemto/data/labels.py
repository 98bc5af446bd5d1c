"""Values for each task, and matching the rows of labelled ones by their labels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jemto.data import tables
from jemto.data.arrays import comes_from, is_pandas, numbers_of
from jemto.data.traced import is_traced, module_for
from jemto.errors import JemtoError

_SHOWN = 5  # Labels in a message.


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
        array = module_for(values).asarray(values) if is_traced(values) else numbers_of(values)
    except (TypeError, ValueError):
        raise JemtoError("per_task takes entries of one shape, and these are ragged") from None
    if not array.ndim or not len(array):
        raise JemtoError(f"per_task takes an entry for each task, not {values!r}")
    return PerTask(array, labels_of(values))


class Known(NamedTuple):
    """What some tasks, or variables, are known by: the pandas Index of their data, and their names."""

    index: Any = None
    names: Sequence[str] | None = None


UNKNOWN = Known()


def labels_of(values: Any) -> Any:
    """The pandas Index along the first axis of `values`, or None if that has no labels."""
    if isinstance(values, PerTask):
        return values.labels
    if is_pandas(values) and hasattr(values, "iloc"):
        return values.index
    if tables.is_dataset(values):
        return values.indexes.get(tables.task_dimension(values))
    if comes_from(values, "xarray") and getattr(values, "ndim", 0) > 0:
        return values.indexes.get(values.dims[0])
    return None


def are_positions(labels: Any) -> bool:
    """Whether an index is only 0, 1, 2 and so on, which pandas gives to data that have none."""
    return labels.names == [None] and labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(len(labels)))


def order_for(name: str, labels: Any, known: Known) -> np.ndarray | None:
    """The rows that bring `labels` into the order of the `known` ones; None if the rows count by position.

    Labels that match only in part are refused, and those that share nothing warn.
    """
    if labels is None or (known.index is not None and labels.equals(known.index)):
        return None
    if known.index is not None and _may_be_shuffled_positions(labels, known.index):
        warnings.warn(
            f"{name} has the same whole numbers for its index as the other data, in another order. It is matched by "
            "position; reindex it to match by label, or pass its values to silence this",
            stacklevel=2,
        )
        return None
    numbered = [f"T{k + 1}" for k in range(len(labels))]
    references = [] if known.index is None or are_positions(known.index) else [known.index]
    for reference in () if are_positions(labels) else (*references, known.names or numbered):
        if (order := _matched(name, labels, reference)) is not None:
            return order
    named = known.names is not None and list(known.names) != numbered and not are_positions(labels)
    theirs = known.names if known.index is None and named else known.index
    if theirs is not None and len(theirs) == len(labels):
        warnings.warn(
            f"{name} is labelled {_listed(labels)}, and what it belongs to {_listed(theirs)}. It is matched by "
            "position; give it those labels to match by them, or pass its values to silence this",
            stacklevel=2,
        )
    return None


def _may_be_shuffled_positions(labels: Any, reference: Any) -> bool:
    """The numbers from 0 in another order may be labels, or what is left of positions after sorting."""
    if len(labels) != len(reference) or None not in (*labels.names, *reference.names):
        return False
    return all(own.dtype.kind in "iu" and np.array_equal(np.sort(own), range(len(own))) for own in (labels, reference))


def _matched(name: str, labels: Any, reference: Any) -> np.ndarray | None:
    """None if they share nothing."""
    import pandas as pd

    levels = list(getattr(reference, "names", ()))
    if labels.nlevels > 1 and None not in levels and set(labels.names) == set(levels):
        labels = labels.reorder_levels(levels)
    given, wanted = (pd.Index(list(own), object, tupleize_cols=False) for own in (labels, reference))
    if given.equals(wanted):
        return np.arange(len(given))
    if not given.isin(wanted).any():
        return None
    faults = {
        "lacks": wanted[~wanted.isin(given)],
        "has the unknown": given[~given.isin(wanted)],
        "cannot tell apart the repeated": given[given.duplicated()].append(wanted[wanted.duplicated()]).unique(),
    }
    if found := [f"{fault} {_listed(own)}" for fault, own in faults.items() if len(own)]:
        raise JemtoError(
            f"{name} is matched by its labels, but it {' and '.join(found)}. "
            "Correct the labels, or pass its values to match by position"
        )
    return given.get_indexer(wanted)


def _listed(labels: Any) -> str:
    shown = (repr(label) if isinstance(label, str) else str(label) for label in labels[:_SHOWN])
    return ", ".join(shown) + ", ..." * (len(labels) > _SHOWN)


def aligned(name: str, values: Any, known: Known) -> Any:
    """`values`, with their first axis in the order of the `known` labels if they have those."""
    order = order_for(name, labels_of(values), known)
    if order is None:
        return values
    if isinstance(values, PerTask):
        return PerTask(values.values[order], values.labels[order])
    if tables.is_dataset(values):
        return values.isel({tables.task_dimension(values): order})
    return values.iloc[order] if is_pandas(values) else values[order]


def by_columns(name: str, values: Any, names: Sequence[str] | None) -> Any:
    """A table with its columns, or a Series with its entries, in the order of the variables' `names`."""
    if names is None or not tables.is_named(values):
        return values
    order = order_for(name, values.axes[-1], Known(names=names))
    return values if order is None else values.take(order, axis=values.ndim - 1)


def in_order(name: str, values: Any, known: Known) -> Any:
    """`aligned`, and without the mark of `per_task`."""
    values = aligned(name, values, known)
    return values.values if isinstance(values, PerTask) else values
