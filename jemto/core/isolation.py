"""Finding the points at which a traced function raises, by evaluating a failed batch point by point."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jemto.backend.rewriting import quiet_callbacks
from jemto.problem import Measured, Problem

Failures = dict[tuple[int, int], Exception]
"""By task and row."""


@partial(jax.jit, static_argnames=("decoded", "gradient"))
def _measure(problem: Problem, points: Any, keys: Any, decoded: bool, gradient: bool) -> Measured:
    measured = problem.measure_traced(points, keys, decoded, gradient)
    return measured._replace(residuals=None) if decoded else measured


def measure(problem: Problem, points: Any, keys: Any, active: Any, decoded: bool = False) -> tuple[Measured, Failures]:
    """`Problem.measure_traced` of a frozen problem, with NaN at the `active` points where a function raises.

    Points that are `decoded` serve only as probes, and so get neither residuals nor a gradient.
    """
    whole = _attempt(problem, points, keys, decoded, not decoded)
    if not isinstance(whole, Exception):
        return whole, {}
    shapes = _measure.eval_shape(problem, points, keys, decoded, not decoded)
    measured, failures = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), shapes), {}
    measured.values[:] = np.nan
    points, smooth = np.asarray(points), problem.by_task(lambda group: group.differentiable and not decoded)
    active = np.asarray(active) & ~problem.by_task(lambda group: group.host)[:, None]
    for task in np.flatnonzero(active.any(1)).tolist():
        alone = problem._take(np.array([task]))
        for row in np.flatnonzero(active[task]).tolist():
            place, gradient = np.s_[task : task + 1, row : row + 1], bool(smooth[task] and row == 0)
            found = _attempt(alone, points[place], None if keys is None else keys[place], decoded, gradient)
            if isinstance(found, Exception):
                failures[task, row] = found
                continue
            for values, own in zip(measured, found, strict=True):
                if own is not None:
                    values[task, row, *map(slice, own.shape[2:])] = own[0, 0]
    return measured, failures


def _attempt(*arguments: Any) -> Measured | Exception:
    try:
        with quiet_callbacks():
            return jax.device_get(_measure(*arguments))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not comes_from_callback(error):
            raise
        return RuntimeError(_cause(str(error)))


def comes_from_callback(error: BaseException) -> bool:
    """Whether XLA has passed on an error that Python code raised inside a compiled program."""
    return isinstance(error, jax.errors.JaxRuntimeError | ValueError) and "calling callback" in str(error)


def _cause(text: str) -> str:
    """The function's own message, without the traceback that XLA has put before it."""
    lines = text[text.rfind('\n  File "') + 1 :].splitlines()
    return next((line for line in lines if line and not line.startswith(" ")), text)
