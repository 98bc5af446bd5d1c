"""From a problem and a method to a result."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jemto.backend.control import form, form_for
from jemto.compat.earlier_calls import as_begun
from jemto.core.base import Algorithm
from jemto.core.plain_check import PlainCheck
from jemto.core.request import Request
from jemto.core.start import float_type, float_type_for
from jemto.engine.defaults import method_for
from jemto.engine.devices import Layout
from jemto.engine.driver import Driver, Seeds
from jemto.engine.plans import Placement, Plans
from jemto.engine.programs import make_room
from jemto.engine.progress import Bar, progress_bar
from jemto.engine.seeds import one_seed, seed_list
from jemto.engine.stopping import Limits
from jemto.errors import Interrupted, JemtoError, flag, real, truth
from jemto.evaluation import tracing
from jemto.evaluation.host import Caller
from jemto.evaluation.workers import caller_for
from jemto.problem import Problem, Task
from jemto.problem.problem import as_problem
from jemto.results import cautions
from jemto.results.result import Result
from jemto.results.sizes import Resolver
from jemto.storage import locks
from jemto.storage.checkpoint import Checkpoint
from jemto.system import machine
from jemto.system.files import as_path


def minimize(
    problem: Problem | Task,
    algorithm: str | Algorithm | None = None,
    *,
    budget: Any = None,
    seed: Any = None,
    seeds: int | Iterable[int] | None = None,
    x0: Any = None,
    target: Any = None,
    early_stop: bool | None = None,
    dtype: Any = None,
    devices: int | str | Sequence[Any] | None = None,
    shard: str = "auto",
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | Callable[[float], None] = False,
    verify: bool = True,
    workers: int | Executor | None = None,
    on_error: str = "raise",
    call_timeout: Any = None,
    time_limit: Any = None,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Solve all tasks of a problem, or a lone task.

    Args:
        problem: K tasks of up to D variables. A lone task counts as a problem with K = 1.
        algorithm: a name or a method; "portfolio" by default.
        budget: evaluations a task, the first population included. Built-in problems have a default.
            Without any, each task stops when it has converged.
        seed: of a single run, as a number or a JAX key; 0 by default.
        seeds: a number of runs, with seeds from 0, or a list of seeds. The result gains a leading axis.
        x0: where to start: a point for all tasks, points for each, or an earlier `Result` or `Solution`.
        target: an objective value, or one for each task, at which that task stops.
        early_stop: stop each task when it has converged, also under a budget.
        dtype: "float64" or "float32". By default the first, unless the functions are written for 32 bits.
            JAX's global precision is left alone.
        devices: how many devices to spread over, "all", or a list of them.
        shard: split "seeds" or "tasks" over them. "auto" takes seeds if there are enough and a run fits.
        batch_size: the most runs that a device holds at once; by default, what fits in its memory.
        checkpoint: a folder to save to and, if it holds this same run, to resume from. The budget may be larger.
        checkpoint_every: seconds between saves.
        progress: show a bar on standard error or in a notebook, or call this with the share done.
        verify: hold traced functions against their plain calls at a few points. Before stored work is reused,
            evaluate a few of its points again to see that the problem is the same, which calls a host task twice.
        workers: for tasks on the host, a number of processes or any `concurrent.futures.Executor`.
        on_error: if a call fails, "raise", or "skip" it as the worst cost.
        call_timeout: seconds after which a call on the host fails with a TimeoutError.
        time_limit: seconds from this call, compiling included, after which the best so far is returned.
        callback: gets the result so far from time to time. Returning True or raising StopIteration
            ends the run with that result.

    Returns:
        The (K,) best values, the (K, D) best points, and the rest of a `Result`.

    Raises:
        JemtoError: for bad input, before anything is compiled.
        Interrupted: on Ctrl-C or SIGTERM. Its `result` holds the best so far.
        Exception: whatever a function raises, after a save. It gains a `result` too.

    Examples:
        >>> task = jemto.Task(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], [5, 5])
        >>> jemto.minimize(task, budget=200).best_x.round(3)
        array([[1., 1.]])
    """
    limits = Limits(time_limit, callback)
    if seed is not None and seeds is not None:
        raise JemtoError("give seed for one run or seeds for several, not both")
    runs = Seeds([one_seed(0 if seed is None else seed)], False) if seeds is None else Seeds(seed_list(seeds), True)
    folder = None if checkpoint is None else as_path("checkpoint", checkpoint)
    problem, dtype = _posed(as_problem(problem), dtype, folder)
    every, verify = real("checkpoint_every", checkpoint_every, 0), flag("verify", verify)
    progress = progress if callable(progress) else truth("progress", progress)
    placement = Placement.checked(devices, shard, batch_size, problem.num_tasks)
    make_room()
    with run_context(dtype, placement.layout.devices[0]), ExitStack() as stack:
        request = Request(
            problem, method_for(problem, algorithm, budget, folder), budget, x0, target, dtype, early_stop
        )
        caller = stack.enter_context(closing(caller_for(problem, workers, on_error, call_timeout, limits.deadline)))
        cautions.warn_before(request)
        store = None if folder is None else _open(stack, folder, request, placement.layout, verify, caller, runs)
        request = store.request if store else request
        check = PlainCheck(request.problem, request.inputs.problem, dtype) if verify and runs.left else None
        resolver = Resolver(request, caller)
        if runs.left:
            plans = Plans(request, len(runs.wanted), placement, caller, store)
            threads = max(plans.of(0).lanes, machine.cores())
            show = (
                progress if callable(progress) else stack.enter_context(progress_bar(request.algorithm.name, progress))
            )
            caller.start()
            if store:
                store.begin()
            watched = callback is not None or not isinstance(show, Bar)
            driver = Driver(
                plans=plans,
                layout=placement.layout,
                pool=stack.enter_context(ThreadPoolExecutor(threads)),
                meanwhile=check.before if check else lambda: None,
                seeds=runs,
                store=store,
                every=every,
                unwatched=0 if watched else every,
                limits=limits,
                show=show,
                counted=problem.num_tasks if request.early_stop and progress else 0,
                review=resolver.reviewed,
            )
            if signal := driver.run():
                raise Interrupted(runs.result(), signal)
        result = runs.result()
        cautions.warn_after(request, result, caller, len(runs.wanted), check, resolver.warning)
    return result


