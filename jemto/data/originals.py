"""Each task's parameters as the user gave them, for the calls that are made in plain Python."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jemto.data import tables
from jemto.data.arrays import is_number_list, is_pandas, is_tensor
from jemto.data.params import as_arrays, family_size, leaves, mapped
from jemto.data.rows import Labelled
from jemto.data.series import Padded
from jemto.errors import JemtoError


@dataclass(frozen=True, eq=False)
class Objects:
    """An object for each of some host tasks, which JAX never sees."""

    items: Sequence[Any]


def for_host(label: str, tree: Any) -> Any:
    """One host task's parameters: NumPy arrays if they are plain numbers, or else `Objects` of one."""
    try:
        arrays = as_arrays(label, tree)
    except ValueError:  # Also from JAX, for a dict whose keys have no order.
        return Objects([tree])
    if _has_empty_container(tree):  # Such as a log, which the function may fill.
        return Objects([tree])
    if not any(map(is_pandas, jax.tree.leaves(tree))):
        return arrays

    def keep_names(leaf: Any, array: np.ndarray) -> Any:
        return Labelled.of(array, leaf) if is_pandas(leaf) else array[()]

    return Objects([jax.tree.map(keep_names, tree, arrays, is_leaf=is_number_list)])


def _has_empty_container(tree: Any) -> bool:
    def is_empty(node: Any) -> bool:
        return isinstance(node, list | dict) and not node

    return any(map(is_empty, jax.tree.leaves(tree, is_leaf=is_empty)))


def for_host_family(label: str, tree: Any) -> tuple[Any, int]:
    """Stacked arrays if the parameters are such, or else `Objects`; and the number of tasks."""
    try:
        arrays = as_arrays(label, tree)
        count = family_size(arrays)
        if not any(map(_is_table, leaves(tree))):
            return arrays, count
    except ValueError:
        pass
    items = _entries(label, tree)
    if not items:
        raise JemtoError(f"{label}: params is empty; it needs an entry for each task")
    return Objects(items), len(items)


def _is_table(leaf: Any) -> bool:
    table = tables.as_pandas(leaf)
    return tables.is_named(table) and table.ndim == 2


def _entries(label: str, tree: Any) -> list[Any]:
    """An object for each task, from a table, a list, or a dict or tuple of those."""
    tree = tree if isinstance(tree, np.ndarray) else tables.as_pandas(tree)
    if is_pandas(tree) and getattr(tree, "ndim", 0) == 2:
        return tables.rows(tree)
    if tables.is_dataset(tree):
        return [_entry(tree, task) for task in range(tree.sizes.get(tables.task_dimension(tree), 0))]
    if isinstance(tree, Padded):
        return list(map(Padded, *tree))
    if isinstance(tree, Mapping) or (isinstance(tree, tuple) and any(is_pandas(p) or _is_table(p) for p in tree)):
        parts = [_entries(label, part) for part in (tree.values() if isinstance(tree, Mapping) else tree)]
        if len(set(map(len, parts))) > 1:
            raise JemtoError(f"{label}: the parts of params have lengths {list(map(len, parts))}; each needs K entries")
        joined = list(zip(*parts, strict=True))
        return [dict(zip(tree, own, strict=True)) for own in joined] if isinstance(tree, Mapping) else joined
    if isinstance(tree, str | bytes) or not isinstance(tree, Iterable) or getattr(tree, "ndim", 1) == 0:
        raise JemtoError(f"{label}: params needs an entry for each task, and a {type(tree).__name__} has none")
    return list(tree)


def differs_from_arrays(tree: Any, host: bool, family: bool) -> bool:
    """Whether `tree` consists of numbers, some of which would behave otherwise as NumPy arrays.

    A traced function is known to get arrays for Python's numbers and lists, and a host function for JAX's arrays.
    """

    def differs(leaf: Any) -> bool:
        if family and isinstance(leaf, list):
            leaf = leaf[0]
        elif family and (is_pandas(leaf) or _is_table(leaf)):
            return False  # A row has no form of its own.
        if isinstance(leaf, int | list):
            return host
        return type(leaf) is not np.ndarray and not isinstance(leaf, float | complex | np.generic | jax.Array)

    return any(map(differs, leaves(tree)))


def snapshot(tree: Any, host: bool, task: int | None = None) -> Any:
    """A copy of one task's parameters, which are an entry of a family's if a `task` is given."""

    def own(leaf: Any) -> Any:
        leaf = np.asarray(leaf) if isinstance(leaf, jax.Array) or (not host and isinstance(leaf, list)) else leaf
        leaf = leaf if task is None else _entry(leaf, task)
        return leaf.clone() if is_tensor(leaf) else copy.deepcopy(leaf)

    return mapped(own, tree)


def _entry(leaf: Any, task: int) -> Any:
    if tables.is_dataset(leaf):
        return leaf.isel({tables.task_dimension(leaf): task})
    leaf = tables.as_pandas(leaf)
    if is_pandas(leaf):
        return tables.rows(leaf.iloc[task : task + 1])[0] if leaf.ndim == 2 else leaf.to_numpy()[task]
    return leaf[task]
