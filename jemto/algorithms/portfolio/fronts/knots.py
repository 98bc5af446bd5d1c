"""Points of a front that descents have solved, and a smooth map through them from places on the front to genes.

A place is a point's costs, scaled by the knots' extent and projected along the diagonal. The map is a Gaussian
process whose length far exceeds the front's, so along a curve it is nearly a natural cubic spline.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.backend.fastmath import matmul
from jemto.operators import archive, gaussian, random
from jemto.operators.indexing import pick
from jemto.operators.population import where

_LENGTH = 2.0  # Of the process, where each objective's extent is 1.
_JITTER = 100  # Roundings, on its variance.
_SAME_PLACE = 1e-3


class Knots(NamedTuple):
    """Room for n of them.

    Attributes:
        u, cost: (K, n, D) and (K, n, M). Free rows, and those of descents that gave no knot, cost +inf.
        sought: (K, n, M) the costs at which each descent was aimed; +inf for an end.
        face: (K, n, M) the objectives that it has traded. Fewer than all lead to the rim of a surface.
        place, weights: (K, n, M) and (K, n, D), of the map. The weights are 0 in the rows without a knot.
        mean: (K, D) of their genes.
    """

    u: Array
    cost: Array
    sought: Array
    face: Array
    place: Array
    weights: Array
    mean: Array

    @property
    def known(self) -> Array:
        """(K, n) the rows that hold a knot."""
        return jnp.isfinite(self.cost).all(2)

    def placed(self, cost: Array, has: Array) -> Array:
        """The places of (K, P, M) costs, for tasks that have these (K, M) objectives."""
        least, extent = archive.extent(self.cost, self.known)
        scaled = (cost - least) / jnp.where(extent > 0, extent, 1)
        return (scaled - scaled.sum(2, keepdims=True) / has.sum(1)[:, None, None]) * has[:, None]

    def predicted(self, place: Array) -> Array:
        """(K, P, D) genes at (K, P, M) places."""
        return jnp.clip(self.mean[:, None] + matmul(_kernel(place, self.place), self.weights), 0, 1)


def blank(u: Array, objectives: int, room: int) -> Knots:
    """For points like this (K, D) one."""
    genes = jnp.zeros((len(u), room, u.shape[1]), u.dtype)
    none = jnp.full((len(u), room, objectives), jnp.inf, u.dtype)
    return Knots(genes, none, none, none < 0, jnp.zeros_like(none), genes, u)


def _distances(first: Array, second: Array) -> Array:
    return jnp.sqrt(((first[:, :, None] - second[:, None]) ** 2).sum(3))


def _kernel(first: Array, second: Array) -> Array:
    """Matérn's, of order 3/2, and a linear one."""
    distance = _distances(first, second) / _LENGTH
    return (1 + distance) * jnp.exp(-distance) + (first[:, :, None] * second[:, None]).sum(3)


def added(knots: Knots, row: Array, found: tuple[Array, Array, Array, Array], has: Array) -> Knots:
    """With the first four fields of a descent in a (K,) `row`. Knots that repeat or are dominated go."""
    rows, u = jnp.arange(knots.u.shape[1]), knots.u
    new = (where(rows == row[:, None], value[:, None], old) for value, old in zip(found, knots, strict=False))
    knots = knots._replace(**dict(zip(Knots._fields, new, strict=False)))

    known, cost = knots.known, knots.cost
    place = where(~known, 0, knots.placed(cost, has))
    dominated = (cost[:, None] <= cost[:, :, None]).all(3) & (cost[:, None] < cost[:, :, None]).any(3)
    repeated = (_distances(place, place) < _SAME_PLACE) & (rows < rows[:, None]) & ~dominated.mT
    known &= ~((dominated | repeated) & known[:, None]).any(2)
    knots = knots._replace(cost=where(~known, jnp.inf, cost))

    place = where(~known, 0, knots.placed(cost, has))
    mean = where(~known, 0, knots.u).sum(1) / jnp.maximum(known.sum(1, keepdims=True), 1)
    variance = jnp.where(known, _JITTER * jnp.finfo(u.dtype).eps, 1)[:, None] * jnp.eye(len(rows), dtype=u.dtype)
    gram = jnp.where(known[:, None] & known[..., None], _kernel(place, place), 0) + variance
    weights = gaussian.solve(gram, where(~known, 0, knots.u - mean[:, None]))
    return knots._replace(place=place, weights=jnp.nan_to_num(weights), mean=mean.astype(u.dtype))


def widest_gap(knots: Knots, has: Array) -> tuple[Array, Array]:
    """The (K, 2) rows of the knots whose middle is farthest from all that was found or sought, and (K,) how far."""
    tasks, room, objectives = knots.place.shape
    middles = ((knots.place[:, None] + knots.place[:, :, None]) / 2).reshape(tasks, -1, objectives)
    taken = jnp.concatenate([knots.cost, knots.sought], 1)
    distance = jnp.where(jnp.isfinite(taken).all(2)[:, None], _distances(middles, knots.placed(taken, has)), jnp.inf)
    free = jnp.where((knots.known[:, None] & knots.known[..., None]).reshape(tasks, -1), distance.min(2), 0)
    pair = free.argmax(1, keepdims=True).astype(jnp.int32)
    return jnp.concatenate([pair // room, pair % room], 1), free.max(1)


def drawn(key: Array, knots: Knots, count: int) -> Array:
    """(K, count, D) predictions at random places between the knots."""
    row_key, share_key = random.split(key)
    tasks, _, objectives = knots.place.shape
    corners = pick(knots.place, random.roulette(row_key, knots.known.astype(jnp.float32), count * objectives))
    # Uneven shares, as even ones would crowd the middle.
    share = random.uniform(share_key, (tasks, count, objectives, 1)) ** objectives
    place = (share * corners.reshape(tasks, count, objectives, objectives)).sum(2) / share.sum(2)
    return knots.predicted(place.astype(knots.place.dtype))
