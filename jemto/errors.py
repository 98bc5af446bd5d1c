"""The package's exceptions, and the checks of plain values that raise them."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

MAX_COUNT = 2**31 - 2  # Counters are int32, the widest integer every device has.


class JemtoError(ValueError):
    """Bad input, or a file that cannot be read or written. The message names the cause.

    Examples:
        >>> try:
        ...     jemto.get_problem("arm", tasks=1.5)
        ... except jemto.JemtoError as error:
        ...     print(error)
        tasks must be a whole number, not 1.5
    """


class TooLarge(JemtoError):
    """A built-in problem that cannot be held in memory."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run. `result` holds the best found so far.

    Examples:
        >>> try:
        ...     result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "de", budget=500)
        ... except jemto.Interrupted as stop:
        ...     result = stop.result
    """

    def __init__(self, result: Any, signal: int) -> None:
        super().__init__("interrupted; the best so far is in this exception's `result`")
        self.result = result
        self.signal = signal

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result, self.signal), vars(self)


def lookup(kind: str, name: object, known: Iterable[str]) -> str:
    """Return the known name that `name` spells, whatever its case and its choice of - or _."""

    def plain(text: object) -> str:
        return str(text).strip().lower().replace("_", "-")

    options = list(known)
    if name in options:
        return str(name)
    names = {plain(option): option for option in options}
    if plain(name) in names:
        return names[plain(name)]
    nearest = difflib.get_close_matches(plain(name), names, n=1, cutoff=0.4)
    hint = f'did you mean "{names[nearest[0]]}"? ' if nearest else ""
    raise JemtoError(f'unknown {kind} "{name}"; {hint}(known: {", ".join(names.values()) or "none"})')


def whole(name: str, value: Any, low: int = 0, high: int = MAX_COUNT) -> int:
    """Return `value` as an int within [low, high]. 1e5 and "100_000" are whole numbers too."""
    number = _number(value)
    if not math.isfinite(number) or number != int(number):
        raise JemtoError(f"{name} must be a whole number, not {value!r}")
    if not low <= number <= high:
        raise JemtoError(f"{name} must be between {low:,} and {high:,}, not {value}")
    return int(number)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a finite float within [low, high]."""
    number = _number(value)
    if not math.isfinite(number):
        raise JemtoError(f"{name} must be a finite number, not {value!r}")
    if not low <= number <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise JemtoError(f"{name} must be {span}, not {value}")
    return number


def seconds(name: str, value: Any) -> float:
    """A duration, given in seconds or as a timedelta; inf for None."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "m":
        value = value.astype("timedelta64[us]").item()
    value = value.total_seconds() if hasattr(value, "total_seconds") else value
    return math.inf if value is None or value == math.inf else real(name, value, 0)


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool; the words true and false are accepted in any case."""
    text = str(value).strip().lower()
    if text not in ("true", "false"):
        raise JemtoError(f"{name} must be true or false, not {value!r}")
    return text == "true"


def truth(name: str, value: Any) -> bool:
    """As `flag`, where None, 0 and 1 serve too."""
    if isinstance(getattr(value, "shape", None), tuple) and math.prod(value.shape) == 1:
        value = value.item()
    if value is None or (isinstance(value, numbers.Real) and value in (0, 1)):
        return bool(value)
    return flag(name, value)


def _number(value: Any) -> float:
    if isinstance(getattr(value, "shape", None), tuple) and value.shape and math.prod(value.shape) == 1:
        value = value.item()
    scalar = isinstance(value, str | numbers.Real) or getattr(value, "shape", None) == ()
    try:
        return float(value) if scalar and not isinstance(value, bool) else math.nan
    except (ValueError, TypeError, OverflowError):
        return math.nan
