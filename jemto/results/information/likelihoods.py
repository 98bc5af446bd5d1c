"""The observed information of likelihoods: from JAX where it has second derivatives, and else by differences."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jemto.backend import jaxprs
from jemto.backend.rewriting import rewritten
from jemto.errors import JemtoError
from jemto.evaluation.groups import Group, cast, holds_gaps
from jemto.evaluation.guards import guarded
from jemto.evaluation.host import parameters_of
from jemto.problem import Problem, minima
from jemto.problem.building import Part
from jemto.results.information import base
from jemto.results.information.base import Information
from jemto.results.information.slopes import HostFit, values_at
from jemto.results.result import Result
from jemto.space import axes

# A difference's step raises the cost by about so much, where a standard error raises it by a half.
_RISE = {"float64": 1e-4, "float32": 3e-2}
_FIRST_STEP, _SEEKING_ROUNDS, _BOLDEST = 1e-4, 8, 100  # A share of the variable, and the largest factor in a round.
_ASTRAY = 0.1  # Standard errors from the minimum.


def of_likelihoods(problem: Problem, part: Part, run: Result, dtype: np.dtype, sandwich: bool) -> Iterator[Information]:
    """For a part's tasks that have a solution."""
    places = np.flatnonzero(run.found[part.members])
    group, tasks = part.group, part.members[places]
    at = np.s_[tasks, : group.dim]
    x, own_axes = np.nan_to_num(run.best_x[at]).astype(dtype), axes.take(problem.axes, at)
    own = base.estimated(problem)[at]
    if group.host:
        parameters = list(parameters_of(group, part.params, len(part.members)))
        functions = (
            partial(HostFit(group, parameters[place], point).evaluate, None)
            for place, point in zip(places, x, strict=True)
        )
    elif len(places):
        frozen, captured = replace(group, differentiable=False).frozen(part.params, dtype)
        params = jax.tree.map(lambda leaf: leaf[places], part.params)
        if group.exact and frozen.program and not jaxprs.has_own_rules(frozen.program.jaxpr):
            yield _exact(frozen, captured, params, run, tasks, x, own_axes, own & base.own_genes(group), sandwich)
            return
        functions = (partial(_terms, frozen, captured, params, row) for row in range(len(tasks)))
    for row, function in enumerate(functions if len(places) else ()):
        if group.constrained:
            raise JemtoError("under constraints, uncertainty needs a function that JAX can differentiate twice")
        yield _differenced(function, group, run, tasks[[row]], x[row], axes.take(own_axes, row), own[row], sandwich)


def _check_terms(count: int, sandwich: bool) -> None:
    if sandwich and count == 1:
        raise JemtoError("sandwich=True needs a term for each observation, and the function returns their sum")


def _exact(
    group: Group,
    captured: Any,
    params: Any,
    run: Result,
    tasks: np.ndarray,
    x: np.ndarray,
    own_axes: axes.Axes,
    own: np.ndarray,
    sandwich: bool,
) -> Information:
    _check_terms(group.length, sandwich)
    cost, size, gradient, scatter = jax.device_get(_scores(group, captured[:1], params, x))
    base.check_costs(run, tasks, cost, base.SAME_COST[run.dtype] * (size + np.abs(gradient * x).sum(1)))
    near = base.minima_of(group, captured, params, x, own_axes)
    found = near.system
    sides = own & (near.side != 0), found.flat, found.lift.any(1).sum(1), ~near.stationary
    return Information(tasks, found.hessian, found.inverse, scatter if sandwich else None, gradient, *sides)


@partial(jax.jit, static_argnums=0)
def _scores(group: Group, captured: Any, params: Any, x: jax.Array) -> tuple[jax.Array, ...]:
    """For each task, the sums of its terms, of their sizes, of their gradients, and of the products of those."""

    def one(task: tuple[Any, jax.Array]) -> tuple[jax.Array, ...]:
        def terms(x: jax.Array) -> jax.Array:
            return group.compiled(captured)(x, task[0], None)["objective"].ravel()

        scores = jax.jacfwd(guarded(terms, holds_gaps(params)))(task[1])
        return terms(task[1]).sum(), abs(terms(task[1])).sum(), scores.sum(0), scores.T @ scores

    every = partial(minima.for_each, one, group)
    return (rewritten(every) if group.needs.rewriting else every)((cast(params, x.dtype), x))


def _terms(group: Group, captured: Any, params: Any, row: int, points: np.ndarray) -> np.ndarray:
    """(m, R) of one traced task. One shape serves all calls."""
    own = jax.tree.map(lambda leaf: leaf[[row]], params)
    return np.concatenate([values_at(group.program, captured[0], point[None], own) for point in points], dtype=float)


def _differenced(
    terms: Callable[[np.ndarray], np.ndarray],
    group: Group,
    run: Result,
    task: np.ndarray,
    x: np.ndarray,
    own_axes: axes.Axes,
    own: np.ndarray,
    sandwich: bool,
) -> Information:
    """Of one task, by central differences whose steps are a small part of a standard error."""

    def at(*moves: np.ndarray) -> np.ndarray:
        return terms(np.array([x + move for move in moves], x.dtype))

    (middle,), identity, wanted = at(0 * x), np.eye(len(x)), _RISE[x.dtype.name]
    _check_terms(middle.size, sandwich)
    base.check_costs(
        run, task, middle.sum(keepdims=True), base.SAME_COST[run.dtype] * np.abs(middle).sum(keepdims=True)
    )
    room = np.minimum(x - own_axes.lower, own_axes.upper - x) * own
    steps = np.minimum(_FIRST_STEP * np.where(x == 0, 1, np.abs(x)), room)
    scores, hessian, rises = np.zeros((len(x), middle.size)), 0 * identity, np.zeros(len(x))
    for gene in np.flatnonzero(room > 0):
        for round_ in range(_SEEKING_ROUNDS):
            above, below = at(steps[gene] * identity[gene], -steps[gene] * identity[gene])
            rises[gene] = np.nan_to_num((above + below - 2 * middle).sum() / 2, nan=np.inf)
            factor = np.clip(np.sqrt(wanted / max(abs(rises[gene]), np.finfo(float).tiny)), 1 / _BOLDEST, _BOLDEST)
            if 0.5 < min(factor, room[gene] / steps[gene]) < 2 or round_ == _SEEKING_ROUNDS - 1:
                break
            steps[gene] = min(steps[gene] * factor, room[gene])
        scores[gene], hessian[gene, gene] = (above - below) / (2 * steps[gene]), 2 * rises[gene] / steps[gene] ** 2
    for first, second in itertools.combinations(np.flatnonzero(room > 0), 2):
        both = steps * (identity[first] + identity[second])
        rise = (at(both, -both) - middle).sum() / 2 - rises[first] - rises[second]
        hessian[first, second] = hessian[second, first] = rise / (steps[first] * steps[second])

    gradient, mine = scores.sum(1), own & base.own_genes(group)
    on_bound = mine & base.presses(x, own_axes.lower, own_axes.upper, gradient, np.abs(np.diagonal(hessian)))
    free = (mine & ~on_bound)[None]
    inverse, flat = base.inverted(hessian[None], free)
    # Where the differences' own error is all the curvature that is left, a direction is flat.
    flat |= free & (np.diagonal(inverse[0]) * np.diagonal(hessian) > 1 / wanted)
    astray = ~(gradient @ inverse @ gradient <= _ASTRAY**2)
    scatter = (scores @ scores.T)[None] if sandwich else None
    return Information(task, hessian[None], inverse, scatter, gradient[None], on_bound[None], flat, 0 * task, astray)
