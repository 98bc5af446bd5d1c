"""Survival by reference directions, for four or more objectives.

Almost no member dominates another then. As in NSGA-III (Deb and Jain 2014), each member is assigned to
the nearest of some evenly spread directions, and every direction keeps a member before any keeps two.
Within a direction, the penalised distance of Yuan et al. (2016) decides, which presses toward the front.
"""

import itertools
import math
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.control import settled
from jemto.backend.fastmath import matmul
from jemto.operators.ordering import argsort
from jemto.operators.pareto import dominators

_PENALTY = 5.0  # On the distance from a direction, against the distance along it.
_OFF_AXIS = 0.03  # A member is at an end of the front if its other costs are below this share of that one.
# A point that gains less than the first in one objective, for each unit that it loses in the others, counts as
# dominated (Ikeda et al. 2001). The unit is an objective's mean, and a loss counts up to the second.
LEAST_TRADE, MOST_LOSS = 2e-3, 30.0


def _lattice(objectives: int, divisions: int) -> np.ndarray:
    """Das and Dennis's (1998) points of the simplex."""
    bars = np.array(list(itertools.combinations(range(divisions + objectives - 1), objectives - 1)))
    return (np.diff(bars, prepend=-1, append=divisions + objectives - 1) - 1) / divisions


@cache
def spread(objectives: int, most: int) -> np.ndarray:
    """(n, M) unit directions, at most `most` if the axes allow: a lattice, and within a coarse one a second."""

    def finest(room: int) -> int:
        return next(h for h in itertools.count() if math.comb(h + objectives, objectives - 1) > room)

    outer = max(finest(most), 1)
    points = _lattice(objectives, outer)
    if outer < objectives and (inner := finest(most - len(points))):
        points = np.vstack([points, (_lattice(objectives, inner) + 1 / objectives) / 2])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def weights(objectives: int, count: int) -> np.ndarray:
    """(count, M) points of the simplex: a lattice, and for what that leaves over, points drawn from a fixed seed."""
    lattice = spread(objectives, count)[:count] if objectives > 1 else np.ones((count, 1))
    rest = np.random.default_rng(0).dirichlet(np.ones(objectives), count - len(lattice))
    return np.vstack([lattice / lattice.sum(1, keepdims=True), rest])


def _normalised(cost: Array, valid: Array) -> Array:
    """(K, N, M) costs from 0 at the ideal point to 1 at the ends of the front."""
    shifted = jnp.where(valid[..., None], cost - jnp.where(valid[..., None], cost, jnp.inf).min(1, keepdims=True), 0)
    usual = shifted.sum(1, keepdims=True) / jnp.maximum(valid.sum(1), 1)[:, None, None]
    rough = shifted / jnp.where(usual > 0, usual, 1)
    traded = jnp.where(
        valid[..., None], rough + LEAST_TRADE * jnp.minimum(rough, MOST_LOSS).sum(2, keepdims=True), jnp.inf
    )
    credible = settled(valid & ~dominators(traded).any(2))
    most = jnp.where(credible[..., None], rough, 0).max(1, keepdims=True)
    share = rough / jnp.where(most > 0, most, 1)
    ends = []
    for axis in range(cost.shape[2]):
        others = jnp.where(jnp.arange(cost.shape[2]) == axis, 0, share).max(-1)
        on_axis = credible & (others < _OFF_AXIS * share[..., axis])
        # Any shorter scale for an axis that no member has reached would drive all members away from it.
        ends.append(jnp.where(on_axis, share[..., axis], 1).min(1, keepdims=True))
    return share / jnp.stack(ends, -1)


def _each_tasks(most: int, counts: Array, size: int) -> Array:
    """(K, M, n) the `spread` for each task's own number of objectives. Repeats fill the shorter ones."""
    spreads = [np.pad(spread(count, size), [(0, 0), (0, most - count)]) for count in range(2, most + 1)]
    rows = np.arange(max(map(len, spreads)))
    return jnp.asarray(np.array([own[rows % len(own)].T for own in spreads]))[counts - 2]


def order(cost: Array, violation: Array | None = None, enough: int | None = None, counts: Array | None = None) -> Array:
    """Members best first, (K, N), for (K, N, M) costs of which `enough` are to survive. Invalid ones come last.

    Args:
        counts: (K,) each task's number of objectives, if they differ.
    """
    finite = jnp.isfinite(cost).all(-1)
    least = True if violation is None else violation <= violation.min(1, keepdims=True)
    points = _normalised(cost, finite & least)
    most, size = cost.shape[2], enough or cost.shape[1]
    directions = spread(most, size).T if counts is None else _each_tasks(most, counts, size)
    along = matmul(points, jnp.asarray(directions, cost.dtype))
    niche, length = along.argmax(-1), along.max(-1)
    distance = length + _PENALTY * jnp.sqrt(jnp.maximum((points**2).sum(-1) - length**2, 0))
    distance = jnp.where(finite & least, distance, jnp.inf)

    index = jnp.arange(cost.shape[1])
    mine, theirs = distance[:, :, None], distance[:, None]
    ahead = (niche[:, :, None] == niche[:, None]) & ((theirs < mine) | ((theirs == mine) & (index < index[:, None])))
    rank = jnp.where(finite & least, ahead.sum(-1) + distance / (1 + distance), jnp.inf).astype(cost.dtype)
    return argsort(rank, violation)
