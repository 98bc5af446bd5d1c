"""Estimating what a run needs, before anything is compiled or allocated."""

import math
from typing import Any

import jax

from jemto.errors import JemtoError
from jemto.system import machine

SLIGHT = 2**20  # So many bytes are taken to be free, as finding out would take longer than such a run.


def size_of(tree: Any) -> int:
    """Bytes in a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def available(device: Any) -> int:
    """Free bytes on an accelerator; for a CPU, on the machine or in its container."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return machine.free_memory()


def check_results(seeds: int, result_bytes: int) -> None:
    """Raise unless the host can hold the results of so many seeds, and a stacked copy of them."""
    need = 2 * seeds * result_bytes
    if need > SLIGHT and need > (free := machine.free_memory()):
        raise JemtoError(
            f"the results of {seeds:,} seeds need about {machine.readable(need)}, "
            f"and {machine.readable(free)} is free; run fewer seeds at a time"
        )
