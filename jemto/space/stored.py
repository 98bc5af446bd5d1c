"""Spaces as JSON and arrays. Custom containers are stored as dicts, and options that JSON lacks as text."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jemto.data.arrays import numbers_of
from jemto.space.structure import Leaf, Space, plain_key
from jemto.system.archive import as_text


def to_stored(spaces: Sequence[Space | None]) -> tuple[list[Any], dict[str, np.ndarray]]:
    """A description of each distinct space; and arrays with their genes, and with which one each task has."""
    index = {space: place for place, space in enumerate(dict.fromkeys(spaces))}
    if not index:
        return [], {}
    arrays = {f"space.{place}": space.genes for space, place in index.items() if space}
    return [space and _describe(space) for space in index], arrays | {"space": np.array([index[s] for s in spaces])}


def from_stored(described: list[Any], arrays: dict[str, np.ndarray]) -> tuple[Space | None, ...]:
    """The inverse of `to_stored`."""
    distinct = [own and _restore(own, arrays[f"space.{place}"]) for place, own in enumerate(described)]
    return tuple(distinct[place] for place in arrays.get("space", ()))


def _describe(space: Space) -> dict[str, Any]:
    leaves = [
        {"path": _plain(leaf.path), "kind": leaf.kind, "shape": leaf.shape, "options": _options(leaf)}
        | ({"shared": True} if leaf.shared else {})
        for leaf in space.leaves
    ]
    return {"tree": _tree(space.structure.unflatten(range(len(leaves)))), "leaves": leaves}


def _options(leaf: Leaf) -> Any:
    first = leaf.options[0] if leaf.kind == "fixed" else None
    statistics = isinstance(first, jax.Array) and jax.dtypes.issubdtype(first.dtype, np.number)
    return _plain((numbers_of(first),) if statistics else leaf.options)


def _restore(described: dict[str, Any], genes: np.ndarray) -> Space:
    leaves = [
        Leaf(_value(own["path"]), own["kind"], tuple(own["shape"]), _value(own["options"]), own.get("shared", False))
        for own in described["leaves"]
    ]
    # A dict is flattened by sorted keys, which need not be the order of the class that it stands for.
    order, structure = jax.tree.flatten(_value(described["tree"]))
    own_genes = np.split(genes, np.cumsum([leaf.size for leaf in leaves]))
    return Space(structure, tuple(leaves[i] for i in order), np.concatenate([own_genes[i] for i in order]))


def _tree(node: Any) -> Any:
    """A pytree of integers, in the form of `_plain`."""
    if node is None or isinstance(node, int):
        return node
    children = jax.tree_util.tree_leaves_with_path(node, is_leaf=lambda child: child is not node)
    if type(node) in (list, tuple):
        return {type(node).__name__: [_tree(child) for _, child in children]}
    return {"dict": [[_plain(plain_key(path[0])), _tree(child)] for path, child in children]}


def _plain(value: Any) -> Any:
    if type(value) in (type(None), bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiubU":
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": list(map(_plain, value))}
    if isinstance(value, dict):
        return {"dict": [[_plain(key), _plain(item)] for key, item in value.items()]}
    return as_text(value)


def _value(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    if "dict" in stored:
        return {_value(key): _value(item) for key, item in stored["dict"]}
    return list(map(_value, stored["list"])) if "list" in stored else tuple(map(_value, stored["tuple"]))
