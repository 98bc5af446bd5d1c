"""Coordinates in which a descent moves: the cube's, but straight along a variable without bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.core.starting_points import WIDE_STEP
from jemto.core.state import State
from jemto.descents.base import Box
from jemto.operators.population import used_genes
from jemto.problem import Problem
from jemto.space import axes
from jemto.space.axes import Kind

_SMALLEST_SIZE, _CURVED_SIZE = 1e-3, 0.03  # A variable's size in the cube, near zero and on a curved axis.
_UNIT = WIDE_STEP * axes.LINEAR_SCALES  # A step of 1 then means what it does for the other moves.


class Chart(NamedTuple):
    """Fields are (K, D).

    Attributes:
        free: the genes along which there is a derivative.
        zero: where each variable is 0 in the cube; NaN on a curved axis that does not start there.
        first, rise: of the argument of an endless gene's sinh, and 0 for the others; None if there are none.
    """

    free: Array
    zero: Array
    first: Array | None
    rise: Array | None

    def _along(self, values: Array) -> tuple[Array, Array]:
        assert self.first is not None and self.rise is not None
        return (self.first, self.rise) if values.ndim == 2 else (self.first[:, None], self.rise[:, None])

    def flat(self, u: Array) -> Array:
        """(K, D) or (K, P, D) points of the cube in these coordinates."""
        if self.rise is None:
            return u
        first, rise = self._along(u)
        return jnp.where(rise > 0, _UNIT * jnp.sinh(first + rise * u), u)

    def cube(self, z: Array) -> Array:
        """The inverse, kept inside the cube."""
        if self.rise is None:
            return jnp.clip(z, 0, 1)
        first, rise = self._along(z)
        return jnp.clip(jnp.where(rise > 0, (jnp.arcsinh(z / _UNIT) - first) / rise, z), 0, 1)

    def box(self, u: Array) -> Box:
        """In these coordinates. A gene that is not free stays as it is in u."""
        return Box(*(self.flat(jnp.where(self.free, end, u)) for end in (0, 1)))

    def arrived(self, u: Array, z: Array) -> Array:
        """The cube's points after a step from u to z in that box. One on a bound is exactly there."""
        lower, upper = self.box(u)
        return jnp.where(self.free, jnp.where(z <= lower, 0, jnp.where(z >= upper, 1, self.cube(z))), u)

    def moved(self, u: Array, way: Array) -> Array:
        """The cube's points after a step in these coordinates."""
        return jnp.where(way == 0, u, self.cube(self.flat(u) + way))

    def room(self, u: Array) -> tuple[Array, Array]:
        """(K, D) the steps from u to the lower and to the upper bounds; 0 for a gene that is not free."""
        lower, upper = (jnp.where(self.free, self.flat(jnp.full_like(u, end)) - self.flat(u), 0) for end in (0, 1))
        return lower, upper

    def slope(self, u: Array) -> Array:
        """(K, D) the derivative of `flat`."""
        if self.rise is None or self.first is None:
            return jnp.ones_like(u)
        return jnp.where(self.rise > 0, _UNIT * self.rise * jnp.cosh(self.first + self.rise * u), 1)

    def grain(self, u: Array) -> Array:
        """(K, D) about how far apart the variables' values lie, in these coordinates."""
        size = 1 + jnp.nan_to_num(jnp.abs(u - self.zero))
        return jnp.finfo(u.dtype).eps * size * self.slope(u) * self.free

    def increments(self, point: Array, coarseness: Any = 1, relative: Any = False) -> Array:
        """(K, D) steps for forward differences, into the cube. `relative` ones shrink with a variable's size."""
        size = jnp.abs(point - self.zero)
        # Far from zero, the box shows a variable's scale better than its value does.
        size = jnp.maximum(jnp.minimum(size, jnp.sqrt(size)), jnp.where(relative, 0, _SMALLEST_SIZE))
        size = jnp.where(jnp.isnan(size), _CURVED_SIZE, size)
        step = jnp.minimum(jnp.finfo(point.dtype).eps ** 0.5 * size * coarseness, 0.01)
        step = jnp.maximum(step, 64 * jnp.finfo(point.dtype).eps * point)
        return jnp.where(point + step > 1, -step, step) * self.free


def of(state: State, problem: Problem) -> Chart:
    """The chart of a problem's tasks."""
    own, dtype = problem.axes, state.best.u.dtype
    free = used_genes(state.tasks.dims, problem.dim) & (own.kind != Kind.UNREAD) & (own.span > 0)
    free &= ~axes.is_discrete(own.kind)
    zero = axes.zero(own, problem.kinds)
    if not (axes.ENDLESS - {Kind.OPEN_LOG}) & problem.kinds:
        return Chart(free, zero, None, None)
    ends = axes.ends(problem.axes_as(dtype), problem.kinds, jnp)
    bent = axes.is_endless(own.kind) & (own.kind != Kind.OPEN_LOG)
    first, rise = (jnp.broadcast_to(end, free[:, None].shape)[:, 0] * bent for end in ends)
    return Chart(free, zero, first, rise)


def shifted(point: Array, steps: Array, gene: Array) -> Array:
    """(K, P, D) copies of the (K, D) `point`, each moved along its `gene` (K, P), if that is one."""
    return point[:, None] + jnp.where(jnp.arange(point.shape[1]) == gene[..., None], steps[:, None], 0)
