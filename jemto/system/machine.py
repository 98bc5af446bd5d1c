"""What this process may use of the machine."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def cores() -> int:
    """CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> int:
    """Free bytes, within the limits of a container, a SLURM job or `ulimit -v`."""
    return max(min([psutil.virtual_memory().available, *_free_in_cgroups(), *_free_address_space()]), 0)


def _free_in_cgroups() -> Iterator[int]:
    """For this process's control group and each one above it, of version 1 or 2."""
    try:
        lines = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, name in lines:
        if not controllers:
            root, files = _CGROUPS, ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            root, files = _CGROUPS / "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # No such file, or "max".
                yield _free_in(root / group, *files)


def _free_in(group: Path, limit_file: str, usage_file: str, cached: str) -> int:
    free = int((group / limit_file).read_text())
    with suppress(OSError, ValueError):
        used = int((group / usage_file).read_text())
        statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        # The kernel drops cached files before it refuses memory.
        free -= used - int(statistics.get(cached, 0)) - int(statistics.get(cached.replace("inactive", "active"), 0))
    return free


def _free_address_space() -> Iterator[int]:
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


def mappings_used() -> float:
    """The share of the memory mappings that Linux allows a process; 0 on other systems."""
    try:
        return _MAPPINGS.read_bytes().count(b"\n") / int(_MOST_MAPPINGS.read_text())
    except (OSError, ValueError):
        return 0.0


def readable(size: float) -> str:
    """Bytes in binary units."""
    power = min(int(math.log(max(size, 1), 1024)), 5)
    return f"{size / 1024**power:,.1f} {['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][power]}"
