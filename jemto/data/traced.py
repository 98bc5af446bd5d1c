"""Numbers that may be known only at run time, as under `jax.jit`. Their shapes can be checked, but not their values."""

import sys
from typing import Any

import numpy as np

from jemto.data.arrays import floats
from jemto.errors import JemtoError


def is_traced(*values: Any) -> bool:
    """Whether any value, or any part of one, is only known at run time."""
    jax = sys.modules.get("jax")  # A worker process does without it.
    try:
        return jax is not None and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    except ValueError:  # A dict whose keys have no order.
        return False


def module_for(*values: Any) -> Any:
    """jax.numpy if any value is traced, and else NumPy, whose results stay known under `jax.jit`."""
    return sys.modules["jax"].numpy if is_traced(*values) else np


def reals(label: str, values: Any) -> Any:
    """As `floats`, for values that may be traced."""
    if not is_traced(values):
        return floats(label, values)
    try:
        array = module_for(values).asarray(values)
    except (TypeError, ValueError) as error:
        raise JemtoError(f"{label} must be an array of numbers ({error})") from None
    if array.dtype.kind == "c":
        raise JemtoError(f"{label} must be an array of numbers (it is complex; give its real and imaginary parts)")
    return array.astype(float)


def joined(arrays: Any, axis: int = 0) -> Any:
    """The arrays, concatenated."""
    return module_for(*arrays).concatenate(list(arrays), axis)
