"""A checked request for runs, with everything that can be worked out before compiling."""

from collections.abc import Iterable, Sequence
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

import jemto
from jemto.algorithms import Algorithm, get_algorithm
from jemto.engine import devices, kernels, memory
from jemto.errors import JemtoError, lookup, whole
from jemto.problem import Problem
from jemto.storage.result import Result

_MAX_SEEDS = 100_000
_RECORDS = 100
_CURVE_BYTES = 16 * 2**20
_LEARNED_BYTES = 2 * 2**20
SEED = jax.ShapeDtypeStruct((), np.uint32)


def seed_list(seeds: int | Iterable[int]) -> list[int]:
    """0 to seeds - 1 for a count, or else the listed seeds."""
    if isinstance(seeds, str) or not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0:
        return list(range(whole("seeds", seeds, 1, _MAX_SEEDS)))
    listed = [whole("a seed", seed, 0, 2**32 - 1) for seed, _ in zip(seeds, range(_MAX_SEEDS + 1), strict=False)]
    if not 0 < len(listed) <= _MAX_SEEDS or len(set(listed)) < len(listed):
        raise JemtoError(f"seeds must list between 1 and {_MAX_SEEDS:,} different seeds")
    return listed


def default_algorithm(problem: Problem) -> str:
    """The method for users who name none."""
    return "portfolio" if problem.objectives == 1 else "matde"


