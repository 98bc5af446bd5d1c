"""Evaluating the tasks that run as plain Python, a batch at a time, keeping every call that has finished."""

import math
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend import rewriting
from jemto.data.arrays import NUMERIC
from jemto.data.series import Padded, Reads, Watched
from jemto.errors import JemtoError
from jemto.evaluation import calls, deadlines, tracing
from jemto.evaluation.groups import Group, Measured
from jemto.evaluation.rounds import Round
from jemto.space import axes

# After the run's deadline, a call is awaited for so many seconds, or so many times the longest one so far.
_GRACE_SECONDS, _PATIENCE_IN_CALLS = 5.0, 2.0
_FAR_SCALES = 10


class Call(NamedTuple):
    """One call of a task's functions: for one of its rows, or if it is vectorised for an array of them."""

    task: int
    rows: Any


class Limits(NamedTuple):
    """How long calls may take.

    Attributes:
        call: seconds for each.
        deadline: the reading of `time.monotonic` at which the run's time is up.
    """

    call: float = math.inf
    deadline: float = math.inf


class Caller:
    """Makes a round's calls one after another, in this process.

    Attributes:
        first_failure, last_failure: of the exceptions that were skipped.
        first_excess: by task, its constraints' values at its first point.
        stalled: whether it has given up waiting, after the run's deadline.
    """

    def __init__(self, problem: Any, skip: bool = False, limits: Limits | None = None) -> None:
        self.problem, self.skip, self.limits = problem, skip, limits or Limits()
        self.first_failure: Exception | None = None
        self.last_failure: Exception | None = None
        self.first_excess: dict[int, np.ndarray] = {}
        self._lengths = np.zeros(problem.num_tasks, int)  # Of the residuals. They keep one shape for all rounds.
        self.stalled = False
        self._tolerance = np.asarray(problem.tolerance)
        self._warned: set[Any] = set()
        self._axes_known: set[Group] = set()  # The vectorised ones whose first axis has been seen to be the points'.
        self._square: set[Group] = set()  # Those that have returned as many values as they got points.
        self._fewest_left_out = np.full(problem.num_tasks, np.inf)
        self._round: Round | None = None
        self._heard_at, self._longest_wait = time.monotonic(), 0.0
        self.tasks: dict[int, tuple[Group, calls.Parameters]] = {}
        for group, members, params in problem.parts:
            if group.host:
                own = parameters_of(group, params, len(members))
                self.tasks |= {task: (group, one) for task, one in zip(np.asarray(members).tolist(), own, strict=True)}

    def work(self, round_: Round, pause: Callable[[], bool] = lambda: False) -> None:
        """Make calls until none is left, or `pause` says so after one."""
        self._heard_at = self._heard_at if round_ is self._round else time.monotonic()
        self._round = round_
        with tracing.full_precision():
            self._work(round_, pause)
        if not round_.waiting.any():
            self._distrust_masks(round_)

    def _work(self, round_: Round, pause: Callable[[], bool]) -> None:
        limited = self.limits != Limits() and deadlines.can_interrupt()
        with deadlines.alarm() if limited else nullcontext() as alarm:
            for call in self.queue(round_):
                if (reply := self._reply(round_, call, alarm)) is None:
                    self.stalled = True
                    return
                self.enter(round_, call, reply)
                if pause():
                    return

    def _reply(self, round_: Round, call: Call, alarm: deadlines.Alarm | None) -> calls.Reply | None:
        """None if the run's time is up, and the call has been given up."""
        (group, params), key = self.tasks[call.task], self.key(round_, call)
        assert group.functions is not None
        if alarm is None and self.limits.call < math.inf:
            return calls.call_in_thread(self.settings(), group.functions, self.copies(round_, call), params, key)
        attempt = partial(calls.call, group.functions, partial(self.point, round_, call), params, key)
        timeout = time.monotonic() + self.limits.call
        try:
            return attempt() if alarm is None else alarm.run(attempt, min(timeout, self.patience_ends))
        except deadlines.Overdue:
            return calls.timed_out(self.limits.call) if timeout <= self.patience_ends else None

    @property
    def patience_ends(self) -> float:
        """When a call that is still under way after the run's deadline counts as hanging."""
        usual = self._heard_at + _PATIENCE_IN_CALLS * self._longest_wait
        return max(max(self.limits.deadline, self._heard_at) + _GRACE_SECONDS, usual)

    def settings(self) -> calls.Settings:
        """For calls in other threads and processes."""
        with tracing.full_precision():
            precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        return calls.Settings(jax.config.jax_enable_x64, precision, self.limits.call)  # type: ignore[attr-defined]

    def _distrust_masks(self, round_: Round) -> None:
        """NumPy also masks what it cannot compute. A point that has more residuals masked than another has failed."""
        counts = np.where(round_.left_out >= 0, round_.left_out, np.inf)
        self._fewest_left_out = np.minimum(self._fewest_left_out, counts.min(1, initial=np.inf))
        round_.measured.values[round_.left_out > self._fewest_left_out[:, None]] = np.nan

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """For calls at points that the search has not chosen. Their failures are neither raised nor remembered."""
        before, self.skip = (self.skip, self.first_failure, self.last_failure), True
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        finally:
            self.skip, self.first_failure, self.last_failure = before

    def start(self) -> None:
        """Begin whatever takes a while before the first call."""

    def close(self) -> None:
        """Give up whatever is under way."""

    def queue(self, round_: Round, under_way: Any = False) -> deque[Call]:
        """The calls that are left. Tasks take turns, so that each soon has a value."""
        round_.lengths = self._lengths = np.maximum(self._lengths, round_.lengths)
        queue: deque[Call] = deque()
        batched, left = set(), round_.waiting & np.logical_not(under_way)
        for row, task in np.argwhere(left.T).tolist():
            if not self.tasks[task][0].functions.vectorized:  # type: ignore[union-attr]
                queue.append(Call(task, row))
            elif task not in batched:
                batched.add(task)
                queue.extend(self._batches(task, np.flatnonzero(left[task])))
        return queue

    def _batches(self, task: int, rows: np.ndarray) -> list[Call]:
        """A square batch would hide a function that takes its points as columns, so one point then goes alone."""
        group = self.tasks[task][0]
        square = len(rows) in (group.dim, group.objectives)
        # A noisy task gets one key a call, so its batches must not depend on what has been seen.
        if len(rows) > 1 and (
            square if group.noisy else group not in self._axes_known and (square or group in self._square)
        ):
            return [Call(task, rows[:1]), Call(task, rows[1:])]
        return [Call(task, rows)]

    def copies(self, round_: Round, call: Call) -> list[Any]:
        """As many copies of the call's x as its functions may need."""
        group, params = self.tasks[call.task]
        assert group.functions is not None
        return [self.point(round_, call) for _ in range(len(group.functions.by_role) * len(params.forms))]

    def point(self, round_: Round, call: Call) -> Any:
        """A new copy of the call's x."""
        group, x = self.tasks[call.task][0], round_.x[call.task, call.rows]
        return x[..., : group.dim].copy() if group.space is None else group.space.plain(x)

    def key(self, round_: Round, call: Call) -> Array | None:
        """The call's key, if its task is noisy."""
        if round_.keys is None or not self.tasks[call.task][0].noisy:
            return None
        return round_.keys[call.task, np.ravel(call.rows)[0]]

    def describe(self, round_: Round, call: Call) -> str:
        """The task and the point, for a message."""
        if np.ndim(call.rows):
            return f"task {call.task} on a batch of {len(call.rows)} point(s), which are the rows of x"
        return f"task {call.task} at x = {self.point(round_, call)}"

    def enter(self, round_: Round, call: Call, reply: calls.Reply) -> None:
        """Record a reply; or raise its exception, unless failures are skipped."""
        now = time.monotonic()
        self._heard_at, self._longest_wait = now, max(self._longest_wait, now - self._heard_at)
        if reply.error is not None:
            if reply.fatal:
                raise JemtoError(f"task {call.task}: {reply.error}")
            if isinstance(reply.error, OverflowError) and self._is_far_out(round_, call):
                round_.waiting[call.task, call.rows] = False  # The worst cost, as NumPy's infinity would be.
            else:
                self.fail(round_, call, reply.error, self.describe(round_, call))
            return
        self._check(call, reply)
        if not np.ndim(call.rows):
            self._store(round_, call.task, call.rows, reply.values, reply.masked)
        for place, row in enumerate(call.rows if np.ndim(call.rows) else ()):
            masked = None if reply.masked is None else reply.masked[place]
            self._store(round_, call.task, row, {role: own[place] for role, own in reply.values.items()}, masked)
        round_.waiting[call.task, call.rows] = False

    def _is_far_out(self, round_: Round, call: Call) -> bool:
        """Whether the search has tried a large value for a variable of any size."""
        own = axes.take(self.problem.axes, call.task)
        distance = np.abs(round_.x[call.task, call.rows] - own.origin)
        return bool((axes.is_any_size(own.kind) & (distance > _FAR_SCALES * own.span)).any())

    def fail(self, round_: Round, call: Call, error: Exception, where: str) -> None:
        """Count a call as failed; or raise its exception, unless failures are skipped."""
        calls.annotate(error, f"raised by {where}")
        if not self.skip:
            raise error
        self.first_failure, self.last_failure = self.first_failure or error, error
        round_.failed[call.task, call.rows], round_.waiting[call.task, call.rows] = True, False

    def _check(self, call: Call, reply: calls.Reply) -> None:
        label, group, batch = f"task {call.task}", self.tasks[call.task][0], np.shape(call.rows)
        for role in reply.boolean:
            if (group, role) not in self._warned:
                self._warned.add((group, role))
                calls.warn_of_truth(label, role)
        for role, values in reply.values.items():
            if values.dtype.kind not in (NUMERIC if group.residuals and role == "objective" else "fiub"):
                raise JemtoError(
                    f"{label}: the {role} returned {values.dtype} of shape {values.shape}, not real numbers"
                )
            if values.shape[: len(batch)] != batch:
                raise JemtoError(
                    f"{label}: the {role} returned shape {values.shape} for {batch[0]} points; "
                    "with vectorized=True its first axis must run over the points"
                )
        if batch:
            lengths = [group.dim, *(length for values in reply.values.values() for length in values.shape[1:])]
            (self._square if batch[0] in lengths else self._axes_known).add(group)
        shape, objectives = reply.values["objective"].shape[len(batch) :], group.objectives
        size = int(np.prod(shape)) if shape else 1
        if not (size > 0 if group.by_observation else size == 1 if objectives == 1 else shape == (objectives,)):
            wanted = "residuals" if group.residuals else "a number" if objectives == 1 else f"shape ({objectives},)"
            raise JemtoError(
                f"{label}: the objective returned shape {shape}, not {wanted}; "
                "a host task with several objectives needs objectives=M, and a fit residuals=True"
            )

    def _store(self, round_: Round, task: int, row: int, returned: dict[str, np.ndarray], masked: Any) -> None:
        group = self.tasks[task][0]
        if group.by_observation:
            round_.left_out[task, row] = 0 if masked is None else masked.sum()
            if masked is not None and not masked.all():
                returned = returned | {"objective": np.where(masked, 0, returned["objective"])}
        with np.errstate(all="ignore"):
            real = {role: group.real(role, values, float, np) for role, values in returned.items()}
            found = group.measure(real, self._tolerance[task], np)
            absent = self.problem.objectives - group.objectives
            round_.measured.values[task, row] = np.append(found.values, np.zeros(absent)) if absent else found.values
            if found.violation is not None:
                round_.measured.violation[task, row] = found.violation
                round_.measured.excess[task, row, : len(found.excess)] = found.excess
                self.first_excess.setdefault(task, found.excess)
            if found.residuals is not None:
                round_.enter_residuals(task, row, found.residuals)


