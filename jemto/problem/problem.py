"""K tasks in one unified space, the unit cube."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jemto.backend import rewriting
from jemto.backend.control import settled
from jemto.data.labels import Known
from jemto.data.traced import is_traced, module_for
from jemto.errors import JemtoError
from jemto.evaluation import host, widths
from jemto.evaluation.groups import Group, Measured
from jemto.operators.ordering import ranks
from jemto.problem import building, checks, display
from jemto.problem.descriptors import checked_descriptors, column_names, neighbourhood_of
from jemto.problem.task import TOLERANCE, Task
from jemto.space import axes
from jemto.space.around import as_released
from jemto.space.axes import Axes, Kind
from jemto.space.structure import Space


class Constrained(NamedTuple):
    """What `Problem.evaluate` returns when a task has constraints: (K, P) values and total violations.

    Examples:
        >>> problem = jemto.Problem([jemto.Task(jnp.sum, [0], [4], constraint=lambda x: x - 1)])
        >>> problem.evaluate(np.ones((1, 1, 1))).violation.tolist()
        [[3.0]]
    """

    values: Array
    violation: Array


@jax.tree_util.register_pytree_node_class
class Problem:
    """Tasks solved together. A pytree whose leaves are the tasks' data, so new data does not recompile.

    In a box, a point u of the unit cube decodes to lower + u (upper - lower), and a task with d
    variables reads the first d genes. In spaces, variables of one name read one gene.

    Args:
        tasks: the tasks.
        name: recorded in results.
        descriptors: (K, F) features, close for tasks likely to help each other.

    Attributes:
        lower: (K, D) the least values, zero for the genes that a task does not read.
        upper: (K, D) the greatest values, likewise.
        guess: (K, D) where variables have been given one, and NaN elsewhere; None if none has.
        dims: (K,) genes of each task, up to the last that it reads.
        optimum: (K,) best possible values, NaN where unknown.
        objectives: M, the most that a task has.
        default_budget: evaluations a task when a run names no budget; None for a user's problem.

    Examples:
        >>> problem = jemto.Problem.family(lambda x, centre: jnp.sum((x - centre) ** 2), np.eye(3), [-2] * 3, 2)
        >>> problem.num_tasks, problem.dim
        (3, 3)
        >>> problem.evaluate(np.full((3, 1, 3), 0.5)).tolist()
        [[1.0], [1.0], [1.0]]
    """

    _BY_TASK = ("lower", "upper", "dims", *building.COLUMNS, "guess", "_coding")
    _DATA = (*_BY_TASK, "neighbourhood", "_members", "_params", "_captured")
    _STATIC = ("objectives", "kinds", "_groups", "default_budget")
    _started_at_once = False  # What was known of `start` before it was traced.
    name = "problem"
    default_budget: int | None = None
    descriptors: np.ndarray | None = None
    descriptor_names: tuple[str, ...] | None = None
    labels: Any = None  # The index of a family's data, with which other labelled values are matched.
    variable_names: tuple[str, ...] | None = None  # Those of labelled bounds.
    as_released: "Callable[[], Problem] | None" = (
        None  # Builds it with `around` as release 0.2 read that, if it differs.
    )
    _names: tuple[str, ...] | None = None
    _origin: str | None = None  # The name under which `get_problem` has made it.
    guess: Any
    optimum: Any
    maximize: Any
    start: Any
    budget: Any
    tolerance: Any

    def __init__(self, tasks: Sequence[Task], *, name: str = "problem", descriptors: ArrayLike | None = None) -> None:
        if not isinstance(tasks, Sequence) or not tasks or not all(isinstance(task, Task) for task in tasks):
            raise JemtoError("Problem takes a non-empty list of jemto.Task")
        self.name = name
        self._names = tuple(f"T{k + 1}" if task.name is None else str(task.name) for k, task in enumerate(tasks))
        self._fill(building.of_tasks(tasks), descriptors)
        names = {checks.variable_names(task.lower) for task in tasks}
        self.variable_names = names.pop() if len(names) == 1 else None
        if any(earlier := [as_released(task.space) for task in tasks]):
            tasks = [replace(task, space=own or task.space) for task, own in zip(tasks, earlier, strict=True)]
            self.as_released = partial(Problem, tasks, name=name, descriptors=descriptors)

    def _fill(self, contents: building.Contents, descriptors: ArrayLike | None) -> None:
        own_axes = contents.axes
        if is_traced(own_axes.kind):
            self.kinds = contents.kinds
        elif is_traced(own_axes.lower, own_axes.upper):
            own_axes, self.kinds = axes.resolved(own_axes)
        else:
            self.kinds = axes.kinds_in(own_axes)
        self.lower, self.upper, kind, origin, span, guess = own_axes
        self._coding = None if kind is None else (kind, origin, span)
        if not is_traced(guess) and (kind is None or np.isnan(guess).all()):
            self.guess = None
        else:
            guess = module_for(kind, guess).where(kind == Kind.UNREAD, np.nan, guess)
            self.guess = guess if is_traced(guess) or not np.isnan(guess).all() else None
        self.labels = contents.labels
        self.objectives = contents.objectives
        vars(self).update(contents.columns)
        self._groups = tuple(part.group for part in contents.parts)
        checks.shared(self._groups, own_axes)
        self._members = [part.members for part in contents.parts]
        self._params = [part.params for part in contents.parts]
        self._captured: list[Any] = [None] * len(contents.parts)
        self.dims = self.by_task(lambda group: group.dim).astype(np.int32)
        self.descriptors = checked_descriptors(descriptors, self.num_tasks, self._known)
        self.descriptor_names = column_names(descriptors)
        self.neighbourhood = neighbourhood_of(self.descriptors)

    @classmethod
    def family(
        cls,
        fn: Callable[..., Any],
        params: Any,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        space: Any = None,
        name: str = "family",
        names: Sequence[str] | None = None,
        maximize: Any = False,
        constraint: Callable[..., Any] | None = None,
        equality: Callable[..., Any] | None = None,
        tolerance: Any = TOLERANCE,
        residuals: bool = False,
        loss: str = "linear",
        loss_scale: float = 1.0,
        likelihood: bool = False,
        differentiable: bool = False,
        noisy: bool = False,
        host: bool = False,
        vectorized: bool = False,
        objectives: int | None = None,
        optimum: ArrayLike | None = None,
        start: ArrayLike = 0,
        budget: ArrayLike | None = None,
        descriptors: ArrayLike | None = None,
    ) -> Self:
        """Tasks that share fn(x, p) and differ in p. Built without a loop, so K may be large.

        Args:
            params: a pytree of arrays with leading axis K, a DataFrame with a row for each task, or
                `padded` series, or a long table's `groupby` or `resample`, whose keys name the tasks. On the host,
                also a list of any objects.
            lower: the least value of each variable, (D,) for all tasks or (K, D).
            upper: the greatest, in the same shapes.
            names: one for each task.
            maximize: as in `Task`, or a flag for each task. With as many tasks as objectives, mark that `per_task`.
            tolerance: how far from 0 an equality may be; one value for all, or (K,), as for the next three.
            optimum: the best possible value, if known, so that results can be shown as errors.
            start: how far the running tasks must have come, in evaluations, before a task joins.
            budget: a task's own evaluations, in place of the run's.

        The other arguments are those of `Task` and `Problem`.
        """
        shared = Task(
            fn,
            lower,
            upper,
            space=space,
            params=params,
            maximize=maximize,
            constraint=constraint,
            equality=equality,
            tolerance=tolerance,
            residuals=residuals,
            loss=loss,
            loss_scale=loss_scale,
            likelihood=likelihood,
            differentiable=differentiable,
            noisy=noisy,
            host=host,
            vectorized=vectorized,
            objectives=objectives,
        )
        return cls._family(shared, name, names, descriptors, optimum, start, budget)

    @classmethod
    def _family(cls, shared: Task, name: str, names: Any, descriptors: Any, *columns: Any) -> Self:
        self = object.__new__(cls)
        contents = building.of_family(name, shared, names, *columns)
        self.name, self._names = name, contents.names
        self._fill(contents, descriptors)
        self.variable_names = checks.variable_names(shared.lower)
        if (earlier := as_released(shared.space)) is not None:
            self.as_released = partial(cls._family, replace(shared, space=earlier), name, names, descriptors, *columns)
        return self

    @classmethod
    def concatenate(cls, problems: Sequence["Problem"], *, descriptors: ArrayLike | None = None) -> Self:
        """The tasks of all `problems`, in order. Their descriptors are not carried over, as they may differ in kind."""
        self = object.__new__(cls)
        if any(problem._names for problem in problems):
            old = [(k, name) for problem in problems for k, name in enumerate(problem.names)]
            self._names = tuple(f"T{new + 1}" if name == f"T{k + 1}" else name for new, (k, name) in enumerate(old))
        self._fill(building.of_problems([problem._contents() for problem in problems]), descriptors)
        if any(problem.as_released for problem in problems):
            self.as_released = partial(_concatenated_as_released, problems, descriptors)
        return self

    def _contents(self) -> building.Contents:
        own_axes = Axes(self.lower, self.upper, None, None, None)
        if self._coding is not None:
            own_axes = self.axes._replace(guess=np.full(self.lower.shape, np.nan) if self.guess is None else self.guess)
        columns = {name: getattr(self, name) for name in building.COLUMNS}
        return building.Contents(own_axes, columns, self.parts, self.objectives, kinds=self.kinds)

    def scheduled(self, *, start: ArrayLike | None = None, budget: ArrayLike | None = None) -> Self:
        """The same tasks with other starts or budgets, each one value for all or (K,). See `Task`."""
        other = copy.copy(self)
        if start is not None:
            other.start = checks.counts("start", start, self.num_tasks, 0, self._known)
            other._started_at_once = False
        if budget is not None:
            other.budget = checks.counts("budget", budget, self.num_tasks, 1, self._known)
        return other

    def centred(self, start: Any, far: bool = False) -> Self:
        """The same tasks, whose variables with an infinite bound are searched around the (K, D) `start`.

        With `far`, a tiny start does not limit how far that search goes.
        """
        new = axes.centred(self.axes, start)
        if not (far and Kind.OPEN in self.kinds):
            return self._with_axes(new, self.kinds)
        return self._with_axes(axes.reaching_far(new), self.kinds - {Kind.OPEN} | {Kind.FAR})

    def _with_axes(self, new: Axes, kinds: frozenset[Kind] | None = None) -> Self:
        other = copy.copy(self)
        other._coding, other.kinds = (new.kind, new.origin, new.span), kinds or axes.kinds_in(new)
        return other

    def _take(self, tasks: np.ndarray) -> Self:
        """Some of the tasks, in ascending order, without their names. It serves a frozen problem too."""
        other = copy.copy(self)
        vars(other).update({name: jax.tree.map(lambda own: own[tasks], getattr(self, name)) for name in self._BY_TASK})
        other._groups, other._members, other._params, other._captured = (), [], [], []
        for part, captured in zip(self.parts, self._captured, strict=True):
            places = np.searchsorted(part.members, tasks).clip(max=len(part.members) - 1)
            members = np.flatnonzero(part.members[places] == tasks).astype(np.int32)
            if len(members):
                other._groups += (replace(part.group, originals={}),)
                other._members.append(members)
                other._params.append(jax.tree.map(lambda own, at=places[members]: own[at], part.params))
                other._captured.append(captured)
        other._names = other._origin = other.as_released = other.labels = other.descriptors = other.neighbourhood = None
        return other

    def _section(self, of: Callable[[Any], Any], size: int) -> Self:
        """So many tasks of a frozen family without descriptors, given how to take their rows `of` an array."""
        other = copy.copy(self)
        vars(other).update({name: jax.tree.map(of, getattr(self, name)) for name in (*self._BY_TASK, "_params")})
        other._members = [np.arange(size, dtype=np.int32)]
        other._names = other._origin = other.as_released = other.labels = None
        return other

    def frozen(self, dtype: Any) -> Self:
        """The problem as it is now, for compiling: users' functions become programs, and what they read, data."""
        other = copy.copy(self)
        parts = [part.group.frozen(part.params, dtype) for part in self.parts]
        other._groups, other._captured = tuple(group for group, _ in parts), [captured for _, captured in parts]
        other.default_budget = None  # Problems that differ only in that share a compiled program.
        other._params = [None if part.group.host else part.params for part in self.parts]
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
    def _known(self) -> Known:
        """What labelled values for each task are matched with."""
        return Known(self.labels, self._names)

    @property
    def neighbours(self) -> Any:
        """(K, n) the nearest other tasks by their descriptors, nearest first; None without descriptors."""
        return None if self.neighbourhood is None else self.neighbourhood.rings[:, 0]

    @property
    def parts(self) -> list[building.Part]:
        """The groups of tasks that are evaluated together."""
        return list(map(building.Part, self._groups, self._members, self._params))

    def by_task(self, attribute: Callable[[Group], Any]) -> Any:
        """(K,) an attribute of each task's group."""
        values, members = [attribute(group) for group in self._groups], self._members
        xp: Any = jnp if isinstance(members[0], jax.core.Tracer) else np
        ordered = np.repeat(values, [len(own) for own in members])
        return xp.asarray(ordered) if len(members) == 1 else xp.asarray(ordered)[xp.argsort(xp.concatenate(members))]

    def declares(self, flag: str) -> bool:
        """Whether any task is "noisy", or has "equalities" or "residuals", and so on; known even under jit."""
        return any(getattr(group, flag) for group in self._groups)

    @property
    def spaces(self) -> tuple[Space | None, ...]:
        """Each task's space, None for a box; empty if all have boxes."""
        if self._coding is None or not any(group.space for group in self._groups):
            return ()
        if len(self._groups) == 1:
            return (self._groups[0].space,) * self.num_tasks
        index = self.by_task({group: index for index, group in enumerate(self._groups)}.get)
        return tuple(self._groups[own].space for own in index)

    @property
    def axes(self) -> Axes:
        """(K, D) what each gene stands for."""
        if self._coding is not None:
            return Axes(self.lower, self.upper, *self._coding)
        kind = (np.arange(self.dim) < self.dims[:, None]).astype(np.int8)
        return Axes(self.lower, self.upper, kind, self.lower, self.upper - self.lower)

    @property
    def distinct_dims(self) -> int:
        """How many different dimensions the tasks have; known even under jit."""
        return len({group.dim for group in self._groups})

    @property
    def objective_counts(self) -> Any:
        """(K,) each task's number of objectives; None if all have M."""
        if all(group.objectives == self.objectives for group in self._groups):
            return None
        return self.by_task(lambda group: group.objectives).astype(np.int32)

    @property
    def slots(self) -> int:
        """C, the columns of `Measured.excess`."""
        return max(1, *(group.slots for group in self._groups))

    @property
    def _shared(self) -> tuple[int, ...]:
        """The genes that have one value for all tasks."""
        return self._groups[0].shared

    @property
    def _slack(self) -> Array:
        """(K,) how far inside its constraints a task may aim. An equality leaves only its tolerance."""
        return jnp.where(self.by_task(lambda group: group.equalities), jnp.asarray(self.tolerance) / 2, jnp.inf)

    @property
    def constrained(self) -> bool:
        """Whether any task has a constraint or an equality."""
        return self.declares("constrained")

    @property
    def on_host(self) -> bool:
        """Whether any task runs as plain Python."""
        return self.declares("host")

    def axes_as(self, dtype: Any) -> Axes:
        """(K, 1, D), to broadcast against points."""
        lower, upper = (jnp.asarray(bound, dtype)[:, None] for bound in (self.lower, self.upper))
        if self._coding is None:
            return Axes(lower, upper, None, lower, upper - lower)
        kind, origin, span = (jnp.asarray(values)[:, None] for values in self._coding)
        return Axes(lower, upper, kind, origin.astype(dtype), span.astype(dtype))

    def decode(self, u: ArrayLike) -> Array:
        """Points (K, P, D) of the unit cube in the tasks' own units. A choice is its option's index."""
        u = jnp.asarray(u)
        return axes.decode(u, self.axes_as(u.dtype), self.kinds)

    def encode(self, x: ArrayLike) -> Array:
        """The inverse of `decode`; not finite for a gene that has only one value."""
        x = jnp.asarray(x)
        return axes.encode(x, self.axes_as(x.dtype), self.kinds)

    def solution(self, task: int, x: ArrayLike) -> Any:
        """(..., D) decoded points of one task in the structure of its space, or else without their padding."""
        x = np.asarray(x)
        space = self.spaces[task] if self.spaces else None
        return x[..., : self.dims[task]] if space is None else space.plain(x)

    def evaluate(self, u: ArrayLike, key: Array | None = None, active: ArrayLike | None = None) -> Any:
        """Objective values of (K, P, D) points of the unit cube.

        Args:
            key: needed if a task is noisy; `batch.key` serves.
            active: (K, P) which points a task on the host is called for; all by default.

        Returns:
            (K, P) values, or (K, P, M) with 0 for the objectives that a task does not have; as a `Constrained`
            pair if any task has constraints.
        """
        measured = self._measure(u, key, active, None, gradient=False)
        return Constrained(measured.values, measured.violation) if self.constrained else measured.values

    def measure(self, batch: Any) -> Measured:
        """As `evaluate` for a batch from `ask`, with all else that the default method makes use of.

        That is each constraint and residual, declared derivatives, and the noise that the batch asks rows to share.
        """
        return self._measure(batch.u, batch.key, batch.active, batch.draws, gradient=True)

    def _measure(self, u: Any, key: Array | None, active: Any, draws: Array | None, gradient: bool) -> Measured:
        u = jnp.asarray(u)
        u = u if jnp.issubdtype(u.dtype, jnp.floating) else u.astype(float)
        if u.ndim != 3 or (u.shape[0], u.shape[2]) != (self.num_tasks, self.dim):
            raise JemtoError(f"u has shape {u.shape}; this problem takes ({self.num_tasks}, P, {self.dim})")
        keys = self.noise_keys(key, u.shape[1], draws)
        measured = self.measure_traced(u, keys, gradient=gradient)
        if not self.on_host:
            return measured
        active = jnp.ones(u.shape[:2], bool) if active is None else jnp.asarray(active)
        return host.complete(self, self.decode(u), keys, active, measured)

    def noise_keys(self, key: Array | None, rows: int, draws: Array | None = None) -> Array | None:
        """(K, rows) keys for a batch, if any task is noisy. A task's rows with equal `draws` share one."""
        if not self.declares("noisy"):
            return None
        if key is None:
            raise JemtoError("a noisy task needs a key: call problem.evaluate(batch.u, batch.key)")
        typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        key = key if typed else jax.random.wrap_key_data(key)
        if draws is None:
            return jax.random.split(key, (self.num_tasks, rows))
        return jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)))(jax.random.split(key, self.num_tasks), draws)

    def measure_traced(
        self,
        points: Array,
        keys: Array | None,
        decoded: bool = False,
        gradient: bool = False,
        running: Array | None = None,
    ) -> Measured:
        """The traced tasks at (K, P, D) `points`, of the cube unless `decoded`. Those on the host get NaN.

        If it is told which tasks are (K,) `running`, it may leave out the others.
        """
        gradient = gradient and any(group.differentiable and not group.host for group in self._groups)
        own_axes, tolerance = self.axes_as(points.dtype), jnp.asarray(self.tolerance, points.dtype)

        def run(part: building.Part, captured: Any) -> Measured:
            def own(values: Any) -> Array:
                lone = len(self._groups) == 1
                return values if lone else values.at[part.members].get(mode="promise_in_bounds")

            group, shape = part.group, (len(part.members), points.shape[1])
            if group.host:
                values = jnp.full(shape + (self.objectives,) * (self.objectives > 1), jnp.nan, points.dtype)
                return self._filled(Measured(values), shape, gradient)
            u, read = jax.tree.map(lambda values: own(values)[..., : group.dim], (points, own_axes))
            x, own_keys = u if decoded else axes.decode(u, read, self.kinds), own(keys) if group.noisy else None
            found = group.evaluate(
                x, part.params, captured, own_keys, own(tolerance), None if running is None else own(running)
            )
            if gradient and group.differentiable:
                values, slopes, jacobian = group.gradient(x, part.params, captured, own_keys)
                found = found._replace(values=values) if shape[1] == 1 else found  # It need not be evaluated twice.
                stretch = axes.slope(u[:, :1], read, self.kinds)
                jacobian = None if jacobian is None else jacobian * stretch[:, :, None]
                found = found._replace(gradient=slopes * stretch, jacobian=jacobian)
            return self._filled(found, shape, gradient)

        found = list(map(run, self.parts, self._captured))
        if len(found) == 1:
            return found[0]
        place = ranks(jnp.concatenate(self._members)[None])[0]
        return jax.tree.map(lambda *columns: settled(jnp.concatenate(settled(columns))[place]), *found)

    def _filled(self, found: Measured, shape: tuple[int, int], gradient: bool) -> Measured:
        """One group's findings, with the fields and widths that all groups share."""

        def widened(values: Array | None, width: int, rows: int = shape[1]) -> Array:
            values = jnp.zeros((shape[0], rows, 0), found.values.dtype) if values is None else values
            return jnp.pad(values, [(0, 0), (0, 0), (0, width - values.shape[2])])

        if self.objectives > 1:
            found = found._replace(values=widened(found.values, self.objectives))
        if self.constrained:
            violation = jnp.zeros(shape, found.values.dtype) if found.violation is None else found.violation
            found = found._replace(violation=violation, excess=widened(found.excess, self.slots))
        if self.declares("residuals"):
            lengths = np.repeat([group.length for group in self._groups], [len(own) for own in self._members])
            width = widths.common_width(lengths, shape[1])
            residuals = found.residuals
            if residuals is not None and residuals.shape[2] > width:
                residuals = rewriting.rewritten(partial(widths.narrowed, width=width, xp=jnp))(residuals)
            found = found._replace(residuals=widened(residuals, width))
        if gradient and self.declares("jacobian"):
            whole = jnp.zeros((shape[0], 1, self.slots, self.dim), found.values.dtype)
            own = whole if found.jacobian is None else found.jacobian
            found = found._replace(jacobian=whole.at[tuple(map(slice, own.shape))].set(own))
        return found._replace(gradient=widened(found.gradient, self.dim, 1)) if gradient else found

    def __repr__(self) -> str:
        return display.sheet(self).text() if display.is_concrete(self) else "<Problem under a transformation of JAX>"

    def _repr_html_(self) -> str | None:
        return display.sheet(self).html() if display.is_concrete(self) else None

    @property
    def _starts_at_once(self) -> bool:
        """Whether it is known that no task joins late."""
        return not self.start.any() if isinstance(self.start, np.ndarray) else self._started_at_once

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        # Names are left out, so that problems which differ only in name share a compiled program.
        return [getattr(self, f) for f in self._DATA], (*(getattr(self, f) for f in self._STATIC), self._starts_at_once)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], data: Sequence[Any]) -> Self:
        self = object.__new__(cls)
        vars(self).update(zip((*cls._DATA, *cls._STATIC, "_started_at_once"), (*data, *static), strict=True))
        return self


def _concatenated_as_released(problems: Sequence[Problem], descriptors: Any) -> Problem:
    return Problem.concatenate(
        [own.as_released() if own.as_released else own for own in problems], descriptors=descriptors
    )


def as_problem(given: Any) -> Problem:
    """A problem, which a lone task also stands for."""
    if isinstance(given, Task):
        return Problem([given])
    if not isinstance(given, Problem):
        raise JemtoError(f"expected a jemto.Problem or a Task, not {type(given).__name__}; see jemto.get_problem")
    return given
