"""Running a benchmark, and holding its figures against their bounds."""

import importlib
import json
import os
import platform
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.figures import Bound, Figure, Options
from benchmarks.processes import RELEASE, apart

# fmt: off
QUICK = ("fits", "smooth", "transfer", "first-answer", "budgets")
NAMES = (
    "inside-jax", "first-answer", "budgets", "fits", "fit-speed", "nist", "differences", "curvature", "smooth",
    "hock-schittkowski", "constraints", "suites", "many-task-suite", "bbob", "transfer", "thousands", "pendulums",
    "slow-functions", "fronts", "bent-fronts", "discrete", "rugged", "libraries", "methods", "scaling", "traffic",
    "accelerator", "accelerator-quick", "gpu-variants",
)
# fmt: on
RECORDED, PUBLISHED = (Path(__file__).with_name(name) for name in ("recorded", "published"))
FORMAT = {"format": "jemto-benchmark", "format_version": 1}


def module_of(name: str) -> str:
    return f"benchmarks.checks.{name.replace('-', '_')}"


def _measured(name: str, options: list[Any]) -> list[Figure]:
    return list(importlib.import_module(module_of(name)).measure(Options(*options)))


def _figures(name: str, options: Options, release: bool) -> list[Figure]:
    found = apart(_measured, name, options, release=release)
    if len({label for label, *_ in found}) < len(found):
        raise ValueError(f"two figures of {name} have one name, so their records would be confused")
    return [Figure(label, value, Bound(*bound), *peer) for label, value, bound, *peer in found]


def record(name: str) -> None:
    """Measure the release, for the bounds that refer to it."""
    figures = _figures(name, Options(with_peers=False), release=True)
    values = {figure.name: figure.value for figure in figures if figure.bound.factor}
    write(RECORDED, name, FORMAT | {"release": RELEASE, "values": values})


def run(name: str, options: Options) -> dict[str, Any]:
    """A benchmark's result, as it is stored."""
    began, figures = time.perf_counter(), _figures(name, options, release=False)
    recorded = (read(RECORDED, name) or {"values": {}})["values"]
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, JAX {version('jax')}"
    facts = {"first_seed": options.first_seed, "machine": machine, "seconds": round(time.perf_counter() - began)}
    return FORMAT | facts | {"figures": [judged(figure, recorded.get(figure.name)) for figure in figures]}


def judged(figure: Figure, recorded: float | None) -> dict[str, Any]:
    limit = figure.bound.limit(recorded)
    kept = figure.value <= limit if figure.bound.is_upper else figure.value >= limit
    verdict = {"release": recorded, "at_most" if figure.bound.is_upper else "at_least": limit, "kept": kept}
    peer = {} if figure.peers_value is None else {"peer": figure.peer, "peers_value": figure.peers_value}
    return {"name": figure.name, "value": figure.value} | verdict | peer


def read(folder: Path, name: str) -> dict[str, Any] | None:
    path = folder / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def write(folder: Path, name: str, content: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n")
