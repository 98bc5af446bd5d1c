"""Making host calls side by side, in processes of jemto's own or on any `Executor`."""

import hashlib
import math
import multiprocessing
import os
import sys
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

from jemto.errors import JemtoError, lookup, seconds, whole
from jemto.evaluation import calls, sending, worker_process
from jemto.evaluation.host import Call, Caller, Limits
from jemto.evaluation.rounds import Round
from jemto.evaluation.shutdown import shut_down

ON_ERROR = ("raise", "skip")
_MOST_WORKERS = 1024
_CALLS_A_WORKER = 2  # In flight, so that the next is waiting when one returns.
_POLL_SECONDS = 0.05  # How soon a wish to pause is noticed.


class WorkerDied(JemtoError):
    """A worker ended without an answer, as after a crash or when memory runs out."""


def check(workers: Any) -> int | Executor | None:
    """`workers` as an executor or a number of processes, or None to make the calls here. -1 is every core."""
    if workers is None or isinstance(workers, Executor):
        return workers
    if hasattr(workers, "get_executor"):
        raise JemtoError("workers takes a count or a concurrent.futures.Executor; for Dask, client.get_executor()")
    if str(workers) == "-1":
        import loky

        return loky.cpu_count()
    count = whole("workers", workers, 1, _MOST_WORKERS)
    return None if count == 1 else count


def caller_for(
    problem: Any, workers: Any = None, on_error: str = "raise", call_timeout: Any = None, deadline: float = math.inf
) -> Caller:
    """What makes the problem's host calls, given these arguments of `minimize` and the end of its time."""
    workers, skip = check(workers), lookup("on_error", on_error, ON_ERROR) == "skip"
    limits = Limits(timeout(call_timeout), deadline)
    if limits.call < math.inf and not problem.on_host:
        raise JemtoError("call_timeout is for tasks with host=True, and these are all traced; see time_limit for those")
    if workers is None:
        return Caller(problem, skip, limits)
    if not problem.on_host:
        raise JemtoError("workers call tasks with host=True, and these are all traced; see devices for those")
    return Workers(problem, skip, workers, limits)


def timeout(call_timeout: Any) -> float:
    """`call_timeout` in seconds; inf for none."""
    if (found := seconds("call_timeout", call_timeout)) == 0:
        raise JemtoError("call_timeout must be above zero; leave it out to wait for every call")
    return found


@contextmanager
def _allowed_children() -> Iterator[None]:
    """A pool's worker may have no children, lest they outlive it. These end with their parent."""
    process = multiprocessing.current_process()
    daemon, process.daemon = process.daemon, False
    try:
        yield
    finally:
        process.daemon = daemon


