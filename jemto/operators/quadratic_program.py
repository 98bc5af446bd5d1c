"""The nearest point within linear limits, by the dual active-set method of Goldfarb and Idnani (1983).

A multiplier may have a cap. That makes its limit a penalty, so limits that contradict each other still give a point.
The T programs are the last axis of every array, where they fill a vector.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled, until

_PIVOTS, _PIVOTS_PER_DIM = 10, 4
_ROUNDINGS = 8
_DEPENDENT = 0.625  # A power of the precision: a normal that is this near the active ones' span lies in it.


class Program(NamedTuple):
    """Minimise |y - wanted| for lower ≤ normals · y ≤ upper.

    Attributes:
        wanted: (D, T).
        normals: (n, D, T), each of length 1 or 0.
        lower, upper, cap: (n, T).
    """

    wanted: Array
    normals: Array
    lower: Array
    upper: Array
    cap: Array


class _Basis(NamedTuple):
    """Up to D active limits, each in a slot.

    Attributes:
        row: (D, T) the limit in each slot, or -1.
        normals, duals: (D, D, T) their outward normals, and the vectors in that span whose products with those are I.
        size, cap: (D, T) of their multipliers.
    """

    row: Array
    normals: Array
    duals: Array
    size: Array
    cap: Array


class _Search(NamedTuple):
    """The (D, T) point, the (n, T) multipliers of limits outside the basis, and (T,) the limit that is being met."""

    point: Array
    basis: _Basis
    multipliers: Array
    active: Array
    entering: Array
    done: Array


def solve(program: Program) -> tuple[Array, Array]:
    """The (D, T) points, and (n, T) multipliers: positive at an upper limit, and negative at a lower one."""
    count, dim, width = program.normals.shape
    zero = jnp.zeros((dim, dim, width), program.wanted.dtype)
    basis = _Basis(jnp.full((dim, width), -1, jnp.int32), zero, zero, zero[0], zero[0])
    unused, nobody = jnp.zeros_like(program.upper), basis.row[0]
    search = _Search(program.wanted, basis, unused, unused > 0, nobody, nobody > 0)
    most = _PIVOTS + _PIVOTS_PER_DIM * dim
    point, basis, multipliers, *_ = until(lambda own: own.done.all(), most, lambda own: _pivot(program, own), search)

    # Rounding has added up over the pivots, so the point is put back on its active limits.
    holds = basis.row == jnp.arange(count, dtype=jnp.int32)[:, None, None]
    side = jnp.where(holds, multipliers[:, None], 0).sum(0)
    limit = jnp.where(holds, jnp.where(side > 0, program.upper[:, None], -program.lower[:, None]), 0).sum(0)
    point -= (basis.duals * settled((basis.normals * point).sum(1) - limit)[:, None]).sum(0)
    return point, jnp.where(holds.any(1), multipliers * jnp.where(holds, basis.size, 0).sum(1), multipliers)


def _at(values: Array, index: Array) -> Array:
    """(..., T) each program's entry of (n, ..., T) values at its (T,) `index`."""
    chosen = jnp.arange(len(values), dtype=jnp.int32)[:, None] == index
    return settled(jnp.where(chosen.reshape(len(values), *[1] * (values.ndim - 2), -1), values, 0).sum(0))


def _first(values: Array, extreme: Array) -> Array:
    """(T,) the first row of (n, T) values that has the (T,) `extreme`."""
    row = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return settled(jnp.where(values == extreme, row, len(values)).min(0))


