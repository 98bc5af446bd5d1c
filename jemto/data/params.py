"""Tasks' parameters as users have them: arrays, tables, series of different lengths, and objects."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.data.arrays import floats, is_number_list, is_pandas, unmasked
from jemto.data.rows import Labelled, Row
from jemto.errors import JemtoError

SERIES_ADVICE = (
    "If params is a list with a series for each task, pass np.stack(params), or for series of different lengths "
    "jemto.padded(params), whose p.values and p.mask the function then reads"
)


def _flatten_row(row: Row) -> Any:
    return [(jax.tree_util.DictKey(name), value) for name, value in row.items()], tuple(row)


def _unflatten_row(names: Any, values: Any) -> Row:
    return Row(zip(names, values, strict=True))


jax.tree_util.register_pytree_with_keys(Row, _flatten_row, _unflatten_row)


class Padded(NamedTuple):
    """Series brought to one length. `mask` is true for the real entries of `values`."""

    values: Any
    mask: Any


def padded(series: Iterable[Any]) -> Padded:
    """Series of different lengths as the parameters of one family, which then compiles once.

    The function gets `p.values`, (L, ...) with its last entry repeated, and must leave out those where
    `p.mask`, (L,), is false. The result may also be a leaf of a larger pytree.
    """
    arrays = [floats(f"padded: series {k}", own) for k, own in enumerate(series)]
    if not arrays:
        raise JemtoError("padded takes a list with a series for each task, and this one is empty")
    for k, own in enumerate(arrays):
        if not own.ndim or not len(own) or own.shape[1:] != arrays[0].shape[1:]:
            raise JemtoError(
                f"padded: series {k} has shape {own.shape} and series 0 has {arrays[0].shape}; "
                "they may differ only in their first axis, and none may be empty"
            )
    lengths = np.array([len(own) for own in arrays])
    places = np.arange(lengths.max())
    return Padded(np.stack([own[np.minimum(places, len(own) - 1)] for own in arrays]), places < lengths[:, None])


@dataclass(frozen=True, eq=False)
class Objects:
    """An object for each of some host tasks, which JAX never sees."""

    items: Sequence[Any]


def as_arrays(label: str, tree: Any) -> Any:
    """A pytree of copied NumPy arrays. A list of numbers, nested or not, is one array."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        try:
            array = np.array(unmasked(leaf))
        except ValueError as error:
            raise JemtoError(f"{label}: params holds a ragged list; pad it to one length with jemto.padded") from error
        except Exception:  # Any object's own __len__ or __array__ has just been called.
            array = np.array(None)
        if array.dtype.kind not in "fiubc":
            raise JemtoError(
                f"{label}: params must hold arrays of numbers, not {type(leaf).__name__}; "
                "only a task with host=True takes other objects"
            )
        return array

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def _named(value: Any) -> bool:
    """Whether `value` is a DataFrame or a Series whose entries have names."""
    if not is_pandas(value) or not hasattr(value, "axes"):
        return False
    names = value.axes[-1]
    return len(names) > 0 and names.is_unique and all(isinstance(name, str) for name in names)


def _columns(table: Any) -> Row:
    """A table's numeric columns; one that holds a series in each cell is padded."""
    row = Row()
    for name, column in table.items():
        values = np.array(unmasked(column))
        if values.dtype.kind in "fiubc":
            row[name] = values
        elif values.ndim and all(np.ndim(cell) for cell in values):
            row[name] = np.stack(list(values)) if len(set(map(np.shape, values))) == 1 else padded(values)
    return row


def readings(label: str, tree: Any, family: bool) -> Iterator[Any]:
    """The forms in which a traced function may expect its parameters: with tables by name, then as arrays."""

    def by_name(leaf: Any) -> Any:
        return _columns(leaf) if _named(leaf) and (leaf.ndim == 2 or not family) else leaf

    if family and _is_records(tree):
        yield as_arrays(label, jax.tree.map(lambda *values: list(values), *tree))
        return
    if any(by_name(leaf) is not leaf for leaf in jax.tree.leaves(tree)):
        yield as_arrays(label, jax.tree.map(by_name, tree))
    yield as_arrays(label, tree)


def _is_records(tree: Any) -> bool:
    """Whether `tree` is a list with an alike container of single numbers for each task."""
    if not isinstance(tree, list) or is_number_list(tree) or len(set(map(jax.tree.structure, tree))) != 1:
        return False
    return isinstance(tree[0], Mapping | tuple) and all(np.isscalar(leaf) for leaf in jax.tree.leaves(tree))


def family_size(tree: Any) -> int:
    """The leading axis that all of a family's parameters share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        listed = f"{shapes[:6]}" + " and so on" * (len(shapes) > 6)
        advice = f". {SERIES_ADVICE}" if len(shapes) > 1 else ""
        raise JemtoError(f"every array in params needs the same leading axis K ≥ 1; their shapes are {listed}{advice}")
    return shapes[0][0]


def for_host(label: str, tree: Any) -> Any:
    """One host task's parameters: NumPy arrays if they are plain numbers, or else `Objects` of one."""
    try:
        arrays = as_arrays(label, tree)
    except ValueError:  # Also from JAX, for a dict whose keys have no order.
        return Objects([tree])
    if not any(map(is_pandas, jax.tree.leaves(tree))):
        return arrays

    def keep_names(leaf: Any, array: np.ndarray) -> Any:
        return Labelled.of(array, leaf) if is_pandas(leaf) else array[()]

    return Objects([jax.tree.map(keep_names, tree, arrays, is_leaf=is_number_list)])


def for_host_family(label: str, tree: Any) -> tuple[Any, int]:
    """Stacked arrays if the parameters are such, or else `Objects`; and the number of tasks."""
    try:
        arrays = as_arrays(label, tree)
        count = family_size(arrays)
        if not any(_named(leaf) and leaf.ndim == 2 for leaf in jax.tree.leaves(tree)):
            return arrays, count
    except ValueError:
        pass
    items = _entries(label, tree)
    if not items:
        raise JemtoError(f"{label}: params is empty; it needs an entry for each task")
    return Objects(items), len(items)


def _entries(label: str, tree: Any) -> list[Any]:
    """An object for each task, from a table, a list, or a dict or tuple of those."""
    if is_pandas(tree) and getattr(tree, "ndim", 0) == 2:
        columns = {name: (unmasked(own) if own.dtype.kind in "fiub" else own).tolist() for name, own in tree.items()}
        rows = [Row(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]
        numbers = np.array(unmasked(tree))
        return list(map(Labelled.of, numbers, rows)) if numbers.dtype.kind in "fiubc" else list(rows)
    if isinstance(tree, Mapping) or (isinstance(tree, tuple) and any(map(is_pandas, tree))):
        parts = [_entries(label, part) for part in (tree.values() if isinstance(tree, Mapping) else tree)]
        if len(set(map(len, parts))) > 1:
            raise JemtoError(f"{label}: the parts of params have lengths {list(map(len, parts))}; each needs K entries")
        joined = list(zip(*parts, strict=True))
        return [dict(zip(tree, own, strict=True)) for own in joined] if isinstance(tree, Mapping) else joined
    if isinstance(tree, str | bytes) or not isinstance(tree, Iterable) or getattr(tree, "ndim", 1) == 0:
        raise JemtoError(f"{label}: params needs an entry for each task, and a {type(tree).__name__} has none")
    return list(tree)
