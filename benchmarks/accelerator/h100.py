"""An H100 for XLA to compile for, and what the model assumes of it."""

import os
import sys
from pathlib import Path
from typing import Any

BANDWIDTH = 3.35e12  # Of its memory, in bytes a second.
# Assumptions: seconds for a kernel's launch and for a wait of the host, and bytes a second between host and card.
LAUNCH, WAIT, LINK = 2.5e-6, 20e-6, 20e9
# NVIDIA's figures for the H100 SXM.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": int(BANDWIDTH),
}
# XLA notes each fusion's modelled time. The machine code is never run, so it need not be good.
OPTIONS = {
    "xla_gpu_collect_cost_model_stats": True,
    "xla_gpu_disable_gpuasm_optimizations": True,
    "xla_backend_optimization_level": 0,
}


def virtual_device() -> Any:
    """With the compiler in the folder `JEMTO_GPU_COMPILER`. Call this before JAX is imported."""
    folder = Path(os.environ["JEMTO_GPU_COMPILER"]).absolute()
    sys.path.append(str(folder))
    flags = f"--xla_gpu_cuda_data_dir={folder / 'nvidia/cuda_nvcc'} --xla_gpu_autotune_level=0"
    os.environ.update(XLA_FLAGS=flags, JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")
    import jax
    from jax.experimental.topologies import get_topology_desc

    jax.config.update("jax_platforms", "cpu")
    facts = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = f"""platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
        dnn_version_info {{ major: 9 minor: 10 }}
        gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }}"""
    return get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
