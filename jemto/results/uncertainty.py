"""Standard errors and covariances of the variables of fits and likelihoods."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jemto.core.start import float_type_for
from jemto.errors import JemtoError, truth
from jemto.evaluation import tracing
from jemto.problem import Problem, Task
from jemto.problem.problem import as_problem
from jemto.results.cautions import listed_tasks
from jemto.results.information import base
from jemto.results.information.base import Information, Noise
from jemto.results.information.fits import of_fits
from jemto.results.information.likelihoods import of_likelihoods
from jemto.results.result import Result

_FLAT_SHARE = 1e-8  # Of a shared variable's information, what must be left once the tasks' own have adapted.
_CAUSES = (
    "a variable lies on a bound, so its standard error is NaN and the others' hold with it fixed there,",
    "the data do not identify some variables, whose standard errors are inf,",
    "there are no more observations than variables, or too few within loss_scale, to estimate the noise",
    "the solution is at no smooth minimum, so the standard errors are NaN,",
)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Of the variables in `Result.best_x`, in the same order and units, and after any seed axis.

    Attributes:
        stderr: (K, D) standard errors. NaN for a variable that is on a bound, fixed or discrete, and inf for one
            that the data do not identify.
        covariance: (K, D, D), with the same in such a variable's row and column.
        reduced_chi2: (K,) the cost over the observations less the variables; NaN for a likelihood. With shared
            variables it is that of all tasks together.

    Examples:
        >>> times, observed = np.arange(4.0), np.array([[0.1, 1.9, 4.1, 5.9]])
        >>> lines = jemto.Problem.family(lambda x, y: x[0] * times - y, observed, [0], [5], residuals=True)
        >>> jemto.uncertainty(lines, jemto.minimize(lines)).covariance.shape
        (1, 1, 1)
    """

    stderr: np.ndarray
    covariance: np.ndarray
    reduced_chi2: np.ndarray


def uncertainty(
    problem: Problem | Task, result: Result, *, absolute_sigma: bool = False, sandwich: bool = False
) -> Uncertainty:
    """How well the data determine each task's variables.

    A fit's errors come from the Jacobian at its solution, as in SciPy's `curve_fit`. With a robust `loss` they are
    Huber's, which describe the scatter of such estimates, and are not SciPy's. A likelihood's come from its Hessian.

    Args:
        problem: the one that was solved, with `residuals=True` or `likelihood=True`. A host function is called about
            10 D times a task, and D² more for a likelihood.
        result: of that problem.
        absolute_sigma: the residuals have been divided by the observations' true standard deviations. Otherwise the
            noise is estimated from the residuals, by `reduced_chi2`. A robust fit estimates it in either case.
        sandwich: give errors that hold for independent observations even if the model of their noise is wrong
            (White 1982). A likelihood must return a term for each.

    Examples:
        >>> times, observed = np.arange(4.0), np.array([[0.1, 1.9, 4.1, 5.9]])
        >>> lines = jemto.Problem.family(lambda x, y: x[0] * times - y, observed, [0], [5], residuals=True)
        >>> jemto.uncertainty(lines, jemto.minimize(lines)).stderr.round(2)
        array([[0.03]])
    """
    problem, absolute, sandwich = (
        as_problem(problem),
        truth("absolute_sigma", absolute_sigma),
        truth("sandwich", sandwich),
    )
    _check(problem, result)
    dtype = float_type_for(problem, "float64")
    with jax.enable_x64(dtype == np.float64), tracing.full_precision():
        gathered = [_gathered(problem, run, dtype, sandwich) for run in result.runs()]
    with np.errstate(all="ignore"):
        found = [_of_run(problem, run, own, absolute) for run, own in zip(result.runs(), gathered, strict=True)]
    for cause, flags in zip(_CAUSES, np.swapaxes([notes for _, notes in found], 0, 1), strict=True):
        if listed := listed_tasks(result, flags):
            warnings.warn(f"{cause} in {listed}", stacklevel=2)
    if not result.seeds.ndim:
        return found[0][0]
    return Uncertainty(*map(np.stack, zip(*(vars(own).values() for own, _ in found), strict=True)))


def _check(problem: Problem, result: Result) -> None:
    if not isinstance(result, Result):
        raise JemtoError(f"uncertainty takes a problem and then its result, not a {type(result).__name__}")
    if not all(part.group.by_observation for part in problem.parts):
        raise JemtoError("uncertainty is for fits and likelihoods: every task needs residuals=True or likelihood=True")
    if problem.declares("noisy") or any(part.group.host and part.group.constrained for part in problem.parts):
        raise JemtoError("uncertainty takes no task with a key for noise, and none on the host with constraints")
    if not np.array_equal(result.dims, problem.dims):
        raise JemtoError("this result is of another problem: its tasks differ in number or in their variables")
    shared = result.best_x[..., list(problem._shared)]
    if (np.fmax.reduce(shared, -2) > np.fmin.reduce(shared, -2)).any():
        raise JemtoError("this result is of another problem: its tasks differ in the variables that are shared")


