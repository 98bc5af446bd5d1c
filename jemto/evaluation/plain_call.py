"""Calling a traced task's functions as their user would: untraced, on plain values."""

from collections.abc import Collection
from enum import Enum, auto
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.evaluation import calls
from jemto.evaluation.groups import Group
from jemto.space.structure import Leaf

_SAMPLED = 3


def sampled(count: int) -> list[int]:
    """The places of the few tasks of a group that are called so."""
    return sorted({round(share * (count - 1)) for share in np.linspace(0, 1, _SAMPLED)})


class Form(Enum):
    """How the variables are handed over."""

    SOLUTION = auto()  # As `Result.solution` gives them, with Python's own numbers.
    NUMPY = auto()  # With NumPy's, whose ~ and + on Booleans are JAX's.
    JAX = auto()


class _Index(int):
    """A choice's index, which beside anything but a number compares as its option does."""

    option: Any

    def __eq__(self, other: object) -> Any:
        is_number = isinstance(other, int | float | np.number) or hasattr(other, "dtype")
        return int(self) == other if is_number else self.option == other

    def __ne__(self, other: object) -> Any:
        return np.logical_not(self == other)

    __hash__ = int.__hash__


def call(
    group: Group, x: np.ndarray, params: Any, key: Any, form: Form, as_options: Collection[Leaf] = ()
) -> dict[str, np.ndarray]:
    """The functions' real values at a flat point, by role. Masked residuals are 0.

    Args:
        as_options: the choices that are handed over as options, though a traced function gets their index.
    """
    assert group.functions is not None
    values = {}
    for role, function in group.functions.by_role.items():
        point = _point(group, x[None] if group.functions.vectorized else x, form, as_options)
        returned = function(*group.functions.arguments(point, params, key))
        found, masked = calls.numbers(returned), calls.mask_of(returned)
        if group.by_observation and role == "objective" and masked is not None and not masked.all():
            found = np.where(masked, 0, found)
        values[role] = group.real(role, found[0] if group.functions.vectorized else found, float, np).ravel()
    return values


def _point(group: Group, x: np.ndarray, form: Form, as_options: Collection[Leaf]) -> Any:
    if group.space is None:
        return jnp.asarray(x) if form is Form.JAX else x.copy()

    def value(leaf: Leaf, own: np.ndarray) -> Any:
        if leaf.kind == "fixed" or leaf in as_options:
            return leaf.plain(own)
        if leaf.by_index and own.ndim == 1 and form is not Form.JAX:
            index = _Index(own[0])
            index.option = leaf.options[int(index)]
            return index
        plain = own[..., 0].astype(int) if leaf.by_index else leaf.plain(own)
        if form is Form.SOLUTION:
            return plain
        array = np.asarray(plain, x.dtype if leaf.kind == "real" else None)
        return jax.device_put(array) if form is Form.JAX else array[()]

    return group.space.structure.unflatten([value(leaf, own) for leaf, own in group.space.split(x)])
