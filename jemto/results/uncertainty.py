"""Standard errors and covariances of fitted variables."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jemto.core.start import float_type_for
from jemto.errors import JemtoError, truth
from jemto.evaluation import tracing
from jemto.evaluation.losses import Loss
from jemto.problem import Problem, Task
from jemto.problem.problem import as_problem
from jemto.results.cautions import listed_tasks
from jemto.results.result import Result
from jemto.results.slopes import Slopes, slopes
from jemto.space import axes

_WELL_POSED = 1e5  # Up to this inflation of a variance by the other variables, the normal equations are accurate.
_RANK_MARGIN = 100  # A direction is flat if its slope is within this many times the derivatives' accuracy,
_FLAT_SHARE = 1e-4  # and a variable that has this share in one is not identified.
_SAME_COST = {"float64": 1e-6, "float32": 1e-2}


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Of the variables in `Result.best_x`, in the same order and units, and after any seed axis.

    Attributes:
        stderr: (K, D) standard errors. NaN for a variable that is on a bound, fixed or discrete, and inf for one
            that the data do not identify.
        covariance: (K, D, D), with the same in such a variable's row and column.
        reduced_chi2: (K,) the cost over the observations less the variables.

    Examples:
        >>> times, observed = np.arange(4.0), np.array([[0.1, 1.9, 4.1, 5.9]])
        >>> lines = jemto.Problem.family(lambda x, y: x[0] * times - y, observed, [0], [5], residuals=True)
        >>> jemto.uncertainty(lines, jemto.minimize(lines)).covariance.shape
        (1, 1, 1)
    """

    stderr: np.ndarray
    covariance: np.ndarray
    reduced_chi2: np.ndarray


def uncertainty(problem: Problem | Task, result: Result, *, absolute_sigma: bool = False) -> Uncertainty:
    """How well the data determine each fit's variables, from the Jacobian at its solution, as in SciPy's `curve_fit`.

    Args:
        problem: the one that was solved, with `residuals=True`. A host function is called 2 D + 1 times a task.
        result: of that problem.
        absolute_sigma: the residuals have been divided by the observations' true standard deviations. Otherwise the
            noise is estimated from the residuals, by `reduced_chi2`.

    Examples:
        >>> times, observed = np.arange(4.0), np.array([[0.1, 1.9, 4.1, 5.9]])
        >>> lines = jemto.Problem.family(lambda x, y: x[0] * times - y, observed, [0], [5], residuals=True)
        >>> jemto.uncertainty(lines, jemto.minimize(lines)).stderr.round(2)
        array([[0.03]])
    """
    problem, absolute = as_problem(problem), truth("absolute_sigma", absolute_sigma)
    _check(problem, result)
    dtype, found, notes = float_type_for(problem, "float64"), [], []
    with jax.enable_x64(dtype == np.float64), tracing.full_precision():
        for run in result.runs():
            own, on_bound = _of_run(problem, run, dtype, absolute)
            found.append(own)
            notes.append(
                (on_bound, np.isinf(own.stderr).any(1), run.found & np.isnan(own.reduced_chi2) & (not absolute))
            )
    causes = (
        "a variable lies on a bound, so its standard error is NaN and the others' hold with it fixed there,",
        "the data do not identify some variables, whose standard errors are inf,",
        "there are no more observations than variables, so the noise cannot be estimated,",
    )
    for cause, flags in zip(causes, np.swapaxes(notes, 0, 1), strict=True):
        if listed := listed_tasks(result, flags):
            warnings.warn(f"{cause} in {listed}", stacklevel=2)
    return (
        Uncertainty(*map(np.stack, zip(*(vars(own).values() for own in found), strict=True)))
        if result.seeds.ndim
        else found[0]
    )


def _check(problem: Problem, result: Any) -> None:
    if not isinstance(result, Result):
        raise JemtoError(f"uncertainty takes a problem and then its result, not a {type(result).__name__}")
    if not all(part.group.residuals for part in problem.parts):
        raise JemtoError("uncertainty is for fits: every task must return its residuals, with residuals=True")
    if problem.constrained or problem.declares("noisy"):
        raise JemtoError("uncertainty takes fits with bounds, but without constraints or a key for noise")
    if not np.array_equal(result.dims, problem.dims):
        raise JemtoError("this result is of another problem: its tasks differ in number or in their variables")


