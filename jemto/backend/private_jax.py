"""Every private name of JAX that jemto uses. tests/backend/test_private_jax.py says which has moved."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax

from jemto.errors import JemtoError


def _find(module: str, name: str) -> Any:
    from importlib import import_module

    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        raise JemtoError(
            f"JAX {jax.__version__} has no {module}.{name}, which this jemto needs; upgrade jemto, or use an older JAX"
        ) from None


def converter() -> Callable[[Any], Any]:
    """The function by which JAX converts a NumPy array, and remembers the outcome."""
    return _find("jax._src.dtypes", "canonicalize_value")


def set_converter(convert: Callable[[Any], Any]) -> None:
    """Put another function in the `converter`'s place."""
    vars(_find("jax._src", "dtypes"))["canonicalize_value"] = convert


def option_in_thread(name: str, value: Any) -> AbstractContextManager[Any]:
    """Set any of JAX's options for this thread alone."""
    return _find("jax", "config")._value_holders[name](value)


def cluster_client() -> Any:
    """The key-value store that the processes of a distributed run share."""
    return _find("jax._src.distributed", "global_state").client


def decompressor() -> Callable[[bytes], bytes]:
    """What unpacks an entry of the compilation cache."""
    return _find("jax._src.compilation_cache", "decompress_executable")