def _gathered(problem: Problem, run: Result, dtype: np.dtype, sandwich: bool) -> Information:
    """Of all tasks, padded to D. Its `tasks` are (K,) flags of those that have a solution."""
    vector, matrix = np.zeros(problem.lower.shape), np.zeros((*problem.lower.shape, problem.dim))
    no, count = vector > 0, np.zeros(problem.num_tasks, int)
    whole = Information(count > 0, matrix, matrix, matrix if sandwich else None, vector, no, no, count, count > 0)
    whole = jax.tree.map(np.copy, whole._replace(noise=Noise(*[vector[:, 0]] * len(Noise._fields))))
    for part in problem.parts:
        for some in (of_fits if part.group.residuals else of_likelihoods)(problem, part, run, dtype, sandwich):
            whole.tasks[some.tasks] = True
            for every, own in zip((*whole[1:-1], *whole.noise), (*some[1:-1], *(some.noise or ())), strict=False):
                if own is not None:
                    every[some.tasks, *map(slice, own.shape[1:])] = own
    return whole._replace(astray=whole.astray | (whole.tasks & ~run.feasible))


class _Covariance(NamedTuple):
    """(K, D, D) for a noise of 1, or the sandwich; and (K, D) the variables that are on a bound, and that are flat."""

    matrix: np.ndarray
    on_bound: np.ndarray
    flat: np.ndarray


def _alone(known: Information) -> _Covariance:
    matrix = known.inverse if known.scatter is None else known.inverse @ known.scatter @ known.inverse
    return _Covariance(matrix, known.on_bound, known.flat)


def _with_shared(problem: Problem, run: Result, known: Information) -> _Covariance:
    """With the uncertainty of the shared variables, whose information is the Schur complement."""
    genes, used, task = list(problem._shared), known.tasks & ~known.astray, run.found.argmax()
    # (K, D, S) how all of a task's variables move with the shared ones.
    follows = (np.eye(problem.dim) - known.inverse @ known.matrix)[..., genes] * used[:, None, None]
    information = (follows.mT @ known.matrix @ follows).sum(0)
    alone, curvature = np.diagonal(known.matrix[used].sum(0))[genes], np.diagonal(information)
    x, lower, upper = (values[task, genes] for values in (run.best_x, problem.lower, problem.upper))
    lost = curvature <= _FLAT_SHARE**2 * alone
    on_bound = (upper > lower) & base.presses(x, lower, upper, known.gradient[used].sum(0)[genes] * ~lost, curvature)
    free = (upper > lower) & ~on_bound
    (inverse,), (flat,) = base.inverted(information[None], (free & ~lost)[None])
    flat |= free & lost

    own = _alone(known)
    if known.scatter is None:
        matrix = own.matrix + follows @ inverse @ follows.mT
    else:
        spread = inverse @ (follows.mT @ known.scatter @ follows).sum(0) @ inverse
        mixed = known.inverse @ known.scatter @ follows @ inverse @ follows.mT
        matrix = own.matrix + follows @ spread @ follows.mT + mixed + mixed.mT
    own.on_bound[:, genes] = on_bound
    # A variable is not identified either if it follows a shared one that is not.
    effect = follows**2 * np.diagonal(known.matrix, axis1=1, axis2=2)[..., None]
    dragged = (flat & (effect > _FLAT_SHARE * effect.max(1, keepdims=True))).any(2)
    dragged[:, genes] = flat
    return _Covariance(matrix, own.on_bound, own.flat | dragged)


def _variance(problem: Problem, known: Information, absolute: bool) -> tuple[np.ndarray, np.ndarray]:
    """(K,) the factor on a covariance for a noise of 1, and the reduced chi-square."""
    assert known.noise is not None
    noise, estimated = known.noise, base.estimated(problem)
    variables = estimated.sum(1) - known.active
    if genes := list(problem._shared):
        noise = Noise(*(np.full_like(own, own.sum()) for own in noise))
        variables = variables[known.tasks].sum() - estimated[0, genes].sum() * (known.tasks.sum() - 1)
    freedom = np.where(noise.observations > variables, noise.observations - variables, np.nan)
    chi2, fits = noise.cost / freedom, problem.by_task(lambda group: group.residuals)
    if known.scatter is not None:
        return np.where(fits & np.isnan(freedom), np.nan, 1), chi2
    # Huber's (1981) factor for an M-estimate, corrected for few observations.
    mean = np.where(noise.bends > 0, noise.bends / noise.observations, np.nan)
    correction = 1 + variables / noise.observations * (noise.squared_bends / noise.observations / mean**2 - 1)
    robust = (correction / mean) ** 2 * noise.squared_pulls / freedom
    plain = np.where(fits & (not absolute), chi2, 1)
    return np.where(problem.by_task(lambda group: group.loss is not None), robust, plain), chi2


def _of_run(problem: Problem, run: Result, known: Information, absolute: bool) -> tuple[Uncertainty, np.ndarray]:
    """And for each of the `_CAUSES`, (K,) the tasks to which it applies."""
    matrix, on_bound, flat = _with_shared(problem, run, known) if problem._shared else _alone(known)
    variance, chi2 = _variance(problem, known, absolute)
    sound = known.tasks & ~known.astray
    free = base.estimated(problem) & ~on_bound & sound[:, None]
    matrix = np.where(flat[:, None] | flat[..., None], np.inf, matrix * variance[:, None, None])
    matrix = np.where(free[:, None] & free[..., None], matrix, np.nan)
    # Rounding may leave a variable that constraints hold still with a variance just under zero.
    stderr = np.sqrt(np.maximum(np.diagonal(matrix, axis1=1, axis2=2), 0))
    notes = np.array([on_bound.any(1), np.isinf(stderr).any(1), np.isnan(variance)]) & sound
    return Uncertainty(stderr, matrix, np.where(known.tasks, chi2, np.nan)), np.vstack([notes, known.astray])
