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

from jemto.data.traced import is_traced, module_for
from jemto.space.around import Unbounded, natural_scale
from jemto.space.variables import Choice, Integer, Permutation, Real

# An unbounded variable is linear in its gene within a few scales of the guess, and exponential beyond.
LINEAR_SCALES = 4.0
REACH = 1e8  # Scales from the guess to either end of the gene.
STRETCH = 2 * float(np.arcsinh(REACH / LINEAR_SCALES))
# One of one sign grows in the same way from its bound. Floats are ever finer toward zero, so no value is too small.
LONG_REACH = 1e20
# Its starts are drawn so many decades to either side of its scale, or only so far above it if that may take long.
DECADES, _CAUTIOUS_DECADES = 18, 2
USUAL_SIZE, ALIKE_SIZE = 0.3, 0.5  # The chances that it is drawn near its scale, and at the decade of others.
LONG_STRETCH = float(np.arcsinh(LONG_REACH / LINEAR_SCALES))
_OVERSHOOT = 64  # Roundings by which a gene reaches beyond its lone bound, so that none can keep a point off that.
_TINIEST_SCALE = 1e-20  # Of a variable that reaches far.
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
    ONE_SIGNED = 8  # The same, with the other bound at zero or beyond. Its gene is 0 on that bound.
    OPEN_LOG = 9  # A logarithm without an upper bound.
    FAR = 10  # As OPEN, but it reaches as far from a tiny start as from one of 0.
    ORDER = 11  # The key of an item of a permutation.


DISCRETE = frozenset({Kind.INTEGER, Kind.CHOICE, Kind.LOG_INTEGER, Kind.ORDER})
ANY_SIZE = frozenset({Kind.ONE_SIGNED, Kind.OPEN_LOG})
"""The kinds of variable that are resolved however tiny or huge they are."""
OPEN = ANY_SIZE | {Kind.OPEN, Kind.FAR}
ENDLESS = OPEN | {Kind.UNBOUNDED}
_SINH = frozenset({Kind.UNBOUNDED, Kind.OPEN, Kind.FAR})
_LOGARITHMIC = frozenset({Kind.LOG, Kind.LOG_INTEGER})


class Axes(NamedTuple):
    """Arrays of one shape, with an entry for each gene.

    A bounded gene u first becomes origin + u·span, which its kind then takes the exponential or the
    floor of. For an endless one, `origin` is the guess and `span` the scale. `guess` is NaN where none was given.

    The genes of a permutation of `span` items are their keys, and its values are the items in the order of those. The
    whole part of an `origin` then counts the keys of the task's earlier permutations, and the rest is
    (item + 1/2) / span.
    """

    lower: Any
    upper: Any
    kind: Any
    origin: Any
    span: Any
    guess: Any = None


def of_box(lower: Any, upper: Any) -> Axes:
    """The axes of plain bounds, which may be infinite. Traced ones count as finite, until they are `resolved`."""
    kind, guess = np.full(lower.shape, Kind.LINEAR, np.int8), np.full(lower.shape, np.nan)
    axes = Axes(lower, upper, kind, lower, upper - lower, guess)
    return axes if is_traced(lower, upper) or np.isfinite(upper - lower).all() else _opened(axes, np)


def _opened(axes: Axes, xp: Any) -> Axes:
    """With the linear and logarithmic axes that have an infinite bound marked as open."""
    lower, upper = axes.lower, axes.upper
    nearest = xp.where(xp.isfinite(lower), lower, xp.where(xp.isfinite(upper), upper, 0))
    inside, scale = nearest + xp.isfinite(lower) - xp.isfinite(upper), xp.maximum(natural_scale(nearest), 1)
    kind = np.where(axes.kind == Kind.LOG, Kind.OPEN_LOG, Kind.OPEN).astype(np.int8)
    is_open = xp.isinf(upper - lower) & _among(axes.kind, {Kind.LINEAR, Kind.LOG})
    return _where(is_open, axes._replace(kind=kind, origin=inside, span=scale), axes)


