"""Evaluating the tasks that run as plain Python, a batch at a time, keeping every call that has finished."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.errors import JemtoError
from jemto.evaluation import calls, tracing
from jemto.evaluation.groups import Group, Measured


class Call(NamedTuple):
    """One call of a task's functions: for one of its rows, or if it is vectorised for an array of them."""

    task: int
    rows: Any


class Round:
    """A batch under way.

    Attributes:
        x: (K, P, D) decoded points.
        keys: (K, P) JAX keys, or None.
        measured: NumPy arrays, filled in as calls return.
        waiting: (K, P) which points have yet to be evaluated.
        failed: (K, P) which calls have failed and been skipped.
    """

    def __init__(self, problem: Any, x: Any, keys: Array | None, active: Any, measured: Measured) -> None:
        # A bound may not be a float32 number.
        self.x = np.clip(np.asarray(x, float), *(np.asarray(b)[:, None] for b in (problem.lower, problem.upper)))
        self.keys, self.measured = keys, jax.tree.map(np.array, measured)
        self.waiting = np.asarray(active) & problem.by_task(lambda group: group.host)[:, None]
        self.active, self.failed = np.asarray(active), np.zeros_like(self.waiting)

    @property
    def done(self) -> np.ndarray:
        """(K, P) which points have their values."""
        return self.active & ~self.waiting

    def make_room(self, residuals: int) -> None:
        """Widen the array of residuals, whose length only a call can show."""
        old = self.measured.residuals
        if old is not None and old.shape[2] < residuals:
            wider = np.pad(old, [(0, 0), (0, 0), (0, residuals - old.shape[2])])
            self.measured = self.measured._replace(residuals=wider)

    def _findings(self) -> dict[str, np.ndarray]:
        fields = self.measured._replace(gradient=None)._asdict()
        return {name: values for name, values in fields.items() if values is not None}

    def arrays(self) -> dict[str, np.ndarray]:
        """What a checkpoint keeps."""
        return self._findings() | {"x": self.x, "done": self.done, "failed": self.failed}

    def recall(self, stored: dict[str, np.ndarray]) -> None:
        """Take over what an earlier round has found at the same points."""
        if stored["x"].shape != self.x.shape:
            return
        known = self.waiting & stored["done"] & (stored["x"] == self.x).all(-1)
        self.make_room(stored["residuals"].shape[2] if "residuals" in stored else 0)
        for name, values in self._findings().items():
            values[known, *map(slice, stored[name].shape[2:])] = stored[name][known]
        self.failed |= known & stored["failed"]
        self.waiting &= ~known


