"""Warnings about a result that looks like an answer, but may be none."""

import operator
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jemto.core.plain_check import PlainCheck
from jemto.core.probes import excess_at_probes
from jemto.core.request import Request
from jemto.core.x0 import gene_name
from jemto.data.arrays import is_pandas
from jemto.data.params import leaves
from jemto.evaluation.host import Caller
from jemto.results.result import Result
from jemto.space import axes, resolution

_NAMED = 5
_SEARCHED = 10_000  # Tasks without a value whose data are searched for NaN.
_COARSE_FOR_X0 = 0.01  # A given point has a known size, however small.
# But it may be an earlier solution of 0 within so many roundings of 1, or about one step of the grid from there.
_ROUNDINGS_OF_ZERO, _STEPS_FROM_ZERO = 1e4, 4
_MOVING, _LAST_SHARE = 0.02, 0.25  # An objective's best gains so much of a front's extent, in this last part of a run.
_ONE_POINT = 1e-6  # Of a variable's range, or of its size if that is less.


def warn_before(request: Request) -> None:
    """Of an x0 that the float type cannot hold."""
    for message in _unresolved(request, np.asarray(request.inputs.x0, float), "x0"):
        warnings.warn(message, stacklevel=3)


def warn_after(
    request: Request, result: Result, caller: Caller, seeds: int, check: PlainCheck | None, missed: str | None
) -> None:
    """Of all that the user should know before trusting `result`, for which `seeds` runs were asked.

    Args:
        missed: what a `Resolver` has found.
    """
    tasks = request.problem.num_tasks
    best_x = np.moveaxis(result.best_x, result.seeds.ndim, 0).reshape(tasks, -1, request.problem.dim).astype(float)
    messages = [
        *_unsolved(result),
        *_missing_data(request, result),
        *_unsettled(request, result),
        *(list(_unresolved(request, best_x, "best_x")) or filter(None, [missed])),
        *_opposite_constraints(request, caller),
        *_collapsed(request, result),
        *_moving_ends(result),
        *_failures(result, caller),
        *_lucky(request, result),
        *(check.after(best_x[:, 0]) if check else ()),
    ]
    if result.seeds.size < seeds:
        messages.append(f"the run ended when only {result.seeds.size} of its {seeds} seeds had begun")
    if result.revisions != (request.revision,):
        messages.append(
            f"this result holds stored work of {result.algorithm}'s revision {result.revisions[0]}, "
            f"and the method is now at revision {request.revision}"
        )
    for message in messages:
        warnings.warn(message, stacklevel=3)


def listed_tasks(result: Result, flags: np.ndarray) -> str:
    """The tasks that are flagged in any run, or "" if there are none."""
    tasks = np.flatnonzero(flags.reshape(-1, len(result.names)).any(0))
    names = ", ".join(result.names[task] for task in tasks[:_NAMED]) + ", ..." * (len(tasks) > _NAMED)
    return f"{len(tasks)} task(s): {names}" if len(tasks) else ""


def _unsolved(result: Result) -> Iterator[str]:
    if lost := listed_tasks(result, ~result.found & (result.evaluations > 0)):
        yield f"no finite value was found for {lost}"
    if unbegun := listed_tasks(result, result.evaluations == 0):
        yield f"the run ended before any evaluation of {unbegun}"
    if infeasible := listed_tasks(result, result.found & ~result.feasible):
        yield f"no feasible point was found for {infeasible}. Their best_x has the least violation; see result.feasible"


def _unsettled(request: Request, result: Result) -> Iterator[str]:
    if not (request.problem._shared and result.found.any()):
        return
    if not result.found.all():
        yield "the tasks without a finite value have been left out, and have no say in the shared variables"
    if result.complete and not result.converged.any(-1).all():
        yield "the shared variables have not converged: the budget is too small, or there is no smooth minimum"


def _missing_data(request: Request, result: Result) -> Iterator[str]:
    """Only where it has done harm, as a function may well expect NaN."""
    lost = (~result.found & (result.evaluations > 0)).reshape(-1, len(result.names)).all(0)
    harmed = np.zeros_like(lost)
    for group, members, params in request.problem.parts:
        for place in np.flatnonzero(lost[members])[:_SEARCHED]:
            own = (
                jax.tree.map(operator.itemgetter(place), params)
                if group.objects is None
                else group.objects.items[place]
            )
            harmed[members[place]] = any(map(_holds_nan, leaves(own)))
    if listed := listed_tasks(result, harmed):
        yield (
            f"params hold NaN for {listed}. To leave those observations out of a fit, pass a masked array, as from "
            "np.ma.masked_invalid(data), or drop such rows of a long table"
        )


def _holds_nan(leaf: Any) -> bool:
    if is_pandas(leaf):
        return bool(np.any(leaf.isna()))
    return (
        isinstance(leaf, float | np.ndarray | np.inexact)
        and np.asarray(leaf).dtype.kind in "fc"
        and bool(np.isnan(leaf).any())
    )


