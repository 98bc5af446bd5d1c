"""Getting to know a task's functions, by tracing them on one point. Nothing is compiled."""

import math
import re
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.backend import jaxprs
from jemto.data.params import SERIES_ADVICE
from jemto.data.series import MASK_UNREAD, Padded
from jemto.errors import JemtoError, whole
from jemto.evaluation import indices, jacobians, tracing
from jemto.evaluation.calls import warn_of_truth
from jemto.evaluation.groups import JACOBIAN_DIM, Group, Precision, with_gaps

_MOST_SLOTS = 1024  # Constraints that methods see one by one.
_MOST_OBJECTIVES = 5  # More values than this are probably residuals.


class _Untraceable(JemtoError):
    """A function failed under JAX, perhaps because it expects its parameters in another form, or in 32 bits."""


def inspect(label: str, group: Group, forms: Iterable[Any], declared: Any) -> tuple[Group, Any, int]:
    """Check the functions, with the first of some `forms` of the stacked parameters that they take.

    Returns:
        The group with what has been found out, those parameters, and the number of objectives.
    """
    stated = None if declared is None else whole(f"{label}: objectives", declared, 1)
    failure = None
    try:
        for params in forms:
            if group.host:
                return replace(group, objectives=stated or 1), params, stated or 1
            try:
                group, found = _in_any_precision(label, group, params)
            except _Untraceable as error:
                failure = failure or error
                continue
            _check_objectives(label, group, found, stated)
            return replace(group, objectives=found), params, found
    except JemtoError:
        if failure is None:
            raise
    assert failure is not None
    raise JemtoError(str(failure)) from failure.__cause__


def _in_any_precision(label: str, group: Group, params: Any) -> tuple[Group, int]:
    try:
        with jax.enable_x64(True):
            return _examine(label, group, params, np.float64)
    except _Untraceable as error:
        if _is_about_tracing(error.__cause__):
            raise
        in_double = error
    try:
        with jax.enable_x64(False):
            return _examine(label, replace(group, precision=Precision.SINGLE), params, np.float32)
    except _Untraceable:
        # The user will know the error of the mode that they work in.
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            raise in_double from in_double.__cause__
        raise


def _check_objectives(label: str, group: Group, found: int, stated: int | None) -> None:
    if stated not in (None, found):
        raise JemtoError(f"{label}: objectives={stated}, but the function returns {found}")
    if group.differentiable and found > 1:
        raise JemtoError(f"{label}: differentiable=True needs a single objective, and the function returns {found}")
    if stated is None and found > _MOST_OBJECTIVES:
        warnings.warn(
            f"{label}: the function returns {found} values, which are taken as {found} objectives. If they are a "
            f"fit's residuals, pass residuals=True, or for a likelihood's terms likelihood=True; if not, "
            f"objectives={found} silences this",
            stacklevel=5,
        )


def _examine(label: str, group: Group, params: Any, dtype: Any) -> tuple[Group, int]:
    assert group.functions is not None
    shapes, sizes, stamps, unread, parts = group.shapes(params, dtype), {}, [], _masks(params), 1
    for role in group.functions.by_role:
        program, captured, returned = _trace(f"{label}: the {role}", group, role, shapes)
        if role != "objective" and any(part.dtype == bool for part in jax.tree.leaves(returned["parts"])):
            warn_of_truth(label, role)
        if returned["whole"].dtype.kind == "c":
            if not (role == "objective" and group.residuals):
                raise JemtoError(f"{label}: the {role} returns complex numbers; only residuals may be such")
            parts = 2
        if role == "objective" and (group.by_observation or group.shared):
            group = replace(group, smooth=jaxprs.is_smooth(program.jaxpr))
        sizes[role] = returned["whole"].shape
        unread -= _used(program, shapes)
        if not group.built_in:
            stamps.append(program.digest(captured))
            group = replace(group, needs=group.needs.joined(program.needs))
        if not group.noisy and jaxprs.draws_wide(program.jaxpr):
            in_single = jaxprs.rounding(program.jaxpr) > np.finfo(np.float64).eps or jaxprs.scans(program.jaxpr)
            group = replace(group, precision=Precision.DRAWS_IN_SINGLE if in_single else Precision.DRAWS_DIFFER)
    if unread and not any(_masks(params) - unread):
        raise JemtoError(f"{label}: {MASK_UNREAD}")

    shape = sizes.pop("objective")
    size = math.prod(shape)
    if not size or (len(shape) > 1 and size > 1 and not group.by_observation):
        raise JemtoError(
            f"{label}: the objective returns shape {shape}; it must return a number, "
            "a vector of two or more objectives, or with residuals=True an array of residuals"
        )
    if group.differentiable:
        _check_gradient(label, group, shapes)
    elif group.likelihood or (group.residuals and group.dim > JACOBIAN_DIM):
        with suppress(_Untraceable):
            _check_gradient(label, group, shapes)
            group = replace(group, differentiable=True, implied=True)
    inequalities, equalities = (math.prod(sizes.get(role, (0,))) for role in ("constraint", "equality"))
    group = replace(group, slots=min(inequalities + 2 * equalities, _MOST_SLOTS), conditions=inequalities + equalities)
    if group.differentiable and group.constrained:
        group = replace(group, jacobian=_jacobian_mode(group, shapes))
    length = parts * size * group.by_observation
    found = replace(group, length=length, complex=parts > 1, stamp=" ".join(stamps))
    return found, 1 if group.by_observation else size


