"""The coordinates in which `local` descends: the cube's, but straight along a variable without bounds."""

from dataclasses import dataclass, field
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jemto.descents.base import Box
from jemto.problem import Problem
from jemto.space import axes
from jemto.space.axes import Axes, Kind

_CURVED = axes.ENDLESS - {Kind.OPEN_LOG}
_SIZE_OF_ZERO = 0.01  # A variable at zero counts as so large a share of its place in the cube.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """Of a problem's (K, D) axes. All points are (K, D)."""

    of: Axes
    kinds: frozenset[Kind] = field(metadata={"static": True})

    @classmethod
    def for_problem(cls, problem: Problem, dtype: Any) -> Self:
        return cls(axes.take(problem.axes_as(dtype), jnp.s_[:, 0]), problem.kinds)

    def _straight(self, value: Array, otherwise: Array) -> Array:
        """A `value` in the variables' own units where the axis is curved, and `otherwise` elsewhere."""
        return jnp.where(self._curved, value / self._unit, otherwise) if self.kinds & _CURVED else otherwise

    @property
    def _curved(self) -> Array:
        return axes.is_endless(self.of.kind) & (self.of.kind != Kind.OPEN_LOG)

    @property
    def _unit(self) -> Array:
        """A tiny start of either sign more often stands for zero than for a tiny variable."""
        either_sign = (self.of.kind == Kind.OPEN) | (self.of.kind == Kind.FAR)
        return jnp.where(either_sign, jnp.maximum(self.of.span, 1), self.of.span)

    def point(self, u: Array) -> Array:
        """In these coordinates, of one in the cube. A variable that is not searched is 0."""
        return jnp.where(self.of.upper > self.of.lower, self._straight(axes.decode(u, self.of, self.kinds), u), 0)

    def cube(self, point: Array) -> Array:
        """The inverse. A point on a bound stays exactly there."""
        if not self.kinds & _CURVED:
            return jnp.clip(point, 0, 1)
        u = jnp.where(self._curved, axes.encode(point * self._unit, self.of, self.kinds), point)
        first, last = self._ends()
        return jnp.where(point == first, 0, jnp.where(point == last, 1, jnp.clip(u, 0, 1)))

    def _ends(self) -> tuple[Array, Array]:
        return self.point(jnp.zeros_like(self.of.span)), self.point(jnp.ones_like(self.of.span))

    @property
    def box(self) -> Box:
        first, last = self._ends()
        return Box(jnp.minimum(first, last), jnp.maximum(first, last))

    def slope(self, u: Array) -> Array:
        """The derivative of `point`."""
        return self._straight(axes.slope(u, self.of, self.kinds), jnp.ones_like(u))

    def sizes(self, u: Array) -> tuple[Array, Array]:
        """Each variable's size in these coordinates, and how far apart its values lie."""
        x, eps = axes.decode(u, self.of, self.kinds), jnp.finfo(u.dtype).eps
        value = jnp.abs(self._straight(x, x / axes.slope(u, self.of, self.kinds)))
        value, place = jnp.where(self.of.upper > self.of.lower, value, 0), jnp.abs(u * self.slope(u))
        return value + _SIZE_OF_ZERO * place + eps, eps * (value + place + eps)
