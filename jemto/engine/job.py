"""A request with everything that can be worked out before compiling: shapes, history, and a layout that fits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.algorithms import Algorithm
from jemto.backend import compiler
from jemto.backend.control import likely_form
from jemto.core.request import Inputs, Request
from jemto.core.state import State
from jemto.engine import devices, kernels, memory
from jemto.engine.defaults import method_for
from jemto.errors import JemtoError, lookup, whole
from jemto.problem import Problem
from jemto.results.assembly import result_of
from jemto.results.result import Result
from jemto.system import machine

_RECORDS = 100
_CURVE_BYTES = 16 * 2**20
_LEARNED_BYTES = 2 * 2**20
# A chunk's readings may take so many bytes, or a large population's over the second number.
_CHUNK_BYTES, _POPULATION_PER_CHUNK, _LONGEST_STRIDE = 2**18, 4, 16
# In operations on single numbers: a method's own for one gene of one point, and a few seconds of a core.
_WORK_PER_GENE, _BRIEF_WORK = 50, 5e9
_FINE_WORK = 4e6  # Of a generation.
_SHORT_SUM = {"float32": 2e3, "float64": 1e5}  # Terms.
_ACCELERATOR_CHUNK_BYTES = 2**22  # There a call costs as much as sending this.
_DOUBT = 2  # The factor by which an estimate for an accelerator may be too high.
_HEADROOM = 1.1  # On what XLA has planned, for its allocator and its libraries.
SEED = jax.ShapeDtypeStruct((), np.uint32)


@partial(jax.jit, static_argnums=0)  # A repeated call then finds the shapes without tracing.
def _first_state(dtype: np.dtype, inputs: Inputs) -> tuple[State, kernels.Readings]:
    state = kernels.start(dtype, inputs, jnp.uint32(0))[0]
    return state, kernels.observe(inputs, state)


class Job:
    """One method on one problem. Create and use it under `jax.enable_x64(dtype is float64)`.

    Attributes:
        whole, inputs: those of all tasks, and of the first of their `sections`, which stands for each.
        run: the shapes of one run's state, in a section.
        readings: the shapes of what the history records, by name.
        milestones: clock readings at which the history is recorded and the population may shrink.
        rows: the population's rows on the way to each milestone.
        learned_at: the milestones at which the method's report is recorded too.
        isolating: whether the points at which a traced function raises are to be found and skipped.
        stride: the most milestones that one call of `kernels.advance` reaches.
    """

    isolating = False
    _free: int | None = None  # Bytes on a device, if a run is large enough for them to matter.

    def __init__(
        self, problem: Problem, algorithm: str | Algorithm | None, budget: Any, x0: Any, target: Any, dtype: np.dtype
    ) -> None:
        self._take(Request(problem, method_for(problem, algorithm, budget), budget, x0, target, dtype))

    @classmethod
    def of(cls, request: Request, phase: int = 0) -> "Job":
        """For a phase of a request that has been made already."""
        job = object.__new__(cls)
        job._take(request, phase)
        return job

    def _take(self, request: Request, phase: int = 0) -> None:
        """Work everything out for this request."""
        self.request, self.phase, self.whole = request, phase, request.phases[phase]
        self.sections, self.inputs = self.whole.sections, self.whole.section(0)
        self.problem, self.algorithm, self.dtype = request.problem, request.algorithm, request.dtype
        with request.context():
            self.run, readings = _first_state.eval_shape(self.dtype, self.inputs)
        self._readings_bytes = memory.size_of(readings) * self.sections.number
        self.readings = {name: shape for name, shape in readings.items() if "." in name}
        least = _CHUNK_BYTES if likely_form() == "cpu" else _ACCELERATOR_CHUNK_BYTES
        room = max(least, memory.size_of(self.run.population) // _POPULATION_PER_CHUNK)
        self.stride = min(max(room // self._readings_bytes, 1), _LONGEST_STRIDE)
        self.plan_history()

    def plan_history(
        self, records: int | None = None, learned_at: Sequence[int] | None = None, rows: int | None = None
    ) -> None:
        """Choose when to record. Stored work dictates the `records` and `learned_at`, or its first `rows`."""
        sized, budgets, starts = self.inputs.algorithm, self.whole.budget, np.asarray(self.problem.start)
        horizon = int((budgets + starts).max())
        generations = horizon // (rows or sized.population)
        learned = [shape for name, shape in self.readings.items() if name.startswith("learned.")]
        learned_size, best_size = (memory.size_of(part) * self.sections.number for part in (learned, self.run.best))
        curve_size = self._readings_bytes - learned_size
        if records is None:
            records = max(min(_RECORDS, _CURVE_BYTES // curve_size, max(generations // 5, min(generations, 10))), 2)
        self.milestones = [1, *(-(-horizon * i // (records - 1)) for i in range(1, records))]
        if self.request.early_stop:  # It may end at any share of its budget.
            self.milestones = [1, *np.geomspace(sized.population, horizon, records).round().astype(int).tolist()[1:]]
        passed = (np.clip((clock - starts) / budgets, 0, 1).min() for clock in [0, *self.milestones[:-1]])
        self.rows = [sized.capacity(float(share)) for share in passed]
        every = max(-(-records * learned_size // _LEARNED_BYTES), 1)
        self.learned_at = list(range(records - 1, -1, -every)[::-1] if learned_at is None else learned_at)
        self.result_bytes = records * curve_size + len(self.learned_at) * learned_size + 2 * best_size

    @property
    def calls_back(self) -> bool:
        """Whether a traced function calls Python while it runs, and so may raise."""
        return any(part.group.program and part.group.program.calls_back for part in self.inputs.problem.parts)

    @property
    def stepwise(self) -> bool:
        """Whether Python takes part in every generation."""
        return self.problem.on_host or self.isolating

    def advancing(self, run: Any) -> devices.Order:
        """The kernel that runs generations, for states shaped like `run`."""
        shared = self.inputs, np.zeros(self.stride + 1, np.int32)
        return devices.Order(kernels.advance, (), shared, run, run, self.traits.short_sums, self.calls_back)

    @property
    def _objective_work(self) -> float:
        return max(part.group.needs.work for part in self.inputs.problem.parts)

    @property
    def _point_work(self) -> float:
        return _WORK_PER_GENE * self.problem.dim + self._objective_work

    @property
    def work(self) -> float:
        """About how many operations on single numbers a run takes."""
        budget = self.whole.budget
        if self.request.early_stop:
            budget = np.minimum(budget, self.inputs.algorithm._expected_per_dim * self.problem.dim)
        return float(budget.sum(dtype=float) * self._point_work)

    @property
    def traits(self) -> compiler.Traits:
        """What the compiler should know. Seeds do not count, so that each repeats exactly."""
        tasks, rows, dim = self.run.population.u.shape
        return compiler.Traits(
            brief=self.inputs.algorithm._slow_to_compile and self.work <= _BRIEF_WORK,
            fine_grained=tasks * rows * self._point_work <= _FINE_WORK,
            short_sums=bool(dim + self._objective_work <= _SHORT_SUM[self.dtype.name]),
        )

    def bytes_needed(self) -> int:
        """An estimate for one run, before XLA has made its own; see `narrowed`."""
        return memory.estimate(self.inputs, self.run, self.stride * self._readings_bytes) * self.sections.number

    def lay_out(
        self, seeds: int, chosen: Any = None, shard: str = "auto", batch_size: int | None = None
    ) -> tuple[devices.Layout, int]:
        """A layout that fits in memory, and the number of lanes to run side by side."""
        found, shard = devices.select(chosen), lookup("shard", shard, ("auto", "seeds", "tasks"))
        limit = None if batch_size is None else whole("batch_size", batch_size, 1)
        count, on_cpu, tasks = len(found), found[0].platform == "cpu", self.sections.size
        if self.problem.on_host and count > 1:
            raise JemtoError("tasks that run on the host cannot be sharded; leave out devices")
        devices.warn_of_float64(found[0], self.dtype)
        local = [device for device in found if device.process_index == jax.process_index()]
        if not local:
            raise JemtoError('every process needs a share of the devices; use devices="all"')
        need = self.bytes_needed()
        slight = count == 1 and 2 * seeds * need <= memory.SLIGHT
        free = memory.SLIGHT if slight else memory.available(local[0]) // (len(local) if on_cpu else 1)
        # Processes must reach the same plan, whatever each has free.
        free = -devices.Layout(found, "seeds", 1, tasks).agree(-(free >> 20))[0] << 20
        self._free = None if slight else free
        if self.sections.number > 1:
            shard = "tasks"
        elif shard == "auto":
            shard = "seeds" if seeds >= count and need <= free else "tasks"
        if shard == "tasks":
            # Every device also gathers the populations that its tasks learn from.
            need = need // count + memory.size_of(self.run.population) * (count > 1)
        self._check_fit(need if likely_form() == "cpu" else need // _DOUBT, free)
        memory.check_results(seeds, self.result_bytes)

        spread = count if shard == "seeds" else 1
        together = min(-(-seeds // spread), max(free // (2 * need) if limit is None else min(limit, free // need), 1))
        if self.stepwise:
            return devices.Layout(found, "seeds", 1, tasks), 1
        if likely_form() == "cpu":
            # Cores do better with a run each than with shares of one larger array.
            lanes = min(together, limit or machine.cores()) if count == 1 else 1
            return devices.Layout(found, "seeds" if count == 1 else shard, spread, tasks), lanes
        waves = -(-seeds // (together * spread))
        return devices.Layout(found, shard, -(-seeds // (waves * spread)) * spread, tasks), 1

    def narrowed(self, layout: devices.Layout, lanes: int, planned: Callable[[], int]) -> tuple[devices.Layout, int]:
        """What `lay_out` has given, or fewer runs at a time if XLA has `planned` too many bytes for a lane."""
        if self._free is None:
            return layout, lanes
        need, spread = max(int(_HEADROOM * planned()), 1), layout.spread
        if need > self._free and layout.width > spread:
            return replace(layout, width=max(layout.width // spread * self._free // need, 1) * spread), lanes
        self._check_fit(need, self._free)
        return layout, min(lanes, self._free // need)

    def _check_fit(self, need: int, free: int) -> None:
        tasks, (_, rows, width) = self.problem.num_tasks, self.run.population.u.shape
        if need > free:
            remedy = "reduce one of these, use dtype float32, or shard the tasks over more devices"
            if self.algorithm.quadratic:
                remedy = f"{self.algorithm.name} is quadratic in the number of tasks; use fewer, or another method"
            raise JemtoError(
                f"a run of {tasks:,} tasks × population {rows:,} × dimension {width:,} needs about "
                f"{machine.readable(need)} a device, and {machine.readable(free)} is free; {remedy}"
            )

    def result(self, seeds: Sequence[int], arrays: dict[str, np.ndarray], **facts: Any) -> Result:
        """Wrap the history and final readings of some runs, which have an entry for each section of each seed."""
        if self.sections.number > 1 and "learned.source" in arrays:
            arrays["learned.source"] = (
                arrays["learned.source"] + np.tile(self.sections.firsts, len(seeds))[:, None, None, None]
            )
        arrays = {name: self.sections.joined(values, 1 + ("." in name)) for name, values in arrays.items()}
        return result_of(self.request, seeds, arrays, self.learned_at, **facts)
