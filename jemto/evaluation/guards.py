"""Derivatives of any order and in either mode, in which no NaN spreads from a value that does not count.

The root of a dose of 0 is flat in every variable, and a masked term is dropped. Yet the chain rule multiplies their
slopes, which are infinite or NaN, by 0. Here an operation has no slope at all where it has no finite one.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jemto.backend import jaxprs
from jemto.backend.rewriting import transformed

_STEEP_AT_ZERO = frozenset({"sqrt", "rsqrt", "cbrt", "log", "pow"})
# fmt: off
_ELEMENTWISE = _STEEP_AT_ZERO | {
    "acos", "asin", "asinh", "atan", "atan2", "atanh", "cos", "cosh", "digamma", "div", "erf", "erfc", "exp", "exp2",
    "expm1", "igamma", "igammac", "integer_pow", "lgamma", "log1p", "logistic", "mul", "sin", "sinh", "square", "tan",
    "tanh",
}
# fmt: on
_HARMLESS = 0.5  # At which all of those have finite slopes.


def guarded(function: Callable[..., Any], gaps: bool) -> Callable[..., Any]:
    """`function`, with the same values. It is left alone unless its data have `gaps`, or it has a root or the like."""

    def change(jaxpr: Any) -> Any:
        needed = gaps or any(eqn.primitive.name in _STEEP_AT_ZERO for eqn in jaxprs.equations(jaxpr))
        return jaxprs.changed(jaxpr, _equation) if needed else jaxpr

    return partial(transformed, change, function)


def _is_elementwise(eqn: Any) -> bool:
    if eqn.primitive.name != "custom_jvp_call":
        return eqn.primitive.name in _ELEMENTWISE
    shapes = {atom.aval.shape for atom in eqn.invars} - {()}
    return all(map(jaxprs.is_jaxs_own, jaxprs.inner_jaxprs(eqn))) and shapes <= {eqn.outvars[0].aval.shape}


def _equation(eqn: Any) -> list[Any]:
    if len(eqn.outvars) != 1 or not jnp.issubdtype(getattr(eqn.outvars[0].aval, "dtype", bool), np.inexact):
        return [eqn]
    variables = [atom for atom in eqn.invars if not isinstance(atom, core.Literal)]
    if not (variables and (eqn.primitive.name == "dot_general" or _is_elementwise(eqn))):
        return [eqn]
    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in variables]
    replacement = partial(_product if eqn.primitive.name == "dot_general" else _elementwise, eqn)
    (call,) = jax.make_jaxpr(jax.jit(replacement))(*shapes).eqns
    return [call.replace(invars=variables, outvars=eqn.outvars)]


def _applied(eqn: Any, *operands: Array) -> Array:
    """An equation's result, for those of its operands that are not literals."""
    blank, result = jax.make_jaxpr(lambda *given: ())(*operands).jaxpr, core.Var(eqn.outvars[0].aval)
    given = iter(blank.invars)
    inputs = [atom if isinstance(atom, core.Literal) else next(given) for atom in eqn.invars]
    jaxpr = blank.replace(eqns=[eqn.replace(invars=inputs, outvars=[result])], outvars=[result])
    return jax.core.eval_jaxpr(jaxpr, [], *operands)[0]


def _elementwise(eqn: Any, *operands: Array) -> Array:
    known = lax.stop_gradient(operands)
    value = _applied(eqn, *known)
    blocked = ~reduce(jnp.logical_and, map(jnp.isfinite, (value, *known)))
    if eqn.primitive.name in _STEEP_AT_ZERO:
        given = iter(known)
        base, *power = (atom.val if isinstance(atom, core.Literal) else next(given) for atom in eqn.invars)
        # A square is smooth at 0, and so is a power that is written as 1.
        steep = (
            True if not power else (power[0] < 2) & ~(jnp.equal(power[0], 1) & isinstance(eqn.invars[1], core.Literal))
        )
        blocked |= (base == 0) & steep
    safe = [jnp.where(blocked, _HARMLESS, own) if jnp.issubdtype(own.dtype, np.inexact) else own for own in operands]
    return jnp.where(blocked, value, _applied(eqn, *safe))


def _product(eqn: Any, *operands: Array) -> Array:
    value = _applied(eqn, *lax.stop_gradient(operands))
    safe = (jnp.where(jnp.isfinite(own), own, 0) for own in operands)
    return jnp.where(jnp.isfinite(value), _applied(eqn, *safe), value)
