"""Finding a constant index that lies outside its array. JAX would read the nearest element instead."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jemto.backend.jaxprs import inner_jaxprs, opened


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
_PRODUCTS = ("mul", "dot_general", "and")


def outside(jaxpr: Any, constants: Sequence[Any], first_argument: int) -> tuple[int, int] | None:
    """The first such index whose value counts, and the length of its axis.

    A value does not count if it may be masked out by something that does not depend on the variables.

    Args:
        constants: what is known of the jaxpr's first inputs, or None.
        first_argument: the place of the variables among its inputs.
    """
    inputs = [_Value(own) for own in constants] + [_Value()] * (len(jaxpr.invars) - len(constants))
    inputs[first_argument] = _Value(varies=True)
    return next(filter(None, (value.fault for value in _follow(jaxpr, inputs))), None)


class _Value(NamedTuple):
    """What is known of a variable of a jaxpr.

    Attributes:
        known: its value, if it is made of whole constants.
        varies: whether it depends on the task's variables.
        fault: the index, and the length of the axis, of a read beyond the end that it depends on.
        masks: whether it may hold zeros that are meant to switch terms off.
    """

    known: Any = None
    varies: bool = False
    fault: tuple[int, int] | None = None
    masks: bool = False


def _follow(jaxpr: Any, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr, constants = opened(jaxpr)
    values = dict(zip(jaxpr.constvars, map(_Value, constants), strict=False))
    values |= zip(jaxpr.invars, inputs, strict=True)

    def read(atom: Any) -> _Value:
        value = _Value(atom.val) if isinstance(atom, core.Literal) else values.get(atom, _Value())
        kind = getattr(getattr(atom.aval, "dtype", None), "kind", "")
        known = None if isinstance(value.known, jax.core.Tracer) else value.known
        masks = value.masks or kind == "b" or (known is not None and kind in "fiu" and not np.all(known))
        whole = known is not None and kind in ("i", "u", "b")
        return value._replace(known=np.asarray(known) if whole else None, masks=masks and not value.varies)

    for eqn in jaxpr.eqns:
        values |= zip(eqn.outvars, _outputs(eqn, list(map(read, eqn.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def _outputs(eqn: Any, inputs: list[_Value]) -> list[_Value]:
    name, known = eqn.primitive.name, [value.known for value in inputs]
    if name == "jit":
        return _follow(eqn.params["jaxpr"], inputs)
    varies = any(value.varies for value in inputs)
    faults = [_fault(eqn, known), *(value.fault for value in inputs)]
    for inner in inner_jaxprs(eqn):
        faults += [value.fault for value in _follow(inner, [_Value()] * len(opened(inner)[0].invars))]
    if (name == "select_n" and inputs[0].masks) or (name in _PRODUCTS and any(value.masks for value in inputs)):
        faults = []
    found = _RULES[name](*known, **eqn.params) if name in _RULES and all(own is not None for own in known) else None
    value = _Value(found, varies, next(filter(None, faults), None), any(value.masks for value in inputs))
    return [value] * len(eqn.outvars)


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