@contextmanager
def run_context(dtype: np.dtype, device: Any) -> Iterator[None]:
    """In which all of a run is planned, traced and computed."""
    with jax.enable_x64(dtype == np.float64), tracing.full_precision(), form(form_for(device.platform)):
        yield


def _posed(problem: Problem, asked: Any, folder: Path | None) -> tuple[Problem, np.dtype]:
    """The problem to solve, and the float type of its run."""
    dtype = float_type_for(problem, asked)
    if asked is not None and float_type(asked) != dtype:
        warnings.warn("JAX cannot trace this problem's functions in float64, so the run is in float32", stacklevel=3)
    return (problem, dtype) if folder is None else as_begun(folder, problem, dtype, asked is not None)


def _open(
    stack: ExitStack, folder: Path, request: Request, layout: Layout, verify: bool, caller: Caller, runs: Seeds
) -> Checkpoint:
    """Hold a folder that is new or has this request's work, and give `runs` its results."""
    leader, read_only = not layout.spans_processes or jax.process_index() == 0, None
    try:
        if leader:
            stack.enter_context(locks.held(folder))
    except locks.ReadOnly as error:
        leader, read_only = False, error
    store = Checkpoint(folder, request, leader, layout.agree)
    store.accept(verify, caller)
    for run in store.results(runs.wanted).values():
        runs.take(run, request.inputs.budget)
    if read_only and runs.left:
        raise read_only
    return store
