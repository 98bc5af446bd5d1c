"""Sweep tasks, population and dimension on `synthetic`; write scaling.csv, scaling.md and scaling.png.

It runs on whatever device JAX finds. Each point gets a process of its own, so that peak memory
and compile time are its own.

    python benchmarks/scaling.py --out out/scaling [--methods sm-mfea-das matde] [--dtype float32]
"""

import argparse
import json
import resource
import sys
from pathlib import Path

import jax
import pandas as pd
from common import child, machine, timed
from matplotlib.figure import Figure

import jemto
from jemto.study.tables import to_csv, to_markdown

BASE = {"tasks": 1000, "population": 50, "dim": 50}


def measure(method: str, tasks: int, population: int, dim: int, dtype: str, generations: int) -> dict[str, float | str]:
    problem, algorithm = (
        jemto.get_problem("synthetic", tasks=tasks, dim=dim),
        jemto.get_algorithm(method, population=population),
    )
    rate, compiling = timed(problem, algorithm, generations * population, 2, dtype=dtype)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", resident)
    return {
        "ns an evaluation": round(1e9 / rate, 1),
        "compile s": round(compiling, 1),
        "peak GiB": round(peak / 2**30, 2),
        "machine": machine(),
    }


def draw(table: pd.DataFrame, path: Path) -> None:
    figure = Figure(figsize=(11, 3.5), layout="constrained")
    for panel, axis in zip(figure.subplots(1, 3, sharey=True), BASE, strict=True):
        fixed = " and ".join(f"{name} == {value}" for name, value in BASE.items() if name != axis)
        for method, own in table.query(fixed).sort_values(axis).groupby("method"):
            panel.loglog(own[axis], own["ns an evaluation"], "o-", label=method)
        panel.set(xlabel=axis, title=fixed.replace("==", "="))
    figure.axes[0].set_ylabel("ns an evaluation")
    figure.axes[0].legend()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/scaling"))
    parser.add_argument("--methods", nargs="+", default=["sm-mfea-das"])
    parser.add_argument("--tasks", nargs="*", type=int, default=[100, 1000, 10_000])
    parser.add_argument("--population", nargs="*", type=int, default=[16, 200])
    parser.add_argument("--dim", nargs="*", type=int, default=[10, 200])
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument("--dtype", default="float64")
    parser.add_argument("--point", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.point:
        print(json.dumps(measure(**json.loads(given.point))))
        return
    sizes = {tuple((BASE | {axis: value}).items()): None for axis in BASE for value in getattr(given, axis)}
    rows = []
    for point in ({"method": method, **dict(size)} for method in given.methods for size in sizes):
        asked = point | {"dtype": given.dtype, "generations": given.generations}
        rows.append(point | child(sys.executable, __file__, "--point", json.dumps(asked)))
        print(rows[-1], file=sys.stderr)
    table = pd.DataFrame(rows)
    first = table.query(f"tasks == {BASE['tasks']}").groupby("method")["ns an evaluation"].first()
    table["against 1,000 tasks"] = (table["ns an evaluation"] / table.method.map(first)).round(2)
    text = f"{table.machine[0]}, {given.dtype}\n\n{to_markdown(table.drop(columns='machine'))}"
    given.out.mkdir(parents=True, exist_ok=True)
    (given.out / "scaling.csv").write_text(to_csv(table))
    (given.out / "scaling.md").write_text(text)
    draw(table, given.out / "scaling.png")
    print(text)


if __name__ == "__main__":
    main()
