"""The minima of a frozen problem's tasks, as `descents.optimality` describes each."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.control import likely_form
from jemto.descents.optimality import Minimum, Range, Terms, minimum_near
from jemto.evaluation import pieces
from jemto.evaluation.groups import Group, cast, holds_gaps
from jemto.evaluation.guards import guarded
from jemto.space import axes
from jemto.space.axes import Axes, Kind

_SIZE_OF_ZERO, _SIZE_OF_ANY_ZERO = 0.01, 1e-12  # Of a variable's range or scale; and of one that may have any size.
_CPU_TASKS = 256  # That take Newton's steps together, so that few wait for one that needs many.
_HESSIAN_COPIES = 8


def ranges(x: Array, own: Axes, shared: tuple[int, ...]) -> Range:
    """Of (G, d) solutions. Whole numbers and shared variables are held."""
    kind = jnp.full(x.shape, Kind.LINEAR.value) if own.kind is None else own.kind
    relative = axes.is_logarithmic(kind) | axes.is_any_size(kind)
    span = jnp.where(axes.is_logarithmic(kind), jnp.abs(x), jnp.where(own.span > 0, own.span, 1))
    size = jnp.abs(x) + jnp.where(relative, _SIZE_OF_ANY_ZERO, _SIZE_OF_ZERO) * span
    held = axes.is_discrete(kind) | (kind == Kind.UNREAD) | np.isin(np.arange(x.shape[1]), shared)
    return Range(own.lower, own.upper, size.astype(x.dtype), (size + span).astype(x.dtype), held)


def terms_of(group: Group, captured: Any, params: Any, sign: Array) -> Terms:
    """Those of one task."""

    def terms(x: Array) -> tuple[Array, Array]:
        returned = group.compiled(captured)(x, params, None)
        cost = jnp.sum(returned["objective"] ** 2 if group.residuals else returned["objective"])
        values = [returned[role].ravel() for role in ("equality", "constraint") if role in returned]
        return sign * cost, jnp.concatenate([*values, jnp.zeros(0, x.dtype)])

    return guarded(terms, holds_gaps(params))


def for_each(function: Callable[[Any], Any], group: Group, values: Any, most: int | None = None) -> Any:
    """A function of one task's second derivatives, for as many at a time as fit, or at `most` so many."""
    needed = group.dim * (group.needs.point_bytes + _HESSIAN_COPIES * 8 * (group.dim + group.conditions))
    fitting = max(pieces.room() // needed, 1)
    return pieces.mapped(function, values, min(fitting, most or fitting))


def minima(group: Group, captured: Any, params: Any, sign: Array, x: Array, own: Range) -> Minimum:
    """Near the (G, d) solutions of a group's tasks."""

    def one(task: tuple[Any, Array, Array, Range]) -> Minimum:
        params, sign, x, own = task
        returned = jax.eval_shape(partial(group.compiled(captured), x, params, None))
        equalities = returned["equality"].size if "equality" in returned else 0
        return minimum_near(terms_of(group, captured, params, sign), x, own, equalities)

    return for_each(one, group, (cast(params, x.dtype), sign, x, own), _CPU_TASKS if likely_form() == "cpu" else None)
