"""Mending JAX's cache of compiled programs."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from jemto.errors import JemtoError

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def heal(warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, remove that, as JAX never overwrites one.

    Returns whether the warning was such. It names only the program, so all its entries are tried.
    """
    if not (found := _UNREADABLE.match(warning)):
        return False
    import jax

    from jemto.backend import private_jax

    try:
        decompress = private_jax.decompressor()
    except JemtoError:
        return False  # No entry can be judged, so the warning stands.
    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    for entry in folder.glob(f"{found[1]}-*-cache"):
        with suppress(OSError):
            if _is_cut_short(decompress, entry.read_bytes()):
                entry.unlink()
    return True


def _is_cut_short(decompress: Callable[[bytes], bytes], content: bytes) -> bool:
    try:
        return not decompress(content)
    except TypeError:  # It takes other arguments now, which says nothing of the entry.
        return False
    except Exception:  # Each compressor has its own.
        return True
