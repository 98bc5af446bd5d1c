"""Standard errors and covariances of fitted variables."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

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
from jemto.space import axes, resolution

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

    With a robust `loss` it is Huber's covariance, which describes the scatter of such estimates, and is not SciPy's.

    Args:
        problem: the one that was solved, with `residuals=True`. A host function is called about 10 D times a task.
        result: of that problem.
        absolute_sigma: the residuals have been divided by the observations' true standard deviations. Otherwise the
            noise is estimated from the residuals, by `reduced_chi2`. A robust fit estimates it in either case.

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
            own, on_bound, no_noise = _of_run(problem, run, dtype, absolute)
            found.append(own)
            notes.append((on_bound, np.isinf(own.stderr).any(1), no_noise))
    causes = (
        "a variable lies on a bound, so its standard error is NaN and the others' hold with it fixed there,",
        "the data do not identify some variables, whose standard errors are inf,",
        "there are no more observations than variables, or too few within loss_scale, to estimate the noise",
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


def _of_run(problem: Problem, run: Result, dtype: np.dtype, absolute: bool) -> tuple[Uncertainty, Any, Any]:
    """And (K,) which tasks have a variable on a bound, and for which the noise cannot be estimated."""
    x, tasks, own_axes = run.best_x.astype(float), problem.num_tasks, problem.axes
    covariance = np.full((tasks, problem.dim, problem.dim), np.nan)
    chi2, (on_bound, no_noise) = np.full(tasks, np.nan), np.zeros((2, tasks), bool)
    fitted = (own_axes.kind != axes.Kind.UNREAD) & ~axes.is_discrete(own_axes.kind) & (problem.upper > problem.lower)
    for part in problem.parts:
        dim = part.group.dim
        for found in slopes(problem, part, x, dtype):
            at, own = found.tasks, fitted[found.tasks, :dim]
            jacobian, weights = found.jacobian, _Weights.of(found, part.group.loss)
            rounding = resolution.spacing(x[at, :dim], axes.take(own_axes, np.s_[at, :dim]), np.dtype(run.dtype))
            _check_costs(run, at, weights.cost, jacobian, x[at, :dim], rounding)
            held = own & _on_bound(x[at, :dim], problem.lower[at, :dim], problem.upper[at, :dim], jacobian, weights)
            count = found.observed.sum(1)
            freedom = np.where(count > own.sum(1), count - own.sum(1), np.nan)
            chi2[at], on_bound[at] = weights.cost / freedom, held.any(1)
            if part.group.loss is not None:
                variance = _hubers_variance(weights, found.observed, freedom)
            else:
                variance = np.ones(len(at)) if absolute else chi2[at]
            inverse = _inverse(jacobian, own & ~held, found.accuracy)
            with np.errstate(invalid="ignore"):
                covariance[at, :dim, :dim] = np.where(np.isinf(inverse), np.inf, inverse * variance[:, None, None])
            no_noise[at] = np.isnan(variance)
    return Uncertainty(np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), covariance, chi2), on_bound, no_noise


class _Weights(NamedTuple):
    """A fit's (n,) cost, and (n, R) half its first and second derivatives in each residual."""

    cost: np.ndarray
    pull: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(cls, found: Slopes, loss: Loss | None) -> "_Weights":
        residuals = found.residuals
        if loss is None:
            return cls((residuals**2).sum(1), residuals, np.broadcast_to(1.0, residuals.shape))
        parts = (residuals / loss.scale) ** 2
        z = np.tile(np.add(*np.split(parts, 2, 1)), 2) if found.in_pairs else parts
        first, second = loss.derivatives(z)
        cost = loss.scale**2 * loss.rho(z, np).sum(1) / (1 + found.in_pairs)
        return cls(cost, first * residuals, first + 2 * second * parts)


def _hubers_variance(weights: _Weights, observed: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """(n,) the factor on the inverse of J'J for an M-estimate, corrected for few observations (Huber 1981)."""
    count = observed.sum(1)
    mean = weights.curvature.mean(1, where=observed)
    mean[mean <= 0] = np.nan
    correction = 1 + (count - freedom) / count * weights.curvature.var(1, where=observed) / mean**2
    return (correction / mean) ** 2 * (weights.pull**2).sum(1) / freedom


def _check_costs(
    run: Result, tasks: np.ndarray, cost: np.ndarray, jacobian: np.ndarray, x: np.ndarray, rounding: np.ndarray
) -> None:
    """Rounding moves a cost too: that of the model's terms, and that of (n, d) x on its way out of the unit cube."""
    share, stored = _SAME_COST[run.dtype], run.best_f[tasks]
    shift = np.linalg.norm(np.linalg.norm(jacobian, axis=2) * rounding, axis=1)
    allowed = (
        share * stored + share**2 * np.einsum("kdr,kd->k", jacobian**2, x**2) + shift * (shift + 2 * np.sqrt(stored))
    )
    for at in np.flatnonzero(~(np.abs(cost - stored) <= allowed + np.finfo(run.dtype).tiny))[:1]:
        raise JemtoError(
            f"task {tasks[at]}: the cost at the result's solution is now {cost[at]:.6g}, and was "
            f"{stored[at]:.6g}; this result is of another problem, or the data have changed"
        )


def _on_bound(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, jacobian: np.ndarray, weights: _Weights) -> Any:
    """(n, d) which variables lie on a bound, or so near that the fit is still pressing toward it."""
    gradient = np.einsum("kdr,kr->kd", jacobian, weights.pull)
    curvature = np.einsum("kdr,kr->kd", jacobian**2, np.maximum(weights.curvature, np.finfo(float).eps))
    with np.errstate(all="ignore"):
        wanted = x - gradient / curvature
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