def _of_run(problem: Problem, run: Result, dtype: np.dtype, absolute: bool) -> tuple[Uncertainty, np.ndarray]:
    """And (K,) which tasks have a variable on a bound."""
    x, tasks, own_axes = run.best_x.astype(float), problem.num_tasks, problem.axes
    covariance = np.full((tasks, problem.dim, problem.dim), np.nan)
    chi2, on_bound = np.full(tasks, np.nan), np.zeros(tasks, bool)
    fitted = (own_axes.kind != axes.Kind.UNREAD) & ~axes.is_discrete(own_axes.kind) & (problem.upper > problem.lower)
    for part in problem.parts:
        dim = part.group.dim
        for found in slopes(problem, part, x, dtype):
            at, own = found.tasks, fitted[found.tasks, :dim]
            jacobian, gradient, cost = _weighted(found, part.group.loss)
            _check_costs(run, at, cost, jacobian, x[at, :dim])
            held = own & _on_bound(x[at, :dim], problem.lower[at, :dim], problem.upper[at, :dim], jacobian, gradient)
            freedom = found.observed.sum(1) - own.sum(1)
            chi2[at], on_bound[at] = cost / np.where(freedom > 0, freedom, np.nan), held.any(1)
            inverse = _inverse(jacobian, own & ~held, found.accuracy)
            with np.errstate(invalid="ignore"):
                scaled = inverse if absolute else np.where(np.isinf(inverse), np.inf, inverse * chi2[at, None, None])
            covariance[at, :dim, :dim] = scaled
    return Uncertainty(np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), covariance, chi2), on_bound


def _weighted(found: Slopes, loss: Loss | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (n, d, R) Jacobian whose products give the cost's curvature, (n, d) half its gradient, and the (n,) cost."""
    jacobian, residuals = found.rows[:, :-1], found.rows[:, -1]
    if loss is None:
        return jacobian, np.einsum("kdr,kr->kd", jacobian, residuals), (residuals**2).sum(1)
    parts = (residuals / loss.scale) ** 2
    z = np.tile(np.add(*np.split(parts, 2, 1)), 2) if found.in_pairs else parts
    first, second = loss.derivatives(z)
    weights = np.sqrt(np.maximum(first + 2 * second * parts, np.finfo(float).eps))
    cost = loss.scale**2 * loss.rho(z, np).sum(1) / (1 + found.in_pairs)
    return jacobian * weights[:, None], np.einsum("kdr,kr->kd", jacobian, first * residuals), cost


def _check_costs(run: Result, tasks: np.ndarray, cost: np.ndarray, jacobian: np.ndarray, x: np.ndarray) -> None:
    terms = ((jacobian * x[..., None]) ** 2).sum((1, 2))  # Rounding these moves a cost that is near zero.
    allowed = _SAME_COST[run.dtype] * (run.best_f[tasks] + _SAME_COST[run.dtype] * terms)
    for at in np.flatnonzero(~(np.abs(cost - run.best_f[tasks]) <= allowed + np.finfo(run.dtype).tiny))[:1]:
        raise JemtoError(
            f"task {tasks[at]}: the cost at the result's solution is now {cost[at]:.6g}, and was "
            f"{run.best_f[tasks[at]]:.6g}; this result is of another problem, or the data have changed"
        )


def _on_bound(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, jacobian: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """(n, d) which variables lie on a bound, or so near that the fit is still pressing toward it."""
    with np.errstate(all="ignore"):
        wanted = x - gradient / (jacobian**2).sum(2)
    return (x <= lower) | (x >= upper) | (wanted <= lower) | (wanted >= upper)


def _inverse(jacobian: np.ndarray, free: np.ndarray, accuracy: float) -> np.ndarray:
    """(n, d, d) of J'J in the `free` variables: NaN for the others, and inf for those that are not identified."""
    size = np.linalg.norm(jacobian, axis=2)
    flat, identity = free & ~(size > 0), np.eye(free.shape[1])
    used = free & ~flat
    unit = np.divide(1, size, where=used, out=np.zeros_like(size))
    scaled = jacobian * unit[..., None]
    inverse = np.linalg.inv(scaled @ scaled.mT + identity * np.where(used, 4 * np.finfo(float).eps, 1)[:, None])
    inflation = np.diagonal(inverse, axis1=1, axis2=2)
    doubtful = ~((inflation > 0) & (inflation < min(_WELL_POSED, (_RANK_MARGIN * accuracy) ** -2))).all(1)
    if doubtful.any():
        padded = np.concatenate([scaled[doubtful], identity * ~used[doubtful, None]], 2)
        ways, slope = np.linalg.svd(padded, full_matrices=False)[:2]
        kept = slope > _RANK_MARGIN * accuracy
        flat[doubtful] |= used[doubtful] & ((np.abs(ways) * ~kept[:, None]).max(2) > _FLAT_SHARE)
        inverse[doubtful] = (ways * np.divide(1, slope**2, where=kept, out=np.zeros_like(slope))[:, None]) @ ways.mT
    inverse = np.where(flat[:, None] | flat[..., None], np.inf, inverse * unit[:, None] * unit[..., None])
    return np.where(free[:, None] & free[..., None], inverse, np.nan)
