"""`jemto bench`."""

import platform
from typing import Annotated

import typer
from typer import Option

from jemto.cli.terminal import Json, print_json, say


def bench(
    methods: Annotated[
        list[str] | None, Option("--algorithm", "-a", help="A method. Default: seven main ones.")
    ] = None,
    tasks: Annotated[list[int] | None, Option(help="A number of tasks. Default: 50 and 2000.")] = None,
    dtype: Annotated[str | None, Option(help="Default: float32 on an accelerator, and float64 on a CPU.")] = None,
    as_json: Json = False,
) -> None:
    """Time methods on this machine, check their answers against the CPU's, and print a table to share."""
    import jax
    import pandas as pd

    import jemto
    from jemto.core.start import float_type
    from jemto.engine import bench, devices
    from jemto.study.tables import to_markdown
    from jemto.system import machine

    device = devices.select(None)[0]
    dtype = float_type(dtype or ("float64" if device.platform == "cpu" else "float32")).name
    problems = [bench.spheres(count) for count in tasks or (50, 2000)]
    chosen = [jemto.get_algorithm(name) for name in methods or bench.METHODS]
    for method in chosen:
        method.check(problems[0])
    rows = []
    for problem, method in ((problem, method) for problem in problems for method in chosen):
        say(f"timing {method.name} on {problem.num_tasks:,} tasks")
        rows.append(bench.measure(method.name, problem, dtype))
    where = f"{device.device_kind}, {machine.cores()} {platform.machine()} cores, {dtype}"
    what = f"spheres with D = {bench.DIM} and {bench.BUDGET:,} evaluations a task"
    about = f"jemto {jemto.__version__}, JAX {jax.__version__}, {where}; {what}"
    if as_json:
        print_json({"about": about, "rows": [row._asdict() for row in rows]})
    else:
        header = ["method", "tasks", "compile s", "evaluations/s", "against the CPU", "answers"]
        cells = [
            [name, f"{count:,}", f"{wait:.1f}", f"{rate:,.0f}", f"{rate / cpu:.1f}×", "; ".join(faults) or "agree"]
            for name, count, wait, rate, cpu, faults in rows
        ]
        print(f"{about}\n\n{to_markdown(pd.DataFrame(cells, columns=header))}")
    raise typer.Exit(int(any(row.faults for row in rows)))
