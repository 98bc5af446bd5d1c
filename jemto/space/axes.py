"""How each gene of the unit cube maps to a variable's value."""

from collections.abc import Collection
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.space.variables import Choice, Integer, Real, Unbounded

# An unbounded variable is linear in its gene within a few scales of the guess, and exponential beyond.
_LINEAR_SCALES = 4.0
REACH = 1e8  # Scales from the guess to either end of the gene.
_STRETCH = 2 * float(np.arcsinh(REACH / _LINEAR_SCALES))


class Kind(IntEnum):
    """What a gene stands for."""

    UNREAD = 0
    LINEAR = 1
    LOG = 2
    INTEGER = 3
    CHOICE = 4
    UNBOUNDED = 5


class Axes(NamedTuple):
    """Arrays of one shape, with an entry for each gene.

    A bounded gene u first becomes origin + u·span, which its kind then takes the exponential or the
    floor of. For an unbounded one, `origin` is the guess and `span` the scale.
    """

    lower: Any
    upper: Any
    kind: Any
    origin: Any
    span: Any


def of_box(lower: np.ndarray, upper: np.ndarray) -> Axes:
    """The axes of plain bounds."""
    return Axes(lower, upper, np.full(lower.shape, Kind.LINEAR, np.int8), lower, upper - lower)


def of_variable(variable: Real | Integer | Choice | Unbounded) -> Axes:
    """Flat axes for the elements of a variable. A choice is its option's index."""
    if isinstance(variable, Unbounded):
        guess = variable.guess.ravel()
        endless = np.full(guess.shape, np.inf)
        return Axes(-endless, endless, np.full(guess.shape, Kind.UNBOUNDED, np.int8), guess, variable.scale.ravel())
    bounds = (0, len(variable.options) - 1) if isinstance(variable, Choice) else (variable.low, variable.high)
    axes = of_box(*(np.ravel(bound).astype(float) for bound in bounds))
    if not isinstance(variable, Real):
        kind = Kind.CHOICE if isinstance(variable, Choice) else Kind.INTEGER
        return axes._replace(kind=np.full_like(axes.kind, kind), span=axes.span + 1)
    if variable.log:
        first, last = np.log(axes.lower), np.log(axes.upper)
        return axes._replace(kind=np.full_like(axes.kind, Kind.LOG), origin=first, span=last - first)
    return axes


def is_discrete(kind: Any) -> Any:
    """Which genes stand for integers or choices."""
    return (kind == Kind.INTEGER) | (kind == Kind.CHOICE)


def decode(u: Array, axes: Axes, kinds: Collection[int]) -> Array:
    """Values at the points u, against which `axes` broadcast. Only the `kinds` that occur cost anything."""
    x = axes.origin + u * axes.span
    if Kind.LOG in kinds:
        x = jnp.where(axes.kind == Kind.LOG, jnp.exp(jnp.where(axes.kind == Kind.LOG, x, 0)), x)
    if Kind.INTEGER in kinds or Kind.CHOICE in kinds:
        x = jnp.where(is_discrete(axes.kind), axes.origin + jnp.floor(u * axes.span), x)
    if Kind.UNBOUNDED in kinds:
        far = axes.origin + axes.span * _LINEAR_SCALES * jnp.sinh(_STRETCH * (u - 0.5))
        x = jnp.where(axes.kind == Kind.UNBOUNDED, far, x)
    return jnp.clip(x, axes.lower, axes.upper)


def slope(u: Array, axes: Axes, kinds: Collection[int]) -> Array:
    """The derivative of `decode` in each gene, also on a bound; 0 for whole numbers."""
    unclipped = axes._replace(lower=-jnp.inf, upper=jnp.inf)
    return jax.jvp(lambda u: decode(u, unclipped, kinds), (u,), (jnp.ones_like(u),))[1]


def encode(x: Any, axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """The inverse of `decode`, in jax.numpy or NumPy. A whole number maps to the middle of its cell."""
    offset = x - axes.origin
    if Kind.LOG in kinds:
        offset = xp.where(axes.kind == Kind.LOG, xp.log(xp.where(axes.kind == Kind.LOG, x, 1)) - axes.origin, offset)
    if Kind.INTEGER in kinds or Kind.CHOICE in kinds:
        offset = offset + 0.5 * is_discrete(axes.kind).astype(offset.dtype)
    u = offset / axes.span
    if Kind.UNBOUNDED in kinds:
        u = xp.where(axes.kind == Kind.UNBOUNDED, 0.5 + xp.arcsinh(u / _LINEAR_SCALES) / _STRETCH, u)
    return u


def scale_length(u: Array) -> Array:
    """How long one scale of an unbounded variable is in the cube, at u."""
    return 1 / (_LINEAR_SCALES * _STRETCH * jnp.cosh(_STRETCH * (u - 0.5)))


def resolution(x: np.ndarray, axes: Axes, dtype: np.dtype) -> np.ndarray:
    """About how far apart the values lie that a gene of this float type can stand for, near x."""
    eps, distance = float(np.finfo(dtype).eps), np.abs(x - axes.origin)
    step = np.where(axes.kind == Kind.LOG, np.abs(x) * (1 + axes.span), distance)
    step = np.where(axes.kind == Kind.UNBOUNDED, _STRETCH * np.hypot(_LINEAR_SCALES * axes.span, distance), step)
    return eps * step
