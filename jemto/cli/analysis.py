"""`jemto study`, `jemto report` and `jemto plot`."""

import dataclasses
import inspect
import io
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from jemto.cli.process import prepare_jax
from jemto.cli.terminal import (
    CallTimeout,
    Devices,
    Interval,
    Json,
    OnError,
    TimeLimit,
    Verify,
    Workers,
    print_json,
    print_table,
    say,
)
from jemto.errors import Interrupted, JemtoError, lookup
from jemto.system.files import check_writable, write_atomically

_MAX_ROWS = 120
Weigh = Annotated[
    str | None, Option(help="What counts alike in the ranking: tasks or problems. Default: problems if K is swept.")
]


def study(
    file: Annotated[Path, Argument(help="A TOML file, or the name of a shipped study.")],
    out: Annotated[Path, Option(help="The folder for results. A second run continues the first.")],
    seeds: Annotated[int | None, Option(help="Runs a cell, in place of the file's top-level value.")] = None,
    test: Annotated[str, Option(help="rank-sum or signed-rank.")] = "rank-sum",
    correction: Annotated[str, Option(help="holm, bonferroni or none.")] = "holm",
    indicator: Annotated[str | None, Option(help="For fronts: igd, igd+ or hypervolume.")] = None,
    devices: Devices = None,
    checkpoint_every: Interval = 60.0,
    workers: Workers = None,
    on_error: OnError = "raise",
    call_timeout: CallTimeout = None,
    time_limit: TimeLimit = None,
    verify: Verify = True,
    as_json: Json = False,
    weigh: Weigh = None,
) -> None:
    """Run methods × problems × seeds, and write the tables."""
    prepare_jax(devices)
    out = out.expanduser()
    import jax

    from jemto.study import Study, formats, run_study, statistics, tables

    choices: dict[str, Any] = {
        "test": lookup("test", test, statistics.TESTS),
        "correction": lookup("correction", correction, statistics.CORRECTIONS),
        "weigh": weigh and lookup("weigh", weigh, statistics.WEIGHTS),
    }
    with jax.enable_x64(True):  # A user's arrays keep full precision.
        changes = {"seeds": seeds, "indicator": indicator}
        plan = Study.from_file(file, **{key: value for key, value in changes.items() if value is not None})
    try:
        results = run_study(
            plan,
            out,
            devices=devices,
            checkpoint_every=checkpoint_every,
            progress=not as_json,
            verify=verify,
            workers=workers,
            on_error=on_error,
            call_timeout=call_timeout,
            time_limit=time_limit,
        )
    except Interrupted as stop:
        say("interrupted; the same command continues the study")
        raise typer.Exit(128 + stop.signal) from None
    for (problem, method), message in results.failures.items():
        say(f"failed: {method} on {problem}: {message}")
    if waiting := len(results.missing.keys() - results.failures.keys()):
        say(
            f"{waiting} cell(s) are with other jobs"
            + " or out of time; the same command continues" * (time_limit is not None)
        )
    written = tables.write_tables(results, out / "tables", **choices)
    if as_json:
        rows = {
            name: [dict(zip(table.columns, row, strict=True)) for row in table.itertuples(index=False)]
            for name, table in written.items()
        }
        failures = [
            {"problem": problem, "method": method, "error": error}
            for (problem, method), error in results.failures.items()
        ]
        print_json({"tables": rows, "failures": failures, "complete": not results.missing})
    else:
        for name, table in written.items():
            header, *body = formats.cells(table)
            if len(body) <= _MAX_ROWS or name.startswith("published"):
                print_table(tables.TITLES[name], header, body)
        print(f"Tables are in {out / 'tables'}; `jemto report {out}` makes a page with figures")
    raise typer.Exit(1 if results.failures else 0)


