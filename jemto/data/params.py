"""Tasks' parameters as the arrays that a traced function gets."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jemto.data import labels, tables
from jemto.data.arrays import NUMERIC, has_gaps, is_number_list, is_pandas, numbers_of
from jemto.data.rows import Row
from jemto.data.series import gapped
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


def leaves(tree: Any) -> list[Any]:
    """A list of numbers, nested or not, is one leaf. So is all of a tree that JAX cannot take apart."""
    try:
        return jax.tree.leaves(tree, is_leaf=is_number_list)
    except ValueError:  # A dict whose keys have no order.
        return [tree]


def mapped(change: Callable[[Any], Any], tree: Any) -> Any:
    """The tree with its `leaves` changed; the very same tree if none is."""
    old = leaves(tree)
    new = list(map(change, old))
    if all(a is b for a, b in zip(old, new, strict=True)):
        return tree
    return new[0] if old[0] is tree else jax.tree.unflatten(jax.tree.structure(tree, is_leaf=is_number_list), new)


def as_arrays(label: str, tree: Any) -> Any:
    """A pytree of copied NumPy arrays."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        try:
            array = numbers_of(leaf)
        except ValueError as error:
            raise JemtoError(f"{label}: params holds a ragged list; pad it to one length with jemto.padded") from error
        except Exception:  # Any object's own __len__ or __array__ has just been called.
            array = np.array(None)
        if array.dtype.kind not in NUMERIC:
            raise JemtoError(
                f"{label}: params must hold arrays of numbers, not {type(leaf).__name__}; "
                "only a task with host=True takes other objects"
            )
        return array

    return jax.tree.map(convert, tree, is_leaf=is_number_list)


def readings(label: str, tree: Any, family: bool, fit: bool = False) -> Iterator[Any]:
    """The forms in which a traced function may expect its parameters: with tables by name, then as arrays.

    Masked entries are NaN. A `fit` also keeps where they are.
    """

    def opened(leaf: Any) -> Any:
        if tables.is_dataset(leaf):
            return tables.variables(leaf, family)
        return gapped(leaf, family) if fit and has_gaps(leaf) else tables.as_pandas(leaf)

    def by_name(leaf: Any) -> Any:
        return tables.columns(leaf) if tables.is_named(leaf) and (leaf.ndim == 2 or not family) else leaf

    if family and is_records(tree):
        yield as_arrays(label, jax.tree.map(lambda *values: list(values), *tree))
        return
    tree = mapped(opened, tree)
    if (named := mapped(by_name, tree)) is not tree:
        yield as_arrays(label, named)
    yield as_arrays(label, tree)


def is_records(tree: Any) -> bool:
    """Whether `tree` is a list with an alike container of single numbers for each task."""
    if not isinstance(tree, list) or not tree or not isinstance(tree[0], Mapping | tuple):
        return False
    return len(set(map(jax.tree.structure, tree))) == 1 and all(np.isscalar(leaf) for leaf in jax.tree.leaves(tree))


def family_size(tree: Any) -> int:
    """The leading axis that all of a family's parameters share."""
    shapes = [leaf.shape for leaf in jax.tree.leaves(tree)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        listed = f"{shapes[:6]}" + " and so on" * (len(shapes) > 6)
        advice = f". {SERIES_ADVICE}" if len(shapes) > 1 else ""
        raise JemtoError(f"every array in params needs the same leading axis K ≥ 1; their shapes are {listed}{advice}")
    return shapes[0][0]


def by_labels(tree: Any) -> tuple[Any, Any]:
    """A family's parameters with all labelled ones in the order of the first, and those labels or None."""
    if isinstance(tree, list):  # It may hold a table for each task.
        return tree, None

    parts = (
        [leaf for part in tree.values() for leaf in _outside_lists(part)]
        if type(tree) is dict
        else _outside_lists(tree)
    )
    first = next((own for own in map(labels.labels_of, parts) if own is not None), None)
    labelled, known = {id(leaf) for leaf in parts}, labels.Known(first)
    return mapped(lambda leaf: labels.aligned("params", leaf, known) if id(leaf) in labelled else leaf, tree), first


def _outside_lists(tree: Any) -> list[Any]:
    try:
        return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, list))
    except ValueError:
        return [tree]


def warn_of_series(label: str, tree: Any, host: bool) -> None:
    """A list of arrays is a pytree whose arrays run over the tasks, though it may mean a series for each."""
    if not isinstance(tree, list) or len(tree) < 2 or any(not getattr(own, "ndim", 0) for own in tree):
        return
    lengths = {len(own) for own in tree}
    tabular = any(is_pandas(own) and own.ndim == 2 for own in tree)
    if len(lengths) == 1 and not (host and tabular) and (host or lengths == {len(tree)}):
        warnings.warn(
            f"{label}: params is a list of {len(tree)} arrays, so task k of {len(tree[0])} gets a list with entry k "
            "of each. For a series for each task, pass np.stack(params); a tuple keeps this reading without a warning",
            stacklevel=4,
        )