def _trace(label: str, group: Group, role: str, shapes: tuple[Any, ...]) -> tuple[tracing.Program, Any, Any]:
    """The program and data of one function, and the shapes of what it returns, in parts and as a whole."""
    returned: dict[str, Any] = {}

    def one(x: jax.Array, params: Any, key: Any) -> jax.Array:
        parts = group.call(role, x, with_gaps(params), key)
        value = jnp.asarray(parts)
        returned.update(jax.tree.map(lambda a: jax.typeof(jnp.asarray(a)), {"parts": parts, "whole": value}))
        return value

    try:
        program, captured = tracing.trace(one, *shapes)
    except Exception as error:
        raise _Untraceable(f"{label} cannot be traced by JAX.{_advice(error, shapes[1])} {_cause(error)}") from error
    if fault := indices.outside(program.jaxpr, program.known(captured), len(program.known(captured))):
        index, length = fault
        hint = f"; the bounds give {length} variable(s)" if length == group.dim and group.space is None else ""
        raise JemtoError(f"{label} reads index {index} of an array of length {length}{hint}")
    if (
        group.dim == 1
        and not group.built_in
        and any(0 in getattr(var.aval, "shape", ()) for eqn in program.jaxpr.eqns for var in eqn.outvars)
    ):
        warnings.warn(
            f"{label} takes an empty slice; the bounds give only one variable, and their length is the dimension",
            stacklevel=8,
        )
    return program, captured, returned


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _is_about_tracing(error: BaseException | None) -> bool:
    """Whether an error comes from using a traced value as only a plain one can be used."""
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return True
    return bool(re.search(r"Tracer\b[^<]|Tracer$|arrays are immutable|tracer|__array__", str(error)))


def _advice(error: Exception, params: Any) -> str:
    """A sentence with the way out, if one is known, after a space."""
    if isinstance(error, AttributeError) and _is_about_tracing(error):
        return " It gets its data as JAX arrays, with no `.values` or the like; use them as such, or pass host=True."
    if isinstance(error, KeyError | AttributeError) and isinstance(params, dict):
        return f" Of params, a traced function sees the numbers: {list(params)}."
    several = type(params) in (list, tuple) and len(params) > 1
    if _is_about_tracing(error) and not (several and f"'{type(params).__name__}'" in str(error)):
        return " Write it with jax.numpy, or pass host=True to run it as plain Python."
    return f" {SERIES_ADVICE}." if several else ""


def _masks(params: Any) -> set[int]:
    """The places of the masks of padded series among the leaves of `params`."""
    places, count = set(), 0
    for node in jax.tree.leaves(params, is_leaf=lambda node: isinstance(node, Padded)):
        count += 1 + isinstance(node, Padded)
        if isinstance(node, Padded) and not (isinstance(node.mask, np.ndarray) and node.mask.all()):
            places.add(count - 1)
    return places


def _used(program: tracing.Program, shapes: tuple[Any, ...]) -> set[int]:
    """The places of the parameters that a program reads."""
    read = {id(atom) for eqn in program.jaxpr.eqns for atom in eqn.invars}
    after_x = program.jaxpr.invars[len(program.jaxpr.invars) - len(jax.tree.leaves(shapes)) + 1 :]
    return {place for place, var in enumerate(after_x) if id(var) in read}


def _check_gradient(label: str, group: Group, shapes: tuple[Any, ...]) -> None:
    try:
        jax.eval_shape(jax.grad(group.objective), *shapes)
    except Exception as error:
        raise _Untraceable(f"{label}: differentiable=True, but JAX cannot differentiate it. {_cause(error)}") from error


def _jacobian_mode(group: Group, shapes: tuple[Any, ...]) -> str | None:
    """The cheaper of the ways in which JAX can differentiate the constraints."""
    for mode in ("reverse", "forward")[:: 1 if group.slots <= group.dim else -1]:
        with suppress(Exception):  # Each kind of operation without a derivative raises its own.
            jax.eval_shape(jax.vmap(replace(group, jacobian=mode).derivatives), *jacobians.one_row(shapes))
            return mode
    return None
