"""One optimisation task."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Task:
    """A function to optimise over a box. `Problem` checks the fields.

    `fn` and `constraint` are called as f(x), with `params` next if given, and a JAX key last if `noisy`.

    Args:
        fn: returns a scalar, or a vector of two or more objectives.
        lower, upper: the box. Their length is the dimension; a scalar is repeated to match the other.
        name: shown in tables, plots and errors.
        params: a pytree of arrays. Tasks that share `fn` and differ in `params` are evaluated together.
        maximize: seek the largest value (of every objective).
        constraint: returns a scalar or a vector; x is feasible where all of it is at most 0.
        noisy: pass a key, different for every point.
        host: call `fn` from Python with a NumPy array, point by point, instead of tracing it.
        objectives: how many values `fn` returns. Found by tracing, so needed only on the host.
        optimum: the best possible value, if known, so that results can be shown as errors.
        start: the task joins once all tasks already running have come this far, in evaluations.
        budget: evaluations for this task, in place of the run's.
    """

    fn: Callable[..., Any]
    lower: ArrayLike
    upper: ArrayLike
    _: KW_ONLY
    name: str | None = None
    params: Any = None
    maximize: bool = False
    constraint: Callable[..., Any] | None = None
    noisy: bool = False
    host: bool = False
    objectives: int | None = None
    optimum: float | None = None
    start: int = 0
    budget: int | None = None