def _pivot(program: Program, search: _Search) -> _Search:
    """Move toward the limit that is missed most, until it is met or a multiplier reaches 0 or its cap.

    An active limit's entry in `multipliers` is only its sign.
    """
    point, basis, multipliers, active, entering, _ = search
    eps, row = jnp.finfo(point.dtype).eps, jnp.arange(len(multipliers), dtype=jnp.int32)[:, None]
    value = settled((program.normals * point).sum(1))
    over, under, size = value - program.upper, program.lower - value, jnp.abs(multipliers)
    side = jnp.where((multipliers > 0) | ((multipliers == 0) & (over > under)), 1, -1).astype(point.dtype)
    gap = jnp.where(side > 0, over, under)
    slack = _ROUNDINGS * eps * settled(jnp.sqrt((point**2 + program.wanted**2).sum(0)))
    room = jnp.where(gap > 0, program.cap - size, size)
    missed = jnp.where(~active & (jnp.abs(gap) > slack) & (room > 0), jnp.abs(gap), 0)
    missed = settled(jnp.where((row == entering) & (missed > 0), jnp.inf, missed))
    worst = settled(missed.max(0))
    done, chosen = ~(worst > 0), _first(missed, worst)
    gap, side, size, room, cap = _at(jnp.stack([gap, side, size, room, program.cap], 1), chosen)
    normal, sense = _at(program.normals, chosen) * side, jnp.sign(gap)

    # The normal's parts along the active ones, and across them. A second pass mends what rounding leaves of the first.
    along, across = 0 * normal, normal
    for _ in range(2):
        more = settled((basis.duals * across).sum(1))
        along, across = settled((along + more, across - (basis.normals * more[:, None]).sum(0)))
    length, vacant = settled((across**2).sum(0)), _first(basis.row, jnp.int32(-1))
    independent = (length > eps ** (2 * _DEPENDENT)) & (vacant < len(point))
    falling = sense * along
    ends = jnp.where(falling > 0, basis.size, basis.size - basis.cap) / falling
    ends = settled(jnp.where((basis.row >= 0) & (jnp.abs(falling) > eps**_DEPENDENT), ends, jnp.inf))
    met, blocked = settled((jnp.where(independent, jnp.abs(gap) / length, jnp.inf), ends.min(0)))
    step = jnp.minimum(jnp.minimum(met, blocked), room)
    done = settled(done | ~jnp.isfinite(step))
    adding = ~done & (step == met)
    dropping = ~done & ~adding & (step == blocked)
    step, adding, dropping = settled((jnp.where(done, 0, step), adding, dropping))
    size = jnp.where(step == room, jnp.where(gap > 0, cap, 0), size + sense * step)
    point = point - jnp.where(independent & ~done, sense * step * across, 0)

    slot, leaving = jnp.arange(len(point), dtype=jnp.int32)[:, None], _first(ends, blocked)
    filled, emptied = settled((adding & (slot == vacant), dropping & (slot == leaving)))
    dual = settled(jnp.where(adding, across / length, _at(basis.duals, leaving)))
    overlap = (basis.duals * dual).sum(1) / settled((dual**2).sum(0))
    weight = settled(jnp.where(filled, -1, jnp.where(adding, along, jnp.where(dropping, overlap, 0))))
    left = (row == _at(basis.row, leaving)) & dropping
    parting = _at(jnp.where(falling > 0, 0, basis.cap), leaving)
    basis = _Basis(
        row=jnp.where(filled, chosen, jnp.where(emptied, -1, basis.row)),
        normals=jnp.where(filled[:, None], normal, jnp.where(emptied[:, None], 0, basis.normals)),
        duals=jnp.where(emptied[:, None], 0, basis.duals - weight[:, None] * dual),
        size=jnp.where(filled, size, jnp.clip(basis.size - jnp.where(done, 0, step * falling), 0, basis.cap)),
        cap=jnp.where(filled, cap, basis.cap),
    )
    moved = (row == chosen) & ~done
    multipliers = jnp.where(
        moved, side * jnp.where(adding, 1, size), jnp.where(left, multipliers * parting, multipliers)
    )
    active = (active | (moved & adding)) & ~left
    return settled(_Search(point, basis, multipliers, active, jnp.where(dropping, chosen, -1), done))
