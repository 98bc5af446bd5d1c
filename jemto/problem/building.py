"""From tasks, a family or other problems to the arrays and groups that a `Problem` holds."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.data import params as parameters
from jemto.errors import JemtoError, real, whole
from jemto.evaluation import inspection, tracing
from jemto.evaluation.groups import Group
from jemto.problem import checks
from jemto.problem.task import Task
from jemto.space import alignment, axes, structure
from jemto.space.axes import Axes


class Part(NamedTuple):
    """A group, its (G,) tasks, and their stacked parameters."""

    group: Group
    members: np.ndarray
    params: Any


class Contents(NamedTuple):
    """A problem's (K, D) axes, its (K,) columns by name, and its parts. Plain boxes have only bounds for axes."""

    axes: Axes
    columns: dict[str, np.ndarray]
    parts: list[Part]
    objectives: int


COLUMNS = ("optimum", "maximize", "start", "budget", "tolerance")


def of_tasks(tasks: Sequence[Task]) -> Contents:
    """Check the tasks, and put those that can be evaluated together into groups."""
    labels = [f"task {k}" + (f' ("{task.name}")' if task.name else "") for k, task in enumerate(tasks)]
    spaces, own_axes = zip(*map(_variables, labels, tasks), strict=True)
    dims = [len(own.lower) for own in own_axes]
    stacked = _joined([jax.tree.map(lambda values: values[None], own) for own in own_axes])

    def column(field: str, check: Callable[[str, Any], Any], absent: Any) -> np.ndarray:
        values = zip(labels, (getattr(task, field) for task in tasks), strict=True)
        return np.array([absent if v is None else check(f"{label}: {field}", v) for label, v in values])

    columns = {
        "optimum": column("optimum", real, np.nan),
        "maximize": np.array([bool(task.maximize) for task in tasks]),
        "start": column("start", whole, 0).astype(np.int32),
        "budget": column("budget", partial(whole, low=1), 0).astype(np.int32),
        "tolerance": column("tolerance", lambda label, v: checks.tolerances(label, v, 1)[0], Task.tolerance),
    }
    forms, members = [], dict[Any, list[int]]()
    for k, task in enumerate(tasks):
        first, *others = _forms(labels[k], task)
        forms.append([first, *others])
        group = inspection.group_of(labels[k], task, dims[k], spaces[k])
        members.setdefault((group, str(task.objectives), _layout(first), len(others)), []).append(k)

    parts, counts = [], {}
    with tracing.afresh():
        for (group, *_), own in members.items():
            label, stacks = labels[own[0]], map(_stack, zip(*(forms[k] for k in own), strict=True))
            group, params, counts[label] = inspection.inspect(label, group, stacks, tasks[own[0]].objectives)
            parts.append(_part(group, np.array(own, np.int32), params))
    for label, count in counts.items():
        if count != counts[labels[0]]:
            raise JemtoError(
                f"{label} has {count} objective(s) and {labels[0]} has {counts[labels[0]]}; "
                "all tasks of a problem need the same number"
            )
    return _lined_up(Contents(stacked, columns, parts, counts[labels[0]]), settled=0)


def of_family(label: str, task: Task, optimum: Any, start: Any, budget: Any) -> Contents:
    """The tasks that differ from `task` only in their entry of its `params`, and in the other arguments."""
    if task.host:
        params, count = parameters.for_host_family(label, task.params)
        forms: Iterator[Any] = iter([params])
    else:
        forms = parameters.readings(label, task.params, family=True)
        params = next(forms)
        count, forms = parameters.family_size(params), itertools.chain([params], forms)
    own_space, own_axes = _variables(label, task, count)
    columns = {
        "optimum": checks.per_task("optimum", np.nan if optimum is None else optimum, count),
        "maximize": np.full(count, bool(task.maximize)),
        "start": checks.counts("start", start, count, 0),
        "budget": np.zeros(count, np.int32) if budget is None else checks.counts("budget", budget, count, 1),
        "tolerance": checks.tolerances("tolerance", task.tolerance, count),
    }
    group = inspection.group_of(label, task, own_axes.lower.shape[1], own_space)
    with tracing.afresh():
        group, params, objectives = inspection.inspect(label, group, forms, task.objectives)
    return Contents(own_axes, columns, [_part(group, np.arange(count, dtype=np.int32), params)], objectives)


