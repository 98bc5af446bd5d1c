"""What the floats of the unit cube can stand for: how finely, and how far out."""

from typing import Any

import numpy as np

from jemto.space import axes
from jemto.space.axes import Axes, Kind

# A grid of values is too coarse if its step is above this share of the answer, or of 1.
_COARSE = {"float64": 1e-6, "float32": 1e-3}
_NEAR_EDGE = 0.5  # Of the reach of a search without bounds.


def spacing(x: Any, own: Axes, dtype: np.dtype, xp: Any = np) -> Any:
    """About how far apart the values lie that a gene of this float type can stand for, near x."""
    eps, distance, size = float(np.finfo(dtype).eps), xp.abs(x - own.origin), xp.abs(x)
    step = xp.where(axes.is_logarithmic(own.kind), size * (1 + own.span), distance)
    step = xp.where(axes.is_endless(own.kind), axes.STRETCH * xp.hypot(axes.LINEAR_SCALES * own.span, distance), step)
    return eps * xp.where(axes.is_any_size(own.kind), 2 * axes.LONG_STRETCH * size, step)


def reach(own: Axes, xp: Any = np) -> Any:
    """How many scales from its guess an endless variable is searched."""
    usual = xp.where(own.kind == Kind.FAR, axes.far_reach(own, xp), axes.REACH)
    return xp.where(axes.is_any_size(own.kind), axes.LONG_REACH, usual)


def beyond_the_cube(x: Any, own: Axes, dtype: np.dtype, xp: Any = np) -> tuple[Any, Any]:
    """Which values lie where the cube's floats are too coarse for them, and which near the end of an endless search."""
    if xp is np and (own.kind <= Kind.LINEAR).all() and own.span.max() * np.finfo(dtype).eps <= _COARSE[dtype.name]:
        return np.zeros(x.shape, bool), np.zeros(x.shape, bool)  # Most boxes are such, and may have a million tasks.
    with np.errstate(all="ignore"):
        allowed = xp.where(axes.is_discrete(own.kind), 0.5, _COARSE[dtype.name] * xp.maximum(xp.abs(x), 1))
        far = axes.is_endless(own.kind) & (xp.abs(x - own.origin) > _NEAR_EDGE * reach(own, xp) * own.span)
        return spacing(x, own, dtype, xp) > allowed, far
