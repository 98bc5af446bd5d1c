"""Mending JAX's cache of compiled programs."""

import re
from contextlib import suppress
from pathlib import Path

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def heal(warning: str) -> bool:
    """If JAX warns of an entry that it cannot read, remove that, as JAX never overwrites one.

    Returns whether the warning was such. It names only the program, so all its entries are tried.
    """
    if not (found := _UNREADABLE.match(warning)):
        return False
    import jax

    folder = Path(jax.config.jax_compilation_cache_dir)  # type: ignore[attr-defined]
    entries = list(folder.glob(f"{found[1]}-*-cache"))
    for entry in [entry for entry in entries if _is_cut_short(entry)]:
        with suppress(OSError):
            entry.unlink()
    return True


def _is_cut_short(entry: Path) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable

        return not decompress_executable(entry.read_bytes())
    except Exception:  # Each compressor has its own. Removing a sound entry only costs time.
        return True
