"""The variables that a task's `space` is made of."""

import copy
from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from jemto.data.arrays import unmasked
from jemto.data.labels import Known, PerTask, in_order, order_for
from jemto.data.traced import is_traced, module_for, reals
from jemto.errors import MAX_COUNT, JemtoError, flag, whole


class _Fields(NamedTuple):
    """A variable's arrays. They have its `shape`, after an axis of tasks if some, `tasks`, were given `per_task`."""

    low: np.ndarray
    high: np.ndarray
    guess: np.ndarray
    shape: tuple[int, ...]
    tasks: tuple[PerTask, ...]


def bound(label: str, values: Any, absent: float) -> np.ndarray:
    """Bounds as floats, where None stands for none."""

    def filled(own: Any) -> Any:
        return [filled(item) for item in own] if isinstance(own, list | tuple) else absent if own is None else own

    return reals(label, filled(values))


def _fields(kind: str, low: Any, high: Any, guess: Any, shape: Any) -> _Fields:
    """Ordered bounds, and a guess within them or NaN."""
    given = {"low": (low, -np.inf), "high": (high, np.inf), "guess": (guess, np.nan)}
    by_task = [own for own, _ in given.values() if isinstance(own, PerTask)]
    tasks = min(by_task, key=lambda own: own.labels is None, default=None)
    arrays = {}
    for name, (own, absent) in given.items():
        if isinstance(own, PerTask) and tasks is not None:
            arrays[name] = reals(f"{kind}: {name}", in_order(f"{kind}: {name}", own, Known(tasks.labels)))
        else:
            arrays[name] = bound(f"{kind}: {name}", own, absent)[None]
    if len({len(own) for name, own in arrays.items() if isinstance(given[name][0], PerTask)}) > 1:
        raise JemtoError(f"{kind}: the values given per_task differ in their number")
    sizes = shape if isinstance(shape, Iterable) else [shape]
    wanted = None if shape is None else tuple(whole(f"{kind}: shape", size, 1) for size in sizes)
    try:
        full = np.broadcast_shapes(*(own.shape[1:] for own in arrays.values())) if wanted is None else wanted
        low, high, guess = (_spread(own, full, tasks) for own in arrays.values())
    except ValueError:
        fit = "each other" if wanted is None else f"shape={wanted}"
        shapes = f"low has shape {arrays['low'].shape[1:]} and high {arrays['high'].shape[1:]}"
        shapes += f" and guess {arrays['guess'].shape[1:]}" * (guess is not None)
        raise JemtoError(f"{kind}: {shapes}, which do not fit {fit}") from None
    _check_order(kind, _known(low, -np.inf), _known(high, np.inf), _known(guess, np.nan))
    return _Fields(low, high, guess, full, tuple(by_task))


def _spread(values: np.ndarray, shape: tuple[int, ...], tasks: PerTask | None) -> np.ndarray:
    """`values`, which have a leading axis of tasks or of one, in a variable's shape."""
    xp = module_for(values)
    by_task = xp.broadcast_to(xp.moveaxis(values, 0, -1), (*shape, 1 if tasks is None else len(tasks.values)))
    return by_task[..., 0] if tasks is None else xp.moveaxis(by_task, -1, 0)


def _known(values: Any, otherwise: float) -> np.ndarray:
    """For a check, in which traced values count as something harmless."""
    return np.full(values.shape, otherwise) if is_traced(values) else values


def _check_order(kind: str, low: np.ndarray, high: np.ndarray, guess: np.ndarray) -> None:
    if not low.size:
        raise JemtoError(f"{kind}: the bounds are empty")
    for at in np.flatnonzero(low > high)[:1]:
        raise JemtoError(f"{kind}: low = {low.flat[at]:g} is above high = {high.flat[at]:g}")
    with np.errstate(all="ignore"):
        overflow = np.isinf(high - low) & np.isfinite(low) & np.isfinite(high)
        for at in np.flatnonzero(np.isnan(high - low) | overflow)[:1]:
            raise JemtoError(f"{kind}: {low.flat[at]:g} to {high.flat[at]:g} is no range; for no bound, write ±np.inf")
    for at in np.flatnonzero((guess < low) | (guess > high) | np.isinf(guess))[:1]:
        raise JemtoError(f"{kind}: guess = {guess.flat[at]:g} is outside [{low.flat[at]:g}, {high.flat[at]:g}]")


def _logarithmic(kind: str, log: Any, low: np.ndarray) -> bool:
    log = flag(f"{kind}: log", log)
    if log and _known(low, 1).min() <= 0:
        raise JemtoError(f"{kind}: log=True needs a range above zero, and this one starts at {low.min():g}")
    return log


@dataclass(frozen=True, eq=False)
class Real:
    """A real number from `low` to `high`, or an array of them.

    Args:
        low: the least value. It may be -inf or None, and in a family it may be given `per_task`.
        high: the greatest, likewise. A variable that lacks a bound but has one sign may have any size from 1e-18 to
            1e18.
        log: search the logarithm, for a range that spans orders of magnitude.
        shape: of the array; by default that of the bounds.
        guess: where to start if there is no `x0`. Beside an infinite bound it also sets the scale of the search.

    Examples:
        >>> space = {"rate": jemto.Real(1e-4, 1, log=True), "weights": jemto.Real(-1, 1, shape=(2, 3))}
        >>> jemto.Problem([jemto.Task(lambda x: x["rate"] * x["weights"].sum(), space=space)]).dim
        7
    """

    low: Any
    high: Any
    _: KW_ONLY
    log: bool = False
    shape: Any = None
    guess: Any = None

    def __post_init__(self) -> None:
        own = _fields("Real", self.low, self.high, self.guess, self.shape)
        log = _logarithmic("Real", self.log, own.low)
        guess = None if self.guess is None else own.guess[()]
        vars(self).update(low=own.low[()], high=own.high[()], guess=guess, log=log, shape=own.shape, _tasks=own.tasks)


