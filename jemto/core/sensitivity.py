"""The derivatives of a solution in its problem's data and bounds. They do not depend on how it was found."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jemto.backend import jaxprs
from jemto.backend.rewriting import rewritten
from jemto.data.traced import is_traced
from jemto.descents import optimality
from jemto.descents.optimality import Minimum
from jemto.errors import JemtoError
from jemto.evaluation import tracing
from jemto.evaluation.groups import cast
from jemto.operators.population import where
from jemto.problem import Problem, minima
from jemto.space import axes

_MOST_VARIABLES = 3_000  # A task's Hessian is inverted, in a time that grows with the cube of their number.
# Shared variables are not polished, so they count as found within this share of their sizes.
_SHARED_TOLERANCE = {"float64": 1e-5, "float32": 1e-2}


class _Data(NamedTuple):
    """The parts of a frozen problem in which its solution has derivatives."""

    lower: Any
    upper: Any
    params: list[Any]
    captured: list[Any]

    @classmethod
    def of(cls, problem: Problem) -> "_Data":
        return cls(problem.lower, problem.upper, problem._params, [own and own[:1] for own in problem._captured])


def without_derivative(tree: Any) -> Any:
    """The same values."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def attached(problem: Problem, x: Array, cost: Array, feasible: Array) -> tuple[Array, Array]:
    """A frozen problem's `best_x` and `best_f`, with their derivatives. These cost nothing until they are asked for."""
    data = _Data.of(problem)
    return _with_derivatives(data, without_derivative(problem), x, cost, feasible) if is_traced(data) else (x, cost)


@jax.custom_jvp
def _with_derivatives(data: _Data, problem: Problem, x: Array, cost: Array, feasible: Array) -> tuple[Array, Array]:
    return x, cost


def _rule(given: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Any, Any]:
    (data, problem, x, cost, feasible), leaves = given, jax.tree.leaves(changes[0])
    moving = {place: own for place, own in enumerate(leaves) if not isinstance(own, SymbolicZero)}
    moving = {place: own for place, own in moving.items() if own.dtype != jax.dtypes.float0}
    if not moving:
        return _with_derivatives(*given), (jnp.zeros_like(x), jnp.zeros_like(cost))
    return _with_derivatives(*given), _checked(_changes, problem, data, moving, x, feasible)


_with_derivatives.defjvp(_rule, symbolic_zeros=True)


def has_derivative(problem: Problem, x: Array, feasible: Array) -> Array:
    """(K,) which of a frozen problem's solutions have derivatives."""
    return _checked(_regular, without_derivative(problem), without_derivative(x), feasible)


def _checked(function: Callable[..., Any], problem: Problem, *arguments: Any) -> Any:
    """A function of this module, compiled, for a problem that has the derivatives that it needs."""
    way_out = "If you need none, pass what solve reads through jax.lax.stop_gradient"
    for group in problem._groups:
        if not (group.differentiable or group.residuals):
            raise JemtoError(
                "a task that declares no derivatives has a solution with no derivative. Declare differentiable=True, "
                f"residuals=True or likelihood=True. {way_out}"
            )
        if group.noisy or group.dim > _MOST_VARIABLES:
            what = "a noisy task" if group.noisy else f"a task with over {_MOST_VARIABLES:,} variables"
            raise JemtoError(f"solve has no derivative for {what}. {way_out}")
    # Programs compare without their rules of derivatives, so one that has a user's is never taken from JAX's cache.
    own_rules = any(group.program and jaxprs.has_own_rules(group.program.jaxpr) for group in problem._groups)
    try:
        with tracing.full_precision(), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return _compiled(function, object() if own_rules else None, problem, *arguments)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise JemtoError(
            "the derivative of a solution takes second derivatives of its functions, in both of JAX's modes, and JAX "
            "lacks those. A while_loop or a callback is the usual cause; with diffrax, pass adjoint=DirectAdjoint(). "
            f"{type(error).__name__}: {error}"
        ) from error


@partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], _: Any, problem: Problem, *arguments: Any) -> Any:
    needed = any(group.needs.rewriting for group in problem._groups)
    return (rewritten(function) if needed else function)(problem, *arguments)


