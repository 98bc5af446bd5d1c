"""Starting where the user points: from `x0`, or from the guess of a space without bounds."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jemto.core import any_size
from jemto.core.state import Guide, State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import discard, leader, used_genes, where
from jemto.operators.selection import best_first
from jemto.problem import Problem
from jemto.space import axes
from jemto.space.axes import ENDLESS

# How good x0 is is not known, so its neighbours try every distance between these.
_WIDEST, _NARROWEST = 0.1, 1e-4
WIDE_STEP = 0.3  # A Gaussian of this deviation covers the cube.
_MIDDLE = 0.1  # The side of the cube's part that counts as that. At the very middle many functions have a saddle.
_FARTHEST_RESTART = 30.0  # Scales from a guess.


def first_points(
    key: Array, problem: Problem, x0: Any, rows: int, dtype: Any, near_share: float = 0.5, in_middle: bool = False
) -> tuple[Array, Guide | None]:
    """The (K, rows, D) first population: the points from `read_x0`, neighbours up to `near_share`, and others.

    Those are drawn anywhere, in case x0 misleads. The first lies `in_middle` of the box, if x0 leaves it open.
    """
    anywhere = random.uniform(key, (problem.num_tasks, rows, problem.dim)).astype(dtype)
    if in_middle:
        anywhere = anywhere.at[:, 0].set(0.5 + _MIDDLE * (anywhere[:, 0] - 0.5))
    if not x0.shape[1] and not ENDLESS & problem.kinds:
        return anywhere, None
    # An empty x0 counts as one point left to chance.
    x0 = jnp.pad(jnp.asarray(x0, dtype), [(0, 0), (0, x0.shape[1] == 0), (0, 0)], constant_values=jnp.nan)
    given = problem.encode(x0)
    given = jnp.where(jnp.isfinite(given), jnp.clip(given, 0, 1), jnp.nan)
    count = jnp.where(jnp.isfinite(x0).any(-1), 1 + jnp.arange(x0.shape[1], dtype=jnp.int32), 0).max(1, keepdims=True)
    own, sizes = problem.axes_as(dtype), any_size.described(problem, ~jnp.isnan(given[:, 0]), dtype)
    unbounded = jnp.asarray(axes.is_endless(problem.axes.kind))[:, None]
    given = jnp.where(unbounded & jnp.isnan(given), axes.home(own, problem.kinds), given)
    count = jnp.maximum(count, unbounded.any(-1))

    row = jnp.arange(rows, dtype=jnp.int32)
    centre = pick(given, row % jnp.maximum(count, 1))
    near = jnp.maximum(round(near_share * rows) - count, 0)
    radius = _WIDEST * (_NARROWEST / _WIDEST) ** ((row - count) / jnp.maximum(near - 1, 1)).astype(dtype)
    radius = jnp.where(row < count, 0, jnp.where((row < count + near) & (count > 0), radius, jnp.nan))
    scale = jnp.where(unbounded, axes.scale_length(centre, own, problem.kinds), 0)
    deviation = jnp.where(unbounded, scale * (radius != 0)[..., None], radius[..., None])
    drawn = centre + deviation * random.normal(random.split(key)[0], anywhere.shape)
    u = jnp.where(jnp.isnan(drawn), anywhere, jnp.clip(drawn, 0, 1))
    guide = Guide(given[:, 0], scale[:, 0], radius, sizes)
    return where(jnp.isnan(radius), any_size.drawn(random.split(key)[1], guide, u), u), guide


def first_search(state: State, step: Any = WIDE_STEP) -> tuple[Array, Array]:
    """Where a Gaussian starts once the first population has its costs: (K, D) centres, and deviations.

    These are (K, 1), or (K, D) with a guide. Without one it is the best point, and `step`. Otherwise it is
    the best point near home, and the distance at which its neighbours have done best.
    """
    population, guide = state.population, state.tasks.guide
    best = leader(population).u[:, 0]
    if guide is None:
        return best, jnp.full_like(best[:, :1], step)
    bounded = ~jnp.isnan(guide.home) & (guide.scale == 0) & used_genes(state.tasks.dims, best.shape[1])
    near = leader(discard(population, ~jnp.isnan(guide.radius)))
    steered = bounded.any(1) & jnp.isfinite(near.cost[:, 0])
    radius = pick(guide.radius, best_first(discard(population, guide.radius > 0))[:, :1])
    radius = jnp.where(radius > 0, radius, _WIDEST)
    deviation = jnp.where(guide.scale > 0, guide.scale, jnp.where(bounded & steered[:, None], radius, step))
    centre = where(steered, near.u[:, 0], best)
    return centre, any_size.narrowed(guide, centre, deviation)


def home(state: State) -> Array:
    """(K, D) where the user points, or else the middle of the box."""
    guide = state.tasks.guide
    return jnp.full_like(state.best.u[:, 0], 0.5) if guide is None else jnp.nan_to_num(guide.home, nan=0.5)


def gene_reach(state: State) -> Array:
    """What a step of 1 means in each gene, (K, D) or (K, 1): the cube's side, or a few scales without bounds."""
    guide = state.tasks.guide
    if guide is None:
        return jnp.ones_like(state.best.u[:, 0, :1])
    return jnp.where(guide.scale > 0, guide.scale / WIDE_STEP, 1)


def anywhere(key: Array, state: State) -> Array:
    """(K, D) points to start again from: uniform within bounds, and some scales from home without.

    A task that has yet to find a finite value looks at any distance.
    """
    guide, like = state.tasks.guide, state.best.u[:, 0]
    point = random.uniform(key, like.shape).astype(like.dtype)
    if guide is None:
        return point
    far = random.uniform(random.split(key)[0], (len(like), 1))
    return around_home(guide, point[:, None], far, ~jnp.isfinite(state.best.cost))[:, 0]


def around_home(guide: Guide, points: Array, far: Array, lost: Array) -> Array:
    """Uniform (K, P, D) `points`, whose genes without bounds are moved to some scales from home.

    Args:
        far: (K, P) uniform numbers that say how many.
        lost: (K, 1) the tasks that look at any distance.
    """
    scale, far = guide.scale[:, None], far[..., None]
    away = scale * jnp.arcsinh(_FARTHEST_RESTART**far * (points - 0.5)) * 4
    away = jnp.where(lost[..., None], far * (points - 0.5), away)
    return jnp.where(scale > 0, jnp.clip(guide.home[:, None] + away, 0, 1), points)
