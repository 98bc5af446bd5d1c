"""How each gene of the unit cube maps to a variable's value."""

import math
import operator
from collections.abc import Collection
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.space.around import Unbounded, natural_scale
from jemto.space.variables import Choice, Integer, Real

# An unbounded variable is linear in its gene within a few scales of the guess, and exponential beyond.
LINEAR_SCALES = 4.0
REACH = 1e8  # Scales from the guess to either end of the gene.
_STRETCH = 2 * float(np.arcsinh(REACH / LINEAR_SCALES))
_OVERSHOOT = 64  # Roundings by which a gene reaches beyond its lone bound, so that none can keep a point off that.
_NEAR_GUESS = 0.02  # The side of the cube's part from which endless genes are probed: a few scales.


class Kind(IntEnum):
    """What a gene stands for."""

    UNREAD = 0
    LINEAR = 1
    LOG = 2
    INTEGER = 3
    CHOICE = 4
    UNBOUNDED = 5  # From `around`.
    LOG_INTEGER = 6
    OPEN = 7  # With an infinite bound.


DISCRETE = frozenset({Kind.INTEGER, Kind.CHOICE, Kind.LOG_INTEGER})
ENDLESS = frozenset({Kind.UNBOUNDED, Kind.OPEN})
_LOGARITHMIC = frozenset({Kind.LOG, Kind.LOG_INTEGER})


class Axes(NamedTuple):
    """Arrays of one shape, with an entry for each gene.

    A bounded gene u first becomes origin + u·span, which its kind then takes the exponential or the
    floor of. For an endless one, `origin` is the guess and `span` the scale. `guess` is NaN where none was given.
    """

    lower: Any
    upper: Any
    kind: Any
    origin: Any
    span: Any
    guess: Any = None


def of_box(lower: np.ndarray, upper: np.ndarray) -> Axes:
    """The axes of plain bounds, which may be infinite."""
    kind, guess = np.full(lower.shape, Kind.LINEAR, np.int8), np.full(lower.shape, np.nan)
    axes, is_open = Axes(lower, upper, kind, lower, upper - lower, guess), np.isinf(upper - lower)
    if not is_open.any():
        return axes
    nearest = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
    inside = nearest + np.isfinite(lower) - np.isfinite(upper)
    scale = np.maximum(natural_scale(nearest), 1)
    return _where(is_open, axes._replace(kind=np.full_like(kind, Kind.OPEN), origin=inside, span=scale), axes)


def centred(axes: Axes, start: np.ndarray) -> Axes:
    """With the search along each open axis laid out around `start`, where that is a number."""
    moved = (axes.kind == Kind.OPEN) & np.isfinite(start)
    return axes._replace(
        origin=np.where(moved, start, axes.origin), span=np.where(moved, natural_scale(start), axes.span)
    )


def _where(mask: np.ndarray, chosen: Axes, other: Axes) -> Axes:
    return Axes(*(np.where(mask, a, b) for a, b in zip(chosen, other, strict=True)))


def of_variable(variable: Real | Integer | Choice | Unbounded) -> Axes:
    """(1, size) axes for the elements of a variable, or (K, size) if it is given per task. A choice is an index."""
    if isinstance(variable, Unbounded):
        guess = variable.guess.reshape(1, -1)
        endless, kind = np.full(guess.shape, np.inf), np.full(guess.shape, Kind.UNBOUNDED, np.int8)
        return Axes(-endless, endless, kind, guess, variable.scale.reshape(1, -1), np.full(guess.shape, np.nan))
    if isinstance(variable, Choice):
        axes = of_box(np.zeros((1, 1)), np.full((1, 1), len(variable.options) - 1.0))
        return axes._replace(kind=np.full_like(axes.kind, Kind.CHOICE), span=axes.span + 1)

    def flat(values: Any) -> np.ndarray:
        return np.reshape(values, (-1, math.prod(variable.shape))).astype(float)

    axes, whole = of_box(flat(variable.low), flat(variable.high)), isinstance(variable, Integer)
    if variable.log:
        first, last = np.log(axes.lower), np.log(axes.upper + whole)
        kind = np.full_like(axes.kind, Kind.LOG_INTEGER if whole else Kind.LOG)
        axes = _where(axes.kind == Kind.OPEN, axes, axes._replace(kind=kind, origin=first, span=last - first))
    elif whole:
        axes = axes._replace(kind=np.full_like(axes.kind, Kind.INTEGER), span=axes.span + 1)
    if variable.guess is None:
        return axes
    return centred(axes, flat(variable.guess))._replace(guess=flat(variable.guess))


def _among(kind: Any, kinds: Collection[int]) -> Any:
    return reduce(operator.or_, (kind == own for own in sorted(kinds)))


def is_discrete(kind: Any) -> Any:
    """Which genes stand for integers or choices."""
    return _among(kind, DISCRETE)


def is_endless(kind: Any) -> Any:
    """Which genes lack a bound."""
    return _among(kind, ENDLESS)


