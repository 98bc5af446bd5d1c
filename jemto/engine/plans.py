"""The two ways to carry out a request: in generations, or for the default's fits in whole descents."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Self

from jemto.core.request import Request
from jemto.engine import fit_kernels, fit_wave
from jemto.engine.chunks import BlockWave, LoopWave, unwatched_seconds
from jemto.engine.devices import Layout, select, warn_of_float64
from jemto.engine.host_wave import HostWave
from jemto.engine.job import Job
from jemto.engine.programs import Programs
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


class Plan(NamedTuple):
    """What is known before anything is compiled.

    Attributes:
        capacity: the most seeds in a wave.
        threads: that it can keep busy.
        compile: takes a pool, a function to call meanwhile, and the most seconds in which nobody asks how a run
            is going. It returns a function from seeds to their wave.
    """

    layout: Layout
    capacity: int
    threads: int
    compile: Callable[[ThreadPoolExecutor, Callable[[], None], float], Callable[[list[int]], Any]]


def plan_for(request: Request, seeds: int, placement: Placement, caller: Caller, store: Checkpoint | None) -> Plan:
    """For so many seeds."""
    layout = placement.layout
    if in_descents := not layout.spans_processes and fit_wave.suits(request, store):
        fit_wave.check_memory(request, seeds, layout.devices[0])
    if not in_descents or (models := fit_kernels.models(request)) is None:
        return _in_generations(request, seeds, placement, caller, store)
    warn_of_float64(layout.devices[0], request.dtype)

    def compile(pool: ThreadPoolExecutor, meanwhile: Callable[[], None], _: float) -> Any:
        return partial(fit_wave.FitWave, request, fit_kernels.Kernels(request, models, layout.devices, pool, meanwhile))

    return Plan(layout, 1, len(layout.devices), compile)


def _in_generations(
    request: Request, seeds: int, placement: Placement, caller: Caller, store: Checkpoint | None
) -> Plan:
    job, devices = Job.of(request), placement.layout.devices
    job.isolating = caller.skip and job.calls_back and len(devices) == 1
    layout, lanes = job.lay_out(seeds, devices, placement.shard, placement.batch_size)
    if store:
        _adopt_history(job, store)

    def compile(pool: ThreadPoolExecutor, meanwhile: Callable[[], None], unwatched: float) -> Any:
        programs = Programs(job, layout, pool, meanwhile)
        if job.stepwise:
            return partial(HostWave, programs, caller=caller, watch=store.note if store else lambda _: None)
        if layout.in_blocks:
            return partial(BlockWave, programs)
        return partial(LoopWave, programs, unwatched=min(unwatched_seconds(job), unwatched))

    return Plan(layout, lanes * layout.width, lanes, compile)


def _adopt_history(job: Job, store: Checkpoint) -> None:
    """Record when the stored runs did, which an earlier revision of the method may have chosen otherwise."""
    if (result := store.first_result()) is not None:
        job.plan_history(len(result.history.evaluations), result.history.learned_at.tolist())
    elif (header := store.steps.header()) is not None:
        # Format 1 does not give their number. It follows from the rows, which only the portfolio chose itself.
        job.plan_history(header.get("milestones"), rows=header["rows"] if job.algorithm.name == "portfolio" else None)
