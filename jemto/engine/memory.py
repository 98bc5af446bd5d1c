"""Estimating what a run needs, before anything is compiled or allocated."""

import math
from typing import Any

import jax

from jemto.system import machine


def size_of(tree: Any) -> int:
    """Bytes in a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def available(device: Any) -> int:
    """Free bytes on an accelerator; for a CPU, on the machine or in its container."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return machine.free_memory()
