"""From a problem and a method to a result."""

import os
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jemto.algorithms import Algorithm
from jemto.core.start import float_type
from jemto.engine import memory
from jemto.engine.job import Job, seed_list
from jemto.engine.progress import progress_bar
from jemto.engine.signals import deferred_stop
from jemto.engine.wave import Programs, Wave
from jemto.errors import Interrupted, JemtoError, real
from jemto.problem import Problem
from jemto.storage.checkpoint import Checkpoint
from jemto.storage.result import Result


def minimize(
    problem: Problem,
    algorithm: str | Algorithm | None = None,
    *,
    budget: Any = None,
    seed: int | None = None,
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
) -> Result:
    """Solve all tasks of a problem.

    Args:
        algorithm: a name or a method; "portfolio" by default, or "matde" with several objectives.
        budget: evaluations a task, the first population included. Built-in problems have a default.
        seed: of a single run; 0 by default.
        seeds: a number of runs, with seeds from 0, or a list of seeds. The result gains a leading axis.
        x0, target: points to start from and values to stop at; see `Algorithm.init`.
        dtype: "float64" or "float32". JAX's global precision is left alone.
        devices: how many devices to spread over, "all", or a list of them.
        shard: split "seeds" or "tasks" over them. "auto" takes seeds if there are enough and a run fits.
        batch_size: the most runs that a device holds at once; by default, what fits in its memory.
        checkpoint: a folder to save to and, if it holds this same run, to resume from.
        checkpoint_every: seconds between saves.
        progress: show a bar on standard error, or call this with the share done.

    Raises:
        JemtoError: for bad input, before anything is compiled.
        Interrupted: on Ctrl-C or SIGTERM. Its `result` holds the best so far.
    """
    if seed is not None and seeds is not None:
        raise JemtoError("give seed for one run or seeds for several, not both")
    wanted = seed_list([seed or 0] if seeds is None else seeds)
    every, dtype = real("checkpoint_every", checkpoint_every, 0), float_type(dtype)
    with jax.enable_x64(dtype == np.float64), ExitStack() as stack:
        job = Job(problem, algorithm, budget, x0, target, dtype)
        layout, lanes = job.lay_out(len(wanted), devices, shard, batch_size)
        store = None if checkpoint is None else Checkpoint(Path(checkpoint), job, layout)
        if store:
            stack.enter_context(store.opened())
        results = store.finished(wanted) if store else {}
        stop = 0
        if len(results) < len(wanted):
            show = progress if callable(progress) else stack.enter_context(progress_bar(job.algorithm.name, progress))
            began = time.perf_counter()
            programs = Programs(job, layout, stack.enter_context(ThreadPoolExecutor(max(lanes, memory.cores()))))
            compiling = time.perf_counter() - began
            # BLAS threads gain nothing on these small factorisations, and spin when cores are shared.
            stack.enter_context(threadpool_limits(1, "blas"))
            stop = _run(programs, compiling, lanes, wanted, results, store, every, show)

    runs = [results[seed] for seed in wanted if seed in results]
    result = runs[0] if seeds is None else Result.stack(runs)
    if stop:
        raise Interrupted(result, stop)
    lost = np.flatnonzero(~result.found.reshape(-1, problem.num_tasks).all(0))
    if len(lost):
        names = ", ".join(result.names[task] for task in lost[:5]) + (", ..." if len(lost) > 5 else "")
        warnings.warn(f"no finite value was found for {len(lost)} task(s): {names}", stacklevel=2)
    return result


def _run(
    programs: Programs,
    compile_seconds: float,
    lanes: int,
    wanted: list[int],
    results: dict[int, Result],
    store: Checkpoint | None,
    every: float,
    show: Callable[[float], None],
) -> int:
    """Fill `results` wave by wave. Returns the signal that stopped it, or 0."""
    layout, stop, saved = programs.layout, 0, time.monotonic()
    resumed = store.resume(programs, [seed for seed in wanted if seed not in results]) if store else None
    with deferred_stop() as signals:
        while left := [seed for seed in wanted if seed not in results]:
            wave, resumed = resumed or Wave(programs, left[: lanes * layout.width]), None
            if not wave.lanes:
                wave.start()
            while not wave.done:
                wave.advance()
                show(min(1 - (len(left) - wave.progress * len(wave.seeds)) / len(wanted), 1))
                # A stop that arrives with a wave's last chunk waits for the next wave's first.
                stop, due = (
                    (0, 0) if wave.done else layout.agree(max(signals, default=0), time.monotonic() - saved >= every)
                )
                if store and (stop or due):
                    try:
                        store.save(wave)
                    except JemtoError as error:
                        if layout.spans_processes:
                            raise
                        warnings.warn(f"{error}. The run goes on", stacklevel=3)
                    saved = time.monotonic()
                if stop:
                    break
            result, compile_seconds = wave.finish(compile_seconds), 0
            results.update(zip(wave.seeds, result.runs(), strict=True))
            if stop:
                break
            if store:
                store.keep(result)
    return stop or layout.agree(max(signals, default=0))[0]