def shared(variable: Real) -> Real:
    """A real variable that has one value for all tasks of a family. The sum of their costs is then minimised.

    Examples:
        >>> times, observed = np.arange(3.0), np.array([[1.0, 3.0, 5.0], [4.0, 6.0, 8.0]])
        >>> space = {"slope": jemto.shared(jemto.Real(0, 5)), "start": jemto.Real(0, 5)}
        >>> def misfit(x, y):
        ...     return x["start"] + x["slope"] * times - y
        >>> jemto.minimize(jemto.Problem.family(misfit, observed, space=space, residuals=True)).best_x.round(3)
        array([[2., 1.],
               [2., 4.]])
    """
    if not isinstance(variable, Real):
        raise JemtoError(f"shared takes one jemto.Real, which may have a shape, not a {type(variable).__name__}")
    if vars(variable)["_tasks"]:
        raise JemtoError("a shared variable has one value, so its bounds and its guess cannot be given per_task")
    marked = copy.copy(variable)
    vars(marked)["_shared"] = True
    return marked


@dataclass(frozen=True, eq=False)
class Integer:
    """A whole number from `low` to `high`, both included, or an array of them. The arguments are as for `Real`.

    Examples:
        >>> task = jemto.Task(lambda x: abs(x["depth"] - 7), space={"depth": jemto.Integer(1, 12)})
        >>> jemto.minimize(task, "de", budget=200).solution(0)
        {'depth': 7}
    """

    low: Any
    high: Any
    _: KW_ONLY
    log: bool = False
    shape: Any = None
    guess: Any = None

    def __post_init__(self) -> None:
        own = _fields("Integer", self.low, self.high, self.guess, self.shape)
        known = {"low": _known(own.low, 0), "high": _known(own.high, 0), "guess": np.nan_to_num(_known(own.guess, 0))}
        if not np.isfinite(known["high"] - known["low"]).all():
            raise JemtoError("Integer: the bounds must be finite; for a wide range, give a large one with log=True")
        for name, values in known.items():
            for value in values[(values != np.floor(values)) | (np.abs(values) > MAX_COUNT)][:1]:
                whole(f"Integer: {name}", float(value), -MAX_COUNT)
        low = module_for(own.low).ceil(own.low).astype(int)[()]
        high = module_for(own.high).floor(own.high).astype(int)[()]
        log = _logarithmic("Integer", self.log, own.low)
        guess = None if self.guess is None else own.guess[()]
        vars(self).update(low=low, high=high, guess=guess, log=log, shape=own.shape, _tasks=own.tasks)


@dataclass(frozen=True, eq=False)
class Choice:
    """One of some `options`, which may be any objects.

    A host function gets the option. A traced one gets its value if all options are numbers, and
    otherwise its index.

    Examples:
        >>> task = jemto.Task(lambda x: len(x["kind"]), space={"kind": jemto.Choice(["tanh", "elu"])}, host=True)
        >>> jemto.minimize(task, "de", budget=100).solution(0)
        {'kind': 'elu'}
    """

    options: Any

    def __post_init__(self) -> None:
        if isinstance(self.options, str | bytes | Set | Mapping) or not isinstance(self.options, Iterable):
            # A set's order changes between processes, and stored results hold indices.
            raise JemtoError(f"Choice takes a list of options, not a {type(self.options).__name__}")
        options = tuple(map(_option, self.options))
        if not options:
            raise JemtoError("Choice needs at least one option, and this one is empty")
        vars(self).update(options=options)


@dataclass(frozen=True, eq=False)
class Permutation:
    """An order of `n` items. The function gets an array of the integers 0 to n - 1, each once.

    Examples:
        >>> task = jemto.Task(lambda order: order @ np.array([3, 1, 2]), space=jemto.Permutation(3))
        >>> jemto.minimize(task, budget=100).solution(0).tolist()
        [0, 2, 1]
    """

    n: int

    def __post_init__(self) -> None:
        vars(self).update(n=whole("Permutation: n", self.n, 1))


def _option(option: Any) -> Any:
    """A single number of any array library as Python's own."""
    if hasattr(option, "as_py"):  # From Arrow.
        return option.as_py()
    if is_traced(option):
        raise JemtoError("the options of a Choice cannot be traced; choose an index, and look it up in the function")
    single = getattr(option, "ndim", None) == 0 and hasattr(option, "item")
    return np.asarray(unmasked(option)).item() if single and str(option.dtype)[:3] != "key" else option


def rows_for(label: str, variable: Any, tasks: int | None, known: Known) -> Any:
    """The index that brings a variable's arrays into the order of a family's `tasks`."""
    given: tuple[PerTask, ...] = getattr(variable, "_tasks", ())
    order = order_for(label, next((own.labels for own in given if own.labels is not None), None), known)
    if given and len(given[0].values) != (tasks or 1):
        where = "only Problem.family takes per_task" if tasks is None else f"the family has {tasks}"
        raise JemtoError(f"{label} is given for {len(given[0].values)} tasks, and {where}")
    if order is None:
        return slice(None)
    if any(own.labels is None for own in given) and (np.diff(order) < 0).any():
        raise JemtoError(
            f"{label}: of its values per_task, some have labels in another order than the tasks', and some have none. "
            "Label them all, or put them all in the tasks' order"
        )
    return order
