"""The coordinates in which a descent goes: the cube's, but straight along a variable without bounds."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array

from jemto.descents.base import Box, Found, with_finite_slopes
from jemto.space import axes
from jemto.space.axes import Axes, Kind

_CURVED = axes.ENDLESS - {Kind.OPEN_LOG}
_SIZE_OF_ZERO = 0.01  # A variable at zero counts as so large a share of its place in the cube.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """Of some tasks' (K, D) axes. All points are (K, D)."""

    of: Axes
    kinds: frozenset[Kind] = field(metadata={"static": True})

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
        return value + _SIZE_OF_ZERO * place + eps, eps * (value + place)

    @property
    def zero(self) -> Array:
        """Where a variable of one sign is 0 in these coordinates; NaN for the others, and for logarithms."""
        linear = (True if self.of.kind is None else self.of.kind == Kind.LINEAR) & (self.of.span > 0)
        zero = self._straight(jnp.zeros_like(self.of.span), jnp.where(linear, -self.of.origin / self.of.span, jnp.nan))
        return jnp.where((self.of.lower >= 0) | (self.of.upper <= 0), zero, jnp.nan)

    def found(self, u: Array, values: Array, slopes: Array) -> Found:
        """From the (K, 1 + C) cost and constraints at u, and their derivatives in these coordinates."""
        point, box = self.point(u), self.box
        slopes, inside = jnp.where(box.free[:, None], slopes, 0), (point > box.lower) & (point < box.upper)
        known = (jnp.isfinite(slopes) | ~inside[:, None]).all((1, 2))
        slopes, safe = with_finite_slopes(slopes, point <= box.lower, point >= box.upper)
        cost = jnp.where(known & safe, values[:, 0], jnp.inf)
        return Found(point, *self.sizes(u), cost, slopes[:, 0], values[:, 1:], slopes[:, 1:])

    def found_of_fit(self, u: Array, cost: Array, products: Array) -> Found:
        """From the (K, D + 1, D + 1) products of the derivatives in these coordinates and the residuals."""
        cost, none = jnp.where(jnp.isfinite(products).all((1, 2)), cost, jnp.inf), products[:, :0, :-1]
        gradient, curvature = 2 * products[:, -1, :-1], 2 * products[:, :-1, :-1]
        return Found(self.point(u), *self.sizes(u), cost, gradient, none[..., 0], none, curvature)

    def stretch(self, u: Array) -> Array:
        """The derivative of each variable along its coordinate; 0 for one that is not searched."""
        return jnp.where(self.of.upper > self.of.lower, axes.slope(u, self.of, self.kinds) / self.slope(u), 0)
