"""Calling a user's functions as plain Python, here or in a worker process, which then needs only NumPy."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jemto.data.arrays import unmasked
from jemto.errors import JemtoError


@dataclass(frozen=True, eq=False)
class Functions:
    """A task's functions, and how they are called. Equal if they are the very same functions."""

    fn: Callable[..., Any]
    constraint: Callable[..., Any] | None
    equality: Callable[..., Any] | None
    noisy: bool
    vectorized: bool

    @property
    def by_role(self) -> dict[str, Callable[..., Any]]:
        """Those that are given."""
        roles = {"objective": self.fn, "constraint": self.constraint, "equality": self.equality}
        return {role: function for role, function in roles.items() if function is not None}

    def arguments(self, x: Any, params: Any, key: Any) -> tuple[Any, ...]:
        """Those that the functions take."""
        return (x, *([] if params is None else [params]), *([key] if self.noisy else []))

    @property
    def _key(self) -> tuple[Any, ...]:
        # Each mention of a bound method makes a new object.
        parts = [(getattr(own, "__self__", None), getattr(own, "__func__", own)) for own in self.by_role.values()]
        return *self.by_role, *(id(part) for pair in parts for part in pair), self.noisy, self.vectorized

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Functions) and self._key == other._key


class Reply(NamedTuple):
    """What the functions returned, by role, and the roles that returned a truth value; or what one raised."""

    values: dict[str, np.ndarray]
    boolean: tuple[str, ...] = ()
    error: Exception | None = None


def call(functions: Functions, points: Callable[[], Any], params: Any, key: Any) -> Reply:
    """Call each function on its own copy of x, from `points`, so that none can change what the next one sees."""
    values, boolean = {}, []
    for role, function in functions.by_role.items():
        try:
            returned = function(*functions.arguments(points(), params, key))
        except Exception as error:
            return Reply({}, error=error)
        values[role] = _numbers(returned)
        parts = returned if isinstance(returned, list | tuple) else [returned]
        if role != "objective" and any(_numbers(part).dtype == bool for part in parts):
            boolean.append(role)
    return Reply(values, tuple(boolean))


def _numbers(returned: Any) -> np.ndarray:
    try:
        return np.array(unmasked(returned))
    except ValueError:
        return np.array(None)  # Ragged; refused along with all else that is no number.


def warn_of_truth(label: str, role: str) -> None:
    """Warn that a constraint or an equality has returned a Boolean."""
    way_out = "1 - x[0] for x[0] >= 1" if role == "constraint" else "x[0] - 1 for x[0] == 1"
    warnings.warn(
        f"{label}: the {role} returns a Boolean, and True counts as a violation. Return an amount, such as {way_out}",
        stacklevel=2,
    )


class Settings(NamedTuple):
    """What a worker takes over from the run's JAX context, in case the function uses JAX."""

    x64: bool
    matmul_precision: str | None

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Set them, if JAX has been imported."""
        if (jax := sys.modules.get("jax")) is None:
            yield
            return
        with jax.enable_x64(self.x64), jax.default_matmul_precision(self.matmul_precision):
            yield


def call_in_thread(settings: Settings, functions: Functions, x: list[Any], params: Any, key: Any) -> Reply:
    """`call`, where x holds a copy of the point for each function."""
    with settings.applied():
        return call(functions, iter(x).__next__, params, key)


_received: dict[str, Any] = {}
_MOST_RECEIVED = 64


def receive(parcels: dict[str, bytes]) -> None:
    """Start a worker of jemto's own: keep what all its calls share, and leave Ctrl-C to the parent."""
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _received.update(parcels)


def call_in_process(settings: Settings, shared: list[tuple[str, bytes | None]], own: bytes, _number: str) -> bytes:
    """`call` on pickles, which pass between this run's processes and are never stored.

    Args:
        shared: the functions and the parameters, each a name and, unless `receive` got it, its pickle.
        own: the copies of x, and the key.
        _number: makes each call unique, as Dask would merge equal ones.
    """
    import cloudpickle

    if len(_received) > _MOST_RECEIVED and shared[0][1] is not None:
        _received.clear()
    try:
        functions, params = (_unpacked(name, content) for name, content in shared)
        x, key = cloudpickle.loads(own)
    except Exception as error:
        raise JemtoError(f"a worker cannot load the function or its data ({type(error).__name__}: {error})") from None
    reply = call_in_thread(settings, functions, x, params, key)
    if reply.error is None:
        return cloudpickle.dumps(reply)
    return cloudpickle.dumps(reply._replace(error=_portable(reply.error)))


def _unpacked(name: str, content: bytes | None) -> Any:
    import cloudpickle

    found: Any = _received.get(name, content)
    if isinstance(found, bytes):
        found = _received[name] = [cloudpickle.loads(found)]
    return found[0]


def annotate(error: BaseException, note: str) -> None:
    """Add a note, also to an exception that is frozen."""
    vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), note]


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
    import cloudpickle

    annotate(error, "in the worker:\n" + "".join(traceback.format_tb(error.__traceback__)[1:]).rstrip())
    for form in (error, _Rebuilt(error, True), _Rebuilt(error, False)):
        with suppress(Exception):
            if str(cloudpickle.loads(cloudpickle.dumps(form))) == str(error):
                return form
    return RuntimeError("".join(traceback.format_exception_only(error)))
