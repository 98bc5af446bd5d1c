"""A wave: runs that advance together, chunk by chunk, from their start to their results."""

import math
import time
from collections.abc import Callable
from itertools import cycle
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jemto.compat import migrations
from jemto.core.earlier import Earlier
from jemto.engine.job import SEED
from jemto.engine.programs import Programs
from jemto.results.result import Result
from jemto.storage.steps import Arrays, Saved
from jemto.system import machine


class Wave:
    """Some seeds under way.

    Attributes:
        runs: the seed of each, which has one for each section of the tasks.
        lanes: their stacked states; the last run is repeated to fill them.
        milestone: index of the one being approached.
        records: history so far, a list of (runs, ...) arrays by name.
        revisions: those of the method that have taken part.
        halted: why it cannot go on, if it cannot.
    """

    def __init__(self, programs: Programs, seeds: list[int]) -> None:
        self.programs, self.job, self.seeds = programs, programs.job, seeds
        self.runs = [seed for seed in seeds for _ in programs.sections]
        self.milestone, self.seconds = 0, 0.0
        self.rows = self.job.rows[0]
        self.revisions = [self.job.request.revision]
        self.lanes: list[Any] = []
        self.records: dict[str, list[np.ndarray]] = {}
        self._readings: list[Any] = []
        self._clock = 0
        self.halted: str | None = None

    def start(self) -> None:
        """Draw the first populations."""
        layout = self.programs.layout
        padded = np.pad(np.array(self.runs, np.uint32), (0, -len(self.runs) % layout.width), mode="edge")
        seeds = [layout.put(own, layout.stored(SEED).sharding) for own in padded.reshape(-1, layout.width)]
        self.lanes = [state for state, _ in self._applied(self.programs["start"], seeds)]

    def go_on(self, earlier: list[Earlier]) -> None:
        """Begin after an earlier part of each run."""
        given = jax.tree.map(lambda *runs: np.stack(runs), *earlier)
        if (sections := self.job.sections).number > 1:
            given = jax.tree.map(
                lambda runs: sections.cut(runs) if runs.ndim > 1 else runs.repeat(sections.number), given
            )
        given = np.array(self.runs, np.uint32), given
        like = jax.tree.map(lambda runs: jax.ShapeDtypeStruct(runs.shape[1:], runs.dtype), given)
        lanes = self.programs.layout.lanes(given, like)
        self.lanes = [state for state, _ in self._applied(self.programs.going_on(like), lanes)]

    def resume(self, saved: Saved) -> None:
        """Go on from a checkpoint, which may come from other devices or an earlier revision of the method."""
        job, saved = self.job, saved.in_sections(self.job.sections)
        self.milestone, self.seconds = saved.milestone, saved.seconds
        self.revisions = sorted({*saved.revisions, *self.revisions})
        # A stop in mid-generation comes after the population has shrunk for it.
        rows = job.rows[max(self.milestone - 1, 0)]
        self.rows = saved.rows if saved.rows in job.rows[self.milestone : self.milestone + 1] else rows
        like = self.programs.shapes[self.rows]
        states = migrations.states(saved, job.algorithm.name, like, self._fresh, self._remember)
        self.lanes = self.programs.layout.lanes(states, like)
        learned = sum(index < self.milestone for index in job.learned_at)
        self.records = {name: list(own) for name, own in migrations.records(saved, job.readings, learned).items()}

    def _fresh(self) -> Any:
        """The runs' first states on the host, with the present number of rows."""
        self.start()
        for rows in list(dict.fromkeys(self.job.rows))[1:]:
            if rows >= self.rows:
                self._call(self.programs["shrink", rows])
        lanes, like = self.programs.layout.fetch(self.lanes), self.programs.shapes[self.rows]

        def join(shape: Any, *parts: np.ndarray) -> np.ndarray:
            return np.concatenate(parts)[: len(self.runs), *map(slice, shape.shape)]

        return jax.tree.map(join, like, *lanes)

    def _remember(self, states: Any) -> Any:
        def one(inputs: Any, state: Any) -> Any:
            begun = inputs.algorithm._begun(state.key, state._replace(memory=None), inputs.problem)
            return state._replace(memory=begun.memory)

        sections, remembered = self.job.sections, jax.jit(one)
        with self.job.request.context():
            runs = [
                remembered(self.job.whole.section(first), jax.tree.map(itemgetter(run), states))
                for run, first in enumerate(np.tile(sections.firsts, len(self.seeds)))
            ]
        return jax.tree.map(lambda *values: np.stack(values), *runs)

    def saved(self) -> Saved:
        """What a checkpoint needs beside the lanes."""
        records = {name: np.stack(values) for name, values in self.records.items() if values}
        counts = self.milestone, self.rows, self.seconds, self.revisions, len(self.job.milestones)
        return Saved(self.runs, *counts, self.job.phase, self.job.whole.budget, records, host={}, states={})

    @property
    def done(self) -> bool:
        """Whether the last milestone has been recorded."""
        return self.milestone == len(self.job.milestones)

    @property
    def intact(self) -> bool:
        """Whether there are states to save. A chunk that fails has used them up."""
        return bool(self._readings) and not any(leaf.is_deleted() for leaf in jax.tree.leaves(self.lanes))

    @property
    def has_answer(self) -> bool:
        """Whether the tasks that have started have a value to show."""
        return self.milestone > 0

    @property
    def progress(self) -> float:
        """The share of the way that its runs have come."""
        if self._readings and "progress" in self._readings[0]:
            return float(self._read(self._readings, "progress")["progress"].mean())
        return min(self._clock / self.job.milestones[-1], 1)

    @property
    def hands_over(self) -> np.ndarray:
        """For each run that is done, whether its next phase is to go on."""
        return self._read(self._readings, "hands_over").get("hands_over", np.zeros(len(self.seeds), bool))

    @property
    def converged(self) -> int:
        """How many tasks have stopped as converged, over all runs."""
        known = self._read(self._readings, "converged") if self._readings else {}
        return int(self.job.sections.joined(known["converged"]).sum()) if known else 0

    def _applied(self, kernel: Callable[..., Any], lanes: list[Any], limits: Any = None) -> list[Any]:
        """What a kernel gives for every lane, with the inputs of its section and any `limits`."""

        def call(pair: tuple[Any, Any]) -> Any:
            return jax.block_until_ready(kernel(pair[1] if limits is None else (pair[1], limits), pair[0]))

        with self.programs.running():
            return self.programs.map(call, list(zip(lanes, cycle(self.programs.sections))))

    def _call(self, kernel: Callable[..., Any], limits: Any = None) -> None:
        """Take every lane through a kernel. Its readings stay on the devices until they are read."""
        self.lanes, self._readings = map(list, zip(*self._applied(kernel, self.lanes, limits), strict=True))

    def _read(self, readings: list[Any], prefix: str | tuple[str, ...] = "") -> Arrays:
        names = (name for name in readings[0] if name.startswith(prefix))
        runs = len(self.runs)
        return {name: np.concatenate([np.asarray(own[name]) for own in readings])[:runs] for name in names}

    def advance(self, seconds: float = math.inf, pause: Callable[[], bool] = lambda: False) -> bool:
        """Run one chunk. Its length never affects the result. Returns whether a generation has ended.

        Args:
            seconds: the most that it should take.
            pause: asked between calls on the host.
        """
        began = time.perf_counter()
        try:
            if self.job.rows[self.milestone] != self.rows:
                self._call(self.programs["shrink", self.job.rows[self.milestone]])
                self.rows, self._readings = self.job.rows[self.milestone], []
            moved = self._chunk(self.job.milestones[self.milestone], seconds, pause)
            self._clock = int(self._read(self._readings, "clock")["clock"].min())
            while self._has_passed():
                self._record(self.records, self._readings, self.milestone)
                self.milestone += 1
            return moved
        finally:
            self.seconds += time.perf_counter() - began

    def _has_passed(self) -> bool:
        """Whether the next milestone needs no further call. A run that has ended early has passed them all."""
        if self.done or self.job.rows[self.milestone] != self.rows:
            return False
        return self._clock >= self.job.milestones[self.milestone]

    def _chunk(self, until: int, seconds: float, pause: Callable[[], bool]) -> bool:
        """Go some way toward the clock reading `until`. The rest is as in `advance`."""
        raise NotImplementedError

    def _record(self, records: dict[str, list[np.ndarray]], readings: list[Any], milestone: int) -> None:
        wanted = ("history.", "learned.") if milestone in self.job.learned_at else "history."
        for name, values in self._read(readings, wanted).items():
            records.setdefault(name, []).append(values)

    def _present(self) -> tuple[list[Any], list[Any], Arrays]:
        """The lanes and readings that a result is made from, and any further arrays for it."""
        return self.lanes, self._readings, {}

    def result(self, compile_seconds: float) -> Result:
        """The results so far. An unfinished wave repeats its present readings to fill the history."""
        lanes, readings, arrays = self._present()
        records = {name: list(values) for name, values in self.records.items()}
        arrays |= self._read(readings, "converged")
        if not self.done:
            readings = [self._read(readings)]
        for milestone in range(self.milestone, len(self.job.milestones)):
            self._record(records, readings, milestone)
        arrays |= {name: np.stack(values, axis=1) for name, values in records.items()}
        arrays |= self._read([final for _, final in self._applied(self.programs["finish", self.rows], lanes)])
        facts = {"seconds": self.seconds, "compile_seconds": compile_seconds, "revisions": self.revisions}
        facts |= {"own_seconds": [self._own_seconds] * len(self.seeds), "device_bytes": self.programs.bytes_a_run}
        return self.job.result(self.seeds, arrays, complete=self.done, **facts)

    @property
    def _own_seconds(self) -> float:
        """Of one run. Those that share a device share its time, but small runs keep to one core of a CPU each."""
        layout = self.programs.layout
        places = layout.spread
        if len(self.lanes) > len(self.programs.sections) == 1 and self.job.traits.fine_grained:
            places = machine.cores()
        return self.seconds / max(len(self.seeds) / places, 1)
