"""Compiling for an A100 without one, and counting what a program does. Nothing is run or timed."""

import os
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

# NVIDIA's figures for the A100-SXM4-40GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
}


def virtual_device(folder: Path) -> Any:
    """Call this before JAX has begun to compute."""
    sys.path.append(str(folder))
    flags = f"--xla_gpu_cuda_data_dir={folder / 'nvidia/cuda_nvcc'} --xla_gpu_autotune_level=0"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags, JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    from jax.experimental.topologies import get_topology_desc

    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f"""platform_name: "CUDA" device_description_str: "A100" dnn_version_info {{ major: 9 minor: 10 }}
        gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {facts} }}"""
    return get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]


def tally(program: str) -> Counter[str]:
    """How often each kind of operation runs. A loop of unknown length or a branch counts once, and as a "wait"."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*? \{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL))

    def within(name: str) -> Counter[str]:
        counts: Counter[str] = Counter()
        for line in bodies[name].splitlines():
            kind, trips = re.search(r" ([a-z][\w-]*)\(", line)[1], re.search(r'known_trip_count":\{"n":"(\d+)', line)
            counts[kind] += 1
            counts["wait"] += kind == "conditional" or (kind == "while" and not trips)
            if kind in ("while", "call", "conditional", "async-start"):
                for inner in set(re.findall(r"%[\w.-]+", line)) & bodies.keys():
                    counts.update({own: n * (int(trips[1]) if trips else 1) for own, n in within(inner).items()})
        return counts

    return within(re.search(r"^ENTRY (%\S+)", program, re.MULTILINE)[1])
