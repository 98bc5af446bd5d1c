"""The information of fits, from their Jacobians."""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from jemto.evaluation.losses import Loss
from jemto.problem import Problem
from jemto.problem.building import Part
from jemto.results.information import base
from jemto.results.information.base import Information, Noise
from jemto.results.information.slopes import Slopes, slopes
from jemto.results.result import Result
from jemto.space import axes, resolution

_WELL_POSED = 1e5  # Up to this inflation of a variance by the other variables, the normal equations are accurate.
_RANK_MARGIN = 100  # A direction is flat if its slope is within this many times the derivatives' accuracy,
_FLAT_SHARE = 1e-4  # and a variable that has this share in one is not identified.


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


def of_fits(problem: Problem, part: Part, run: Result, dtype: np.dtype, sandwich: bool) -> Iterator[Information]:
    """For a part's tasks that have a solution, a few at a time."""
    group, whole, estimated = part.group, run.best_x.astype(float), base.estimated(problem)
    frozen = group.frozen(part.params, dtype) if group.constrained else None
    for found in slopes(problem, part, whole, dtype):
        at, jacobian, weights = np.s_[found.tasks, : group.dim], found.jacobian, _Weights.of(found, group.loss)
        x, own, own_axes = whole[at], estimated[at] & base.own_genes(group), axes.take(problem.axes, at)
        _check_costs(run, found.tasks, weights.cost, jacobian, x, resolution.spacing(x, own_axes, np.dtype(run.dtype)))
        gradient = np.einsum("kdr,kr->kd", jacobian, weights.pull)
        weighted = sandwich and group.loss is not None
        matrix = (jacobian * weights.curvature[:, None] if weighted else jacobian) @ jacobian.mT
        held, active, astray = None, np.zeros(len(x), int), np.zeros(len(x), bool)
        if frozen is None:
            curvature = np.einsum("kdr,kr->kd", jacobian**2, np.maximum(weights.curvature, np.finfo(float).eps))
            on_bound = own & base.presses(x, own_axes.lower, own_axes.upper, gradient, curvature)
        else:
            params = jax.tree.map(itemgetter(np.searchsorted(part.members, found.tasks)), part.params)
            near = base.minima_of(*frozen, params, np.nan_to_num(x).astype(dtype), own_axes)
            held, on_bound, astray = near.system, own & (near.side != 0), ~near.stationary
            active = held.lift.any(1).sum(1)
        if held is None and not weighted:
            inverse, flat = _inverse(jacobian, own & ~on_bound, found.accuracy)
        else:
            inverse, flat = base.inverted(matrix, own & ~on_bound, held)
        scatter = _scatter(jacobian * weights.pull[:, None], found.in_pairs) if sandwich else None
        bends = np.where(found.observed, weights.curvature, 0)
        noise = Noise(found.observed.sum(1), weights.cost, (weights.pull**2).sum(1), bends.sum(1), (bends**2).sum(1))
        yield Information(found.tasks, matrix, inverse, scatter, gradient, on_bound, flat, active, astray, noise)


def _scatter(scores: np.ndarray, in_pairs: bool) -> np.ndarray:
    """The two parts of a complex residual are one observation."""
    scores = np.add(*np.split(scores, 2, 2)) if in_pairs else scores
    return scores @ scores.mT


def _check_costs(
    run: Result, tasks: np.ndarray, cost: np.ndarray, jacobian: np.ndarray, x: np.ndarray, rounding: np.ndarray
) -> None:
    """Rounding moves a cost too: that of the model's terms, and that of (n, d) x on its way out of the unit cube."""
    share, stored = base.SAME_COST[run.dtype], run.best_f[tasks]
    shift = np.linalg.norm(np.linalg.norm(jacobian, axis=2) * rounding, axis=1)
    terms = share**2 * np.einsum("kdr,kd->k", jacobian**2, x**2)
    base.check_costs(run, tasks, cost, share * stored + terms + shift * (shift + 2 * np.sqrt(stored)))


def _inverse(jacobian: np.ndarray, free: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """(n, d, d) of J'J in the `free` variables, and (n, d) those that are not identified. Its SVD keeps more digits."""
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
    return inverse * unit[:, None] * unit[..., None], flat