def kinds_in(axes: Axes) -> frozenset[Kind]:
    """Those that occur."""
    return frozenset([Kind.LINEAR] if axes.kind is None else map(Kind, np.unique(axes.kind)))


def resolved(axes: Axes) -> tuple[Axes, frozenset[Kind]]:
    """Axes with traced bounds as they turn out at run time, and all kinds that may then occur.

    Bounds that are no range become NaN.
    """
    kinds = kinds_in(axes)
    kinds |= {Kind.OPEN, Kind.ONE_SIGNED} if Kind.LINEAR in kinds else set()
    kinds |= {Kind.OPEN_LOG} if Kind.LOG in kinds else set()
    valid = (axes.upper - axes.lower >= 0) & ((axes.lower > 0) | ~is_logarithmic(axes.kind))
    axes = with_signs(centred(_opened(axes, jnp), axes.guess))
    valid &= jnp.isfinite(axes.span)
    return axes._replace(lower=jnp.where(valid, axes.lower, jnp.nan)), kinds


def with_signs(axes: Axes) -> Axes:
    """With the open axes that have one sign marked as such."""
    if not is_traced(axes.kind) and is_traced(axes.lower, axes.upper):
        return axes  # They have yet to be `resolved`.
    one_signed = (axes.kind == Kind.OPEN) & ((axes.lower >= 0) | (axes.upper <= 0))
    return axes._replace(kind=module_for(one_signed).where(one_signed, np.int8(Kind.ONE_SIGNED), axes.kind))


def reaching_far(axes: Axes) -> Axes:
    """With the open axes of either sign marked as far. A warm start of 1e-17 may well lead to a value of 1."""
    return axes._replace(kind=module_for(axes.kind).where(axes.kind == Kind.OPEN, np.int8(Kind.FAR), axes.kind))


def far_reach(axes: Axes, xp: Any) -> Any:
    """How many scales from its guess a far axis ends."""
    return REACH / xp.clip(axes.span, _TINIEST_SCALE, 1)


def as_plainly_open(axes: Axes) -> Axes:
    """With every open axis laid out around its guess, as in checkpoints up to format 3."""
    return axes._replace(kind=np.where(is_any_size(axes.kind), Kind.OPEN, axes.kind).astype(np.int8))


def centred(axes: Axes, start: Any) -> Axes:
    """With the search along each open axis laid out around `start`, where that is a number."""
    xp = module_for(axes, start)
    start = xp.clip(start, axes.lower, axes.upper)
    moved = _among(axes.kind, OPEN) & xp.isfinite(start)
    return axes._replace(
        origin=xp.where(moved, start, axes.origin), span=xp.where(moved, natural_scale(start), axes.span)
    )


def _where(mask: Any, chosen: Axes, other: Axes) -> Axes:
    return Axes(
        *(a if a is b else module_for(mask, a, b).where(mask, a, b) for a, b in zip(chosen, other, strict=True))
    )


