"""A damped Gauss–Newton step inside a box, for T descents at once, which are the last axis of its arrays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.control import settled
from jemto.backend.fastmath import matmul
from jemto.operators.gaussian import whitener

_LONGEST_LOG_STEP = 3.0
HIDING = 10  # Damping hides no gain once the model's least curvature is this many times as large.
_MOST_BEND = 0.75  # A larger correction, relative to the step, is not believed.
_UNROLLED, _ELIMINATED = 8, 64  # Variables, beyond which a system is solved in a loop, and by a factorisation.


class Model(NamedTuple):
    """At a descent's (D, T) point. Fields are (D, T) unless said.

    Attributes:
        normal, gradient: (D, D, T) J'J, and J'r.
        scale: of the damping.
        cost: (T,).
        last, bend: the step that has led here, and J' times the residuals' curvature along it; None if unknown.
    """

    point: Array
    normal: Array
    gradient: Array
    scale: Array
    cost: Array
    last: Array | None = None
    bend: Array | None = None


def diagonal(matrices: Array) -> Array:
    """(D, T) of (D, D, T)."""
    if len(matrices) > _ELIMINATED:
        return jnp.diagonal(matrices).T
    return jnp.stack([matrices[i, i] for i in range(len(matrices))])


def in_logarithms(model: Model, zero: Array, before: Array, back: Array, first: Array) -> Model:
    """A model in the logarithms of the distances from `zero`, where that is given, and with its bend.

    What the Jacobian misses of the residuals at the point `before` shows their curvature along the step from there.
    """
    logs = ~jnp.isnan(zero)
    stretch = jnp.where(logs, model.point - zero, 1)
    last = jnp.where(first, 0, jnp.where(logs, jnp.log(stretch / (before - zero)), model.point - before))
    normal, last = settled((model.normal * stretch * stretch[:, None], last))
    bend = jnp.where(first | jnp.isnan(back), 0, 2 * (back * stretch + (normal * last).sum(1)))
    return Model(model.point, normal, model.gradient * stretch, diagonal(normal), model.cost, last, bend)


def planned(model: Model, damping: Array, zero: Any, top: Any, bottom: Any = 0) -> tuple[Array, Array, Array]:
    """The (D, T) point that the model leads to, and (T,) the fall in cost that it promises and its least curvature.

    Each gene stays between its `bottom` and its `top`. `zero` is as for `in_logarithms`, or None without logarithms.
    """
    point, zero = model.point, np.full((1, 1), np.nan, model.point.dtype) if zero is None else zero
    logs = ~jnp.isnan(zero)
    distance = jnp.where(logs, point - zero, 1)
    rising = model.gradient * distance
    pinned = ((point <= bottom) & (rising > 0)) | ((point >= top) & (rising < 0))
    free = (model.scale > 0) & jnp.isfinite(model.scale) & ~pinned
    unit = settled(jnp.where(free, lax.rsqrt(jnp.where(free, model.scale, 1)), 0))
    identity = jnp.eye(len(point), dtype=point.dtype)[..., None]
    normal = jnp.where(free & free[:, None], model.normal, 0)
    system = settled(normal * unit * unit[:, None] + identity * jnp.where(free, damping, 1 + HIDING * damping))
    (wanted,), curvature = solved(system, jnp.where(free, -model.gradient * unit, 0))

    # Of the genes that would leave the cube, the first few stop at their bounds, and the others make up for it.
    wanted *= unit
    landing = point + jnp.where(logs, distance * jnp.expm1(wanted), wanted)
    room = jnp.clip(landing, bottom, top) - point
    room = jnp.where(logs, jnp.log1p(room / distance), room)
    share = settled(jnp.where(((landing < bottom) | (landing > top)) & jnp.isfinite(room), room / wanted, 1))
    stopped = (share < 1) & (share <= 2 * share.min(0))
    forced, free = settled((jnp.where(stopped, room, 0), free & ~stopped))
    sides = [model.gradient + (normal * forced).sum(1), *([] if model.bend is None else [model.bend])]
    remaining = jnp.where(free & free[:, None], system, identity)
    velocity, *bent = solved(remaining, *(jnp.where(free, -side * unit, 0) for side in sides))[0]

    step = straight = settled(velocity * unit + forced)
    if model.last is not None:
        # The curvature bends the step along a narrow valley (Transtrum and Sethna 2012), as far as that goes one way.
        last = jnp.where(free, model.last / unit, 0)
        correction = settled(0.5 * ((velocity * last).sum(0) / (last**2).sum(0)) ** 2) * bent[0]
        believed = settled((correction**2).sum(0) < _MOST_BEND**2 * (velocity**2).sum(0))
        step = jnp.where(believed, straight + correction * unit, straight)
    shortening = settled(jnp.maximum(jnp.where(logs, jnp.abs(straight), 0).max(0) / _LONGEST_LOG_STEP, 1))
    step /= shortening
    onward = jnp.clip(point + jnp.where(logs, distance * jnp.expm1(step), step), bottom, top)
    onward = jnp.where(stopped & (shortening == 1), jnp.clip(landing, bottom, top), onward)
    straight /= shortening
    promised = -jnp.where(free | stopped, straight * (2 * model.gradient + (normal * straight).sum(1)), 0).sum(0)
    return settled((onward, promised, curvature))


def solved(system: Array, *sides: Array) -> tuple[list[Array], Array]:
    """The solutions of (D, D, T) positive definite systems, and (T,) their least pivots."""
    dim = len(system)
    if dim > _ELIMINATED:
        root = whitener(system.T)
        found = matmul(root.mT, matmul(root, jnp.stack(sides).T))
        return list(found.T), jnp.diagonal(root, axis1=1, axis2=2).max(1) ** -2

    def eliminate(column: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        joined, least = settled(state[0]), state[1]
        pivot = joined[column, column]
        row = joined[column] * settled(1 / pivot)
        cleared = joined - joined[:, column, None] * row
        return jnp.where((jnp.arange(dim) == column)[:, None, None], row, cleared), jnp.minimum(least, pivot)

    state = jnp.concatenate([system, jnp.stack(sides, 1)], 1), jnp.full_like(system[0, 0], jnp.inf)
    if dim > _UNROLLED:
        state = lax.fori_loop(0, dim, eliminate, state)
    for column in range(dim if dim <= _UNROLLED else 0):
        state = eliminate(column, state)
    return list(settled(state[0][:, dim:]).transpose(1, 0, 2)), state[1]
