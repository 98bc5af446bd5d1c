"""`jemto bench`."""

import math
import platform
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jemto.cli.terminal import Json, print_json, say, strict_json

_HEADER = ["problem", "method", "tasks", "compile s", "run s", "evaluations/s", "against the CPU", "memory", "answers"]


def bench(
    methods: Annotated[
        list[str] | None, Option("--algorithm", "-a", help="A method, on spheres. Default: seven main ones.")
    ] = None,
    kinds: Annotated[list[str] | None, Option("--kind", help="A kind of problem, such as fits. Default: all.")] = None,
    tasks: Annotated[list[int] | None, Option(help="A number of tasks. Default: 50 and 2000, or the kind's.")] = None,
    dtype: Annotated[str | None, Option(help="Default: float32 on an accelerator, and float64 on a CPU.")] = None,
    out: Annotated[Path | None, Option(help="Also write the rows to this file, as JSON.")] = None,
    as_json: Json = False,
) -> None:
    """Time each kind of problem on this machine, check the answers against the CPU's, and print a table to share."""
    import jax
    import pandas as pd

    import jemto
    from jemto.core.start import float_type
    from jemto.engine import bench, devices
    from jemto.study.tables import to_markdown
    from jemto.system import files, machine

    device = devices.select(None)[0]
    dtype = float_type(dtype or ("float64" if device.platform == "cpu" else "float32")).name
    cases = _cases(methods or [], kinds or [], tasks or [])
    if out:
        files.check_writable(out)
    rows = list(bench.rows(cases, dtype, lambda own: say(f"timing {own.method} on {own.tasks:,} tasks: {own.problem}")))
    where = f"{device.device_kind}, {machine.cores()} {platform.machine()} cores, {dtype}"
    what = f"spheres with D = {bench.DIM} and {bench.BUDGET:,} evaluations a task, and valleys with D = 10"
    about = f"jemto {jemto.__version__}, JAX {jax.__version__}, {where}; {what}"
    found = {"format": "jemto-bench", "format_version": 1, "about": about, "rows": [row._asdict() for row in rows]}
    if as_json:
        print_json(found)
    else:
        print(f"{about}\n\n{to_markdown(pd.DataFrame(map(_cells, rows), columns=_HEADER))}")
    if out:
        files.write_atomically(out, strict_json(found).encode())
    raise typer.Exit(int(any(row.faults for row in rows)))


def _cases(methods: list[str], kinds: list[str], tasks: list[int]) -> list[Any]:
    """Those that are named, or else all."""
    import jemto
    from jemto.engine import bench
    from jemto.errors import lookup, whole

    known, everything = dict.fromkeys(case.problem for case in bench.KINDS), not (methods or kinds)
    tasks = [whole("tasks", count, 1) for count in tasks]
    kinds = list(known) if everything else [lookup("kind", name, known) for name in kinds]
    chosen = [jemto.get_algorithm(name) for name in (bench.METHODS if everything else methods)]
    for method in chosen:
        method.check(bench.spheres(2))
    posed = [case._replace(tasks=n) for case in bench.KINDS if case.problem in kinds for n in tasks or [case.tasks]]
    return posed + [bench.Case(bench.SPHERES, method.name, n) for n in tasks or (50, 2000) for method in chosen]


def _cells(row: Any) -> list[str]:
    from jemto.system.machine import readable

    named, faults = [row.problem, row.method, f"{row.tasks:,}"], "; ".join(row.faults)
    if math.isnan(row.seconds):
        return [*named, *[""] * 5, faults or "not run, for lack of time"]
    times = f"{row.compile_seconds:.1f}", f"{row.seconds:.2f}", f"{row.rate:,.0f}", f"{row.rate / row.cpu_rate:.1f}×"
    return [*named, *times, readable(row.bytes), faults or "agree"]