def of_variable(variable: Real | Integer | Choice | Permutation | Unbounded, keys_before: int = 0) -> Axes:
    """(1, size) axes for the elements of a variable, or (K, size) if it is given per task. A choice is an index."""
    if isinstance(variable, Permutation):
        items = np.arange(variable.n, dtype=float)[None]
        axes = of_box(0 * items, 0 * items + variable.n - 1)
        origin = keys_before + (items + 0.5) / variable.n
        return axes._replace(kind=np.full_like(axes.kind, Kind.ORDER), origin=origin, span=axes.span + 1)
    if isinstance(variable, Unbounded):
        guess = variable.guess.reshape(1, -1)
        endless, kind = np.full(guess.shape, np.inf), np.full(guess.shape, Kind.UNBOUNDED, np.int8)
        return Axes(-endless, endless, kind, guess, variable.scale.reshape(1, -1), np.full(guess.shape, np.nan))
    if isinstance(variable, Choice):
        axes = of_box(np.zeros((1, 1)), np.full((1, 1), len(variable.options) - 1.0))
        return axes._replace(kind=np.full_like(axes.kind, Kind.CHOICE), span=axes.span + 1)

    def flat(values: Any) -> Any:
        return module_for(values).reshape(values, (-1, math.prod(variable.shape))).astype(float)

    axes, whole = of_box(flat(variable.low), flat(variable.high)), isinstance(variable, Integer)
    if variable.log:
        xp = module_for(axes)
        first, last = xp.log(axes.lower), xp.log(axes.upper + whole)
        kind = np.full_like(axes.kind, Kind.LOG_INTEGER if whole else Kind.LOG)
        is_open = axes._replace(kind=np.full_like(axes.kind, Kind.OPEN_LOG))
        axes = _where(axes.kind == Kind.OPEN, is_open, axes._replace(kind=kind, origin=first, span=last - first))
    elif whole:
        axes = axes._replace(kind=np.full_like(axes.kind, Kind.INTEGER), span=axes.span + 1)
    if variable.guess is None:
        return axes
    return centred(axes, flat(variable.guess))._replace(guess=flat(variable.guess))


def _among(kind: Any, kinds: Collection[int]) -> Any:
    return reduce(operator.or_, (kind == own for own in sorted(kinds)))


def is_discrete(kind: Any) -> Any:
    """Which genes stand for integers, choices or orders."""
    return _among(kind, DISCRETE)


def is_endless(kind: Any) -> Any:
    """Which genes lack a bound."""
    return _among(kind, ENDLESS)


def is_any_size(kind: Any) -> Any:
    """Which genes lack a bound, and stand for a variable of one sign."""
    return _among(kind, ANY_SIZE)


def is_logarithmic(kind: Any) -> Any:
    """Which genes stand for a logarithm."""
    return _among(kind, _LOGARITHMIC | {Kind.OPEN_LOG})


def cell_width(axes: Axes) -> Any:
    """The length in the cube of one value of each discrete gene, or of its narrowest; 0 for other and fixed genes."""
    values_per_side = jnp.where(axes.kind == Kind.LOG_INTEGER, axes.span * (axes.upper + 0.5), axes.span)
    return jnp.where(is_discrete(axes.kind) & (axes.upper > axes.lower), 1 / values_per_side, 0)


def ends(axes: Axes, kinds: Collection[int], xp: Any) -> tuple[Any, Any]:
    """For an endless gene, the argument of its sinh or its exponential at u = 0, and how far that rises up to u = 1."""
    first, rise = -STRETCH / 2, STRETCH
    if Kind.OPEN in kinds or Kind.FAR in kinds:
        unit = xp.where(_among(axes.kind, {Kind.OPEN, Kind.FAR}), axes.span, 1) * LINEAR_SCALES
        beyond, end = _OVERSHOOT * xp.finfo(axes.span.dtype).eps, STRETCH / 2
        if Kind.FAR in kinds:
            end = xp.where(axes.kind == Kind.FAR, xp.arcsinh(far_reach(axes, xp) / LINEAR_SCALES), end)
        first = xp.maximum(xp.arcsinh((axes.lower - axes.origin) / unit) - beyond, -end)
        last = xp.minimum(xp.arcsinh((axes.upper - axes.origin) / unit) + beyond, end)
        rise = xp.where(is_endless(axes.kind), last - first, STRETCH)
    if Kind.ONE_SIGNED in kinds:
        own = axes.kind == Kind.ONE_SIGNED
        first, rise = xp.where(own, xp.zeros_like(axes.span), first), xp.where(own, LONG_STRETCH + 0 * axes.span, rise)
    if Kind.OPEN_LOG in kinds:
        own = axes.kind == Kind.OPEN_LOG
        least = xp.log(xp.maximum(axes.lower, xp.finfo(axes.span.dtype).tiny))
        most = xp.log(xp.maximum(axes.origin, 1)) + math.log(LONG_REACH)
        first, rise = xp.where(own, least, first), xp.where(own, most - least, rise)
    return first, rise


