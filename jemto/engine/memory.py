"""Estimating what a run needs, before anything is compiled or allocated."""

import math
import os
from pathlib import Path
from typing import Any

import jax
import psutil


def cores() -> int:
    """CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def size_of(tree: Any) -> int:
    """Bytes in a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def available(device: Any) -> int:
    """Free bytes on an accelerator; for a CPU, on the machine or in its container."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    free = psutil.virtual_memory().available
    try:
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


def readable(size: float) -> str:
    """Bytes in binary units."""
    power = min(int(math.log(max(size, 1), 1024)), 5)
    return f"{size / 1024**power:,.1f} {['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][power]}"