def is_logarithmic(kind: Any) -> Any:
    """Which genes stand for a logarithm."""
    return _among(kind, _LOGARITHMIC)


def cell_width(axes: Axes) -> Any:
    """The length in the cube of one value of each discrete gene, or of its narrowest; 0 for other and fixed genes."""
    values_per_side = jnp.where(axes.kind == Kind.LOG_INTEGER, axes.span * (axes.upper + 0.5), axes.span)
    return jnp.where(is_discrete(axes.kind) & (axes.upper > axes.lower), 1 / values_per_side, 0)


def ends(axes: Axes, kinds: Collection[int], xp: Any) -> tuple[Any, Any]:
    """For an endless gene, the argument of its sinh at u = 0, and how far that rises up to u = 1."""
    if Kind.OPEN not in kinds:
        return -_STRETCH / 2, _STRETCH
    unit = xp.where(axes.kind == Kind.OPEN, axes.span, 1) * LINEAR_SCALES
    beyond = _OVERSHOOT * xp.finfo(axes.span.dtype).eps
    first = xp.maximum(xp.arcsinh((axes.lower - axes.origin) / unit) - beyond, -_STRETCH / 2)
    last = xp.minimum(xp.arcsinh((axes.upper - axes.origin) / unit) + beyond, _STRETCH / 2)
    return first, xp.where(is_endless(axes.kind), last - first, _STRETCH)


def _unclipped(u: Any, axes: Axes, kinds: Collection[int], xp: Any) -> Any:
    x = axes.origin + u * axes.span
    if _LOGARITHMIC.intersection(kinds):
        logarithmic = is_logarithmic(axes.kind)
        x = xp.where(logarithmic, xp.exp(xp.where(logarithmic, x, 0)), x)
    if DISCRETE.intersection(kinds):
        whole = xp.where(axes.kind == Kind.LOG_INTEGER, xp.floor(x), axes.origin + xp.floor(u * axes.span))
        x = xp.where(is_discrete(axes.kind), whole, x)
    if ENDLESS.intersection(kinds):
        first, rise = ends(axes, kinds, xp)
        far = axes.origin + axes.span * LINEAR_SCALES * xp.sinh(rise * (u + first / rise))
        x = xp.where(is_endless(axes.kind), far, x)
    return x


def decode(u: Any, axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """Values at the points u, against which `axes` broadcast. Only the `kinds` that occur cost anything."""
    return xp.clip(_unclipped(u, axes, kinds, xp), axes.lower, axes.upper)


def slope(u: Array, axes: Axes, kinds: Collection[int]) -> Array:
    """The derivative of `decode` in each gene, also on a bound; 0 for whole numbers."""
    return jax.jvp(lambda u: _unclipped(u, axes, kinds, jnp), (u,), (jnp.ones_like(u),))[1]


def encode(x: Any, axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """The inverse of `decode`, in jax.numpy or NumPy. A whole number maps to the middle of its cell."""
    middle = 0.5 * is_discrete(axes.kind).astype(x.dtype) if DISCRETE.intersection(kinds) else 0
    offset = x - axes.origin + middle
    if _LOGARITHMIC.intersection(kinds):
        logarithmic = is_logarithmic(axes.kind)
        offset = xp.where(logarithmic, xp.log(xp.where(logarithmic, x + middle, 1)) - axes.origin, offset)
    u = offset / axes.span
    if ENDLESS.intersection(kinds):
        first, rise = ends(axes, kinds, xp)
        u = xp.where(is_endless(axes.kind), (xp.arcsinh(u / LINEAR_SCALES) - first) / rise, u)
    return u


def home(axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """Where the origin of an endless gene lies in the cube."""
    first, rise = ends(axes, kinds, xp)
    return -first / rise


def scale_length(u: Any, axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """How long one scale of an endless variable is in the cube, at u."""
    first, rise = ends(axes, kinds, xp)
    return 1 / (LINEAR_SCALES * rise * xp.cosh(first + rise * u))


def resolution(x: np.ndarray, axes: Axes, dtype: np.dtype) -> np.ndarray:
    """About how far apart the values lie that a gene of this float type can stand for, near x."""
    eps, distance = float(np.finfo(dtype).eps), np.abs(x - axes.origin)
    step = np.where(is_logarithmic(axes.kind), np.abs(x) * (1 + axes.span), distance)
    step = np.where(is_endless(axes.kind), _STRETCH * np.hypot(LINEAR_SCALES * axes.span, distance), step)
    return eps * step


def probe_points(axes: Axes, kinds: Collection[int], lots: np.ndarray) -> np.ndarray:
    """(K, P, D) points of the cube from (P, D) uniform `lots`: anywhere within bounds, and else near the guess."""
    middle = np.broadcast_to(home(axes, kinds, np), axes.lower.shape)[:, None]
    return np.where(is_endless(axes.kind)[:, None], np.clip(middle + _NEAR_GUESS * (lots - 0.5), 0, 1), lots)
