"""Telling a network's parameters from its settings and running statistics, without importing its library."""

import warnings
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import Any

import jax
import numpy as np

from jemto.data.arrays import comes_from, is_number_list

_LIBRARIES = ("equinox", "flax")
_STATE_CLASSES = {"equinox": ("State", "StateIndex"), "flax": ("BatchStat", "RngState", "Cache", "Intermediate")}
# flax.linen's collection, and the entries of a torch state_dict.
_STATE_KEYS = ("batch_stats", "running_mean", "running_var", "num_batches_tracked")


class Role(Enum):
    """What a leaf of a guess is."""

    PLAIN = auto()
    WEIGHT = auto()
    SETTING = auto()


def roles(guess: Any) -> list[Role]:
    """For each leaf, where a list of numbers is one."""
    return list(_roles(guess, None, None, False))


def _roles(node: Any, key: Any, owner: Any, trained_marked: bool) -> Iterator[Role]:
    """`owner` is the innermost module around `node`; `trained_marked` whether its network has any `nnx.Param`."""
    if _is_state(node, key) or (trained_marked and _is(node, "flax", "Variable") and not _is(node, "flax", "Param")):
        yield from [Role.SETTING] * len(jax.tree.leaves(node, is_leaf=is_number_list))
        return
    if not is_number_list(node):
        children = jax.tree_util.tree_leaves_with_path(node, is_leaf=lambda child: child is not node)
        if not (len(children) == 1 and children[0][1] is node):
            if _is_module(node) and (owner is not None or _has_weights(node) or _is_librarys(node)):
                trained_marked, owner = trained_marked if owner is not None else _has_params(node), node
            for path, child in children:
                own_key = getattr(path[0], "key", getattr(path[0], "name", key))
                if _is(node, "flax", "Param") and not _is_weight(child):  # Marked as a parameter, though no array.
                    yield from _roles(child, own_key, None, False)
                else:
                    yield from _roles(child, own_key, owner, trained_marked)
            return
    yield _role_of_leaf(node, key, owner)


def _role_of_leaf(leaf: Any, key: Any, owner: Any) -> Role:
    if owner is None:
        return Role.PLAIN
    if _is_weight(leaf):
        return Role.WEIGHT
    if isinstance(leaf, float) and not _is_librarys(owner):
        warnings.warn(
            f"around: {type(owner).__name__}.{key} is a Python float beside arrays, so it is taken as a setting and "
            "not searched. To search it, make it an array",
            stacklevel=2,
        )
    return Role.SETTING


def _is(node: Any, library: str, *names: str) -> bool:
    return any(kind.__module__.partition(".")[0] == library and kind.__name__ in names for kind in type(node).__mro__)


def _is_state(node: Any, key: Any) -> bool:
    if isinstance(key, str) and key.rpartition(".")[2] in _STATE_KEYS:
        return isinstance(node, Mapping) or comes_from(node, "torch") or "." in key
    return any(_is(node, library, *names) for library, names in _STATE_CLASSES.items())


def _is_module(node: Any) -> bool:
    return any(_is(node, library, "Module") for library in _LIBRARIES)


def _is_librarys(node: Any) -> bool:
    return type(node).__module__.partition(".")[0] in _LIBRARIES


def _is_weight(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jax.dtypes.issubdtype(leaf.dtype, np.inexact)


def _has_weights(module: Any) -> bool:
    return any(map(_is_weight, jax.tree.leaves(module)))


def _has_params(module: Any) -> bool:
    def is_param(node: Any) -> bool:
        return _is(node, "flax", "Param")

    return any(map(is_param, jax.tree.leaves(module, is_leaf=is_param)))
