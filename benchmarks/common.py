"""Timing and reporting shared by the benchmarks."""

import argparse
import json
import platform
import subprocess
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd

import jemto
from jemto.study.tables import to_markdown
from jemto.system.machine import cores


def timed(problem: jemto.Problem, algorithm: Any, budget: int, repeats: int = 3, **options: Any) -> tuple[float, float]:
    """Evaluations a second in the fastest of `repeats` runs, and the seconds that the first spent compiling."""
    results = [jemto.minimize(problem, algorithm, budget=budget, **options) for _ in range(repeats)]
    return max(result.evaluations.sum(dtype=float) / result.seconds for result in results), results[0].compile_seconds


def child(*line: Any) -> Any:
    """Run a command and read the JSON on its last line."""
    return json.loads(
        subprocess.run(list(map(str, line)), check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
    )


def machine() -> str:
    """What the figures were measured on."""
    device = jax.devices()[0].device_kind
    return f"{device}, {cores()} cores, {platform.machine()}, Python {platform.python_version()}, JAX {jax.__version__}"


def show(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(to_markdown(pd.DataFrame(rows, columns=header)), flush=True)


def arguments(description: str | None, seeds: int, **more: Any) -> argparse.Namespace:
    """The command line. `seeds` is a list: from 0 for figures that are reported, and from 1,000 for tuning."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=0)
    for name, options in more.items():
        parser.add_argument(name, **options)
    parsed = parser.parse_args()
    parsed.seeds = list(range(parsed.first_seed, parsed.first_seed + parsed.seeds))
    return parsed
