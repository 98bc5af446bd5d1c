"""Finding the points at which a traced function raises, by evaluating a failed generation point by point."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jemto.evaluation.host import Call, Caller
from jemto.evaluation.rewriting import quiet_callbacks
from jemto.evaluation.rounds import Round
from jemto.problem import Measured, Problem


@partial(jax.jit, static_argnames="gradient")
def measure(problem: Problem, u: Array, keys: Array | None, gradient: bool = True) -> Measured:
    """The traced tasks at (K, P, D) points."""
    return problem.measure_traced(u, keys, gradient=gradient)


def attempt(problem: Problem, u: Array, keys: Array | None, gradient: bool = True) -> Measured | Exception:
    """`measure`, or the error with which a function has ended it."""
    try:
        with quiet_callbacks():
            return jax.device_get(measure(problem, u, keys, gradient))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "callback" not in str(error).lower():
            raise
        return error


def blank(problem: Problem, u: Array, keys: Array | None) -> Measured:
    """What `measure` returns, with no value yet."""
    zeros = jax.tree.map(lambda own: np.zeros(own.shape, own.dtype), measure.eval_shape(problem, u, keys))
    return zeros._replace(values=zeros.values + np.nan)


def fill_in(round_: Round, problem: Problem, u: Any, keys: Any, caller: Caller) -> None:
    """Evaluate the round's traced points one by one. Those that raise have failed."""
    traced, smooth = ~problem.by_task(lambda group: group.host), problem.by_task(lambda group: group.differentiable)
    round_.called |= round_.active & traced[:, None]
    for task in np.flatnonzero(traced & round_.active.any(1)).tolist():
        alone = problem._take(np.array([task]))
        for row in np.flatnonzero(round_.active[task]):
            place = np.s_[task : task + 1, row : row + 1]
            found = attempt(alone, u[place], None if keys is None else keys[place], bool(smooth[task] and row == 0))
            if isinstance(found, Exception):
                where = f"task {task} at x = {caller.problem.solution(task, round_.x[task, row])}"
                caller.fail(round_, Call(task, row), RuntimeError(_cause(found)), where)
                continue
            for whole, own in zip(round_.measured, found, strict=True):
                if own is not None:
                    whole[task, row, *map(slice, own.shape[2:])] = own[0, 0]


def _cause(error: Exception) -> str:
    """The function's own message, without the traceback that XLA has put before it."""
    text = str(error)
    last_frame = text.rfind('\n  File "')
    lines = text[last_frame + 1 :].splitlines()
    return next((line for line in lines if line and not line.startswith(" ")), text)
