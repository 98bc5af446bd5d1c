"""From tasks, a family or other problems to the arrays and groups that a `Problem` holds."""

import itertools
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.data import groupings, originals
from jemto.data.labels import UNKNOWN, Known
from jemto.data.originals import Objects
from jemto.data.params import by_labels, family_size, is_records, readings, warn_of_series
from jemto.data.traced import is_traced, joined, module_for
from jemto.errors import JemtoError, real, truth, whole
from jemto.evaluation import inspection, observations
from jemto.evaluation.calls import Functions
from jemto.evaluation.groups import Group
from jemto.evaluation.losses import checked_loss
from jemto.evaluation.plain_call import sampled
from jemto.problem import checks, long_tables
from jemto.problem.task import Task
from jemto.space import alignment, axes, structure
from jemto.space.axes import Axes

# Constraints that methods see one by one on the host, where their number is not known in advance.
_HOST_SLOTS, _HOST_SLOTS_PER_DIM, _MOST_HOST_SLOTS = 24, 4, 256
_FLAGS = ("residuals", "likelihood", "differentiable", "noisy", "host", "vectorized")


class Part(NamedTuple):
    """A group, its (G,) tasks, and their stacked parameters."""

    group: Group
    members: np.ndarray
    params: Any


class Contents(NamedTuple):
    """A problem's (K, D) axes, its (K,) columns by name, and its parts. Plain boxes have only bounds for axes.

    The column "maximize" is (K, M) if the objectives of a task differ in it. A family's data may have `labels`,
    and give the tasks `names`. `kinds` are those that may occur, where the axes' own are traced.
    """

    axes: Axes
    columns: dict[str, np.ndarray]
    parts: list[Part]
    objectives: int
    labels: Any = None
    names: tuple[str, ...] | None = None
    kinds: frozenset[axes.Kind] = frozenset()


COLUMNS = ("optimum", "maximize", "start", "budget", "tolerance")


def of_tasks(tasks: Sequence[Task]) -> Contents:
    """Check the tasks, and put those that can be evaluated together into groups."""
    labels = [f"task {k}" + (f' ("{task.name}")' if task.name else "") for k, task in enumerate(tasks)]
    tasks = list(map(_with_flags, labels, tasks))
    spaces, own_axes = zip(*map(_variables, labels, tasks), strict=True)
    dims = [len(own.lower) for own in own_axes]
    stacked = _joined([jax.tree.map(lambda values: values[None], own) for own in own_axes])

    def column(field: str, check: Callable[[str, Any], Any], absent: Any) -> np.ndarray:
        values = zip(labels, (getattr(task, field) for task in tasks), strict=True)
        return np.array([absent if v is None else check(f"{label}: {field}", v) for label, v in values])

    columns = {
        "optimum": column("optimum", real, np.nan),
        "start": column("start", whole, 0).astype(np.int32),
        "budget": column("budget", partial(whole, low=1), 0).astype(np.int32),
        "tolerance": column("tolerance", lambda label, v: checks.tolerances(label, v, 1)[0], Task.tolerance),
    }
    forms, members = [], dict[Any, list[int]]()
    for k, task in enumerate(tasks):
        first, *others = _forms(labels[k], task)
        forms.append([first, *others])
        group = _group_of(labels[k], task, dims[k], spaces[k])
        members.setdefault((group, str(task.objectives), _layout(first), len(others)), []).append(k)

    parts, counts = [], {}
    for (group, *_), own in members.items():
        label, stacks = labels[own[0]], map(_stack, zip(*(forms[k] for k in own), strict=True))
        group, params, counts[label] = inspection.inspect(label, group, stacks, tasks[own[0]].objectives)
        given = {place: tasks[own[place]].params for place in (range(len(own)) if group.host else sampled(len(own)))}
        kept = {
            place: originals.snapshot(tree, group.host)
            for place, tree in given.items()
            if not _is_itself(forms[own[place]][0], tree) and originals.differs_from_arrays(tree, group.host, False)
        }
        params = observations.attached(group, np.array(own), params, axes.take(stacked, np.s_[own, : group.dim]))
        parts.append(_part(group, np.array(own, np.int32), params, kept))
    objectives = max(counts.values())
    if 1 in counts.values() and objectives > 1:
        lone, other = (next(label for label in counts if counts[label] == count) for count in (1, objectives))
        raise JemtoError(
            f"{lone} has 1 objective and {other} has {objectives}; tasks with one objective and tasks with "
            "several need problems of their own"
        )
    own_count = {int(k): part.group.objectives for part in parts for k in part.members}
    flags = [checks.directions(labels[k], task.maximize, own_count[k], 1) for k, task in enumerate(tasks)]
    columns["maximize"] = _directions(flags)
    return _lined_up(Contents(stacked, columns, parts, objectives), settled=0)


