"""`jemto run`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from jemto.cli.terminal import Devices, Interval, Json, prepare_jax, print_json, print_table, say
from jemto.errors import Interrupted, JemtoError, whole
from jemto.files import check_writable

if TYPE_CHECKING:
    from jemto.storage.result import Result

_MAX_ROWS = 50


def run(
    problem: Annotated[str, typer.Argument(help="A built-in name, or file.py:name.")],
    algorithm: Annotated[
        str | None,
        Option(
            "--algorithm",
            "-a",
            help="A method's name, or file.py:name. Default: portfolio, or matde for several objectives.",
        ),
    ] = None,
    settings: Annotated[list[str] | None, Option("--set", help="A setting of the method, as name=value.")] = None,
    options: Annotated[list[str] | None, Option("--option", help="An option of the problem, as name=value.")] = None,
    budget: Annotated[str | None, Option(help="Evaluations a task.")] = None,
    seed: Annotated[int | None, Option(help="The seed of one run.")] = None,
    seeds: Annotated[int | None, Option(help="A number of runs, with seeds from 0.")] = None,
    target: Annotated[float | None, Option(help="Stop each task at this objective value.")] = None,
    dtype: Annotated[str, Option(help="float64 or float32.")] = "float64",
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
    as_json: Json = False,
) -> None:
    """Solve a problem."""
    distributed = distributed or coordinator is not None
    prepare_jax(devices, distributed)
    import jax

    from jemto.engine.job import default_algorithm
    from jemto.engine.minimize import minimize
    from jemto.references import find_algorithm, find_problem

    if distributed:
        _join(coordinator, processes, process_id)
    leader = jax.process_index() == 0
    if out and leader:
        check_writable(out)
    with jax.enable_x64(dtype != "float32"):  # A user's arrays keep the run's precision.
        posed = find_problem(problem, _pairs("--option", options))
    method = find_algorithm(algorithm or default_algorithm(posed), _pairs("--set", settings))
    status = 0
    try:
        result = minimize(
            posed,
            method,
            budget=None if budget is None else whole("budget", budget, 1),
            seed=seed,
            seeds=seeds,
            target=target,
            dtype=dtype,
            devices=devices or ("all" if distributed else None),
            shard=shard,
            batch_size=batch_size,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            progress=leader and not as_json,
        )
    except Interrupted as stop:
        result, status = stop.result, 128 + stop.signal
        say("interrupted; this is the best so far" + (". The same command resumes" if checkpoint else ""))
    if leader:
        try:
            if out:
                result.save(out)
        finally:
            (_print_json if as_json else _print_result)(result)
    raise typer.Exit(status)


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    if len({value is None for value in (coordinator, processes, process_id)}) > 1:
        raise JemtoError("give --coordinator, --processes and --process-id together")
    # With explicit values there is no cluster to look for, and the service listens only where it was told.
    explicit: dict[str, Any] = {"cluster_detection_method": "deactivate", "coordinator_bind_address": coordinator}
    try:
        jax.distributed.initialize(coordinator, processes, process_id, **(explicit if coordinator else {}))
    except (ValueError, RuntimeError) as error:
        raise JemtoError(f"could not join the other processes: {error}") from error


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


def _print_json(result: "Result") -> None:
    names = [
        "problem",
        "algorithm",
        "settings",
        "dtype",
        "seeds",
        "names",
        "budget",
        "best_f",
        "error",
        "found",
        "best_x",
    ]
    names += ["evaluations", "violation", "front_f", "seconds", "compile_seconds", "complete", "versions"]
    print_json({name: getattr(result, name) for name in names})


def _print_result(result: "Result") -> None:
    import numpy as np

    tasks, runs = len(result.names), result.seeds.size

    def middle(values: np.ndarray) -> np.ndarray:
        # The worse of two middle runs is a real one, and a run without a value counts as worst.
        return np.sort(values.reshape(runs, tasks), 0)[runs // 2]

    sign = np.where(result.maximize, -1, 1)
    if result.front_f is None:
        columns = {"best value": sign * middle(sign * result.best_f), "error": middle(result.error)}
    else:
        columns = {"front size": middle(np.isfinite(result.front_f).all(-1).sum(-1))}
        if result.problem == "zdt4-mt":
            from jemto.study import to_frame

            columns["IGD"] = middle(to_frame(result).loss.to_numpy())
    if result.violation is not None:
        columns["violation"] = middle(result.violation)
    columns = {name: values for name, values in columns.items() if name != "error" or np.isfinite(result.optimum).any()}
    columns["evaluations"] = middle(result.evaluations)
    found = middle(~result.found) == 0

    def text(name: str, value: Any, found: bool = True) -> str:
        if name in ("evaluations", "front size"):
            return f"{int(value):,}"
        return "no finite value" if name == "best value" and not found else "" if np.isnan(value) else f"{value:.6g}"

    title = f"{result.algorithm} on {result.problem}, " + (
        f"median of {runs} seeds" if runs > 1 else f"seed {result.seeds.item()}"
    )
    if tasks <= _MAX_ROWS:
        rows = [
            [result.names[k], *(text(name, values[k], found[k]) for name, values in columns.items())]
            for k in range(tasks)
        ]
        print_table(title, ["task", *columns], rows)
    else:
        ordered = {name: np.sort(values[~np.isnan(values)]) for name, values in columns.items()}
        levels = {"least": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "greatest": 1}
        rows = [
            [label, *(text(name, own[round(q * (len(own) - 1))]) if len(own) else "" for name, own in ordered.items())]
            for label, q in levels.items()
        ]
        print_table(title, [f"of {tasks:,} tasks", *columns], rows)
    total = int(result.evaluations.sum(dtype=np.int64))
    print(f"{total:,} evaluations in {result.seconds:.2f} s, after {result.compile_seconds:.1f} s of compiling")