def anchor(axes: Axes, xp: Any) -> tuple[Any, Any]:
    """For a variable of any size, its bound and its scale, which is negative if the variable is; 0 and 1 for others."""
    own, rising = is_any_size(axes.kind), axes.lower >= 0
    bound, scale = xp.where(rising, axes.lower, axes.upper), xp.where(rising, axes.span, -axes.span)
    return xp.where(own, bound, 0), xp.where(own, scale, 1)


def highest_decade(harmless: bool) -> int:
    """Up to which a variable of any size is drawn, where huge values are `harmless` or not."""
    return DECADES if harmless else _CAUTIOUS_DECADES


def gene_at(decade: Array) -> Array:
    """Of a variable of one sign that lies 10**decade scales from its bound."""
    return jnp.arcsinh(10**decade / LINEAR_SCALES) / LONG_STRETCH


def decade_at(u: Array) -> Array:
    """The inverse."""
    return jnp.log10(LINEAR_SCALES * jnp.sinh(LONG_STRETCH * u))


def _unclipped(u: Any, axes: Axes, kinds: Collection[int], xp: Any) -> Any:
    x = axes.origin + u * axes.span
    if _LOGARITHMIC.intersection(kinds):
        logarithmic = _among(axes.kind, _LOGARITHMIC)
        x = xp.where(logarithmic, xp.exp(xp.where(logarithmic, x, 0)), x)
    if DISCRETE.intersection(kinds):
        whole = xp.where(axes.kind == Kind.LOG_INTEGER, xp.floor(x), axes.origin + xp.floor(u * axes.span))
        x = xp.where(is_discrete(axes.kind), whole, x)
    first, rise = ends(axes, kinds, xp)
    if _SINH.intersection(kinds):
        own = _among(axes.kind, _SINH)
        x = xp.where(own, axes.origin + axes.span * LINEAR_SCALES * xp.sinh(own * rise * (u + first / rise)), x)
    if Kind.ONE_SIGNED in kinds:
        bound, scale = anchor(axes, xp)
        x = xp.where(axes.kind == Kind.ONE_SIGNED, bound + scale * LINEAR_SCALES * xp.sinh(LONG_STRETCH * u), x)
    if Kind.OPEN_LOG in kinds:
        own = axes.kind == Kind.OPEN_LOG
        x = xp.where(own, xp.exp(xp.where(own, first + rise * u, 0)), x)
    return xp.where(axes.kind == Kind.ORDER, _sorted_items(u, axes, xp), x) if Kind.ORDER in kinds else x


def _sorted_items(keys: Any, axes: Axes, xp: Any) -> Any:
    """In the genes of each permutation, its items in the order of their `keys`. Of an order, that gives the inverse."""
    is_key = axes.kind == Kind.ORDER
    before = xp.where(is_key, xp.floor(axes.origin), np.inf)
    item = xp.where(is_key, xp.floor(axes.origin % 1 * axes.span), 0)
    keys, before, item, slot = xp.broadcast_arrays(keys, before, item, xp.where(is_key, before + item, 0).astype(int))
    return xp.take_along_axis(xp.take_along_axis(item, xp.lexsort((keys, before)), -1), slot, -1)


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
        logarithmic = _among(axes.kind, _LOGARITHMIC)
        offset = xp.where(logarithmic, xp.log(xp.where(logarithmic, x + middle, 1)) - axes.origin, offset)
    u, (first, rise) = offset / axes.span, ends(axes, kinds, xp)
    if _SINH.intersection(kinds):
        u = xp.where(_among(axes.kind, _SINH), (xp.arcsinh(u / LINEAR_SCALES) - first) / rise, u)
    if Kind.ONE_SIGNED in kinds:
        bound, scale = anchor(axes, xp)
        u = xp.where(axes.kind == Kind.ONE_SIGNED, xp.arcsinh((x - bound) / (scale * LINEAR_SCALES)) / LONG_STRETCH, u)
    if Kind.OPEN_LOG in kinds:
        own = axes.kind == Kind.OPEN_LOG
        u = xp.where(own, (xp.log(xp.where(own, x, 1)) - first) / rise, u)
    if Kind.ORDER in kinds:
        u = xp.where((axes.kind == Kind.ORDER) & ~xp.isnan(x), (_sorted_items(x, axes, xp) + 0.5) / axes.span, u)
    return u


