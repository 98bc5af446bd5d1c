"""Giving up a call that does not return. This needs nothing but Python, so worker processes can use it."""

import contextvars
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")

_REPEAT_SECONDS = 0.5  # A function may swallow the first interruption.
# Unlike SIGALRM, which functions use for timeouts of their own, this one is rarely taken, and harmless if it is late.
_SIGNAL = getattr(signal, "SIGURG", None)


class Overdue(BaseException):
    """Raised inside a call whose time is up. It passes through `except Exception`."""


def can_interrupt() -> bool:
    """Whether a call in this thread can be interrupted."""
    return _SIGNAL is not None and threading.current_thread() is threading.main_thread()


class Alarm:
    """Interrupts the calls that are made through it in the main thread, once their time is up."""

    def __init__(self) -> None:
        self._deadline, self._rang = math.inf, False
        self._wake, self._closed = threading.Event(), False
        self._next_look = math.inf

    def run(self, function: Callable[[], T], deadline: float) -> T:
        """`function()`, or `Overdue` if it has not returned by that reading of `time.monotonic`."""
        self._rang, self._deadline = False, deadline
        try:
            if deadline < self._next_look:
                self._wake.set()
            value = function()
        finally:
            self._deadline = math.inf
        if self._rang:
            raise Overdue
        return value

    def _handle(self, *_: Any) -> None:
        if time.monotonic() >= self._deadline:
            self._rang = True
            raise Overdue

    def _watch(self) -> None:
        while not self._closed:
            self._next_look = math.inf  # While it looks, any new call wakes it again.
            self._wake.clear()
            now, deadline = time.monotonic(), self._deadline
            if now >= deadline:
                signal.pthread_kill(threading.main_thread().ident or 0, _SIGNAL or 0)
            self._next_look = now + _REPEAT_SECONDS if now >= deadline or deadline == math.inf else deadline
            if not self._closed:
                self._wake.wait(self._next_look - now)


@contextmanager
def alarm() -> Iterator[Alarm]:
    """An `Alarm` that is armed for as long as this lasts. It needs `can_interrupt`."""
    assert _SIGNAL is not None
    own = Alarm()
    previous, watcher = signal.signal(_SIGNAL, own._handle), threading.Thread(target=own._watch, daemon=True)
    watcher.start()
    try:
        yield own
    finally:
        own._closed = True
        own._wake.set()
        watcher.join()
        signal.signal(_SIGNAL, signal.SIG_DFL if previous is None else previous)


def within(seconds: float, function: Callable[[], T]) -> T:
    """`function()`, or `Overdue` after so many seconds. A call that cannot be interrupted is left in a thread."""
    if seconds == math.inf:
        return function()
    if can_interrupt():
        with alarm() as own:
            return own.run(function, time.monotonic() + seconds)
    future: Future = Future()

    def attempt() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(attempt,), daemon=True).start()
    if not wait([future], seconds).done:
        raise Overdue
    return future.result()
