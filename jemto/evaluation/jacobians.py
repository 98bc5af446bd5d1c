"""Exact Jacobians of traced residuals, where JAX has them."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jemto.backend import jaxprs
from jemto.backend.rewriting import rewritten, transformed
from jemto.evaluation import tracing

# Operations that never give a finite value a derivative of NaN, and so need no guard. Leaving one out costs only time.
# fmt: off
_TAME = frozenset({
    "add", "sub", "neg", "mul", "square", "sin", "cos", "dot_general", "reduce_sum", "cumsum", "select_n", "real",
    "imag", "complex", "broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice", "gather",
    "concatenate", "stack", "pad", "split", "convert_element_type", "iota", "jit", "scan", "while", "cond",
})
# fmt: on


def along(function: Callable[[Array], Array], x: Array, direction: Array) -> tuple[Array, Array]:
    """A function's values at x, and their derivatives along a direction, in which no NaN spreads."""
    return jax.jvp(partial(transformed, partial(jaxprs.changed, change=_guarded), function), (x,), (direction,))


def linearised(residuals: Callable[[Array, Any], Array], x: Any, params: Any) -> tuple[tracing.Program, Any] | None:
    """A program from x, params and a direction to the (R,) residuals and their derivatives along it.

    With its captured data; None if JAX cannot differentiate forwards.
    """

    def finite(x: Array, params: Any, direction: Array) -> tuple[Array, Array]:
        values, slopes = along(lambda x: residuals(x, params), x, direction)
        return values, jnp.where(jnp.isfinite(slopes), slopes, 0)

    try:
        program, captured = tracing.trace(finite, x, params, x)
        jax.eval_shape(jax.vmap(partial(program, captured)), *one_row((x, params, x)))
    except Exception:  # Each kind of operation without a derivative raises its own.
        return None
    if any("custom_lin" in eqn.primitive.name for eqn in jaxprs.equations(program.jaxpr)):
        return None
    return program, captured


def rows(program: tracing.Program, captured: Any) -> Callable[[Array, Any], Array]:
    """From (T, D) points and their parameters to (T, D + 1, R): the derivatives along each gene, then the residuals."""

    def one(x: Array, params: Any) -> Array:
        at_x = partial(program, captured, x, params)
        values, slopes = jax.vmap(at_x, out_axes=(None, 0))(np.eye(len(x), dtype=x.dtype))
        return jnp.concatenate([slopes, values[None]])

    return rewritten(jax.vmap(one)) if program.needs.rewriting else jax.vmap(one)


def one_row(shapes: Any) -> Any:
    """With a leading axis of length 1."""
    return jax.tree.map(lambda own: jax.ShapeDtypeStruct((1, *own.shape), own.dtype), shapes)


@jax.custom_jvp
def _guard(value: Array) -> Array:
    """Its derivative is 0 in place of NaN.

    The root of a dose of 0 is flat in every variable, but the chain rule makes that 0 times infinity. The NaN would
    spread to all derivatives of the residual, also those of other terms.
    """
    return value


_guard.defjvp(lambda values, slopes: (values[0], jnp.where(jnp.isnan(slopes[0]), 0, slopes[0])))


@lru_cache
def _guard_equation(shape: tuple[int, ...], dtype: np.dtype, weak_type: bool) -> Any:
    return jax.make_jaxpr(_guard)(jax.ShapeDtypeStruct(shape, dtype, weak_type=weak_type)).eqns[0]


def _guarded(eqn: Any) -> list[Any]:
    if eqn.primitive.name in _TAME or len(eqn.outvars) != 1 or eqn.effects:
        return [eqn]
    aval = eqn.outvars[0].aval
    if not hasattr(aval, "weak_type") or not jnp.issubdtype(aval.dtype, jnp.inexact):
        return [eqn]
    guard, value = _guard_equation(aval.shape, aval.dtype, aval.weak_type), core.Var(aval)
    return [eqn.replace(outvars=[value]), guard.replace(invars=[value], outvars=eqn.outvars, ctx=eqn.ctx)]