def of_family(label: str, task: Task, names: Any, optimum: Any, start: Any, budget: Any) -> Contents:
    """The tasks that differ from `task` only in their entry of its `params`, and in the other arguments."""
    task, grouped = _with_flags(label, task, family=True), groupings.read(label, task.params)
    if grouped is None:
        given, labels = by_labels(task.params)
        count, forms = _family_forms(label, task, given)
    else:
        count, labels = len(grouped.lengths), grouped.keys
    names = checks.names(names, count, Known(labels)) or (grouped and grouped.names)
    known = Known(labels, names)
    own_space, own_axes = _variables(label, task, count, known)
    columns = {
        "optimum": checks.per_task("optimum", np.nan if optimum is None else optimum, count, known),
        "start": checks.counts("start", start, count, 0, known),
        "budget": np.zeros(count, np.int32) if budget is None else checks.counts("budget", budget, count, 1, known),
        "tolerance": checks.tolerances("tolerance", task.tolerance, count, known),
    }
    group = _group_of(label, task, own_axes.lower.shape[1], own_space)
    if grouped is None:
        group, params, objectives = inspection.inspect(label, group, forms, task.objectives)
        everyone, kept = np.arange(count, dtype=np.int32), _originals(task, given, params, count)
        parts = [_part(group, everyone, observations.attached(group, everyone, params, own_axes), kept)]
    else:
        pieces, objectives = long_tables.pieces(label, group, grouped, own_axes, task.objectives)
        parts = [_part(*own) for own in pieces]
    columns["maximize"] = _directions([checks.directions(label, task.maximize, objectives, count, known)])
    return Contents(own_axes, columns, parts, objectives, labels, names)


def _family_forms(label: str, task: Task, given: Any) -> tuple[int, Iterator[Any]]:
    """The number of tasks, and the forms in which their function may expect its parameters."""
    warn_of_series(label, given, task.host)
    if task.host:
        params, count = originals.for_host_family(label, given)
        return count, iter([params])
    forms = readings(label, given, family=True, fit=task.residuals or task.likelihood)
    params = next(forms)
    return family_size(params), itertools.chain([params], forms)


def _originals(task: Task, given: Any, params: Any, count: int) -> dict[int, Any]:
    if isinstance(params, Objects) or is_records(given) or not originals.differs_from_arrays(given, task.host, True):
        return {}
    return {k: originals.snapshot(given, task.host, k) for k in (range(count) if task.host else sampled(count))}


def _with_flags(label: str, task: Task, family: bool = False) -> Task:
    """The task with its flags as Booleans. On the host, a flag for each objective also tells their number."""
    flags: dict[str, Any] = {name: truth(f"{label}: {name}", getattr(task, name)) for name in _FLAGS}
    if flags["host"] and task.objectives is None and not family and np.ndim(task.maximize) == 1:
        flags["objectives"] = len(task.maximize)
    return replace(task, **flags)


def _group_of(label: str, task: Task, dim: int, space: structure.Space | None) -> Group:
    """What a task declares, checked for contradictions."""
    functions = Functions(task.fn, task.constraint, task.equality, task.noisy, task.vectorized)
    if task.fn is None or not all(map(callable, functions.by_role.values())):
        raise JemtoError(f"{label}: the objective, the constraint and the equality must be functions")
    if task.residuals and task.likelihood:
        raise JemtoError(f"{label}: the function returns either residuals or a likelihood's terms; declare one of them")
    minimises = task.residuals or task.likelihood
    if minimises and any(truth(f"{label}: maximize", own) for own in np.asarray(task.maximize, object).ravel()):
        what = (
            "residuals=True minimises a sum of squares"
            if task.residuals
            else "likelihood=True minimises a negative log-likelihood"
        )
        raise JemtoError(f"{label}: {what}, so it does not go with maximize=True")
    for flag in ("residuals", "likelihood", "differentiable") if task.objectives not in (None, 1) else ():
        if getattr(task, flag):
            raise JemtoError(f"{label}: {flag}=True needs a single objective, not objectives={task.objectives}")
    constrained = len(functions.by_role) > 1
    return Group(
        functions=functions,
        dim=dim,
        space=space,
        host=task.host,
        noisy=task.noisy,
        constrained=constrained,
        equalities=task.equality is not None,
        residuals=task.residuals,
        likelihood=task.likelihood,
        loss=checked_loss(label, task.loss, task.loss_scale, task.residuals),
        differentiable=task.differentiable,
        shared=tuple(space.shared.values()) if space else (),
        slots=min(_HOST_SLOTS + _HOST_SLOTS_PER_DIM * dim, _MOST_HOST_SLOTS) * (constrained and task.host),
    )


