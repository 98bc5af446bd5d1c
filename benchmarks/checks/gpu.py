"""Compiled for a GPU.

The main methods on `mato10` and the default on 100,000 voxels and on `cec19-mtmo/5`, compiled for an A100 in float32.
Nothing is run or timed. The default is compiled in float64 with eight seeds too. A step of the fits counts as a
generation. `JEMTO_GPU_COMPILER` must name a folder from `scripts/install-gpu-compiler`.
"""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks import a100
from benchmarks.figures import Figure, Options, at_least, at_most

FITS, FRONTS = "fits", "fronts"  # In place of a method's name: the default on fits, and with several objectives.
METHODS = ("portfolio", "sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc", "local", FITS, FRONTS)
VARIANTS = [(dtype, seeds) for dtype in ("float32", "float64") for seeds in (1, 8)]
_KERNELS = ("fusion", "custom-call", "sort", "copy", "cholesky", "triangular-solve")
_USUAL_KERNELS, _MORE_KERNELS = 120, {FITS: 500, FRONTS: 1_500}
_GENERATIONS_TO_A_WAIT = 16


def _posed(name: str) -> tuple[Any, Any]:
    import jemto
    from benchmarks.workloads import fitting
    from jemto.algorithms.parts import Elites

    method = jemto.get_algorithm("portfolio" if name in (FITS, FRONTS) else name)
    if name == FITS:
        return method, fitting.voxels(100_000, 0).problem()
    return method, jemto.get_problem(
        "cec19-mtmo/5" if name == FRONTS else "arm" if isinstance(method, Elites) else "mato10"
    )


def _figures(name: str, variants: list[tuple[str, int]], device: Any, pool: ThreadPoolExecutor) -> Iterator[Figure]:
    """The kernels are those of the first variant, and the waits the most of any."""
    import jax
    import numpy as np

    from jemto.backend.control import target
    from jemto.engine import blocks, kernels
    from jemto.engine.devices import Layout, Order
    from jemto.engine.job import SEED, Job

    (method, problem), compiling = _posed(name), []
    for dtype, seeds in variants:
        with jax.enable_x64(dtype == "float64"), target("gpu"):
            job = Job(problem, method, None, None, None, np.dtype(dtype))
            layout = Layout((device,), "seeds", seeds, problem.num_tasks, in_blocks=True)
            orders = [job.advancing(layout, job.run)]
            if (dtype, seeds) == variants[-1]:
                orders.append(Order(kernels.start, (job.dtype,), job.inputs, SEED, job.run))
                orders.append(Order(kernels.finish, (), job.inputs, job.run, None))
            compiling += [pool.submit(layout.lower(order).compile) for order in orders]
    programs = [future.result() for future in compiling][: len(variants)]
    counts, sized = [a100.tally(program.as_text()) for program in programs], job.inputs.algorithm
    generations = blocks.cycles(sized) * sum(count for _, count in sized._stages())
    label, launches = name if name in (FITS, FRONTS) else f"`{name}`", sum(counts[0][kind] for kind in _KERNELS)
    yield Figure(
        f"{label}, kernels a generation", launches / generations, at_most(_MORE_KERNELS.get(name, _USUAL_KERNELS))
    )
    waits = 1 + max(count["wait"] for count in counts)
    yield Figure(f"{label}, generations to a wait of the host", generations / waits, at_least(_GENERATIONS_TO_A_WAIT))


def compiled(device: Any, variants: dict[str, Sequence[tuple[str, int]]]) -> Iterator[Figure]:
    """For some methods, each in its variants of float type and seeds."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for name, wanted in variants.items():
            yield from _figures(name, list(wanted), device, pool)


def device() -> Any:
    return a100.virtual_device(Path(os.environ["JEMTO_GPU_COMPILER"]).absolute())


def measure(options: Options) -> Iterator[Figure]:
    return compiled(device(), {name: VARIANTS[:1] for name in METHODS} | {"portfolio": [VARIANTS[0], VARIANTS[-1]]})
