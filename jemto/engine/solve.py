"""A whole run as one pure function."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.control import form, form_for
from jemto.backend.rewriting import safe_in_any_form
from jemto.core import sensitivity, start
from jemto.core.base import Algorithm, begin
from jemto.core.earlier import Earlier
from jemto.core.plain_check import PlainCheck
from jemto.core.request import Inputs, Request
from jemto.core.solution import Solution
from jemto.core.state import State
from jemto.data.traced import is_traced
from jemto.engine import kernels, programs
from jemto.engine.defaults import method_for
from jemto.errors import JemtoError, flag
from jemto.evaluation import tracing
from jemto.evaluation.groups import Precision
from jemto.operators.population import Population, better, where
from jemto.problem import Problem, Task
from jemto.problem.problem import as_problem
from jemto.space import axes, resolution
from jemto.space.structure import Space


def solve(
    problem: Problem | Task,
    algorithm: str | Algorithm | None = None,
    *,
    key: Any = None,
    budget: Any = None,
    x0: Any = None,
    target: Any = None,
    early_stop: bool | None = None,
    dtype: Any = None,
    verify: bool = True,
) -> Solution:
    """Solve all tasks of a problem, as a pure function that goes under jit, vmap, scan and grad.

    The problem may be built there, from traced data, bounds, guesses and descriptors. If its tasks declare derivatives,
    `x`, `best_x` and `best_f` have those of the minimum, in the data, the bounds and whatever the functions capture.

    Args:
        problem: traced tasks, whose data and bounds may be tracers.
        algorithm: a name or a method; "portfolio" by default.
        budget: evaluations a task. Without any, each task stops when it has converged.
        x0: where to start, as in `minimize`. A traced one is clipped to the bounds.
        target: an objective value, or one for each task, at which that task stops.
        early_stop: stop each task when it has converged, also under a budget.
        key: a JAX key or a seed; `jax.random.key(0)` by default, which is `minimize`'s seed 0.
        dtype: float64 if JAX has it enabled and float32 otherwise, unless given.
        verify: hold traced functions against their plain calls, as `minimize` does. Under jit it cannot.

    Raises:
        JemtoError: for bad input or a task on the host, before anything is compiled.

    Examples:
        >>> @jax.jit
        ... def nearest(centres):
        ...     problem = jemto.Problem.family(lambda x, c: x - c, centres, [0, 0], 1, residuals=True)
        ...     return jemto.solve(problem, "local").x
        >>> nearest(jnp.array([[0.25, 3.0], [-1.0, 0.5]])).round(3).tolist()
        [[0.25, 1.0], [0.0, 0.5]]
    """
    problem = as_problem(problem)
    if problem.on_host:
        raise JemtoError(
            "solve is one compiled program, so it takes no task with host=True. Write the function with jax.numpy, "
            "or use jemto.minimize"
        )
    key, dtype = _as_key(key), start.callers_float_type(dtype)
    under_jit = is_traced(jnp.zeros(()))
    if not under_jit:
        programs.make_room()
    only_single = any(part.group.precision == Precision.SINGLE for part in problem.parts)
    dtype = np.dtype(np.float32) if only_single else dtype
    precision = jax.enable_x64(False) if only_single else nullcontext()
    with precision, tracing.full_precision(), form(form_for(jax.default_backend())):
        request = Request(problem, method_for(problem, algorithm, budget), budget, x0, target, dtype, early_stop)
        if flag("verify", verify) and not (under_jit or is_traced(request.inputs)):
            PlainCheck(request.problem, request.inputs.problem, dtype).before()
        spaces = tuple(dict.fromkeys(part.group.space for part in problem.parts))
        with request.context():
            first, *later = sensitivity.without_derivative(request.phases)
            solution, hands_over = (_run if first.sections.number == 1 else _run_in_sections)(first, key, dtype, spaces)
            if hands_over is not None and (is_traced(hands_over) or hands_over):
                solution = _handed_over(later[0], key, dtype, solution, hands_over)
            if not is_traced(request.inputs.problem):
                return solution
            found = sensitivity.attached(request.inputs.problem, solution.best_x, solution.best_f, solution.feasible)
            return replace(solution, best_x=found[0], best_f=found[1])


def _as_key(key: Any) -> Array:
    """From a typed key, a raw one, or a seed."""
    key = 0 if key is None else key
    kind, shape = getattr(key, "dtype", np.dtype(type(key))), np.shape(key)
    if jnp.issubdtype(kind, jax.dtypes.prng_key) and not shape:
        return key
    if kind == np.uint32 and len(shape) == 1:
        return jax.random.wrap_key_data(key)
    if jnp.issubdtype(kind, np.integer) and not shape:
        return jax.random.key(key)
    raise JemtoError(f"key must be one JAX key or a whole number, not {kind}{list(shape)}; for several, use jax.vmap")


@partial(jax.jit, static_argnames=("dtype", "spaces"))
def _run(
    inputs: Inputs, key: Array, dtype: np.dtype, spaces: tuple[Space | None, ...], earlier: Earlier | None = None
) -> tuple[Solution, Array | None]:
    """One phase. Returns too whether it hands over to the next, if it ever can."""
    programs.compiled_since_look.set()  # This runs only when a new program is traced.
    state = begin(inputs.algorithm, key, *inputs[1:], dtype, earlier)
    step = safe_in_any_form(jax.default_backend(), lambda state: inputs.algorithm.step(state, inputs.problem))
    state = lax.while_loop(lambda state: ~state.done, step, state)
    return _solution(inputs, state, spaces), state.ending and state.ending.hands_over


@partial(jax.jit, static_argnames=("dtype", "spaces"))
def _run_in_sections(
    inputs: Inputs, key: Array, dtype: np.dtype, spaces: tuple[Space | None, ...]
) -> tuple[Solution, None]:
    found = lax.map(lambda first: _run(inputs.section(first), key, dtype, spaces)[0], inputs.sections.firsts)
    return jax.tree.map(lambda values: inputs.sections.joined(values, xp=jnp)[0], found), None


@partial(jax.jit, static_argnames="dtype")
def _handed_over(inputs: Inputs, key: Array, dtype: np.dtype, first: Solution, hands_over: Array) -> Solution:
    """Each task's better answer, once the next phase has gone on from the `first`."""
    sign = jnp.where(inputs.problem.maximize, -1, 1)

    def as_point(solution: Solution) -> Population:
        cost = jnp.where(jnp.isnan(solution.best_f), jnp.inf, sign * solution.best_f)
        return Population(solution.best_x, cost, solution.violation)

    def both() -> Solution:
        reached = first.feasible & (as_point(first).cost <= sign * inputs.target)
        stopped = ~hands_over | reached | (first.converged & (inputs.early_stop is not None))
        later = _run(
            inputs, key, dtype, first._spaces, Earlier(first.best_x[:, None], first.evaluations, stopped, np.True_)
        )[0]
        unbegun = later.evaluations == 0
        chosen = jax.tree.map(partial(where, unbegun | better(as_point(first), as_point(later))), first, later)
        converged = jnp.where(unbegun, first.converged, later.converged)
        return replace(chosen, evaluations=first.evaluations + later.evaluations, converged=converged)

    return lax.cond(hands_over, both, lambda: first)


def _solution(inputs: Inputs, state: State, spaces: tuple[Space | None, ...]) -> Solution:
    """A task whose traced bounds have turned out to be no range has no solution."""
    problem, final = inputs.problem, kernels.finish(inputs, state)[1]
    unposed, tasks = jnp.isnan(problem.lower).any(1), problem.num_tasks
    best_x = where(unposed, jnp.nan, final["best_x"])
    points, own_axes = best_x.reshape(tasks, -1, problem.dim), axes.take(problem.axes, np.s_[:, None])
    coarse, far = resolution.beyond_the_cube(points, own_axes, best_x.dtype, jnp)
    fronts = {name: where(unposed, jnp.nan, final[name]) if name in final else None for name in ("front_x", "front_f")}
    return Solution(
        best_x=best_x,
        best_f=where(unposed, jnp.nan, state.best_f),
        evaluations=state.evaluations,
        converged=state.converged & ~unposed & ~(coarse | far).any((1, 2)),
        violation=None if state.best.violation is None else state.best.violation[:, 0],
        standard_error=final.get("standard_error"),
        _spaces=spaces,
        **fronts,
    )
