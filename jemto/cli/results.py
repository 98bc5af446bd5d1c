"""How `jemto run` shows a result."""

from typing import Any

import numpy as np

from jemto.cli.terminal import print_json, print_table
from jemto.results.result import Result
from jemto.suites import true_front

_MAX_ROWS = 50
_MAX_VARIABLES = 12
# fmt: off
_FIELDS = (
    "problem", "algorithm", "settings", "revisions", "dtype", "seeds", "names", "budget", "best_f", "error", "found",
    "converged",
    "feasible", "best_x", "evaluations", "failures", "violation", "front_f", "seconds", "compile_seconds", "complete",
    "standard_error", "versions",
)
# fmt: on


def as_json(result: Result) -> None:
    """Print the result's fields, and with spaces each task's variables by name."""
    content = {name: getattr(result, name) for name in _FIELDS}
    if result.spaces:
        content["variables"] = [result.variables(task) for task in range(len(result.names))]
    print_json(content)


def as_table(result: Result) -> None:
    """Print a row for each task, or quantiles if there are many."""
    tasks, runs = len(result.names), result.seeds.size

    def middle(values: np.ndarray) -> np.ndarray:
        # The worse of two middle runs is a real one, and a run without a value counts as worst.
        return np.sort(values.reshape(runs, tasks), 0)[runs // 2]

    if result.front_f is None:
        sign = np.where(result.maximize, -1, 1)
        columns = {"best value": sign * middle(sign * result.best_f), "error": middle(result.error)}
        if result.standard_error is not None:
            columns["standard error"] = middle(result.standard_error)
    else:
        columns = {"front size": middle(np.isfinite(result.front_f[..., 0]).sum(-1))}
        if true_front(result.problem) is not None:
            columns["IGD"] = middle(result.igd())
    if result.violation is not None:
        columns["violation"] = middle(result.violation)
    columns = {name: values for name, values in columns.items() if name != "error" or np.isfinite(result.optimum).any()}
    columns["evaluations"] = middle(result.evaluations)
    if result.failures.any():
        columns["failed"] = middle(result.failures)
    found = middle(~result.found) == 0

    def text(name: str, value: Any, found: bool = True) -> str:
        if name in ("evaluations", "failed", "front size"):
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
        _print_variables(result)
    else:
        ordered = {name: np.sort(values[~np.isnan(values)]) for name, values in columns.items()}
        levels = {"least": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "greatest": 1}
        rows = [
            [label, *(text(name, own[round(q * (len(own) - 1))]) if len(own) else "" for name, own in ordered.items())]
            for label, q in levels.items()
        ]
        print_table(title, [f"of {tasks:,} tasks", *columns], rows)
    if infeasible := int((result.found & ~result.feasible).reshape(runs, tasks).any(0).sum()):
        print(f"no feasible point was found for {infeasible:,} of {tasks:,} task(s)" + " in some run" * (runs > 1))
    total = int(result.evaluations.sum(dtype=np.int64))
    print(f"{total:,} evaluations in {result.seconds:.2f} s, after {result.compile_seconds:.1f} s of compiling")


def _print_variables(result: Result) -> None:
    """The named values of each task's best point over all runs, if they fit in a table."""
    if not result.spaces or result.front_f is not None:
        return
    runs = result.runs()
    cost = np.array([np.where(result.maximize, -run.best_f, run.best_f) for run in runs])
    violation = np.array([0 * run.best_f if run.violation is None else run.violation for run in runs])
    best = np.lexsort([cost, violation], axis=0)[0]
    named = [runs[run].variables(task) for task, run in enumerate(best)]
    header = list(dict.fromkeys(name for own in named for name in own))
    if len(header) > _MAX_VARIABLES:
        return

    def text(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    rows = [
        [task, *(text(own.get(name, "")) for name in header)] for task, own in zip(result.names, named, strict=True)
    ]
    print_table("Best point" + " of all seeds" * (len(runs) > 1), ["task", *header], rows)
