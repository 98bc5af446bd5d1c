"""What printing a result shows. It stays short, and loops over no more tasks than it shows."""

from typing import Any

import numpy as np

from jemto.results.columns import variable_columns
from jemto.system.sheets import SHOWN_TASKS, SHOWN_VARIABLES, Sheet, cell, counted


def message(result: Any) -> str:
    """Why the run ended."""
    if not result.complete:
        return result.stopped_by or "it was stopped before every task had finished"
    ends = {
        "converged": result.converged,
        "spent its budget": result.evaluations >= result.budget,
        "reached its target": result._reached_target,
        "found no finite value": ~result.found,
        "stopped without converging": True,
    }
    first = np.select(list(ends.values()), range(len(ends)))
    counts = {end: int(count) for end, count in zip(ends, np.bincount(first.ravel()), strict=False) if count}
    if len(counts) == 1:
        return f"{'every' if first.size > 1 else 'the'} task {next(iter(counts))}"
    return ", ".join(f"{count:,} {end.replace('its', 'the')}" for end, count in counts.items())


def _spread(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    if len(values) < 2 or values.min() == values.max():
        return cell(values[0]) if len(values) else "none"
    middle = np.partition(values, len(values) // 2)[len(values) // 2]
    return f"{cell(values.min())} to {cell(values.max())}, median {cell(middle)}"


def _shared(result: Any) -> dict[str, float]:
    """The first run's values of the shared variables."""
    genes = result.spaces[0].shared if result.spaces and result.spaces[0] else {}
    best_x = result.best_x[0] if result.seeds.ndim else result.best_x
    return {name: np.fmax.reduce(best_x[:, gene]) for name, gene in genes.items()}


def _facts(result: Any) -> dict[str, str]:
    total, feasible = result.evaluations.size, result.feasible
    flags = {"converged": result.converged} if result.converged.any() else {}
    flags |= {} if result.violation is None else {"feasible": feasible}
    flags |= {} if result.found.all() else {"no finite value": ~result.found}
    facts = {"ended": message(result)} | {label: f"{own.sum():,} of {total:,}" for label, own in flags.items()}
    if result.failures.any():
        calls, tasks = int(result.failures.sum(dtype=np.int64)), int((result.failures > 0).sum())
        facts["failed"] = f"{counted(calls, 'call')}, in {counted(tasks, 'task')}"
    if result.front_f is not None:
        facts["front size"] = _spread(np.isfinite(result.front_f[..., 0]).sum(-1).ravel())
    elif total > 1:
        facts["best_f" + ", if feasible" * (result.violation is not None)] = _spread(result.best_f[feasible])
    if shared := _shared(result):
        listed = [f"{cell(name)} = {cell(value)}" for name, value in shared.items()]
        facts["shared"] = ", ".join(listed[:SHOWN_VARIABLES]) + ", …" * (len(listed) > SHOWN_VARIABLES)
    facts["evaluations"] = cell(result.evaluations.sum(dtype=np.int64))
    facts["time"] = f"{result.seconds:.3g} s" + f", after {result.compile_seconds:.1f} s of compiling" * (
        result.compile_seconds >= 0.05
    )
    return facts


def _columns(result: Any, count: int) -> dict[str, list[Any]]:
    """Of the first run's first tasks."""

    def first(values: np.ndarray) -> np.ndarray:
        return (values[0] if result.seeds.ndim else values)[:count]

    if result.front_f is None:
        columns = {"best_f": list(first(result.best_f))}
    else:
        fronts = [result.front(task)[0] for task in range(count)]
        columns = {"points": list(map(len, fronts))}
        for at in range(min(result.front_f.shape[-1], SHOWN_VARIABLES)):
            ends = (own[:, at] if at < own.shape[1] else () for own in fronts)
            columns[f"f[{at}]"] = [f"{min(own):.4g} to {max(own):.4g}" if len(own) else "" for own in ends]
    optional = {"standard_error": result.standard_error, "violation": result.violation}
    return columns | {name: list(first(values)) for name, values in optional.items() if values is not None}


def sheet(result: Any) -> Sheet:
    """A summary over all tasks and seeds, and the first tasks of the first seed."""
    tasks, runs, count = len(result.names), result.seeds.size, min(len(result.names), SHOWN_TASKS)
    columns: list[tuple[str, Any]] = [("task", result.names[:count]), *_columns(result, count).items()]
    if result.front_f is None:
        points = (result.best_x[0] if result.seeds.ndim else result.best_x)[:count]
        shared = _shared(result)
        named = variable_columns(result, np.arange(count), points, SHOWN_VARIABLES + 1 + len(shared), "")
        variables = [(name, values) for name, values in named.items() if name not in shared]
        columns += variables[:SHOWN_VARIABLES] + [("…", ["…"] * count)] * (len(variables) > SHOWN_VARIABLES)
    table = [list(map(cell, row)) for row in zip(*([name, *values] for name, values in columns), strict=True)]
    title = f"Result of {cell(result.algorithm)} on {cell(result.problem, 60)}: {counted(tasks, 'task')}"
    notes = [f"seed {result.seeds.ravel()[0]}"] * (runs > 1) + [f"the first {count} of {tasks:,} tasks"] * (
        tasks > count
    )
    footer = f"Shown: {', '.join(notes)}. to_frame() has all." if notes else ""
    return Sheet(title + f", {counted(runs, 'seed')}" * (runs > 1), _facts(result), table, footer)