def _unresolved(request: Request, x: np.ndarray, name: str) -> Iterator[str]:
    """`x` is (K, n, D)."""
    problem, dtype = request.problem, request.dtype
    own = axes.take(problem.axes, np.s_[:, None])
    coarse, far = resolution.beyond_the_cube(x, own, dtype)
    if not (coarse.any() or far.any() or (name == "x0" and x.size)):
        return
    step = resolution.spacing(x, own, dtype)
    if name == "x0":
        size = np.abs(x)
        next_to_zero = (size >= step / _STEPS_FROM_ZERO) & (size <= step * _STEPS_FROM_ZERO)
        zero_but_for_rounding = next_to_zero | (size < _ROUNDINGS_OF_ZERO * np.finfo(dtype).eps)
        coarse |= ~zero_but_for_rounding & (step > _COARSE_FOR_X0 * size)
    for task, row, gene in np.argwhere(coarse & ~far)[:1]:
        remedy = "Narrow the bounds" + ", use dtype float64" * (dtype == np.float32)
        yield (
            f"task {task}: the box is too wide for {dtype.name} to resolve {gene_name(problem, task, gene, name)} = "
            f"{x[task, row, gene]:g}: values there lie {step[task, row, gene]:.1g} apart. "
            f"{remedy}, or pass space=jemto.around(guess, scale)"
        )
    for task, row, gene in np.argwhere(far)[:1]:
        yield (
            f"task {task}: {gene_name(problem, task, gene, name)} = {x[task, row, gene]:g} is near the end of the "
            f"search, {resolution.reach(own)[task, 0, gene]:.0e} scales from the guess. "
            "There may be no minimum, or the scale is too small"
        )


def _opposite_constraints(request: Request, caller: Caller) -> Iterator[str]:
    """g ≤ 0 beside -g ≤ 0 is an equality without a tolerance, which a point meets only by a chance of rounding."""
    problem = request.problem
    suspect = problem.by_task(lambda group: group.slots > 1 and not group.equalities)
    if not suspect.any():
        return
    excess = excess_at_probes(request)
    for task, own in caller.first_excess.items():
        excess[task, 0, : len(own)] = own
    first, size = excess[:, 0], np.abs(excess[:, 0])
    for slot in range(problem.slots):
        cancels = np.abs(first[:, slot, None] + first) < 4 * np.finfo(request.dtype).eps * size[:, slot, None]
        for task, other in np.argwhere(cancels & suspect[:, None]):
            pair = excess[task][:, [slot, other]]
            if np.allclose(pair[:, 0], -pair[:, 1], rtol=1e-5, atol=0):
                yield (
                    f"task {task}: constraints {slot} and {other} are each other's negatives, so hardly any point "
                    "meets both and the answer may be poor. Pass one of them as equality=, which has a tolerance"
                )
                return


def _lucky(request: Request, result: Result) -> Iterator[str]:
    if request.problem.declares("noisy") and result.front_f is not None:
        yield "with several objectives, noisy values are not evaluated again, so the front holds the luckiest ones"
    elif result.standard_error is not None and (
        lucky := listed_tasks(result, result.found & np.isnan(result.standard_error))
    ):
        yield f"the run was too short to evaluate any point again, so best_f is one lucky value for {lucky}"


def _collapsed(request: Request, result: Result) -> Iterator[str]:
    if result.front_x is None or not result.complete:
        return
    extent = np.fmax.reduce(result.front_x, -2) - np.fmin.reduce(result.front_x, -2)
    width = np.nan_to_num(request.problem.upper - request.problem.lower, posinf=0)
    size = np.minimum(np.where(width > 0, width, np.inf), np.fmax(np.fmax.reduce(np.abs(result.front_x), -2), 1))
    if listed := listed_tasks(result, result.feasible & ~(extent > _ONE_POINT * size).any(-1)):
        yield (
            f"the front has shrunk to one point for {listed}. Either the objectives do not conflict, or the search has "
            "lost the rest or has yet to find it; a larger budget or another method will tell"
        )


def _moving_ends(result: Result) -> Iterator[str]:
    if result.front_f is None or not result.complete:
        return
    history = result.history
    earlier = history.evaluations <= (1 - _LAST_SHARE) * result.evaluations[..., None, :]
    record = np.maximum(earlier.sum(-2, keepdims=True) - 1, 0)[..., None]
    gain = np.abs(result.best_f - np.take_along_axis(history.best_f, record, -3)[..., 0, :, :])
    extent = np.fmax.reduce(result.front_f, -2) - np.fmin.reduce(result.front_f, -2)
    if listed := listed_tasks(result, result.feasible & ((gain > _MOVING * extent) & (extent > 0)).any(-1)):
        yield (
            f"an end of the front was still moving when the budget ran out, for {listed}. The true front may reach "
            "much further than the one that was found; a larger budget will tell"
        )


def _failures(result: Result, caller: Caller) -> Iterator[str]:
    if failed := listed_tasks(result, result.failures > 0):
        error = caller.first_failure
        example = f". The first: {type(error).__name__}: {error}" if error else ""
        count = result.failures.sum(dtype=int)
        yield f"{count:,} evaluation(s) failed and got the worst cost, in {failed}{example}"
