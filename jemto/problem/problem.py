"""K tasks in one unified space, the unit cube."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jemto.errors import JemtoError, real, whole
from jemto.problem import checks
from jemto.problem.groups import Group
from jemto.problem.task import Task


class Constrained(NamedTuple):
    """What `Problem.evaluate` returns when a task has constraints: (K, P) values and total violations."""

    values: Array
    violation: Array


@jax.tree_util.register_pytree_node_class
class Problem:
    """Tasks solved together. A pytree whose leaves are the tasks' data, so new data does not recompile.

    A point u of the unit cube decodes to lower + u (upper - lower); a task with d variables reads
    the first d genes.

    Args:
        tasks: the tasks.
        name: recorded in results.
        descriptors: (K, F) features, close for tasks likely to help each other. They seed the
            partner lists that methods use at large K.

    Attributes:
        lower, upper: (K, D) bounds, zero beyond a task's own dimension.
        dims: (K,) variables of each task.
        optimum: (K,) best possible values, NaN where unknown.
        objectives: values that every task returns.
        default_budget: evaluations a task when a run names no budget; None for a user's problem.
    """

    _DATA = ("lower", "upper", "dims", "optimum", "maximize", "start", "budget", "neighbours", "_members", "_params")
    _STATIC = ("objectives", "_groups")
    name = "problem"
    default_budget: int | None = None
    _names: tuple[str, ...] | None = None

    def __init__(self, tasks: Sequence[Task], *, name: str = "problem", descriptors: ArrayLike | None = None) -> None:
        if not isinstance(tasks, Sequence) or not tasks or not all(isinstance(task, Task) for task in tasks):
            raise JemtoError("Problem takes a non-empty list of jemto.Task")
        self.name = name
        self._names = tuple(f"T{k + 1}" if task.name is None else str(task.name) for k, task in enumerate(tasks))
        labels = [f"task {k}" + (f' ("{task.name}")' if task.name else "") for k, task in enumerate(tasks)]
        boxes = [checks.box(label, task.lower, task.upper) for label, task in zip(labels, tasks, strict=True)]
        self.dims = np.array([len(lower) for lower, _ in boxes], np.int32)
        padded = np.array([np.pad(box, [(0, 0), (0, self.dims.max() - len(box[0]))]) for box in boxes])
        self.lower, self.upper = padded[:, 0], padded[:, 1]

        def column(field: str, check: Callable[[str, Any], Any], absent: Any) -> np.ndarray:
            values = zip(labels, (getattr(task, field) for task in tasks), strict=True)
            return np.array([absent if v is None else check(f"{label}: {field}", v) for label, v in values])

        self.optimum = column("optimum", real, np.nan)
        self.maximize = np.array([bool(task.maximize) for task in tasks])
        self.start = column("start", whole, 0).astype(np.int32)
        self.budget = column("budget", partial(whole, low=1), 0).astype(np.int32)
        self.neighbours = checks.neighbours(descriptors, len(tasks))
        self._gather(tasks, labels)

    def _gather(self, tasks: Sequence[Task], labels: list[str]) -> None:
        """Put the tasks that can be evaluated together into groups."""
        params = [checks.params(label, task.params) for label, task in zip(labels, tasks, strict=True)]
        members: dict[Any, list[int]] = {}
        for k, task in enumerate(tasks):
            functions = checks.functions(labels[k], task.fn, task.constraint)
            group = Group(*functions, int(self.dims[k]), task.noisy, task.host)
            leaves, structure = jax.tree.flatten(params[k])
            layout = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            members.setdefault((group, task.objectives, layout), []).append(k)
        counts = {
            own[0]: checks.objectives(labels[own[0]], group, params[own[0]], declared)
            for (group, declared, _), own in members.items()
        }
        for k, count in counts.items():
            if count != counts[0]:
                raise JemtoError(
                    f"{labels[k]} has {count} objective(s) and {labels[0]} has {counts[0]}; "
                    "all tasks of a problem need the same number"
                )
        self.objectives = counts[0]
        self._groups = tuple(group for group, _, _ in members)
        self._members = [np.array(own, np.int32) for own in members.values()]
        self._params = [jax.tree.map(lambda *a: np.stack(a), *(params[k] for k in own)) for own in self._members]

    @classmethod
    def family(
        cls,
        fn: Callable[..., Any],
        params: Any,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        name: str = "family",
        names: Sequence[str] | None = None,
        maximize: bool = False,
        constraint: Callable[..., Any] | None = None,
        noisy: bool = False,
        host: bool = False,
        objectives: int | None = None,
        optimum: ArrayLike | None = None,
        start: ArrayLike = 0,
        budget: ArrayLike | None = None,
        descriptors: ArrayLike | None = None,
    ) -> Self:
        """Tasks that share fn(x, p) and differ in p. Built without a loop, so K may be large.

        Args:
            params: a pytree of arrays with leading axis K.
            lower, upper: (D,) for all tasks, or (K, D).
            names: one for each task.
            optimum, start, budget: as in `Task`; one value for all, or (K,).

        The other arguments are those of `Task` and `Problem`.
        """
        self = object.__new__(cls)
        params = checks.params(name, params)
        count = checks.family_size(params)
        if names is not None and len(names) != count:
            raise JemtoError(f"{len(names)} names were given for {count} tasks")
        self.name, self._names = name, None if names is None else tuple(map(str, names))
        self.lower, self.upper = checks.box(name, lower, upper, count)
        self.dims = np.full(count, self.lower.shape[1], np.int32)
        self.optimum = checks.per_task("optimum", np.nan if optimum is None else optimum, count)
        self.maximize = np.full(count, bool(maximize))
        self.start = checks.counts("start", start, count, 0)
        self.budget = np.zeros(count, np.int32) if budget is None else checks.counts("budget", budget, count, 1)
        self.neighbours = checks.neighbours(descriptors, count)
        group = Group(*checks.functions(name, fn, constraint), self.lower.shape[1], noisy, host)
        self.objectives = checks.objectives(name, group, jax.tree.map(lambda a: a[0], params), objectives)
        self._groups, self._members, self._params = (group,), [np.arange(count, dtype=np.int32)], [params]
        return self

    @classmethod
    def concatenate(cls, problems: Sequence["Problem"]) -> Self:
        """The tasks of all `problems`, in order. Descriptors are not carried over."""
        if len({problem.objectives for problem in problems}) != 1:
            raise JemtoError("concatenate takes one or more problems with the same number of objectives")
        self = object.__new__(cls)
        width = max(problem.dim for problem in problems)
        for field in ("lower", "upper"):
            bounds = [np.pad(getattr(p, field), [(0, 0), (0, width - p.dim)]) for p in problems]
            setattr(self, field, np.concatenate(bounds))
        for field in ("dims", "optimum", "maximize", "start", "budget"):
            setattr(self, field, np.concatenate([getattr(problem, field) for problem in problems]))
        offsets = np.cumsum([0] + [problem.num_tasks for problem in problems[:-1]], dtype=np.int32)
        self._members = [own + offset for p, offset in zip(problems, offsets, strict=True) for own in p._members]
        self._groups = tuple(group for problem in problems for group in problem._groups)
        self._params = [params for problem in problems for params in problem._params]
        self.objectives, self.neighbours = problems[0].objectives, None
        names = [(k, name) for problem in problems for k, name in enumerate(problem.names)]
        self._names = tuple(f"T{new + 1}" if name == f"T{old + 1}" else name for new, (old, name) in enumerate(names))
        return self

    def scheduled(self, *, start: ArrayLike | None = None, budget: ArrayLike | None = None) -> Self:
        """The same tasks with other starts or budgets, each one value for all or (K,). See `Task`."""
        other = copy.copy(self)
        if start is not None:
            other.start = checks.counts("start", start, self.num_tasks, 0)
        if budget is not None:
            other.budget = checks.counts("budget", budget, self.num_tasks, 1)
        return other

    @property
    def num_tasks(self) -> int:
        """K."""
        return self.lower.shape[0]

    @property
    def dim(self) -> int:
        """D, the largest dimension of any task."""
        return self.lower.shape[1]

    @property
    def names(self) -> tuple[str, ...]:
        """The tasks' names; T1, T2 and so on unless given."""
        return self._names or tuple(f"T{k + 1}" for k in range(self.num_tasks))

    @property
    def distinct_dims(self) -> int:
        """How many different dimensions the tasks have; known even under jit."""
        return len({group.dim for group in self._groups})

    @property
    def constrained(self) -> bool:
        """Whether any task has a constraint."""
        return any(group.constraint is not None for group in self._groups)

    @property
    def on_host(self) -> bool:
        """Whether any task runs as plain Python."""
        return any(group.host for group in self._groups)

    def decode(self, u: ArrayLike) -> Array:
        """Points (K, P, D) of the unit cube in the tasks' own units."""
        u = jnp.asarray(u)
        lower, upper = (jnp.asarray(bound, u.dtype)[:, None] for bound in (self.lower, self.upper))
        return jnp.clip(lower + u * (upper - lower), lower, upper)

    def evaluate(self, u: ArrayLike, key: Array | None = None, active: ArrayLike | None = None) -> Any:
        """Objective values of (K, P, D) points of the unit cube.

        Args:
            key: needed if a task is noisy; `batch.key` serves.
            active: (K, P) which points a task on the host is called for; all by default.

        Returns:
            (K, P) values, or (K, P, M); as a `Constrained` pair if any task has constraints.
        """
        u = jnp.asarray(u)
        u = u if jnp.issubdtype(u.dtype, jnp.floating) else u.astype(float)
        if u.ndim != 3 or (u.shape[0], u.shape[2]) != (self.num_tasks, self.dim):
            raise JemtoError(f"u has shape {u.shape}; this problem takes ({self.num_tasks}, P, {self.dim})")
        keys = None
        if any(group.noisy for group in self._groups):
            if key is None:
                raise JemtoError("a noisy task needs a key: call problem.evaluate(batch.u, batch.key)")
            keys = jax.random.split(key, u.shape[:2])
        active = jnp.ones(u.shape[:2], bool) if active is None else jnp.asarray(active)

        def run(group: Group, members: Any, params: Any) -> tuple[Array, Array]:
            def own(values: Any) -> Array:
                return (
                    values if len(self._groups) == 1 else jnp.asarray(values).at[members].get(mode="promise_in_bounds")
                )

            lower, upper = (own(jnp.asarray(b, u.dtype))[:, None, : group.dim] for b in (self.lower, self.upper))
            x = jnp.clip(lower + own(u)[..., : group.dim] * (upper - lower), lower, upper)
            own_keys = own(keys) if group.noisy else None
            if not group.host:
                return group.evaluate(x, params, own_keys)
            return self._call_host(group, members, x, params, own_keys, own(active))

        parts = list(map(run, self._groups, self._members, self._params))
        values, violation = parts[0]
        if len(parts) > 1:
            members = jnp.concatenate(self._members)
            place = jnp.zeros_like(members).at[members].set(jnp.arange(len(members), dtype=members.dtype))
            values, violation = (jnp.concatenate(column)[place] for column in zip(*parts, strict=True))
        return Constrained(values, violation) if self.constrained else values

    def _call_host(self, group: Group, members: Any, x: Array, *rest: Any) -> tuple[Array, Array]:
        call = partial(group.evaluate_on_host, self.objectives)
        if not isinstance(x, jax.core.Tracer):
            return jax.tree.map(jnp.asarray, call(members, x, *rest))
        tail = () if self.objectives == 1 else (self.objectives,)
        shapes = tuple(jax.ShapeDtypeStruct(x.shape[:2] + extra, x.dtype) for extra in (tail, ()))
        return jax.pure_callback(call, shapes, members, x, *rest, vmap_method="sequential")

    def __repr__(self) -> str:
        return f"<Problem {self.name!r}: {self.num_tasks} tasks, dimension {self.dim}>"

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        # Names are left out, so that problems which differ only in name share a compiled program.
        return [getattr(self, f) for f in self._DATA], tuple(getattr(self, f) for f in self._STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], data: Sequence[Any]) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip(cls._DATA + cls._STATIC, (*data, *static), strict=True))
        return self