def report(
    folder: Annotated[Path, Argument(help="A study's folder.")],
    out: Annotated[Path | None, Option(help="Default: report.html in that folder.")] = None,
    weigh: Weigh = None,
) -> None:
    """Write a study's tables and figures as one HTML page."""
    from jemto.study import load_study
    from jemto.study.report import write_report

    results, out = load_study(folder), out or folder / "report.html"
    check_writable(out)
    write_report(results, out, weigh=weigh)
    print(out)


def plot(
    source: Annotated[Path, Argument(help="A saved result, or a study's folder.")],
    kind: Annotated[
        str | None, Option(help="convergence, transfer, smp, pcd, front, igd or learned; of a study, scaling or ranks.")
    ] = None,
    out: Annotated[Path | None, Option(help="A .png, .pdf or .svg file. Default: KIND.png.")] = None,
    problem: Annotated[str | None, Option(help="In a study: which problem.")] = None,
    method: Annotated[str | None, Option(help="In a study: which method.")] = None,
    task: Annotated[list[int] | None, Option(help="A task to draw, from 0. Repeat for more.")] = None,
    over: Annotated[str | None, Option(help="For scaling: the swept option or setting.")] = None,
    quantity: Annotated[str | None, Option(help="For learned, smp and transfer: what the method reports.")] = None,
    weigh: Weigh = None,
) -> None:
    """Draw a result, or a whole study."""
    from jemto.results.result import Result
    from jemto.study import StudyResults, load_study, plots, scaling

    stored = load_study(source) if source.expanduser().is_dir() else Result.load(source)
    if kind is not None:
        kind = lookup("kind", kind, plots.KINDS | plots.STUDY_KINDS)
    elif over or (
        isinstance(stored, StudyResults) and not problem and len(stored.problems) > 1 and scaling.swept(stored)
    ):
        kind = "scaling"
    elif quantity:
        kind = "learned"
    subject: Any
    if kind in plots.STUDY_KINDS:
        subject = _narrowed(stored, problem, method) if isinstance(stored, StudyResults) else stored
    else:
        subject = (
            stored.on(_one("problem", problem, stored.problems))
            if isinstance(stored, StudyResults)
            else {stored.algorithm: stored}
        )
        kind = kind or ("convergence" if next(iter(subject.values())).front_f is None else "front")
        if method or kind not in ("convergence", "front", "igd"):
            subject = subject[_one("method", method, list(subject))]
    draw, out = (plots.KINDS | plots.STUDY_KINDS)[kind], (out or Path(f"{kind}.png")).expanduser()
    suffix = lookup("picture format", out.suffix[1:], ("png", "pdf", "svg"))
    given = {"tasks": task, "over": over, "quantity": quantity, "weigh": weigh}
    options = {name: value for name, value in given.items() if value}
    for name in options.keys() - inspect.signature(draw).parameters.keys():
        raise JemtoError(f"--kind {kind} takes no --{name.removesuffix('s')}")
    buffer = io.BytesIO()
    draw(subject, **options).savefig(buffer, format=suffix, dpi=130)
    write_atomically(out, buffer.getvalue())
    print(out)


def _one(what: str, name: str | None, known: list[str]) -> str:
    if name is None and len(known) != 1:
        raise JemtoError(f"choose one with --{what}: {', '.join(known) or 'the study has no results yet'}")
    return known[0] if name is None else lookup(what, name, known)


def _narrowed(stored: Any, problem: str | None, method: str | None) -> Any:
    """A study with only the cells of one problem or one method, where these are named."""
    cells = [*stored.results, *stored.failures]
    for side, (what, name) in enumerate({"problem": problem, "method": method}.items()):
        if name is not None:
            label = lookup(what, name, dict.fromkeys(cell[side] for cell in cells))
            cells = [cell for cell in cells if cell[side] == label]
    kept = {
        part: {cell: own for cell, own in getattr(stored, part).items() if cell in cells}
        for part in ("results", "failures")
    }
    return dataclasses.replace(stored, **kept)
