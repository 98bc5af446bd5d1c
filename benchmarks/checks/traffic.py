"""Traffic between devices.

What a device receives in a generation when tasks are sharded over eight, as a share of all populations: 10,240 tasks
with N = 50 and D = 50 in float32, or 102 MB. It is read from the program that is compiled for virtual CPU devices, rare
branches included, and nothing is run.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_most
from jemto.backend.control import target
from jemto.engine.devices import Layout, Order
from jemto.engine.job import Job

METHODS = ("portfolio", "sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc", "mfea")
DEVICES = 8
COLLECTIVE = re.compile(r" = (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(")


def collective_bytes(program: str) -> int:
    """The summed size of the outputs of all collectives."""
    shapes = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", " ".join(COLLECTIVE.findall(program)))
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size) for bits, sizes in shapes
    )


def traffic(job: Job) -> int:
    """Of one step."""

    def step(inputs: Any, state: Any) -> Any:
        with target("cpu"):
            return inputs.algorithm.step(state, inputs.problem), {}

    layout = Layout(tuple(jax.devices()), "tasks", 1, job.problem.num_tasks)
    program = layout.lower(Order(step, (), job.inputs, job.run, job.run)).compile()
    return collective_bytes(program.as_text())


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", DEVICES)
    problem = jemto.get_problem("synthetic", tasks=10_240, dim=50)
    for name in METHODS:
        job = Job(problem, jemto.get_algorithm(name, population=50), 50_000, None, None, np.dtype("float32"))
        yield Figure(f"`{name}`", traffic(job) / (10_240 * 50 * 50 * 4), at_most(0.25))
