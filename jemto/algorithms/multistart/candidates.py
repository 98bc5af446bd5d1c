"""Points from which a descent may start, drawn for T lanes at once: anywhere, at any scale, or near a centre."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.multistart.memory import Attempt, Record, Source
from jemto.backend.control import settled
from jemto.core import any_size
from jemto.core.starting_points import WIDE_STEP, around_home
from jemto.core.state import Guide
from jemto.operators import random
from jemto.operators.ordering import ranks_by
from jemto.operators.population import Population, where
from jemto.space import axes
from jemto.space.axes import Axes

ROWS = 8  # That a lane can evaluate in a turn.
# By source, how many candidates it evaluates. Over all decades, few points come near enough to have a slope.
_COUNTS, _OF_ANY_SIZE = np.array([1, 3, 3, 8, 16, 1, 8, 8, 3, 0, 0, 0], np.int32), 128
_DECADES = 4  # How far below the box's size an unknown scale is sought, and beyond which a size is unusual.
_LONGEST_RUN, _SINGLE_CHANCE = 4, 0.4  # Genes that are drawn anew around the best point, and that it is just one.
_HOP_DECADES, _GENE_DECADES = 2.5, 1.0  # Over which the steps of all genes range, and those of a few.
# An evolution has so many generations, and so many more a variable. Its steps shrink by so many decades, from the
# width of the box or from near the best point.
_GENERATIONS, _GENERATIONS_PER_DIM, _NARROWING, _NEAR_STEP = 40, 10, 2.0, 0.02
_WEIGHTS = np.array([0.25, 0.15, 0.1, 0, 0, 0, 0, 0], np.float32)  # By rank, how far its centre goes toward a point.


class Region(NamedTuple):
    """The (T, D) variables of the tasks in the lanes."""

    axes: Axes
    guide: Guide | None

    def reach(self, u: Array) -> Array:
        """What a step of 1 means at u: the cube's side, a few scales without bounds, or 0 for a fixed gene.

        For a tiny value of one sign, it is a few times that value.
        """
        reach = (self.axes.upper > self.axes.lower).astype(u.dtype)
        if self.guide is None:
            return reach
        reach = jnp.where(self.guide.scale > 0, self.guide.scale / WIDE_STEP, reach)
        if self.guide.sizes is None:
            return reach
        return jnp.where(self.guide.sizes.one_signed & (u > 0), jnp.minimum(reach, u / WIDE_STEP), reach)

    def is_unusual(self, u: Array) -> Array:
        """(T,) whether a variable of any size is tiny or huge at u, but not on its bound."""
        if self.guide is None or self.guide.sizes is None:
            return jnp.zeros(len(u), bool)
        decade = any_size.decades(self.guide, u)
        return (~jnp.isnan(self.guide.sizes.highest) & (u > 0) & (jnp.abs(decade) > _DECADES)).any(1)


def generations(dims: Array) -> Array:
    """(T,) of an evolution."""
    return _GENERATIONS + _GENERATIONS_PER_DIM * dims


def wanted(source: Array, dims: Array, region: Region) -> Array:
    """(T,) how many candidates each lane evaluates in all."""
    counts = _COUNTS.copy()
    if region.guide is not None and region.guide.sizes is not None:
        counts[Source.ANY_SCALE] = _OF_ANY_SIZE
    return jnp.where(source == Source.EVOLVED, ROWS * generations(dims), jnp.asarray(counts)[source])


def first_centre(source: Array, record: Record, region: Region) -> Array:
    """(T, D) around which an attempt looks. Every other evolution begins far from the best point."""
    home = 0.5 if region.guide is None else jnp.where(region.guide.scale > 0, region.guide.home, 0.5)
    return where(_is_wide_evolution(source, record), home, record.best.u[:, 0])


def _is_wide_evolution(source: Array, record: Record) -> Array:
    return (source == Source.EVOLVED) & (record.counts.evolved % 2 == 0)


def drawn(key: Array, attempt: Attempt, record: Record, region: Region) -> Array:
    """(T, ROWS, D) for each lane's source. One that borrows gets points anywhere, for want of a lender."""
    point_key, far_key, scale_key, step_key = random.split(key, 4)
    source, centre, shape = attempt.source, attempt.centre, (len(attempt.source), ROWS, attempt.centre.shape[1])
    anywhere = random.uniform(point_key, shape).astype(centre.dtype)
    if region.guide is not None:
        lost = jnp.isinf(record.best.cost) & (source == Source.SCREENED)[:, None]
        anywhere = around_home(region.guide, anywhere, random.uniform(far_key, shape[:2]), lost)
    scaled = at_any_scale(scale_key, settled(anywhere), region)
    step = _step(attempt, record)[:, None] * region.reach(centre)
    near = jnp.clip(centre[:, None] + step[:, None] * random.normal(step_key, shape), 0, 1)

    some, kind = source == Source.SOME_GENES, (3 * attempt.lots[:, 1]).astype(jnp.int32)
    points = where((source == Source.ANY_SCALE) | (some & (kind == 0)), scaled, anywhere)
    points = where((source == Source.HOP) | (source == Source.EVOLVED) | (some & (kind == 1)), near, points)
    kept = some[:, None] & ~_run_of_genes(attempt.lots, record.dims, shape[2])
    return jnp.where(kept[:, None], centre[:, None], points)


def at_any_scale(key: Array, points: Array, region: Region) -> Array:
    """The points, drawn toward zero by any factor. A variable of any size may also grow by any."""
    factor_key, size_key = random.split(key)
    own = region.axes
    linear = (own.span > 0) & (own.kind is None or own.kind == axes.Kind.LINEAR)
    zero = jnp.clip(-own.origin / jnp.where(linear, own.span, 1), 0, 1)[:, None]
    factor = jnp.exp(-_DECADES * math.log(10) * random.uniform(factor_key, points.shape) ** 2)
    points = jnp.where(linear[:, None], zero + (points - zero) * factor, points)
    return points if region.guide is None else any_size.drawn(size_key, region.guide, points)


def _step(attempt: Attempt, record: Record) -> Array:
    """(T,) the deviation of the points around the centre, as a share of their reach."""
    evolving, done = attempt.source == Source.EVOLVED, 1 - attempt.seeking / (ROWS * generations(record.dims))
    decades = jnp.where(attempt.source == Source.HOP, _HOP_DECADES, _GENE_DECADES) * attempt.lots[:, 0] ** 2
    widest = jnp.where(evolving & ~_is_wide_evolution(attempt.source, record), _NEAR_STEP, WIDE_STEP)
    return widest * jnp.exp(-math.log(10) * jnp.where(evolving, _NARROWING * done, decades))


def _run_of_genes(lots: Array, dims: Array, width: int) -> Array:
    """(T, D) a few neighbouring genes, as the variables of one term of a model stand together."""
    longer = jnp.maximum(lots[:, 2] - _SINGLE_CHANCE, 0) / (1 - _SINGLE_CHANCE)
    length = 1 + (longer * jnp.clip(dims - 1, 1, _LONGEST_RUN)).astype(jnp.int32)
    place = np.arange(width, dtype=np.int32) - (lots[:, 3] * dims).astype(jnp.int32)[:, None]
    return jnp.where(place < 0, place + dims[:, None], place) < length[:, None]


def evolved(centre: Array, points: Population) -> Array:
    """(T, D) an evolution's next centre."""
    weights = jnp.asarray(_WEIGHTS)[ranks_by(points.cost, points.violation)]
    return centre + (weights[..., None] * (points.u - centre[:, None])).sum(1)
