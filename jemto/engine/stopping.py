"""What ends a run early, between chunks: Ctrl-C, SIGTERM, a time limit and the user's callback."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from jemto.errors import JemtoError, seconds
from jemto.results.result import Result


class Limits:
    """A time limit, counted from now, and a callback; either may be None."""

    def __init__(self, time_limit: Any, callback: Callable[[Result], Any] | None) -> None:
        if callback is not None and not callable(callback):
            raise JemtoError(f"callback must be a function of the result so far, not {callback!r}")
        self.deadline, self._callback = time.monotonic() + seconds("time_limit", time_limit), callback
        self._called_off = False

    @property
    def seconds_left(self) -> float:
        """Below zero once the limit has passed."""
        return self.deadline - time.monotonic()

    @property
    def reached(self) -> bool:
        """Whether either asks for the end."""
        return self._called_off or self.seconds_left <= 0

    @property
    def reason(self) -> str | None:
        """Which of them does, in words."""
        return "the callback stopped it" if self._called_off else "the time limit" if self.reached else None

    def consult(self, so_far: Callable[[], Result]) -> None:
        """Show the callback the result so far. Only True ends the run, not whatever a plot or a write returns."""
        if self._callback is None:
            return
        result = so_far()
        try:
            answer = self._callback(result)
        except StopIteration:
            answer = True
        truth = isinstance(answer, bool) or (getattr(answer, "dtype", None) == np.bool_ and answer.size == 1)
        self._called_off |= truth and bool(answer)


@contextmanager
def deferred_stop() -> Iterator[list[int]]:
    """Collect the signals that arrive in a list. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def handle(number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {n: signal.signal(n, handle) for n in numbers if signal.getsignal(n) is not signal.SIG_IGN}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
