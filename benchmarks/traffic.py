"""Bytes that one generation's collectives deliver to each device when tasks are sharded.

They are read from the compiled program, on virtual CPU devices; nothing is timed. Two methods are then run both ways.

    python benchmarks/traffic.py
"""

import math
import re
from typing import Any

import jax
import numpy as np
from common import show

import jemto
from jemto.engine.devices import Layout, Order
from jemto.engine.job import Job
from jemto.engine.memory import size_of
from jemto.operators.control import target

COLLECTIVE = re.compile(r" = (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter)(?:-start)?\(")


def collective_bytes(program: str) -> int:
    """The summed size of the outputs of all collectives."""
    shapes = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", " ".join(COLLECTIVE.findall(program)))
    return sum(
        int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size) for bits, sizes in shapes
    )


def traffic(job: Job, devices: int) -> int:
    """Of one step, rare branches included."""

    def step(inputs: Any, state: Any) -> Any:
        with target("cpu"):
            return inputs.algorithm.step(state, inputs.problem), {}

    layout = Layout(tuple(jax.devices()[:devices]), "tasks", 1, job.problem.num_tasks)
    return collective_bytes(layout.lower(Order(step, (), job.inputs, job.run, job.run)).compile().as_text())


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 64)
    problem, rows = jemto.get_problem("synthetic", tasks=10_240, dim=50), []
    for name in ("ga", "sm-mfea-das", "mfea", "mfea-oc", "amtde-pd", "imde", "matde", "portfolio"):
        job = Job(problem, jemto.get_algorithm(name, population=50), 50_000, None, None, np.dtype("float32"))
        row = [name]
        for count in (8, 64):
            moved = traffic(job, count)
            row.append(f"{moved / 1e6:.1f}")
        rows.append([*row, f"{moved / size_of(job.run.population.u):.2f}"])
    show(["method", "MB, 8 devices", "MB, 64 devices", "populations"], rows)
    rows = []
    for name in ("sm-mfea-das", "portfolio"):
        method = jemto.get_algorithm(name, population=50)
        runs = [jemto.minimize(problem, method, budget=1000, dtype="float32", devices=n, shard="tasks") for n in (1, 8)]
        rows.append([name, *(f"{run.error.mean():.4g}" for run in runs)])
    show(["mean error after 1,000 evaluations", "one device", "eight"], rows)


if __name__ == "__main__":
    main()
