"""Calling a user's functions as plain Python, here or in a worker process, which then needs only NumPy."""

import math
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jemto.data.arrays import has_gaps, numbers_of
from jemto.data.series import MASK_UNREAD, Reads
from jemto.errors import JemtoError
from jemto.evaluation import deadlines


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
    """What the functions returned, by role, and the roles that returned a truth value; or what one raised.

    Attributes:
        masked: which of the objective's values were masked, and are NaN; None if none was.
        fatal: the `error` shows the function to be wrong, and is not to be skipped.
    """

    values: dict[str, np.ndarray]
    boolean: tuple[str, ...] = ()
    error: Exception | None = None
    masked: np.ndarray | None = None
    fatal: bool = False


@dataclass
class Parameters:
    """A host task's parameters.

    Attributes:
        forms: the user's own objects, and then the arrays that releases up to 0.2 made of them. A function
            that was written for those, and fails on the first form before any success, gets them instead.
        reads: of the padded series among them, if any has padding.
    """

    forms: list[Any]
    reads: Reads | None = None


def call(functions: Functions, points: Callable[[], Any], params: Parameters, key: Any) -> Reply:
    """Call each function on its own copy of x, from `points`, so that none can change what the next one sees."""
    forms = params.forms
    reply = _call_each(functions, points, forms[0], key)
    if reply.error is None:
        params.forms = forms[:1]
    elif len(forms) > 1 and _blames_the_form(reply.error):
        second = _call_each(functions, points, forms[1], key)
        if second.error is None:
            reply, params.forms = second, forms[1:]
    if reply.error is None and params.reads and params.reads.values and not params.reads.mask:
        return Reply({}, error=JemtoError(MASK_UNREAD), fatal=True)
    return reply


def _blames_the_form(error: Exception) -> bool:
    """Whether an error is of the kind that comes from taking a list or a table for an array."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    library = frames[-1].f_globals.get("__name__", "").partition(".")[0] if frames else ""
    about_shapes = isinstance(error, ValueError) and re.search("shape|mismatch|dimension|masked", str(error))
    return isinstance(error, TypeError | AttributeError) or bool(about_shapes) or library in ("pandas", "xarray")


def _call_each(functions: Functions, points: Callable[[], Any], params: Any, key: Any) -> Reply:
    values, boolean, masked = {}, [], None
    for role, function in functions.by_role.items():
        try:
            returned = function(*functions.arguments(points(), params, key))
        except Exception as error:
            return Reply({}, error=error)
        if returned is None:
            return Reply({}, error=JemtoError(f"the {role} returned None, not real numbers"))
        values[role] = numbers(returned)
        parts = returned if isinstance(returned, list | tuple) else [returned]
        if role != "objective" and any(numbers(part).dtype == bool for part in parts):
            boolean.append(role)
        if role == "objective":
            masked = mask_of(returned)
    return Reply(values, tuple(boolean), masked=masked)


def numbers(returned: Any) -> np.ndarray:
    """What a function has returned, as an array of any type. Masked values are NaN."""
    try:
        return numbers_of(returned)
    except ValueError:
        return np.array(None)  # Ragged; refused along with all else that is no number.


def mask_of(returned: Any) -> np.ndarray | None:
    """Which of those values are masked, if any is."""
    if isinstance(returned, list | tuple) and any(map(has_gaps, returned)) and numbers(returned).ndim:
        return np.array([np.ma.getmaskarray(part) for part in returned])
    return np.ma.getmaskarray(returned) if has_gaps(returned) else None


def timed_out(seconds: float) -> Reply:
    """The reply for a call that has been given up."""
    return Reply({}, error=TimeoutError(f"the call did not return within call_timeout={seconds:g} seconds"))


def warn_of_truth(label: str, role: str) -> None:
    """Warn that a constraint or an equality has returned a Boolean."""
    way_out = "1 - x[0] for x[0] >= 1" if role == "constraint" else "x[0] - 1 for x[0] == 1"
    warnings.warn(
        f"{label}: the {role} returns a Boolean, and True counts as a violation. Return an amount, such as {way_out}",
        stacklevel=2,
    )


class Settings(NamedTuple):
    """What a worker takes over from the run: its JAX context, in case the function uses JAX, and `call_timeout`."""

    x64: bool
    matmul_precision: str | None
    timeout: float = math.inf

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Set that context, if JAX has been imported."""
        if (jax := sys.modules.get("jax")) is None:
            yield
            return
        with jax.enable_x64(self.x64), jax.default_matmul_precision(self.matmul_precision):
            yield


def call_in_thread(settings: Settings, functions: Functions, x: list[Any], params: Parameters, key: Any) -> Reply:
    """`call` under the run's settings, where x holds a copy of the point for each function and form."""

    def attempt() -> Reply:
        with settings.applied():
            return call(functions, iter(x).__next__, params, key)

    try:
        return deadlines.within(settings.timeout, attempt)
    except deadlines.Overdue:
        return timed_out(settings.timeout)


def annotate(error: BaseException, note: str) -> None:
    """Add a note, also to an exception that is frozen."""
    vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), note]