class Workers(Caller):
    """Keeps calls in flight. Each reply goes to its own place, so their order changes nothing."""

    def __init__(self, problem: Any, skip: bool, workers: int | Executor, limits: Limits) -> None:
        super().__init__(problem, skip, limits)
        self._given = workers if isinstance(workers, Executor) else None
        self._count = workers if isinstance(workers, int) else None
        self._room = _CALLS_A_WORKER * self._count if self._count else sys.maxsize
        self._pool: Any = self._given
        self._flying: dict[Future, Call] = {}
        self._suspects: deque[Call] = deque()  # In flight when a worker died; each gets a turn alone.
        self._names: dict[int, list[str]] = {}
        self._parcels: dict[str, bytes] = {}
        self._modules = sending.users_modules()
        self._settings = self.settings()
        if not isinstance(workers, ThreadPoolExecutor):
            self._pack()

    def _pack(self) -> None:
        """Pickle each function and each task's parameters once, the user's modules by value if that works."""
        try:
            self._pack_all()
        except JemtoError as error:
            self._modules = sending.never_importable(self._modules)
            self._pack_all()
            warnings.warn(
                f"workers import the function's module themselves, and miss what has changed in it since, "
                f"because it holds something that cannot be pickled ({error.__cause__})",
                stacklevel=2,
            )

    def _pack_all(self) -> None:
        names: dict[Any, str] = {}
        self._parcels.clear()
        with sending.by_value(self._modules):
            for task, (group, params) in self.tasks.items():
                options = [leaf.options for leaf in group.space.leaves] if group.space else None
                things = {group.functions: ("function", group.functions), id(params): ("params", params)}
                for key, (what, thing) in (things | {group.space: ("space", options)}).items():
                    if key not in names:
                        content = sending.pickled(f"task {task}: the {what}", thing)
                        names[key] = hashlib.sha256(content).hexdigest()
                        self._parcels[names[key]] = content
                self._names[task] = [names[key] for key in things]

    def start(self) -> None:
        """Start jemto's own processes, which takes a while, if there are none."""
        if self._pool is None:
            import loky

            # A new pool for each run, so that no worker remembers an earlier state of a module.
            given = self._parcels, os.getpid()
            self._pool = loky.ProcessPoolExecutor(self._count, initializer=worker_process.receive, initargs=given)
            with _allowed_children():
                self._pool.submit(int)

    def _work(self, round_: Round, pause: Callable[[], bool]) -> None:
        under_way = np.zeros_like(round_.waiting)
        for call in (*self._flying.values(), *self._suspects):
            under_way[call.task, call.rows] = True
        queue = self.queue(round_, under_way)
        while queue or self._flying or self._suspects:
            source, room = (self._suspects, 1) if self._suspects else (queue, self._room)
            while source and len(self._flying) < room:
                self._flying[self._submit(round_, source[0])] = source[0]
                if source is self._suspects:
                    break
                source.popleft()
            finished = wait(self._flying, _POLL_SECONDS, FIRST_COMPLETED).done
            if any(future.cancelled() or future.exception() for future in finished):
                self._recover(round_)
            else:
                self._collect(round_, finished)
            self.stalled = time.monotonic() > self.patience_ends
            if pause() or self.stalled:
                return

    def _submit(self, round_: Round, call: Call) -> Future:
        self.start()
        group, params = self.tasks[call.task]
        assert group.functions is not None
        x, key = self.copies(round_, call), self.key(round_, call)
        try:
            if not self._names:
                return self._pool.submit(calls.call_in_thread, self._settings, group.functions, x, params, key)
            shared = [(name, self._parcels[name] if self._given else None) for name in self._names[call.task]]
            with sending.by_value(self._modules):
                own = sending.pickled(f"task {call.task}: the point", (x, key))
            return self._pool.submit(worker_process.call_in_process, self._settings, shared, own, uuid.uuid4().hex)
        except BrokenExecutor as error:
            failed: Future = Future()
            failed.set_exception(error)
            return failed

    def _collect(self, round_: Round, finished: Any) -> None:
        """Enter replies. After an exception, the calls that are running still finish and are kept."""
        errors = self._enter_all(round_, finished)
        if errors:
            running = [future for future in self._flying if not future.cancel()]
            patience = self.patience_ends - time.monotonic()
            ended = wait(running, None if patience == math.inf else max(patience, 0)).done
            self._enter_all(round_, [future for future in ended if not future.exception()])
            self._flying.clear()
            raise errors[0]

    def _enter_all(self, round_: Round, finished: Any) -> list[Exception]:
        errors = []
        for future in [future for future in self._flying if future in finished]:
            call, reply = self._flying.pop(future), future.result()
            if self._suspects and self._suspects[0] is call:
                self._suspects.popleft()
            try:
                self.enter(round_, call, cloudpickle.loads(reply) if isinstance(reply, bytes) else reply)
            except Exception as error:
                errors.append(error)
        return errors

    def _recover(self, round_: Round) -> None:
        """Deal with calls that have ended without a reply, after keeping those that have one."""
        wait(self._flying, _POLL_SECONDS)
        ended = [future for future in self._flying if future.done()]
        lost = [future for future in ended if future.cancelled() or future.exception()]
        cause = None if lost[0].cancelled() else lost[0].exception()
        broken = isinstance(cause, BrokenExecutor)
        unanswered = [future for future in self._flying if future in lost or (broken and future not in ended)]
        culprits = [self._flying.pop(future) for future in unanswered]
        self._collect(round_, set(ended) - set(lost))
        if isinstance(cause, JemtoError):
            raise cause
        if broken and not self._given:
            self.close()
        if not self.skip or (broken and self._given):
            raise self._death(round_, culprits, cause) from cause
        if broken and len(culprits) > 1:
            self._suspects.extend(culprits)
            return
        self._suspects = deque(call for call in self._suspects if all(call is not own for own in culprits))
        for call in culprits:
            self.enter(round_, call, calls.Reply({}, error=self._death(round_, [call], cause)))

    def _death(self, round_: Round, culprits: list[Call], cause: BaseException | None) -> WorkerDied:
        listed = "; or ".join(self.describe(round_, call) for call in culprits[:4]) + "; ..." * (len(culprits) > 4)
        reason = "cancelled" if cause is None else f"{type(cause).__name__}: {' '.join(str(cause).split())}"
        return WorkerDied(f"a worker died while it ran {listed} ({reason})")

    def close(self) -> None:
        unfinished = [future for future in self._flying if not future.cancel()]
        self._flying.clear()
        if self._pool is not self._given:
            pool, self._pool = self._pool, None
            shut_down(pool, unfinished)
