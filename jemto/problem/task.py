"""One optimisation task."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike

TOLERANCE = 1e-4  # The default for equalities, as in CEC 2006.


@dataclass(frozen=True, eq=False)
class Task:
    """A function to optimise over a box or a space. `Problem` checks the fields.

    `fn`, `constraint` and `equality` are called as f(x), with `params` next if given, and a JAX key
    last if `noisy`.

    Args:
        fn: returns a number, or a vector of two or more objectives.
        lower: the least value of each variable; -inf or None for no bound. A scalar is repeated to match `upper`.
        upper: the greatest value of each variable; inf or None for no bound. A scalar is repeated to match `lower`.
        space: in place of the box, a pytree of `Real`, `Integer`, `Choice` and `Permutation`, or
            `around(guess, scale)`. x then has that structure.
        name: shown in tables, plots and errors.
        params: a pytree of arrays, or on the host any object. Tasks that share `fn` and differ in
            `params` are evaluated together.
        maximize: seek the largest value. With several objectives, one flag for all or one for each.
        constraint: returns a scalar or a vector; x is feasible where all of it is at most 0.
        equality: returns a scalar or a vector; x is feasible where all of it is within `tolerance` of 0.
        residuals: `fn` returns an array of residuals, and their sum of squares is minimised.
        loss: for residuals with outliers, as in SciPy's `least_squares`: "linear", "huber", "soft_l1", "cauchy" or
            "arctan".
        loss_scale: the size from which a residual counts less under that loss; SciPy's `f_scale`.
        likelihood: `fn` returns a negative log-likelihood, as a term for each observation or as their sum. JAX's
            derivatives are used if it has any.
        tolerance: of the equalities.
        differentiable: JAX's gradient of `fn` is meaningful, and may be used.
        noisy: pass a key, from which the function draws its noise.
        host: call `fn` from Python with NumPy values instead of tracing it.
        vectorized: x has a leading axis of points, and the functions answer for each.
        objectives: how many values `fn` returns. Found by tracing, so needed only on the host.
        optimum: the best possible value, if known, so that results can be shown as errors.
        start: the task joins once all tasks already running have come this far, in evaluations.
        budget: evaluations for this task, in place of the run's.

    Examples:
        >>> task = jemto.Task(lambda x: x.sum(), [0, 0], [1, 1], maximize=True, constraint=lambda x: x @ x - 1)
        >>> jemto.Problem([task]).constrained
        True
    """

    fn: Callable[..., Any]
    lower: ArrayLike | None = None
    upper: ArrayLike | None = None
    _: KW_ONLY
    space: Any = None
    name: str | None = None
    params: Any = None
    maximize: Any = False
    constraint: Callable[..., Any] | None = None
    equality: Callable[..., Any] | None = None
    tolerance: float = TOLERANCE
    residuals: bool = False
    loss: str = "linear"
    loss_scale: float = 1.0
    likelihood: bool = False
    differentiable: bool = False
    noisy: bool = False
    host: bool = False
    vectorized: bool = False
    objectives: int | None = None
    optimum: float | None = None
    start: int = 0
    budget: int | None = None
