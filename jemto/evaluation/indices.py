"""Finding a constant index that lies outside its array. JAX would read the nearest element instead."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend import core

from jemto.evaluation.tracing import inner_jaxprs, opened


def _broadcast(value: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: Sequence[int], **_: Any) -> Any:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(value, new_axes), shape)


def _iota(*, shape: tuple[int, ...], dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


# The operations that jax.numpy, and simple arithmetic, put between an index and its use.
_RULES: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, *, new_dtype, **_: a.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "squeeze": lambda a, *, dimensions, **_: a.squeeze(tuple(dimensions)),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
}


def outside(jaxpr: Any, inputs: Sequence[Any] | None = None) -> tuple[int, int] | None:
    """The first such index and the length of its axis. `inputs` holds what is known of the jaxpr's, or None."""
    jaxpr, constants = opened(jaxpr)
    known = dict(zip(jaxpr.constvars, constants, strict=False)) | dict(zip(jaxpr.invars, inputs or (), strict=False))

    def read(atom: Any) -> np.ndarray | None:
        value = atom.val if isinstance(atom, core.Literal) else known.get(atom)
        whole = getattr(getattr(atom.aval, "dtype", None), "kind", "") in ("i", "u", "b")
        return np.asarray(value) if whole and value is not None and not hasattr(value, "_trace") else None

    for eqn in jaxpr.eqns:
        values, name = [read(atom) for atom in eqn.invars], eqn.primitive.name
        if name in _RULES and all(value is not None for value in values):
            known[eqn.outvars[0]] = _RULES[name](*values, **eqn.params)
        faults = [
            _fault(eqn, values),
            *(outside(inner, values if name == "jit" else None) for inner in inner_jaxprs(eqn)),
        ]
        if fault := next(filter(None, faults), None):
            return fault
    return None


def _fault(eqn: Any, values: list[Any]) -> tuple[int, int] | None:
    if eqn.primitive.name == "dynamic_slice":
        starts = dict(enumerate(values[1:]))
    elif eqn.primitive.name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        # The other modes are what a user asks for who means to read beyond the end.
        indexed = eqn.params["dimension_numbers"].start_index_map if values[1] is not None else ()
        starts = {axis: values[1][..., place] for place, axis in enumerate(indexed)}
    else:
        return None
    for axis, start in starts.items():
        length = eqn.invars[0].aval.shape[axis]
        if start is not None and start.size and eqn.params["slice_sizes"][axis] == 1:
            if start.max() >= length:
                return int(start.max()), length
            if start.min() < 0:
                return int(start.min()) - length, length
    return None
