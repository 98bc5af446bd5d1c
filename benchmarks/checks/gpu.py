"""Compile methods for an A100 without one, and count what a generation costs. Nothing is run or timed.

scripts/install-gpu-compiler .venv-gpu
python benchmarks/gpu.py .venv-gpu [--quick] [METHOD ...]

Generations are compiled in float32 and float64, for one seed and for eight; the table is of float32 and one seed.
`--quick` compiles only that variant, and float64 with eight seeds for the default.
It fails if a method does not compile, or makes the host wait more than once in 16 generations.
"""

import os
import re
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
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
VARIANTS = [(dtype, seeds) for dtype in ("float32", "float64") for seeds in (1, 8)]
OTHER_KERNELS = {"custom-call", "sort", "copy", "cholesky", "triangular-solve"}
MOST_WAITS = 1 / 16
FITS, FRONTS = "fits", "fronts"  # In place of a method's name: the default on fits, and with several objectives.


def virtual_device(folder: Path) -> Any:
    """Call this before JAX is imported."""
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


def measure(name: str, device: Any, pool: ThreadPoolExecutor, quick: bool) -> list[Any]:
    """A row of the table; the host's waits are the most of any variant, and come last."""
    import jax
    import numpy as np

    import jemto
    from jemto.algorithms.parts import Elites
    from jemto.engine import blocks, kernels
    from jemto.engine.devices import Layout, Order
    from jemto.engine.job import SEED, Job

    method, compiling = jemto.get_algorithm("portfolio" if name == FRONTS else name), []
    problem = jemto.get_problem("cec19-mtmo/5" if name == FRONTS else "arm" if isinstance(method, Elites) else "mato10")
    variants = VARIANTS[:1] if quick or name == FRONTS else VARIANTS  # A program for fronts compiles for over a minute.
    variants += VARIANTS[-1:] if quick and name == "portfolio" else []
    for dtype, seeds in variants:
        with jax.enable_x64(dtype == "float64"):
            job = Job(problem, method, None, None, None, np.dtype(dtype))
            layout = Layout((device,), "seeds", seeds, problem.num_tasks, in_blocks=True)
            orders = [job.advancing(layout, job.run)]
            if (dtype, seeds) == variants[-1]:
                orders.append(Order(kernels.start, (job.dtype,), job.inputs, SEED, job.run))
                orders.append(Order(kernels.finish, (), job.inputs, job.run, None))
            compiling += [pool.submit(layout.lower(order).compile) for order in orders]
    advances = [future.result() for future in compiling][: len(variants)]
    generations = blocks.cycles(method) * sum(count for _, count in method._stages())
    return row_of(name, advances, generations)


def measure_fits(device: Any, pool: ThreadPoolExecutor) -> list[Any]:
    """The row for the default's descents on 100,000 voxels, where a step stands for a generation."""
    import jax
    import numpy as np
    from fitting_work import voxels

    import jemto
    from jemto.algorithms.portfolio.fits.descent import BLOCK_STEPS
    from jemto.core.request import Request
    from jemto.engine import fit_kernels

    work, compiling = voxels(100_000, seed=0), []
    problem = jemto.Problem.family(work.residuals, work.data, work.lower, work.upper, residuals=True)
    for dtype in map(np.dtype, ("float32", "float64")):
        with jax.enable_x64(dtype == np.float64):
            (model,) = fit_kernels.models(Request(problem, jemto.get_algorithm("portfolio"), None, None, None, dtype))
            compiling += [
                pool.submit(own().compile) for own in fit_kernels.lowered(model, problem.kinds, dtype, device).values()
            ]
    kernels = [future.result() for future in compiling]
    return row_of(FITS, kernels, BLOCK_STEPS)


def row_of(name: str, programs: list[Any], generations: int) -> list[Any]:
    """For the first of some compiled programs, with the most waits of any."""
    counts, memory = [tally(own.as_text()) for own in programs], programs[0].memory_analysis()
    return [
        name,
        round(counts[0]["fusion"] / generations),
        round(sum(counts[0][kind] for kind in OTHER_KERNELS) / generations),
        f"{(memory.argument_size_in_bytes + memory.temp_size_in_bytes) / 1e6:.1f}",
        (1 + max(own["wait"] for own in counts)) / generations,
    ]


def main(folder: str, *words: str) -> None:
    quick, names = "--quick" in words, [word for word in words if word != "--quick"]
    device = virtual_device(Path(folder).absolute())
    from common import show

    from jemto.algorithms import ALGORITHMS

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = [
            measure_fits(device, pool) if name == FITS else measure(name, device, pool, quick)
            for name in names or [*ALGORITHMS, FITS, FRONTS]
        ]
    header = ["method", "fusions", "other kernels", "MB", "generations to a host wait"]
    show(header, [[*row[:-1], f"{1 / row[-1]:.3g}"] for row in rows])
    if waiting := [row[0] for row in rows if row[-1] > MOST_WAITS]:
        sys.exit(f"the host waits too often for {', '.join(waiting)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
