"""What runs inside a worker process. It needs only NumPy."""

import ctypes
import faulthandler
import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import cloudpickle

from jemto.errors import JemtoError
from jemto.evaluation.calls import Settings, annotate, call_in_thread

GIVE_UP = getattr(signal, "SIGUSR1", None)
"""Tells a worker that the run has ended, and that no answer is awaited any more."""

_received: dict[str, Any] = {}
_calling, _given_up = threading.Event(), threading.Event()
_MOST_RECEIVED = 64
_PARENT_POLL_SECONDS = 0.5
_UNINTERRUPTIBLE_SECONDS = 2.0  # After its timeout, a call that is stuck in compiled code ends its process.


def receive(parcels: dict[str, bytes], parent: int) -> None:
    """Start a worker of jemto's own: keep what all its calls share, leave Ctrl-C to the parent, and end with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if GIVE_UP is not None:
        signal.signal(GIVE_UP, _give_up)
    _received.update(parcels)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _give_up(*_: Any) -> None:
    _given_up.set()
    if _calling.is_set():
        raise KeyboardInterrupt


@contextmanager
def _until_given_up() -> Iterator[None]:
    """The pool takes any exception of a call for its answer, so the worker lives on to end as usual."""
    _calling.set()
    try:
        if _given_up.is_set():
            raise KeyboardInterrupt
        yield
    finally:
        _calling.clear()


def _end_with(parent: int) -> None:
    if os.name == "posix":
        while os.getppid() == parent:
            time.sleep(_PARENT_POLL_SECONDS)
    import psutil

    with suppress(psutil.Error):
        if os.name != "posix":
            psutil.Process(parent).wait()
    for child in psutil.Process().children(recursive=True):  # Such as a simulator.
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)


def call_in_process(settings: Settings, shared: list[tuple[str, bytes | None]], own: bytes, _number: str) -> bytes:
    """`call` on pickles, which pass between this run's processes and are never stored.

    Args:
        shared: the functions and the parameters, each a name and, unless `receive` got it, its pickle.
        own: the copies of x, and the key.
        _number: makes each call unique, as Dask would merge equal ones.
    """
    ours = shared[0][1] is None
    if len(_received) > _MOST_RECEIVED and not ours:
        _received.clear()
    try:
        functions, params = (_unpacked(name, content) for name, content in shared)
        x, key = cloudpickle.loads(own)
    except Exception as error:
        raise JemtoError(f"a worker cannot load the function or its data ({type(error).__name__}: {error})") from None
    with _until_given_up(), _ending_after(settings.timeout + _UNINTERRUPTIBLE_SECONDS if ours else math.inf):
        reply = call_in_thread(settings, functions, x, params, key)
    _flush()
    if reply.error is None:
        return cloudpickle.dumps(reply)
    return cloudpickle.dumps(reply._replace(error=_portable(reply.error)))


@contextmanager
def _ending_after(seconds: float) -> Iterator[None]:
    """This watchdog needs no lock of the interpreter's, and prints where the call is stuck."""
    if seconds == math.inf:
        yield
        return
    faulthandler.dump_traceback_later(seconds, exit=True, file=2)
    try:
        yield
    finally:
        faulthandler.cancel_dump_traceback_later()


def _flush() -> None:
    """A worker may be killed between any two calls, and what Python or C has buffered would go with it."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    if os.name == "posix":
        _c_library().fflush(None)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _unpacked(name: str, content: bytes | None) -> Any:
    found: Any = _received.get(name, content)
    if isinstance(found, bytes):
        found = _received[name] = [cloudpickle.loads(found)]
    return found[0]


class _Rebuilt:
    """Unpickles as an exception whose own constructor does not take its `args`."""

    def __init__(self, error: Exception, faithful: bool) -> None:
        notes = {"__notes__": error.__notes__}
        self.parts = (type(error), error.args, vars(error)) if faithful else (type(error), (str(error),), notes)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, self.parts


def _rebuild(kind: type[Exception], args: tuple[Any, ...], attributes: dict[str, Any]) -> Exception:
    error = kind.__new__(kind, *args)
    vars(error).update(attributes)
    return error


def _portable(error: Exception) -> Any:
    """Something that arrives as an exception of the same type, with the worker's traceback in a note."""
    annotate(error, "in the worker:\n" + "".join(traceback.format_tb(error.__traceback__)[1:]).rstrip())
    for form in (error, _Rebuilt(error, True), _Rebuilt(error, False)):
        with suppress(Exception):
            if str(cloudpickle.loads(cloudpickle.dumps(form))) == str(error):
                return form
    return RuntimeError("".join(traceback.format_exception_only(error)))