def parameters_of(group: Group, params: Any, count: int) -> Iterator[calls.Parameters]:
    """Those of each of a group's tasks."""
    stacked = jax.tree.map(np.asarray, params)
    for place in range(count):
        arrays = jax.tree.map(lambda leaf, place=place: leaf[place], stacked)
        forms = [arrays if group.objects is None else group.objects.items[place]]
        forms = [group.originals[place], *forms] if place in group.originals else forms
        reads = Reads()
        watched = [_watched(form, reads) for form in forms]
        yield calls.Parameters(watched, None if watched[0] is forms[0] else reads)


def _watched(tree: Any, reads: Reads) -> Any:
    """`tree`, whose padded series note in `reads` what is read of them; the very same if none has padding."""

    def is_padded(node: Any) -> bool:
        return isinstance(node, Padded)

    try:
        nodes, structure = jax.tree.flatten(tree, is_leaf=is_padded)
    except ValueError:  # A dict whose keys have no order.
        return tree
    if all(np.all(node.mask) for node in nodes if is_padded(node)):
        return tree
    return jax.tree.unflatten(
        structure, [Watched.of(node[0], node[1], reads) if is_padded(node) else node for node in nodes]
    )


def complete(problem: Any, x: Array, keys: Array | None, active: Array, measured: Measured) -> Measured:
    """`measured` with the host tasks' values at the `active` points filled in. It also works under jit."""

    def fill(problem: Any, x: Array, words: Any, active: Array, measured: Measured) -> Measured:
        round_ = Round(
            problem, x, None if words is None else jax.random.wrap_key_data(words, impl=kind), active, measured
        )
        Caller(problem).work(round_)
        return round_.whole()

    kind, words = (None, None) if keys is None else (jax.random.key_impl(keys), jax.random.key_data(keys))
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x, active, measured, words))):
        return jax.tree.map(jnp.asarray, fill(problem, x, words, active, measured))
    # A callback's shapes are fixed in advance, and the number of residuals is not known then.
    measured = measured._replace(residuals=None)
    shapes = jax.tree.map(lambda values: jax.ShapeDtypeStruct(values.shape, values.dtype), measured)
    callback = partial(jax.pure_callback, fill, shapes, vmap_method="sequential")
    return rewriting.rewritten(callback)(problem, x, words, active, measured)