def _directions(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """The column "maximize", from blocks of its rows with or without an axis of objectives."""
    flags = [block.reshape(len(block), -1) for block in blocks]
    width = max(own.shape[1] for own in flags)
    table = np.concatenate([np.pad(own, [(0, 0), (0, width - own.shape[1])], mode="edge") for own in flags])
    return table[:, 0].copy() if (table == table[:, :1]).all() else table


def of_problems(contents: Sequence[Contents]) -> Contents:
    """One problem's tasks after another's. Those of the first keep their genes, so that a state can be extended."""
    if len({own.objectives > 1 for own in contents}) != 1:
        raise JemtoError("concatenate takes one or more problems, all with one objective or all with several")
    offsets = np.cumsum([0] + [len(own.axes.lower) for own in contents[:-1]], dtype=np.int32)
    parts = [
        part._replace(members=part.members + offset)
        for own, offset in zip(contents, offsets, strict=True)
        for part in own.parts
    ]
    columns = {name: joined([own.columns[name] for own in contents]) for name in COLUMNS if name != "maximize"}
    columns["maximize"] = _directions([own.columns["maximize"] for own in contents])
    objectives, kinds = max(own.objectives for own in contents), frozenset().union(*(own.kinds for own in contents))
    together = Contents(_joined([own.axes for own in contents]), columns, parts, objectives, kinds=kinds)
    return _lined_up(together, settled=len(contents[0].parts))


def _variables(
    label: str, task: Task, count: int | None = None, known: Known = UNKNOWN
) -> tuple[structure.Space | None, Axes]:
    """A task's space, and its axes: (D,), or (count, D) for a family."""
    checks.bounds_or_space(label, task.lower, task.upper, task.space)
    if task.space is not None:
        space, own_axes = structure.read(label, task.space, count, known)
        return space, axes.with_signs(own_axes)
    lower, upper = checks.box(label, task.lower, task.upper, count, known)
    if not is_traced(lower, upper) and np.isfinite(upper - lower).all():
        return None, Axes(lower, upper, None, None, None)
    return None, axes.with_signs(axes.of_box(lower, upper))


def _joined(blocks: Sequence[Axes]) -> Axes:
    """Blocks of rows, padded to one width with genes that are not read."""
    if any(block.kind is not None for block in blocks):
        blocks = [axes.of_box(block.lower, block.upper) if block.kind is None else block for block in blocks]
    width = max(block.lower.shape[1] for block in blocks)

    def widened(values: np.ndarray) -> np.ndarray:
        padding = [(0, 0), (0, width - values.shape[1])]
        return values if values.shape[1] == width else module_for(values).pad(values, padding)

    return jax.tree.map(lambda *own: joined(list(map(widened, own))), *blocks)


def _lined_up(contents: Contents, settled: int) -> Contents:
    """Move the variables of the parts after the first `settled`, so that one name reads one gene."""
    named = [index for index, part in enumerate(contents.parts) if part.group.space is not None]
    before: list[Any] = [contents.parts[index].group.space for index in named]
    after = alignment.line_up(before, sum(index < settled for index in named))
    if after == before:
        return contents
    parts = list(contents.parts)
    for index, moved in zip(named, after, strict=True):
        group = replace(parts[index].group, space=moved, dim=moved.dim, shared=tuple(moved.shared.values()))
        parts[index] = parts[index]._replace(group=group)

    def read(group: Group) -> np.ndarray:
        return np.arange(group.dim) if group.space is None else group.space.genes

    source = np.full((len(contents.axes.lower), max(part.group.dim for part in parts)), -1)
    for old, new in zip(contents.parts, parts, strict=True):
        source[np.ix_(new.members, read(new.group))] = read(old.group)

    def rearranged(values: Any) -> Any:
        return module_for(values).where(source < 0, 0, values[np.arange(len(source))[:, None], source])

    return contents._replace(axes=jax.tree.map(rearranged, contents.axes), parts=parts)


def _forms(label: str, task: Task) -> list[Any]:
    """The forms in which a task's function may expect its parameters."""
    if task.host:
        return [originals.for_host(label, task.params)]
    forms: list[Any] = []
    try:
        forms.extend(readings(label, task.params, family=False, fit=task.residuals or task.likelihood))
    except JemtoError:
        if not forms:
            raise
    return forms


def _layout(params: Any) -> Any:
    if isinstance(params, Objects):
        return Objects
    leaves, structure = jax.tree.flatten(params)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _stack(params: Sequence[Any]) -> Any:
    if isinstance(params[0], Objects):
        return Objects([item for own in params for item in own.items])
    return jax.tree.map(lambda *leaves: module_for(*leaves).stack(leaves), *params)


def _is_itself(form: Any, params: Any) -> bool:
    return isinstance(form, Objects) and form.items[0] is params


def _part(group: Group, members: np.ndarray, params: Any, kept: dict[int, Any]) -> Part:
    # Groups compare without their originals, so a host's need a stamp of their own.
    group = replace(group, originals=kept, stamp=uuid.uuid4().hex if kept and group.host else group.stamp)
    if isinstance(params, Objects):
        return Part(replace(group, objects=params), members, None)
    return Part(group, members, params)
