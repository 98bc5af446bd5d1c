"""From a problem and a method to a result."""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jemto.core.base import Algorithm
from jemto.core.start import float_type
from jemto.engine.devices import Layout
from jemto.engine.driver import Driver, Seeds
from jemto.engine.job import Job
from jemto.engine.programs import Programs
from jemto.engine.progress import Bar, progress_bar
from jemto.engine.seeds import one_seed, seed_list
from jemto.engine.stopping import Limits
from jemto.errors import Interrupted, JemtoError, flag, real
from jemto.evaluation import tracing
from jemto.evaluation.host import Caller
from jemto.evaluation.workers import caller_for
from jemto.problem import Problem, Task
from jemto.problem.problem import as_problem
from jemto.results import cautions
from jemto.results.result import Result
from jemto.storage import locks
from jemto.storage.checkpoint import Checkpoint
from jemto.system import machine


def minimize(
    problem: Problem | Task,
    algorithm: str | Algorithm | None = None,
    *,
    budget: Any = None,
    seed: Any = None,
    seeds: int | Iterable[int] | None = None,
    x0: Any = None,
    target: Any = None,
    dtype: Any = "float64",
    devices: int | str | Sequence[Any] | None = None,
    shard: str = "auto",
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | Callable[[float], None] = False,
    verify: bool = True,
    workers: int | Executor | None = None,
    on_error: str = "raise",
    time_limit: Any = None,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Solve all tasks of a problem, or a lone task.

    Args:
        algorithm: a name or a method; "portfolio" by default, or "matde" with several objectives.
        budget: evaluations a task, the first population included. Built-in problems have a default.
        seed: of a single run, as a number or a JAX key; 0 by default.
        seeds: a number of runs, with seeds from 0, or a list of seeds. The result gains a leading axis.
        x0, target: points to start from and values to stop at; see `Algorithm.init`.
        dtype: "float64" or "float32". JAX's global precision is left alone.
        devices: how many devices to spread over, "all", or a list of them.
        shard: split "seeds" or "tasks" over them. "auto" takes seeds if there are enough and a run fits.
        batch_size: the most runs that a device holds at once; by default, what fits in its memory.
        checkpoint: a folder to save to and, if it holds this same run, to resume from.
        checkpoint_every: seconds between saves.
        progress: show a bar on standard error, or call this with the share done.
        verify: before stored work is reused, evaluate a few of its points again to see that the
            problem is the same. A host task is called twice for this.
        workers: for tasks on the host, a number of processes or any `concurrent.futures.Executor`.
        on_error: if a call on the host fails, "raise", or "skip" it as the worst cost.
        time_limit: seconds from this call, compiling included, after which the best so far is returned.
        callback: gets the result so far from time to time. Returning True or raising StopIteration
            ends the run with that result.

    Raises:
        JemtoError: for bad input, before anything is compiled.
        Interrupted: on Ctrl-C or SIGTERM. Its `result` holds the best so far.
        Exception: whatever a host function raises, after a save. It gains a `result` too.
    """
    limits = Limits(time_limit, callback)
    if seed is not None and seeds is not None:
        raise JemtoError("give seed for one run or seeds for several, not both")
    runs = Seeds([one_seed(0 if seed is None else seed)], False) if seeds is None else Seeds(seed_list(seeds), True)
    problem, dtype = as_problem(problem), float_type(dtype)
    every, verify = real("checkpoint_every", checkpoint_every, 0), flag("verify", verify)
    with jax.enable_x64(dtype == np.float64), tracing.full_precision(), ExitStack() as stack:
        job = Job(problem, algorithm, budget, x0, target, dtype)
        layout, lanes = job.lay_out(len(runs.wanted), devices, shard, batch_size)
        caller = stack.enter_context(closing(caller_for(problem, workers, on_error)))
        cautions.warn_before(job.request)
        store = None if checkpoint is None else _open(stack, Path(checkpoint), job, layout, verify, caller)
        runs.results |= store.finished(runs.wanted) if store else {}
        if runs.left:
            show = progress if callable(progress) else stack.enter_context(progress_bar(job.algorithm.name, progress))
            began = time.perf_counter()
            caller.start()
            if store:
                _adopt_history(job, store)
                store.begin()
            programs = Programs(job, layout, stack.enter_context(ThreadPoolExecutor(max(lanes, machine.cores()))))
            compiling = time.perf_counter() - began
            capacity, watched = lanes * layout.width, callback is not None or not isinstance(show, Bar)
            driver = Driver(programs, runs, capacity, store, every, caller, limits, show, compiling, watched)
            if signal := driver.run():
                raise Interrupted(runs.result(), signal)
        result = runs.result()
        cautions.warn_after(job.request, result, caller, len(runs.wanted))
    return result


def _open(stack: ExitStack, folder: Path, job: Job, layout: Layout, verify: bool, caller: Caller) -> Checkpoint:
    """Hold a checkpoint folder that is new or has this job's work, whose settings the job then takes."""
    leader = not layout.spans_processes or jax.process_index() == 0
    if leader:
        stack.enter_context(locks.held(folder))
    store = Checkpoint(folder, job.request, leader, layout.agree)
    if (request := store.accept(verify, caller)) is not job.request:
        job.take(request)
    return store


def _adopt_history(job: Job, store: Checkpoint) -> None:
    """Record when the stored runs did, which an earlier revision of the method may have chosen otherwise."""
    if (result := store.first_result()) is not None:
        job.plan_history(len(result.history.evaluations), result.history.learned_at.tolist())
    elif (header := store.steps.header()) is not None:
        # Format 1 does not give their number. It follows from the rows, which only the portfolio chose itself.
        job.plan_history(header.get("milestones"), rows=header["rows"] if job.algorithm.name == "portfolio" else None)
