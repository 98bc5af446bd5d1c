"""`jemto study`, `jemto report` and `jemto plot`."""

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
) -> None:
    """Run methods × problems × seeds, and write the tables."""
    prepare_jax(devices)
    out = out.expanduser()
    import jax

    from jemto.study import Study, formats, run_study, statistics, tables

    choices = {
        "test": lookup("test", test, statistics.TESTS),
        "correction": lookup("correction", correction, statistics.CORRECTIONS),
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
) -> None:
    """Write a study's tables and figures as one HTML page."""
    from jemto.study import load_study
    from jemto.study.report import write_report

    results, out = load_study(folder), out or folder / "report.html"
    check_writable(out)
    write_report(results, out)
    print(out)


def plot(
    source: Annotated[Path, Argument(help="A saved result, or a study's folder.")],
    kind: Annotated[str | None, Option(help="convergence, transfer, smp, pcd, front or igd.")] = None,
    out: Annotated[Path | None, Option(help="A .png, .pdf or .svg file. Default: KIND.png.")] = None,
    problem: Annotated[str | None, Option(help="In a study: which problem.")] = None,
    method: Annotated[str | None, Option(help="In a study: which method.")] = None,
    task: Annotated[list[int] | None, Option(help="A task to draw, from 0. Repeat for more.")] = None,
) -> None:
    """Draw a result."""
    from jemto.results.result import Result
    from jemto.study import load_study, plots

    def one(what: str, name: str | None, known: list[str]) -> str:
        if name is None and len(known) != 1:
            raise JemtoError(f"choose one with --{what}: {', '.join(known) or 'the study has no results yet'}")
        return known[0] if name is None else lookup(what, name, known)

    if source.expanduser().is_dir():
        stored = load_study(source)
        results = stored.on(one("problem", problem, stored.problems))
    else:
        result = Result.load(source)
        results = {result.algorithm: result}
    kind = lookup(
        "kind", kind or ("convergence" if next(iter(results.values())).front_f is None else "front"), plots.KINDS
    )
    out = (out or Path(f"{kind}.png")).expanduser()
    suffix = lookup("picture format", out.suffix[1:], ("png", "pdf", "svg"))
    subject: Any = results
    if method or kind not in ("convergence", "front", "igd"):
        subject = results[one("method", method, list(results))]
    buffer = io.BytesIO()
    plots.KINDS[kind](subject, task or None).savefig(buffer, format=suffix, dpi=130)
    write_atomically(out, buffer.getvalue())
    print(out)
