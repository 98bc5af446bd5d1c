"""What printing a problem shows."""

from collections import Counter
from itertools import islice
from typing import Any

import jax
import numpy as np

from jemto.space.axes import Kind, is_discrete
from jemto.system.sheets import SHOWN_TASKS, SHOWN_VARIABLES, Sheet, cell, counted

_OPTIONS = 4  # Of a choice.
_DECLARED = {
    "residuals": "residuals",
    "likelihood": "likelihood",
    "differentiable": "differentiable",
    "constrained": "constrained",
    "noisy": "noisy",
    "host": "on the host",
}


def is_concrete(problem: Any) -> bool:
    """False for the stand-ins that JAX makes of a problem, whose arrays have no values."""
    leaves = jax.tree.leaves((problem.lower, problem.dims, problem.maximize, problem._members))
    return bool(leaves) and all(
        isinstance(own, np.ndarray | jax.Array) and not isinstance(own, jax.core.Tracer) for own in leaves
    )


def _span(values: Any) -> str:
    return cell(min(values)) if min(values) == max(values) else f"{min(values):,} to {max(values):,}"


def _ranges(problem: Any, task: int) -> dict[str, str]:
    """A task's first variables by name, and one more if it has more."""
    space = next(part.group.space for part in problem.parts if task in part.members[:SHOWN_TASKS])
    lower, upper = np.asarray(problem.lower[task]), np.asarray(problem.upper[task])
    if space is None:
        genes = range(min(int(problem.dims[task]), SHOWN_VARIABLES + 1))
        return {
            (problem.variable_names or [f"x[{at}]" for at in genes])[gene]: f"{lower[gene]:.4g} to {upper[gene]:.4g}"
            for gene in genes
        }
    kinds = np.asarray(problem.axes.kind[task])

    def shown(leaf: Any, gene: int) -> str:
        if kinds[gene] == Kind.ORDER:
            return f"in an order of {leaf.size}"
        if kinds[gene] == Kind.CHOICE:
            return cell(", ".join(map(str, leaf.options[:_OPTIONS])) + ", …" * (len(leaf.options) > _OPTIONS))
        return (
            f"{lower[gene]:.4g} to {upper[gene]:.4g}"
            + ", whole" * bool(is_discrete(kinds[gene]))
            + ", shared" * leaf.shared
        )

    leaves = space.split(np.arange(space.dim))
    named = (
        (name, shown(leaf, gene))
        for leaf, genes in leaves
        for name, gene in zip(leaf.element_names, genes, strict=True)
    )
    return dict(islice(named, SHOWN_VARIABLES + 1))


def sheet(problem: Any) -> Sheet:
    """Its sizes, what it declares, and its first tasks' variables."""
    count, groups, maximize = problem.num_tasks, [part.group for part in problem.parts], np.asarray(problem.maximize)
    direction = "maximised" if maximize.all() else "some maximised" if maximize.any() else "minimised"
    facts = {
        "variables": _span([group.dim if group.space is None else len(group.space.genes) for group in groups]),
        "objectives": f"{_span([group.objectives for group in groups])}, {direction}",
    }
    tally: Counter[str] = Counter()
    for group, members, _ in problem.parts:
        tally.update({label: len(members) for flag, label in _DECLARED.items() if getattr(group, flag)})
    if tally:
        facts["declared"] = ", ".join(label + f" ({own:,})" * (own < count) for label, own in tally.items())
    if problem.descriptors is not None:
        facts["descriptors"] = cell(problem.descriptors.shape[1])
    if problem.default_budget is not None:
        facts["budget"] = f"{problem.default_budget:,} evaluations a task, unless a run names one"
    first = range(min(count, SHOWN_TASKS))
    ranges = [_ranges(problem, task) for task in first]
    header = list(dict.fromkeys(name for own in ranges for name in own))
    more, header = ["…"] * (len(header) > SHOWN_VARIABLES), header[:SHOWN_VARIABLES]
    names = problem._names or [f"T{task + 1}" for task in first]
    rows = [[cell(names[task]), *(ranges[task].get(name, "") for name in header), *more] for task in first]
    title = f"Problem {cell(problem.name, 60)}: {counted(count, 'task')}"
    footer = f"and {counted(count - len(first), 'more task')}" * (count > len(first))
    return Sheet(title, facts, [["task", *map(cell, header), *more], *rows], footer)
