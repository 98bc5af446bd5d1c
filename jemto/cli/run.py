"""`jemto run`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jemto.cli.process import prepare_jax
from jemto.cli.terminal import CallTimeout, Devices, Interval, Json, OnError, TimeLimit, Verify, Workers, say
from jemto.errors import Interrupted, JemtoError, whole
from jemto.system.files import check_writable


def run(
    problem: Annotated[str, typer.Argument(help="A built-in name, or file.py:name.")],
    algorithm: Annotated[
        str | None, Option("--algorithm", "-a", help="A method's name, or file.py:name. Default: portfolio.")
    ] = None,
    settings: Annotated[list[str] | None, Option("--set", help="A setting of the method, as name=value.")] = None,
    options: Annotated[list[str] | None, Option("--option", help="An option of the problem, as name=value.")] = None,
    budget: Annotated[str | None, Option(help="Evaluations a task.")] = None,
    seed: Annotated[int | None, Option(help="The seed of one run.")] = None,
    seeds: Annotated[int | None, Option(help="A number of runs, with seeds from 0.")] = None,
    target: Annotated[float | None, Option(help="Stop each task at this objective value.")] = None,
    early_stop: Annotated[
        bool | None, Option("--early-stop", help="Stop each task when it has converged, as without a budget.")
    ] = None,
    dtype: Annotated[str | None, Option(help="float64 or float32. Default: float64 if the functions allow.")] = None,
    out: Annotated[Path | None, Option(help="Save the result to this .npz file.")] = None,
    checkpoint: Annotated[Path | None, Option(help="A folder to save progress to, and resume from.")] = None,
    checkpoint_every: Interval = 60.0,
    devices: Devices = None,
    shard: Annotated[str, Option(help="Split seeds or tasks over the devices, or auto.")] = "auto",
    batch_size: Annotated[int | None, Option(help="The most runs that a device holds at once.")] = None,
    distributed: Annotated[bool, Option("--distributed", help="Join other processes through jax.distributed.")] = False,
    coordinator: Annotated[str | None, Option(help="host:port of process 0, if no cluster is detected.")] = None,
    processes: Annotated[int | None, Option(help="With --coordinator: how many processes there are.")] = None,
    process_id: Annotated[int | None, Option(help="With --coordinator: which one this is, from 0.")] = None,
    local_devices: Annotated[
        str | None, Option(help="This process's GPUs, as 0,1. By default, processes on one machine take one each.")
    ] = None,
    workers: Workers = None,
    on_error: OnError = "raise",
    call_timeout: CallTimeout = None,
    time_limit: TimeLimit = None,
    verify: Verify = True,
    as_json: Json = False,
) -> None:
    """Solve a problem."""
    distributed = distributed or coordinator is not None
    prepare_jax(devices, distributed)
    import jax

    from jemto.cli import cluster, results
    from jemto.compat.earlier_calls import default_algorithm
    from jemto.engine.minimize import minimize
    from jemto.study.references import find_algorithm, find_problem

    if distributed:
        cluster.join(coordinator, processes, process_id, local_devices)
    leader = jax.process_index() == 0
    out = out and out.expanduser()
    if out and leader:
        check_writable(out)
    with jax.enable_x64(dtype != "float32"):  # A user's arrays keep the run's precision.
        posed = find_problem(problem, _pairs("--option", options))
    chosen, method = _pairs("--set", settings), None
    if algorithm or chosen:
        method = find_algorithm(
            algorithm or default_algorithm(posed, checkpoint and checkpoint.expanduser(), chosen), chosen
        )
    status = 0
    try:
        result = minimize(
            posed,
            method,
            budget=None if budget is None else whole("budget", budget, 1),
            seed=seed,
            seeds=seeds,
            target=target,
            early_stop=early_stop,
            dtype=dtype,
            devices=devices or ("all" if distributed else None),
            shard=shard,
            batch_size=batch_size,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            progress=leader and not as_json,
            verify=verify,
            workers=workers,
            on_error=on_error,
            call_timeout=call_timeout,
            time_limit=time_limit,
        )
    except Interrupted as stop:
        result, status = stop.result, 128 + stop.signal
    if status or not result.complete:
        cause = "interrupted" if status else "stopped" if time_limit is None else "out of time"
        say(f"{cause}; this is the best so far" + (". The same command resumes" if checkpoint else ""))
    if leader:
        try:
            if out:
                result.save(out)
        finally:
            (results.as_json if as_json else results.as_table)(result)
    raise typer.Exit(status)


def _pairs(flag: str, items: list[str] | None) -> dict[str, Any]:
    pairs = {}
    for item in items or []:
        name, equals, text = item.partition("=")
        if not equals:
            raise JemtoError(f'{flag} takes name=value, not "{item}"')
        try:
            pairs[name.strip()] = json.loads(text)
        except ValueError:
            pairs[name.strip()] = text
    return pairs
