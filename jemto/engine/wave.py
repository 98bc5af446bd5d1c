"""A wave: runs that advance together, chunk by chunk, from their start to their results."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.algorithms import State
from jemto.engine import kernels
from jemto.engine.devices import Layout
from jemto.engine.job import SEED, Job
from jemto.errors import JemtoError
from jemto.storage.result import Result

_CHUNK_SECONDS = 4.0
Arrays = dict[str, np.ndarray]


class Programs:
    """A job's compiled kernels, for each size that its population passes through."""

    def __init__(self, job: Job, layout: Layout, pool: ThreadPoolExecutor) -> None:
        self.job, self.layout, self._pool = job, layout, pool
        self.inputs = layout.put(job.inputs)
        self.shapes = {job.rows[0]: job.run}
        orders: dict[Any, Any] = {"start": (kernels.start, (job.dtype,), job.inputs, SEED)}
        run = job.run
        for rows in dict.fromkeys(job.rows):
            if rows not in self.shapes:
                orders["shrink", rows] = (kernels.shrink, (rows,), job.inputs, run)
                run = self.shapes[rows] = jax.eval_shape(partial(kernels.shrink, rows), job.inputs, run)[0]
            if not job.problem.on_host:
                orders["advance", rows] = (kernels.advance, (), (job.inputs, np.zeros(2, np.int32)), run)
        orders["finish", job.rows[-1]] = (kernels.finish, (), job.inputs, run)
        if type(job.algorithm).__module__.partition(".")[0] != "jemto":
            _check_method(job)
        # The longest compilations go first, so that the short ones fill the gaps.
        orders = dict(sorted(orders.items(), key=lambda item: item[1][0] is not kernels.advance))
        self._compiled = dict(
            zip(orders, self.map(lambda order: layout.compile(*order), list(orders.values())), strict=True)
        )

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply `function` in parallel threads, which need to be told the caller's precision."""

        def call(item: Any) -> Any:
            with jax.enable_x64(self.job.dtype == np.float64):
                return function(item)

        return list(map(function, items) if len(items) == 1 else self._pool.map(call, items))

    def __getitem__(self, name: Any) -> Callable[..., Any]:
        if name not in self._compiled:  # An interrupted run finishes early.
            self._compiled[name] = self.layout.compile(kernels.finish, (), self.job.inputs, self.shapes[name[1]])
        return self._compiled[name]


def _check_method(job: Job) -> None:
    """Name the fault in a user's method, which would otherwise surface deep inside the loop."""
    import chex

    def step(inputs: kernels.Inputs, state: State) -> State:
        batch, state = inputs.algorithm.ask(state)
        return inputs.algorithm.tell(state, batch, inputs.problem.evaluate(batch.u, batch.key))

    try:
        chex.assert_trees_all_equal_shapes_and_dtypes(job.run, jax.eval_shape(step, job.inputs, job.run))
    except AssertionError as error:
        raise JemtoError(
            f"{job.algorithm.name}: update must keep the shapes and dtypes of the state. {error}"
        ) from None


class Wave:
    """Some seeds under way.

    Attributes:
        lanes: stacked states; the last run is repeated to fill them.
        milestone: index of the one being approached.
        records: history so far, a list of (runs, ...) arrays by name.
    """

    def __init__(self, programs: Programs, seeds: list[int]) -> None:
        self.programs, self.job, self.seeds = programs, programs.job, seeds
        self.milestone, self.seconds = 0, 0.0
        self.rows = self.job.rows[0]
        self.lanes: list[Any] = []
        self.records: dict[str, list[np.ndarray]] = {}
        self._readings: list[Any] = []
        self._clock, self._steps = 0, 1

    def start(self) -> None:
        """Draw the first populations."""
        layout = self.programs.layout
        padded = np.pad(np.array(self.seeds, np.uint32), (0, -len(self.seeds) % layout.width), mode="edge")
        seeds = [layout.put(own, layout.stored(SEED).sharding) for own in padded.reshape(-1, layout.width)]
        self.lanes = [self.programs["start"](self.programs.inputs, own)[0] for own in seeds]

    @property
    def done(self) -> bool:
        """Whether the last milestone has been recorded."""
        return self.milestone == len(self.job.milestones)

    @property
    def progress(self) -> float:
        """The share of the way that the slowest run has come."""
        return min(self._clock / self.job.milestones[-1], 1)

    def _call(self, kernel: Callable[..., Any], shared: Any) -> None:
        """Apply a kernel to every lane. Its readings stay on the devices until they are read."""

        def call(lane: Any) -> Any:
            new, readings = kernel(shared, lane)
            return lane if new is None else new, jax.block_until_ready(readings)

        self.lanes, self._readings = map(list, zip(*self.programs.map(call, self.lanes), strict=True))

    def _read(self, prefix: str | tuple[str, ...] = "") -> Arrays:
        names = (name for name in self._readings[0] if name.startswith(prefix))
        return {name: np.concatenate([np.asarray(own[name]) for own in self._readings]) for name in names}

    def advance(self) -> None:
        """Run one chunk. Its length adapts to the machine's speed and never affects the result."""
        job, programs, began = self.job, self.programs, time.perf_counter()
        until = job.milestones[self.milestone]
        if job.rows[self.milestone] != self.rows:
            self.rows = job.rows[self.milestone]
            self._call(programs["shrink", self.rows], programs.inputs)
        if job.problem.on_host:
            self._call(self._step_on_host, until)
        else:
            limits = np.array([until, self._steps], np.int32)
            if programs.layout.spans_processes:
                limits = programs.layout.put(limits)
            self._call(programs["advance", self.rows], (programs.inputs, limits))
        elapsed = time.perf_counter() - began
        self._clock = int(self._read("clock")["clock"].min())
        if self._clock >= until:
            self._record()
        else:
            (self._steps,) = programs.layout.agree(max(int(self._steps * min(_CHUNK_SECONDS / elapsed, 16)), 1))
        self.seconds += time.perf_counter() - began

    def _step_on_host(self, until: int, lane: Any) -> tuple[Any, Any]:
        state, inputs = _first(lane), self.programs.inputs
        if _observe(inputs, state)["clock"] < until:
            state = inputs.algorithm.step(state, self.job.problem)
        return _as_lane((state, _observe(inputs, state)))

    def _record(self) -> None:
        wanted = ("history.", "learned.") if self.milestone in self.job.learned_at else "history."
        for name, values in self._read(wanted).items():
            self.records.setdefault(name, []).append(values)
        self.milestone += 1

    def finish(self, compile_seconds: float) -> Result:
        """The results. An unfinished wave repeats its present readings to fill the history."""
        complete = self.done
        while not self.done:
            self._record()
        arrays = {name: np.stack(values, axis=1) for name, values in self.records.items()}
        self._call(self.programs["finish", self.rows], self.programs.inputs)
        arrays |= self._read()
        return self.job.result(
            self.seeds, arrays, seconds=self.seconds, compile_seconds=compile_seconds, complete=complete
        )


_first = jax.jit(partial(jax.tree.map, lambda values: values[0]))
_as_lane = jax.jit(partial(jax.tree.map, lambda values: jnp.expand_dims(values, 0)))
_observe = jax.jit(kernels.observe)