def home(axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """Where the origin of an endless gene lies in the cube."""
    first, rise = ends(axes, kinds, xp)
    if not ANY_SIZE.intersection(kinds):
        return -first / rise
    own = is_any_size(axes.kind)
    at_origin = encode(axes.origin, axes._replace(span=xp.where(own, axes.span, 1)), ANY_SIZE.intersection(kinds), xp)
    return xp.where(own, at_origin, -first / rise)


def zero(axes: Axes, kinds: Collection[int]) -> Array:
    """Where a variable is 0 in the cube, or for one of any size nearest to that; NaN on other curved axes."""
    straight = jnp.where((axes.kind == Kind.LINEAR) & (axes.span > 0), -axes.origin / axes.span, jnp.nan)
    return jnp.where(axes.kind == Kind.ONE_SIGNED, 0, straight) if Kind.ONE_SIGNED in kinds else straight


def scale_length(u: Any, axes: Axes, kinds: Collection[int], xp: Any = jnp) -> Any:
    """How long one scale of an endless variable is in the cube, at u. That of a logarithm is 1."""
    first, rise = ends(axes, kinds, xp)
    if Kind.OPEN_LOG not in kinds:
        return 1 / (LINEAR_SCALES * rise * xp.cosh(first + rise * u))
    own = axes.kind == Kind.OPEN_LOG
    return 1 / (rise * xp.where(own, 1, LINEAR_SCALES * xp.cosh(xp.where(own, 0, first + rise * u))))


def probe_points(axes: Axes, kinds: Collection[int], lots: np.ndarray) -> np.ndarray:
    """(K, P, D) points of the cube from (P, D) uniform `lots`: anywhere within bounds, and else near the guess."""
    return near_guess(take(axes, np.s_[:, None]), kinds, lots, np)


def near_guess(axes: Axes, kinds: Collection[int], lots: Any, xp: Any) -> Any:
    """The same, for `lots` against which the axes broadcast."""
    if axes.kind is None:
        return lots
    side = xp.where(is_any_size(axes.kind), _NEAR_GUESS * STRETCH / 2 / LONG_STRETCH, _NEAR_GUESS)
    return xp.where(is_endless(axes.kind), xp.clip(home(axes, kinds, xp) + side * (lots - 0.5), 0, 1), lots)


def probe_values(axes: Axes, count: int) -> np.ndarray:
    """(K, count, D) values at some `probe_points`, which are the same each time. The axes may be only bounds."""
    if is_traced(axes):  # Any ordinary values serve in place of those that are not yet known.
        axes = Axes(np.ones(axes.lower.shape), np.full(axes.lower.shape, 2.0), None, None, None)
    own = of_box(axes.lower, axes.upper) if axes.kind is None else axes
    kinds = kinds_in(own)
    u = probe_points(own, kinds, np.random.default_rng(0).random((count, own.lower.shape[1])))
    return decode(u, take(own, np.s_[:, None]), kinds, np)


def take(axes: Axes, index: Any) -> Axes:
    """Each of the arrays at an index."""
    return Axes(*(None if values is None else values[index] for values in axes))
