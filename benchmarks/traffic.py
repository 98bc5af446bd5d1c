"""Bytes that one generation's collectives deliver to each device when tasks are sharded, and its memory.

They are read from the compiled program, on virtual CPU devices; nothing is run.

    python benchmarks/traffic.py [METHOD ...]
"""

import math
import re
import sys
from typing import Any

import jax
import numpy as np
from common import show

import jemto
from jemto.engine.devices import Layout, Order
from jemto.engine.job import Job
from jemto.engine.memory import size_of
from jemto.operators.control import target

METHODS = ("sm-mfea-das", "matde", "matga", "amtde-pd", "imde", "imga", "mfea-oc", "mfea", "portfolio", "ga")
DEVICES = (8, 64)
COLLECTIVE = re.compile(r" = (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(")


def collective_bytes(program: str) -> int:
    """The summed size of the outputs of all collectives."""
    shapes = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", " ".join(COLLECTIVE.findall(program)))
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size) for bits, sizes in shapes
    )


def traffic(job: Job, devices: int) -> tuple[int, int]:
    """Of one step, rare branches included; and the bytes that a device holds for it."""

    def step(inputs: Any, state: Any) -> Any:
        with target("cpu"):
            return inputs.algorithm.step(state, inputs.problem), {}

    layout = Layout(tuple(jax.devices()[:devices]), "tasks", 1, job.problem.num_tasks)
    program = layout.lower(Order(step, (), job.inputs, job.run, job.run)).compile()
    memory = program.memory_analysis()
    return collective_bytes(program.as_text()), memory.argument_size_in_bytes + memory.temp_size_in_bytes


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 64)
    problem, rows = jemto.get_problem("synthetic", tasks=10_240, dim=50), []
    for name in sys.argv[1:] or METHODS:
        job = Job(problem, jemto.get_algorithm(name, population=50), 50_000, None, None, np.dtype("float32"))
        moved, held = zip(*(traffic(job, count) for count in DEVICES), strict=True)
        share = max(moved) / size_of(job.run.population.u)
        rows.append([name, f"{max(moved) / 1e6:.1f}", f"{share:.2f}", *(f"{own / 1e6:.0f}" for own in held)])
    show(["method", "MB received", "populations", *(f"MB held, {count} devices" for count in DEVICES)], rows)


if __name__ == "__main__":
    main()