class _Solved(NamedTuple):
    """A problem, (K, D) its solutions, and for each of its parts the tasks' minima with the shared variables held."""

    problem: Problem
    x: Array
    minima: list[Minimum]

    @classmethod
    def of(cls, problem: Problem, x: Array, feasible: Array) -> "_Solved":
        own_axes, found = axes.take(problem.axes_as(x.dtype), np.s_[:, 0]), []
        x = jnp.where(feasible[:, None], jnp.nan_to_num(x), jnp.nan)
        for (group, members, params), captured in zip(problem.parts, problem._captured, strict=True):
            point = x[members, : group.dim]
            own = minima.ranges(point, axes.take(own_axes, np.s_[members, : group.dim]), group.shared)
            near = minima.minima(group, captured, params, _signs(problem, x)[members], point, own)
            usable = near.finite & feasible[members]
            found.append(near._replace(finite=usable, stationary=near.stationary & usable))
        return cls(problem, x, found)

    def by_task(self, parts: list[Array]) -> Array:
        """(K, ...) from each part's values. Those with a second axis are padded to D."""
        whole = jnp.zeros(self.x.shape[: parts[0].ndim], parts[0].dtype)
        for members, values in zip(self.problem._members, parts, strict=True):
            whole = whole.at[members, *map(slice, values.shape[1:])].set(values, unique_indices=True)
        return whole

    def followed(self, data: _Data, shared: Array | None) -> tuple[Array, Array]:
        """(K, D) the solutions and (K,) their costs, with their derivatives in the data and in the `shared` values."""
        found = [self._part_followed(place, data, shared) for place in range(len(self.minima))]
        return self.by_task([x for x, _ in found]), self.by_task([cost for _, cost in found])

    def _part_followed(self, place: int, data: _Data, shared: Array | None) -> tuple[Array, Array]:
        group, members, near = self.problem._groups[place], self.problem._members[place], self.minima[place]
        # NaN in one task's slopes would reach the derivatives in what all have captured, even times zero. So such a
        # task takes the place of a sound one, and its own derivatives are dropped.
        stand_in = jnp.where(near.finite, jnp.arange(len(members)), near.finite.argmax())
        params, captured = jax.tree.map(
            lambda own: jnp.where(near.finite.any(), own, lax.stop_gradient(own)) if is_traced(own) else own,
            (data.params[place], data.captured[place]),
        )
        bounds = (jnp.asarray(own, self.x.dtype)[members, : group.dim] for own in (data.lower, data.upper))
        tasks = near, cast(params, self.x.dtype), _signs(self.problem, self.x)[members], *bounds

        def one(task: tuple[Any, ...]) -> tuple[Array, Array]:
            own, params, sign, lower, upper = task
            terms = minima.terms_of(group, captured, params, sign)
            held_at = own.x if shared is None else own.x.at[np.array(group.shared)].set(shared)
            x = optimality.followed(terms, own, lower, upper, held_at)
            return x, terms(x)[0]

        found = minima.for_each(one, group, jax.tree.map(lambda own: own[stand_in], tasks))
        return where(~near.finite, 0, found[0]), jnp.where(near.finite, found[1], 0)

    def shared(self, data: _Data) -> tuple[Array | None, Array]:
        """The shared values, as the minimum of the sum of the tasks' least costs; and whether they have derivatives."""
        if not (genes := self.problem._shared):
            return None, jnp.bool_(True)

        def total(data: _Data, values: Array) -> tuple[Array, Array]:
            return self.followed(data, values)[1].sum(), values[:0]

        task, dtype = jnp.isfinite(self.x[:, 0]).argmax(), self.x.dtype
        at = np.s_[task, np.array(genes)]
        own_axes = axes.take(axes.take(self.problem.axes_as(dtype), np.s_[:, 0]), at)
        own = jax.tree.map(lambda values: values[0], minima.ranges(self.x[at][None], axes.take(own_axes, None), ()))
        fixed = partial(total, lax.stop_gradient(data))
        found = optimality.minimum_near(fixed, self.x[at], own, steps=1, tolerance=_SHARED_TOLERANCE[dtype.name])
        bounds = (jnp.asarray(bound, dtype)[at] for bound in (data.lower, data.upper))
        return optimality.followed(partial(total, data), found, *bounds, found.x), found.regular  # type: ignore[call-arg]


def _signs(problem: Problem, x: Array) -> Array:
    return jnp.where(problem.maximize, -1, 1).astype(x.dtype)


def _regular(problem: Problem, x: Array, feasible: Array) -> Array:
    solved = _Solved.of(problem, x, feasible)
    return solved.by_task([own.regular for own in solved.minima]) & solved.shared(_Data.of(problem))[1]


def _changes(problem: Problem, data: _Data, moving: dict[int, Array], x: Array, feasible: Array) -> tuple[Array, Array]:
    """Of `best_x` and `best_f`, for those of some leaves of the data, by their places."""
    solved, (leaves, structure) = _Solved.of(problem, x, feasible), jax.tree.flatten(data)

    def solution(values: dict[int, Array]) -> tuple[tuple[Array, Array], Array]:
        data = jax.tree.unflatten(structure, [values.get(place, leaf) for place, leaf in enumerate(leaves)])
        shared, regular = solved.shared(data)
        return solved.followed(data, shared), regular

    _, (of_x, of_cost), regular = jax.jvp(
        solution, ({place: leaves[place] for place in moving},), (moving,), has_aux=True
    )
    regular &= solved.by_task([own.regular for own in solved.minima])
    return where(~regular, 0, of_x), _signs(problem, x) * of_cost
