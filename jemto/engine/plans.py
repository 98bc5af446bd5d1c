"""What is settled before a phase of a run is compiled: where it runs, how many seeds at once, and in which waves."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from jemto.core.request import Request
from jemto.engine.chunks import LoopWave, unwatched_seconds
from jemto.engine.devices import Layout, select
from jemto.engine.host_wave import HostWave
from jemto.engine.job import Job
from jemto.engine.programs import Programs
from jemto.engine.wave import Wave
from jemto.errors import lookup, whole
from jemto.evaluation.host import Caller
from jemto.storage.checkpoint import Checkpoint


class Placement(NamedTuple):
    """Where a run is asked to be, with the `layout` of one run on those devices."""

    layout: Layout
    shard: str
    batch_size: int | None

    @classmethod
    def checked(cls, devices: Any, shard: str, batch_size: int | None, tasks: int) -> Self:
        """From these arguments of `minimize`."""
        size = None if batch_size is None else whole("batch_size", batch_size, 1)
        return cls(Layout(select(devices), "seeds", 1, tasks), lookup("shard", shard, ("auto", "seeds", "tasks")), size)


@dataclass
class Plan:
    """For one phase.

    Attributes:
        lanes: how many seeds run side by side, each in a thread for each of its sections.
        programs: None until they have been compiled.
    """

    job: Job
    layout: Layout
    lanes: int
    caller: Caller
    store: Checkpoint | None
    programs: Programs | None = None

    @property
    def capacity(self) -> int:
        """The most seeds in a wave."""
        return self.lanes * self.layout.width

    def compile(self, pool: ThreadPoolExecutor, meanwhile: Callable[[], None]) -> None:
        """Unless that has been done. Only then is it known how many seeds fit in memory."""
        while self.programs is None:
            programs = Programs(self.job, self.layout, pool, meanwhile)
            self.layout, self.lanes = self.job.narrowed(self.layout, self.lanes, programs.bytes_planned)
            self.programs = programs if self.layout == programs.layout else None

    def wave(self, seeds: list[int], unwatched: float) -> Wave:
        """For some seeds. Nobody asks how it is going for so many `unwatched` seconds."""
        assert self.programs is not None
        if self.job.stepwise:
            return HostWave(self.programs, seeds, self.caller, self.store.note if self.store else lambda _: None)
        return LoopWave(self.programs, seeds, unwatched=min(unwatched_seconds(self.job), unwatched))


@dataclass
class Plans:
    """Those for so many `seeds` of a request, each made when it is first needed. All record their histories alike."""

    request: Request
    seeds: int
    placement: Placement
    caller: Caller
    store: Checkpoint | None
    _made: dict[Any, Plan] = field(default_factory=dict)

    def of(self, phase: int, budget: np.ndarray | None = None) -> Plan:
        """For a phase. A stored step may have begun under a smaller `budget`, which it then ends with."""
        key = phase % len(self.request.phases), None if budget is None else budget.tobytes()
        if key not in self._made:
            request = self.request if budget is None else self.request.with_budget(budget)
            self._made[key] = self._plan(Job.of(request, key[0]))
        return self._made[key]

    def _plan(self, job: Job) -> Plan:
        devices = self.placement.layout.devices
        job.isolating = self.caller.skip and job.calls_back and len(devices) == 1
        layout, lanes = job.lay_out(self.seeds, devices, self.placement.shard, self.placement.batch_size)
        if other := next(iter(self._made.values()), None):
            job.plan_history(len(other.job.milestones), other.job.learned_at)
        elif self.store:
            _adopt_history(job, self.store)
        return Plan(job, layout, lanes, self.caller, self.store)


def _adopt_history(job: Job, store: Checkpoint) -> None:
    """Record when the stored runs did, which an earlier revision of the method may have chosen otherwise."""
    if (result := store.first_result()) is not None:
        job.plan_history(len(result.history.evaluations), result.history.learned_at.tolist())
    elif (header := store.steps.header()) is not None:
        # Format 1 does not give their number. It follows from the rows, which only the portfolio chose itself.
        job.plan_history(header.get("milestones"), rows=header["rows"] if job.algorithm.name == "portfolio" else None)
