"""What passes between a descent and whoever runs it."""

from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

WORKING_COPIES = 5  # A step on an accelerator holds about so many times a descent's state.
_STEEPER = 10.0  # An infinite slope counts as so many times the steepest finite one.
_FEWEST_GRAINS = 10  # In a probe.


class Status(IntEnum):
    """Where a descent stands after a step."""

    GOING = 0
    STUCK = 1  # It gets no further, and cannot show that its point is a minimum.
    CONVERGED = 2
    EXACT = 3  # Its residuals are zero, so no point is better.


def status(over: Array, converged: Array) -> Array:
    """(K,) each task's `Status`."""
    ending = jnp.where(converged, Status.CONVERGED.value, Status.STUCK.value)
    return jnp.where(over, ending, Status.GOING.value).astype(jnp.int32)


class Box(NamedTuple):
    """(K, D) bounds. They are equal for a variable that is not searched."""

    lower: Array
    upper: Array

    @property
    def free(self) -> Array:
        """(K, D) the variables that can move."""
        return self.upper > self.lower

    def clip(self, point: Array) -> Array:
        """The nearest (K, D) point inside."""
        return jnp.clip(point, self.lower, self.upper)

    def pins(self, point: Array, gradient: Array) -> Array:
        """(K, D) the variables that are fixed, or that the gradient presses against a bound."""
        return ~self.free | ((point <= self.lower) & (gradient > 0)) | ((point >= self.upper) & (gradient < 0))


class Found(NamedTuple):
    """What is known at a point. Fields are (K, D) unless said.

    Attributes:
        size: of each variable, which a relative tolerance refers to.
        grain: how far apart its values lie.
        cost: (K,), infinite for a point that is not to be accepted.
        excess, jacobian: (K, C) the constraints' values, and (K, C, D) their derivatives.
        curvature: (K, D, D) a fit's 2 J'J; None for other tasks.
        back: a fit's J' times the residuals at the last accepted point less those here, if they have been kept.
    """

    point: Array
    size: Array
    grain: Array
    cost: Array
    gradient: Array
    excess: Array
    jacobian: Array
    curvature: Array | None = None
    back: Array | None = None

    @property
    def probe(self) -> Array:
        """(K, D) the shortest steps over which the change of a slope shows the curvature, and not just rounding."""
        return jnp.maximum(jnp.finfo(self.size.dtype).eps ** 0.5 * self.size, _FEWEST_GRAINS * self.grain)

    def resolution(self, tolerance: Array | float) -> Array:
        """(K, D) the changes of the variables that no longer count."""
        return jnp.maximum(tolerance * self.size, self.grain)


class Manner(NamedTuple):
    """How one of many descents of a fit goes.

    Attributes:
        damping: (K,) of its first step.
        zero: (K, D) where a variable is 0, if its logarithm is to be followed; else NaN.
        gain: (K,) it has also converged once a step promises less than this share of the cost.
    """

    damping: Array
    zero: Array
    gain: Array


class Terms(NamedTuple):
    """What a descent is asked.

    Attributes:
        tolerance: it has converged once its steps are shorter than this share of each variable's size.
        slack: (K,) how far inside its constraints a task may aim.
    """

    box: Box
    tolerance: Array | float
    slack: Array
    manner: Manner | None = None


class Descent(Protocol):
    """A kind of descent. It is hashable, and its state is opaque to others."""

    def blank(self, point: Array, constraints: int) -> Any:
        """A state for points like this (K, D) one."""

    def update(self, state: Any, found: Found, first: Array, terms: Terms) -> tuple[Any, Array, Array]:
        """The next state, the (K, D) point to evaluate next, and (K,) the `Status`.

        Where `first` (K,) holds, a new descent starts at the point that has been found, which has a finite cost.
        """


def with_finite_slopes(slopes: Array, at_lower: Array, at_upper: Array) -> tuple[Array, Array]:
    """Stand-ins for those of the (K, 1 + C, D) derivatives of cost and constraints that are not finite.

    A root or an entropy is infinitely steep on its bound. A descent that stepped there, and took the slope for 0,
    would never leave. So such a point is not to be accepted, unless the cost presses against the bound.

    Returns:
        The derivatives, and (K,) whether a descent may step to their point.
    """
    finite, inward = jnp.isfinite(slopes), at_upper.astype(slopes.dtype) - at_lower
    steepest = jnp.where(finite, jnp.abs(slopes), 0).max(2, keepdims=True)
    is_cost = (jnp.arange(slopes.shape[1]) == 0)[:, None]
    sign = jnp.where(jnp.isnan(slopes), is_cost * inward[:, None], jnp.sign(slopes) * jnp.abs(inward[:, None]))
    pressing = slopes[:, 0] * inward == -jnp.inf
    unsafe = (at_lower | at_upper) & ~finite.all(1) & ~pressing
    return jnp.where(finite, slopes, sign * jnp.where(steepest > 0, _STEEPER * steepest, 1)), ~unsafe.any(1)