def of_problems(contents: Sequence[Contents]) -> Contents:
    """One problem's tasks after another's. Those of the first keep their genes, so that a state can be extended."""
    if len({own.objectives for own in contents}) != 1:
        raise JemtoError("concatenate takes one or more problems with the same number of objectives")
    offsets = np.cumsum([0] + [len(own.axes.lower) for own in contents[:-1]], dtype=np.int32)
    parts = [
        part._replace(members=part.members + offset)
        for own, offset in zip(contents, offsets, strict=True)
        for part in own.parts
    ]
    columns = {name: np.concatenate([own.columns[name] for own in contents]) for name in COLUMNS}
    joined = Contents(_joined([own.axes for own in contents]), columns, parts, contents[0].objectives)
    return _lined_up(joined, settled=len(contents[0].parts))


def _variables(label: str, task: Task, count: int | None = None) -> tuple[structure.Space | None, Axes]:
    """A task's space, and its axes: (D,), or (count, D) for a family."""
    checks.bounds_or_space(label, task.lower, task.upper, task.space)
    if task.space is None:
        return None, Axes(*checks.box(label, task.lower, task.upper, count), None, None, None)
    found, own = structure.read(label, task.space)
    return found, own if count is None else jax.tree.map(lambda values: np.tile(values, (count, 1)), own)


def _joined(blocks: Sequence[Axes]) -> Axes:
    """Blocks of rows, padded to one width with genes that are not read."""
    if any(block.kind is not None for block in blocks):
        blocks = [axes.of_box(block.lower, block.upper) if block.kind is None else block for block in blocks]
    width = max(block.lower.shape[1] for block in blocks)

    def widened(values: np.ndarray) -> np.ndarray:
        return values if values.shape[1] == width else np.pad(values, [(0, 0), (0, width - values.shape[1])])

    return jax.tree.map(lambda *own: np.concatenate(list(map(widened, own))), *blocks)


def _lined_up(contents: Contents, settled: int) -> Contents:
    """Move the variables of the parts after the first `settled`, so that one name reads one gene."""
    named = [index for index, part in enumerate(contents.parts) if part.group.space is not None]
    before: list[Any] = [contents.parts[index].group.space for index in named]
    after = alignment.line_up(before, sum(index < settled for index in named))
    if after == before:
        return contents
    parts = list(contents.parts)
    for index, moved in zip(named, after, strict=True):
        parts[index] = parts[index]._replace(group=replace(parts[index].group, space=moved, dim=moved.dim))

    def read(group: Group) -> np.ndarray:
        return np.arange(group.dim) if group.space is None else group.space.genes

    def rearranged(values: np.ndarray) -> np.ndarray:
        result = np.zeros((len(values), max(part.group.dim for part in parts)), values.dtype)
        for old, new in zip(contents.parts, parts, strict=True):
            result[np.ix_(new.members, read(new.group))] = values[np.ix_(old.members, read(old.group))]
        return result

    return contents._replace(axes=jax.tree.map(rearranged, contents.axes), parts=parts)


def _forms(label: str, task: Task) -> list[Any]:
    """The forms in which a task's function may expect its parameters."""
    if task.host:
        return [parameters.for_host(label, task.params)]
    forms: list[Any] = []
    try:
        forms.extend(parameters.readings(label, task.params, family=False))
    except JemtoError:
        if not forms:
            raise
    return forms


def _layout(params: Any) -> Any:
    if isinstance(params, parameters.Objects):
        return parameters.Objects
    leaves, structure = jax.tree.flatten(params)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _stack(params: Sequence[Any]) -> Any:
    if isinstance(params[0], parameters.Objects):
        return parameters.Objects([item for own in params for item in own.items])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *params)


def _part(group: Group, members: np.ndarray, params: Any) -> Part:
    if isinstance(params, parameters.Objects):
        return Part(replace(group, objects=params), members, None)
    return Part(group, members, params)
