"""A fit's residuals and their derivatives at its solutions, in the tasks' own units."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.data.series import Gapped, Padded
from jemto.evaluation import calls, jacobians, tracing
from jemto.evaluation.groups import Group, as_real, cast
from jemto.evaluation.host import parameters_of
from jemto.evaluation.rewriting import at_each
from jemto.problem import Problem
from jemto.problem.building import Part
from jemto.space import axes

_NUMBERS = 2**21  # In the Jacobians that are held at a time.
_DIFFERENCE_POWER = 1 / 3  # Of the float type's precision: the relative step of a central difference.
_SMALLEST_SIZE = 1e-3  # Of a variable near zero, as a share of its scale.
_SECANT = 0.01  # The step across a lookup table, as a share of a variable's scale.


class Slopes(NamedTuple):
    """For some (n,) tasks: (n, d + 1, R) derivatives along each gene and then the residuals, before any loss.

    Attributes:
        observed: (n, R) which residuals stand for an observation.
        in_pairs: whether they are complex, with all real parts before all imaginary ones.
        accuracy: about how well the derivatives are known.
    """

    tasks: np.ndarray
    rows: np.ndarray
    observed: np.ndarray
    accuracy: float
    in_pairs: bool


def slopes(problem: Problem, part: Part, x: np.ndarray, dtype: np.dtype) -> Iterator[Slopes]:
    """For a part's tasks whose (K, D) point x is a number. They are exact, unless JAX has none or a false one."""
    group, eps = replace(part.group, loss=None), float(np.finfo(dtype).eps)
    places = np.flatnonzero(np.isfinite(x[part.members]).any(1))
    x = np.nan_to_num(x[part.members, : group.dim])
    own_axes = axes.Axes(*(values[part.members, : group.dim] for values in problem.axes[:5]))
    if group.host:
        params = list(parameters_of(group, part.params, len(part.members)))
        for place in places:
            points, steps = _around(x, own_axes, np.array([place]), eps, 0)
            values, observed, in_pairs = _on_host(group, points[0], params[place])
            yield Slopes(part.members[[place]], _differences(values[None], steps), observed[None], eps**0.5, in_pairs)
        return

    frozen, captured = replace(group, differentiable=False).frozen(part.params, dtype)
    exact, secant = jacobians.linearised(group, part.params, dtype), 0.0
    if (
        exact
        and frozen.program
        and not jacobians.holds(frozen.program, exact, own_axes, problem.kinds, part.params, dtype)
    ):
        exact, secant = None, _SECANT
    size = max(min(_NUMBERS // ((2 * group.dim + 1) * group.length), len(places)), 1)
    for first in range(0, len(places), size):
        chosen = np.resize(places[first : first + size], size)  # One shape serves all calls.
        params, count = (
            jax.tree.map(lambda values, chosen=chosen: values[chosen], part.params),
            len(places[first : first + size]),
        )
        if exact:
            rows = np.asarray(_exact(exact[0], exact[1], x[chosen].astype(dtype), params), float)
        else:
            points, steps = _around(x, own_axes, chosen, eps, secant)
            values = _values(frozen.program, captured[0], points.astype(dtype), params)
            rows = _differences(np.asarray(values, float).reshape(size, points.shape[1], -1), steps)
        observed = (np.count_nonzero(rows, axis=1) > 0) | (not _has_padding(params))
        yield Slopes(
            part.members[chosen[:count]], rows[:count], observed[:count], eps if exact else eps**0.5, group.complex
        )


@partial(jax.jit, static_argnums=0)
def _exact(program: tracing.Program, captured: Any, x: jax.Array, params: Any) -> jax.Array:
    return at_each(program, captured)(x, cast(params, x.dtype))


@partial(jax.jit, static_argnums=0)
def _values(program: tracing.Program, captured: Any, points: jax.Array, params: Any) -> jax.Array:
    every = at_each(program, captured, (0, 0, None))
    return jax.lax.map(lambda x: every(x, cast(params, x.dtype), None)["objective"], points.swapaxes(0, 1)).swapaxes(
        0, 1
    )


def _has_padding(params: Any) -> bool:
    """If so, a residual that is zero and flat stands for no observation."""

    def is_padded(node: Any) -> bool:
        return isinstance(node, Gapped | Padded)

    try:
        return any(map(is_padded, jax.tree.leaves(params, is_leaf=is_padded)))
    except ValueError:  # A dict whose keys have no order.
        return False


def _around(
    x: np.ndarray, own: axes.Axes, places: np.ndarray, eps: float, secant: float
) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2 d + 1, d) points above, below and at x, within the bounds; and (n, d) the distance between each pair."""
    x, own = x[places], axes.Axes(*(values[places] for values in own[:5]))
    scale = np.where(axes.is_logarithmic(own.kind), np.abs(x), own.span) * ~axes.is_discrete(own.kind)
    step = np.maximum(eps**_DIFFERENCE_POWER * np.maximum(np.abs(x), _SMALLEST_SIZE * scale), secant * scale) * (
        scale > 0
    )
    above, below = np.minimum(x + step, own.upper), np.maximum(x - step, own.lower)
    moved = [np.where(np.eye(x.shape[1], dtype=bool), end[:, None], x[:, None]) for end in (above, below)]
    return np.concatenate([*moved, x[:, None]], 1), above - below


def _differences(values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    above, below = np.split(values[:, :-1], 2, 1)
    with np.errstate(all="ignore"):
        return np.concatenate(
            [np.nan_to_num((above - below) / steps[..., None], posinf=0, neginf=0), values[:, -1:]], 1
        )


def _on_host(group: Group, points: np.ndarray, params: calls.Parameters) -> tuple[np.ndarray, np.ndarray, bool]:
    """(P, R) residuals at (P, d) points, (R,) which are observed, and whether they are complex."""
    assert group.functions is not None
    found = []
    for x in points[:, None] if group.functions.vectorized else points:
        reply = calls.call(
            group.functions, x.copy if group.space is None else partial(group.space.plain, x), params, None
        )
        if reply.error is not None:
            raise reply.error
        masked = np.zeros(reply.values["objective"].shape, bool) if reply.masked is None else reply.masked
        found.append(as_real(np.where(masked, 0, reply.values["objective"]), float, np).ravel())
    values = np.array(found)
    observed = ~np.resize(masked, values.shape[1])
    observed &= values.any(0) | (not _has_padding(params.forms[0]))
    return values, observed, reply.values["objective"].dtype.kind == "c"