class Caller:
    """Makes a round's calls one after another, in this process.

    Attributes:
        first_failure: the first exception that was skipped.
        first_excess: by task, its constraints' values at its first point.
    """

    def __init__(self, problem: Any, skip: bool = False) -> None:
        self.problem, self.skip = problem, skip
        self.first_failure: Exception | None = None
        self.first_excess: dict[int, np.ndarray] = {}
        self.longest = 0  # Residuals.
        self._tolerance = np.asarray(problem.tolerance)
        self._warned: set[Any] = set()
        self.tasks: dict[int, tuple[Group, Any]] = {}
        for group, members, params in problem.parts:
            stacked = jax.tree.map(np.asarray, params) if group.host else None
            for place, task in enumerate(np.asarray(members).tolist() if group.host else ()):
                own = jax.tree.map(lambda leaf, place=place: leaf[place], stacked)
                self.tasks[task] = group, own if group.objects is None else group.objects.items[place]

    def work(self, round_: Round, pause: Callable[[], bool] = lambda: False) -> None:
        """Make calls until none is left, or `pause` says so after one."""
        with tracing.full_precision():
            for call in self.queue(round_):
                group, params = self.tasks[call.task]
                assert group.functions is not None
                key = self.key(round_, call)
                reply = calls.call(group.functions, lambda call=call: self.point(round_, call), params, key)  # type: ignore[misc]
                self.enter(round_, call, reply)
                if pause():
                    return

    def start(self) -> None:
        """Begin whatever takes a while before the first call."""

    def close(self) -> None:
        """Give up whatever is under way."""

    def queue(self, round_: Round) -> deque[Call]:
        """The calls that are left. Tasks take turns, so that each soon has a value."""
        round_.make_room(self.longest)
        queue: deque[Call] = deque()
        batched = set()
        for row, task in np.argwhere(round_.waiting.T).tolist():
            if not self.tasks[task][0].functions.vectorized:  # type: ignore[union-attr]
                queue.append(Call(task, row))
            elif task not in batched:
                batched.add(task)
                queue.append(Call(task, np.flatnonzero(round_.waiting[task])))
        return queue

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
            return f"task {call.task} on a batch of {len(call.rows)} points"
        return f"task {call.task} at x = {self.point(round_, call)}"

    def enter(self, round_: Round, call: Call, reply: calls.Reply) -> None:
        """Record a reply; or raise its exception, unless failures are skipped."""
        if reply.error is not None:
            calls.annotate(reply.error, f"raised by {self.describe(round_, call)}")
            if not self.skip:
                raise reply.error
            self.first_failure = self.first_failure or reply.error
            round_.failed[call.task, call.rows] = True
        else:
            self._check(call, reply)
            if not np.ndim(call.rows):
                self._store(round_, call.task, call.rows, reply.values)
            for place, row in enumerate(call.rows if np.ndim(call.rows) else ()):
                self._store(round_, call.task, row, {role: own[place] for role, own in reply.values.items()})
        round_.waiting[call.task, call.rows] = False

    def _check(self, call: Call, reply: calls.Reply) -> None:
        label, group, batch = f"task {call.task}", self.tasks[call.task][0], np.shape(call.rows)
        for role in reply.boolean:
            if (group, role) not in self._warned:
                self._warned.add((group, role))
                calls.warn_of_truth(label, role)
        for role, values in reply.values.items():
            if values.dtype.kind not in "fiub":
                raise JemtoError(
                    f"{label}: the {role} returned {values.dtype} of shape {values.shape}, not real numbers"
                )
            if values.shape[: len(batch)] != batch:
                raise JemtoError(
                    f"{label}: the {role} returned shape {values.shape} for {batch[0]} points; "
                    "with vectorized=True its first axis must run over the points"
                )
        shape, objectives = reply.values["objective"].shape[len(batch) :], self.problem.objectives
        size = int(np.prod(shape)) if shape else 1
        if not (size > 0 if group.residuals else size == 1 if objectives == 1 else shape == (objectives,)):
            wanted = "residuals" if group.residuals else "a number" if objectives == 1 else f"shape ({objectives},)"
            raise JemtoError(
                f"{label}: the objective returned shape {shape}, not {wanted}; "
                "a host task with several objectives needs objectives=M, and a fit residuals=True"
            )

    def _store(self, round_: Round, task: int, row: int, returned: dict[str, np.ndarray]) -> None:
        with np.errstate(all="ignore"):
            real = {role: values.astype(float, copy=False) for role, values in returned.items()}
            found = self.tasks[task][0].measure(real, self._tolerance[task], np)
            round_.measured.values[task, row] = found.values
            if found.violation is not None:
                round_.measured.violation[task, row] = found.violation
                round_.measured.excess[task, row, : len(found.excess)] = found.excess
                self.first_excess.setdefault(task, found.excess)
            if found.residuals is not None and round_.measured.residuals is not None:
                self.longest = max(self.longest, len(found.residuals))
                round_.make_room(self.longest)
                round_.measured.residuals[task, row, : len(found.residuals)] = found.residuals


def complete(problem: Any, x: Array, keys: Array | None, active: Array, measured: Measured) -> Measured:
    """`measured` with the host tasks' values at the `active` points filled in. It also works under jit."""

    def fill(problem: Any, x: Array, words: Any, active: Array, measured: Measured) -> Measured:
        round_ = Round(
            problem, x, None if words is None else jax.random.wrap_key_data(words, impl=kind), active, measured
        )
        Caller(problem).work(round_)
        return round_.measured

    kind, words = (None, None) if keys is None else (jax.random.key_impl(keys), jax.random.key_data(keys))
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x, active, measured, words))):
        return jax.tree.map(jnp.asarray, fill(problem, x, words, active, measured))
    # A callback's shapes are fixed in advance, and the number of residuals is not known then.
    measured = measured._replace(residuals=None)
    shapes = jax.tree.map(lambda values: jax.ShapeDtypeStruct(values.shape, values.dtype), measured)
    return jax.pure_callback(fill, shapes, problem, x, words, active, measured, vmap_method="sequential")
