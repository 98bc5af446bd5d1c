"""A fit's residuals and their derivatives at its solutions, in the tasks' own units."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.backend.rewriting import at_each
from jemto.evaluation import calls, jacobians, observations, tracing
from jemto.evaluation.groups import Group, as_real, cast
from jemto.evaluation.host import parameters_of
from jemto.problem import Problem
from jemto.problem.building import Part
from jemto.results.information.differences import Differences
from jemto.space import axes
from jemto.space.axes import Axes

_NUMBERS, _NUMBERS_A_CALL = 2**20, 2**16  # In the Jacobians that are held at a time, and in one call's residuals.
_OPEN_REACH = 1e3  # Without a bound, a difference's step is at most so many times the variable's size or scale.


class Slopes(NamedTuple):
    """For some (n,) tasks, before any loss.

    Attributes:
        jacobian, residuals: (n, d, R) and (n, R).
        observed: (n, R) which residuals stand for an observation.
        accuracy: about how well the derivatives are known.
        in_pairs: whether they are complex, with all real parts before all imaginary ones.
    """

    tasks: np.ndarray
    jacobian: np.ndarray
    residuals: np.ndarray
    observed: np.ndarray
    accuracy: float
    in_pairs: bool


def slopes(problem: Problem, part: Part, x: np.ndarray, dtype: np.dtype) -> Iterator[Slopes]:
    """For a part's tasks whose (K, D) point x is a number. They are exact, unless JAX has none or a false one."""
    part = part._replace(group=replace(part.group, loss=None, differentiable=False))
    places = np.flatnonzero(np.isfinite(x[part.members]).any(1))
    genes = np.s_[part.members, : part.group.dim]
    x, own_axes = np.nan_to_num(x[genes]), axes.take(problem.axes, genes)
    return (_on_host if part.group.host else _traced)(part, places, x, own_axes, dtype) if len(places) else iter(())


def _differences(x: np.ndarray, own: Axes, residuals: np.ndarray, evaluate: Any, dtype: np.dtype) -> Differences:
    width = own.upper - own.lower
    reach = np.where(np.isfinite(width), width / 2, _OPEN_REACH * np.maximum(np.abs(x), own.span))
    return Differences(x, own.lower, own.upper, reach * ~axes.is_discrete(own.kind), residuals, evaluate, dtype)


def _traced(part: Part, places: np.ndarray, x: np.ndarray, own: Axes, dtype: np.dtype) -> Iterator[Slopes]:
    group, eps = part.group, float(np.finfo(dtype).eps)
    frozen, captured = group.frozen(part.params, dtype)
    exact = group.linearised(part.params, dtype)
    observed = observations.of_traced(group, part.params, own).reshape(len(x), -1)
    size = int(np.clip(_NUMBERS // ((group.dim + 1) * group.length), 1, len(places)))
    in_a_call = int(np.clip(_NUMBERS_A_CALL // group.length, 1, size * group.dim))
    values = partial(in_batches, partial(values_at, frozen.program, captured[0]), in_a_call, part.params, dtype)

    for first in range(0, len(places), size):
        chosen = places[first : first + size]

        def evaluate(tasks: np.ndarray, points: np.ndarray, chosen: np.ndarray = chosen) -> np.ndarray:
            return values(chosen[tasks], points) if len(tasks) else np.zeros((0, group.length))

        residuals = values(chosen, x[chosen])
        around = _differences(x[chosen], axes.take(own, chosen), residuals, evaluate, dtype)
        if exact:
            jacobian = around.checked(in_batches(partial(_exact, *exact), size, part.params, dtype, chosen, x[chosen]))
        else:
            jacobian = around.jacobian()
        mask = np.tile(observed[chosen], group.length // observed.shape[1])
        yield Slopes(part.members[chosen], jacobian, residuals, mask, eps if exact else eps**0.5, group.complex)


def in_batches(
    kernel: Callable[..., Any], size: int, params: Any, dtype: np.dtype, places: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """A kernel's results for some tasks' points. One shape serves all calls."""
    found = []
    for first in range(0, len(places), size):
        rows = np.minimum(np.arange(first, first + size), len(places) - 1)
        found.append(kernel(points[rows].astype(dtype), jax.tree.map(lambda own, at=places[rows]: own[at], params)))
    return np.concatenate(found, dtype=float)[: len(places)]


@partial(jax.jit, static_argnums=0)
def _exact(program: tracing.Program, captured: Any, x: jax.Array, params: Any) -> jax.Array:
    return jacobians.rows(program, captured)(x, cast(params, x.dtype))[:, :-1]


@partial(jax.jit, static_argnums=0)
def values_at(program: tracing.Program, captured: Any, x: jax.Array, params: Any) -> jax.Array:
    return at_each(program, captured, (0, 0, None))(x, cast(params, x.dtype), None)["objective"].reshape(len(x), -1)


def _on_host(part: Part, places: np.ndarray, x: np.ndarray, own: Axes, dtype: np.dtype) -> Iterator[Slopes]:
    parameters = list(parameters_of(part.group, part.params, len(part.members)))
    for place in places:
        fit = HostFit(part.group, parameters[place], x[place])
        residuals = fit.evaluate(None, x[[place]])
        jacobian = _differences(x[[place]], axes.take(own, [place]), residuals, fit.evaluate, dtype).jacobian()
        observed = np.tile(fit.observed.ravel(), 1 + fit.in_pairs)[None]
        accuracy = float(np.finfo(dtype).eps) ** 0.5
        yield Slopes(part.members[[place]], jacobian, residuals, observed, accuracy, fit.in_pairs)


class HostFit:
    """One task on the host, around its solution."""

    def __init__(self, group: Group, params: calls.Parameters, solution: np.ndarray) -> None:
        self._group, self._params, self._solution = group, params, solution
        self._at_solution, masked = self._call(solution, params)
        self.in_pairs = self._at_solution.dtype.kind == "c"
        self.observed = observations.of_host(
            self._at_solution, masked, params.forms[0], lambda other: self._call(solution, calls.Parameters([other]))[0]
        )

    def _call(self, x: np.ndarray, params: calls.Parameters) -> tuple[np.ndarray, np.ndarray | None]:
        """The residuals, and which of them are masked."""
        functions, space = self._group.functions, self._group.space
        assert functions is not None
        x = x[None] if functions.vectorized else x
        reply = calls.call(functions, x.copy if space is None else partial(space.plain, x), params, None)
        if reply.error is not None:
            raise reply.error
        own = np.s_[0, ...] if functions.vectorized else ...
        return reply.values["objective"][own], None if reply.masked is None else reply.masked[own]

    def evaluate(self, _: Any, points: np.ndarray) -> np.ndarray:
        """(m, R) at (m, d) points; NaN where the function fails, as it may far from the solution."""
        found = np.full((len(points), self._at_solution.size * (1 + self.in_pairs)), np.nan)
        for row, x in enumerate(points):
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                values = self._at_solution if np.array_equal(x, self._solution) else self._call(x, self._params)[0]
                found[row] = as_real(np.where(self.observed, values, 0), float, np).ravel()
        return found
