"""Keeping JAX from reusing its earlier conversion of a NumPy array.

JAX 0.10 to 0.12 remember the conversion by the array's identity for as long as any trace holds it.
A later trace then gets the old content after a change in place, or float32 in a float64 run. There is
no public switch, so while a user's function is traced, JAX is shown a new view of each array.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jemto.backend import private_jax
from jemto.data.arrays import comes_from

_convert = private_jax.converter()
_lock, _thread = threading.Lock(), threading.local()
_users = 0


def _convert_view(value: Any) -> Any:
    views = getattr(_thread, "views", None)
    if views is None or not isinstance(value, np.ndarray) or _is_special(value):
        return _convert(value)
    # One view of each, so that an array that is read twice is still one constant.
    if id(value) not in views:
        views[id(value)] = value, np.asarray(value).view()
    return _convert(views[id(value)][1])


def _is_special(array: np.ndarray) -> bool:
    """Whether it is one that JAX has converted already, or one that JAX should refuse."""
    return isinstance(array, np.ma.MaskedArray) or comes_from(array, "jax")


@contextmanager
def anew() -> Iterator[None]:
    """Convert arrays as they are now, in this thread."""
    global _users
    outer, _thread.views = getattr(_thread, "views", None), {}
    with _lock:
        _users += 1
        private_jax.set_converter(_convert_view)
    try:
        yield
    finally:
        _thread.views = outer
        with _lock:
            _users -= 1
            if not _users:
                private_jax.set_converter(_convert)