class Job:
    """One method on one problem. Create and use it under `jax.enable_x64(dtype is float64)`.

    Attributes:
        run: the shapes of one run's state.
        milestones: clock readings at which the history is recorded and the population may shrink.
        rows: the population's rows on the way to each milestone.
        learned_at: the milestones at which the method's report is recorded too.
    """

    def __init__(
        self, problem: Problem, algorithm: str | Algorithm | None, budget: Any, x0: Any, target: Any, dtype: np.dtype
    ) -> None:
        if not isinstance(problem, Problem):
            raise JemtoError(f"expected a jemto.Problem, not {type(problem).__name__}; see jemto.get_problem")
        algorithm = default_algorithm(problem) if algorithm is None else algorithm
        algorithm = get_algorithm(algorithm) if isinstance(algorithm, str) else algorithm
        if not isinstance(algorithm, Algorithm):
            raise JemtoError(f"expected a method's name or an instance of jemto.Algorithm, not {algorithm!r}")
        self.problem, self.algorithm, self.dtype = problem, algorithm, dtype
        sized, *arguments = algorithm._prepare(problem, budget, x0, target)
        _check_range(problem, dtype)
        self.inputs = jax.tree.map(_canonical, kernels.Inputs(sized, problem, *arguments))
        self.run = jax.eval_shape(partial(kernels.start, dtype), self.inputs, SEED)[0]

        budgets, starts = self.inputs.budget, np.asarray(problem.start)
        horizon = int((budgets + starts).max())
        generations = horizon // sized.population
        readings = jax.eval_shape(kernels.observe, self.inputs, self.run)
        learned_size = memory.size_of([shape for name, shape in readings.items() if name.startswith("learned.")])
        curve_size = memory.size_of(readings) - learned_size
        records = max(min(_RECORDS, _CURVE_BYTES // curve_size, max(generations // 5, min(generations, 10))), 2)
        self.milestones = [1, *(-(-horizon * i // (records - 1)) for i in range(1, records))]
        passed = (np.clip((clock - starts) / budgets, 0, 1).min() for clock in [0, *self.milestones[:-1]])
        self.rows = [sized.capacity(float(share)) for share in passed]
        self.learned_at = range(records - 1, -1, -max(-(-records * learned_size // _LEARNED_BYTES), 1))[::-1]
        self.result_bytes = (
            records * curve_size + len(self.learned_at) * learned_size + 2 * memory.size_of(self.run.best)
        )

    def bytes_needed(self) -> int:
        """An estimate for one run: the state twice, and a generation's temporary arrays."""
        tasks, rows, _ = self.run.population.u.shape
        pairs = tasks * tasks * rows * 16 * self.algorithm.quadratic
        dominance = tasks * (2 * rows) ** 2 * 4 * (self.problem.objectives > 1)
        return 2 * memory.size_of(self.run) + 3 * memory.size_of(self.run.population) + pairs + dominance

    def lay_out(
        self, seeds: int, chosen: Any = None, shard: str = "auto", batch_size: int | None = None
    ) -> tuple[devices.Layout, int]:
        """A layout that fits in memory, and the number of lanes to run side by side."""
        found, shard = devices.select(chosen), lookup("shard", shard, ("auto", "seeds", "tasks"))
        limit = None if batch_size is None else whole("batch_size", batch_size, 1)
        count, on_cpu, tasks = len(found), found[0].platform == "cpu", self.problem.num_tasks
        if self.problem.on_host and count > 1:
            raise JemtoError("tasks that run on the host cannot be sharded; leave out devices")
        local = [device for device in found if device.process_index == jax.process_index()]
        if not local:
            raise JemtoError('every process needs a share of the devices; use devices="all"')
        need, free = self.bytes_needed(), memory.available(local[0]) // (len(local) if on_cpu else 1)
        # Processes must reach the same plan, whatever each has free.
        free = -devices.Layout(found, "seeds", 1, tasks).agree(-(free >> 20))[0] << 20
        if shard == "auto":
            shard = "seeds" if seeds >= count and need <= free else "tasks"
        if shard == "tasks":
            # Every device also gathers the populations that its tasks learn from.
            need = need // count + memory.size_of(self.run.population) * (count > 1)
        self._check_fit(need, free, seeds)

        spread = count if shard == "seeds" else 1
        together = min(-(-seeds // spread), max(free // (2 * need), 1) if limit is None else min(limit, free // need))
        if self.problem.on_host:
            return devices.Layout(found, "seeds", 1, tasks), 1
        if on_cpu:
            # Cores do better with a run each than with shares of one larger array.
            lanes = min(together, limit or memory.cores()) if count == 1 else 1
            return devices.Layout(found, "seeds" if count == 1 else shard, spread, tasks), lanes
        waves = -(-seeds // (together * spread))
        return devices.Layout(found, shard, -(-seeds // (waves * spread)) * spread, tasks), 1

    def _check_fit(self, need: int, free: int, seeds: int) -> None:
        tasks, rows, width = self.run.population.u.shape
        if need > free:
            remedy = "reduce one of these, use dtype float32, or shard the tasks over more devices"
            if self.algorithm.quadratic:
                remedy = f"{self.algorithm.name} is quadratic in the number of tasks; use fewer, or another method"
            raise JemtoError(
                f"a run of {tasks:,} tasks × population {rows:,} × dimension {width:,} needs about "
                f"{memory.readable(need)} a device, and {memory.readable(free)} is free; {remedy}"
            )
        host = memory.available(jax.local_devices(backend="cpu")[0])
        if 2 * seeds * self.result_bytes > host:
            raise JemtoError(
                f"the results of {seeds:,} seeds need about {memory.readable(2 * seeds * self.result_bytes)}, "
                f"and {memory.readable(host)} is free; run fewer seeds at a time"
            )

    def result(self, seeds: Sequence[int], arrays: dict[str, np.ndarray], **timing: Any) -> Result:
        """Wrap the history and final readings of some runs."""
        problem = self.problem
        arrays = {name: values[: len(seeds)] for name, values in arrays.items()}
        arrays |= {name.removeprefix("history."): a[:, -1] for name, a in arrays.items() if name.startswith("history.")}
        for name in {"best_x", "front_x"} & set(arrays):
            # A bound may not be a float32 number.
            shape = (problem.num_tasks, *[1] * (arrays[name].ndim - 3), problem.dim)
            arrays[name] = np.clip(arrays[name], problem.lower.reshape(shape), problem.upper.reshape(shape))
        arrays |= {name: getattr(problem, name) for name in ("dims", "optimum", "maximize")}
        arrays |= {"seeds": np.array(seeds), "budget": self.inputs.budget, "learned_at": np.array(self.learned_at)}
        header = {
            "names": problem.names,
            "problem": problem.name,
            "algorithm": self.algorithm.name,
            "settings": self.algorithm.settings,
            "dtype": self.dtype.name,
            "versions": _VERSIONS,
        }
        return Result._build(header | timing, arrays)


_VERSIONS = {"jemto": jemto.__version__} | {name: version(name) for name in ("jax", "jaxlib", "numpy", "optax")}


def _canonical(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _check_range(problem: Problem, dtype: np.dtype) -> None:
    widest = np.abs([problem.lower, problem.upper, problem.upper - problem.lower]).max((0, 2))
    for task in np.flatnonzero(widest > np.finfo(dtype).max)[:1]:
        raise JemtoError(f"task {task}: the bounds are too wide for {dtype.name}; use dtype float64")
