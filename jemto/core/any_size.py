"""Searching a variable that is known only by its sign, and may be tiny or huge.

Its gene is even within a few scales of its bound, so ordinary values are searched as in a box. Other sizes are
reached by drawing its decade, and refined by steps that shrink with its value.
"""

import math

import jax.numpy as jnp
from jax import Array

from jemto.core.state import Guide, Sizes
from jemto.operators import covariance, random
from jemto.operators.indexing import pick
from jemto.problem import Problem
from jemto.space import axes
from jemto.space.axes import Kind

_SCALED, _REDRAWN = 0.25, 0.25  # The shares of changes to a single gene that multiply it, and that draw its decade.
_WIDEST_FACTOR = 2  # In decades.


def described(problem: Problem, started: Array, dtype: jnp.dtype) -> Sizes | None:
    """A problem's, of whose (K, D) genes some are `started` from a given value."""
    if not axes.ANY_SIZE & problem.kinds:
        return None
    kind = jnp.asarray(problem.axes.kind)
    highest = problem.by_task(lambda group: axes.highest_decade(group.takes_any_size))[:, None]
    return Sizes(kind == Kind.ONE_SIGNED, jnp.where(axes.is_any_size(kind) & ~started, highest, jnp.nan).astype(dtype))


def decades(guide: Guide, u: Array) -> Array:
    """(K, D) by how many the variables of any size lie above their scales at u."""
    assert guide.sizes is not None
    return jnp.where(guide.sizes.one_signed, axes.decade_at(u), (u - guide.home) / guide.scale / math.log(10))


def drawn(key: Array, guide: Guide, points: Array, best: Array | None = None, blind: Array | bool = False) -> Array:
    """(K, P, D) `points`, most of whose genes of unknown size get a decade by lot.

    Args:
        best: (K, D) points, a few decades beyond which there is cause to look.
        blind: (K, D) the genes that change nothing at their present size, which is cause to look anywhere.
    """
    if guide.sizes is None:
        return points
    own_key, alike_key, usual_key = random.split(key, 3)
    one_signed, home, scale = guide.sizes.one_signed[:, None], guide.home[:, None], guide.scale[:, None]
    highest = guide.sizes.highest
    if best is not None:
        reached = jnp.where(jnp.isnan(highest), 0, decades(guide, best)).max(1, keepdims=True)
        highest = jnp.clip(reached + axes.highest_decade(False), highest, axes.DECADES)
    highest = jnp.where(blind & ~jnp.isnan(highest), axes.DECADES, highest)[:, None]

    # Variables with the same unit have much the same size, and those without one are near 1.
    lots = random.uniform(own_key, points.shape)
    lots = jnp.where(random.uniform(alike_key, points.shape) < axes.ALIKE_SIZE, lots[..., :1], lots)
    decade = -axes.DECADES + lots * (highest + axes.DECADES)
    sized = jnp.where(one_signed, axes.gene_at(decade), home + scale * math.log(10) * decade)
    usual = jnp.isnan(sized) | (random.uniform(usual_key, points.shape) < axes.USUAL_SIZE)
    return jnp.where(usual, points, jnp.clip(sized, 0, 1)).astype(points.dtype)


def rescaled(key: Array, guide: Guide, best: Array, gene: Array, value: Array) -> Array:
    """(K, P) new values for single genes of the (K, D) `best`, of which some now differ from it in size."""
    assert guide.sizes is not None
    kind_key, factor_key, size_key = random.split(key, 3)
    old, kind = pick(best, gene), random.uniform(kind_key, gene.shape)
    scaled = axes.gene_at(axes.decade_at(old) + (2 * random.uniform(factor_key, gene.shape) - 1) ** 3 * _WIDEST_FACTOR)
    value = jnp.where((kind < _SCALED) & pick(guide.sizes.one_signed, gene) & (old > 0), jnp.minimum(scaled, 1), value)
    points = drawn(size_key, guide, jnp.broadcast_to(value[..., None], (*gene.shape, best.shape[1])), best)
    return jnp.where(kind > 1 - _REDRAWN, jnp.take_along_axis(points, gene[..., None], 2)[..., 0], value)


def narrowed(guide: Guide | None, centre: Array, deviation: Array) -> Array:
    """A Gaussian's (K, D) `deviation`, no wider along a tiny variable than its value at the `centre`."""
    if guide is None or guide.sizes is None:
        return deviation
    width = covariance.unfold(2 * centre) - covariance.unfold(centre)
    return jnp.where(guide.sizes.one_signed & (width > 0), jnp.minimum(deviation, width), deviation)
