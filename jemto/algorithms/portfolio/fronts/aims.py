"""Single costs whose minima lie on the front: at its middle, at an end, or in a gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.core.state import State
from jemto.operators import archive, random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, where

_OFF_END = 1e-3  # The weight of the other objectives at an end.
_GAP_CHANCE, _END_CHANCE = 0.4, 0.3  # Once every end has had its turn. The rest are wide searches with any weights.
_SAMPLED = 16  # Members, of which the loneliest shows a gap.
_NOTABLE = 1e-3  # A gain, as a share of the front's extent.
# An aim is dropped after so many evaluations a variable without one, within these shares of the budget.
_FIRST_PATIENCE, _FIRST_SHARE = 300, 0.12
_LATER_PATIENCE, _LATER_SHARE = 20, 0.03
_MOST_SHARE = 0.1  # Of the budget, for an aim after the first.


class Aim(NamedTuple):
    """Fields are (K,) unless said.

    Attributes:
        origin, weights: (K, 1, M) by which the costs are shifted, and then multiplied and summed.
        pull: toward the line on which all of those terms are equal; 0 or 1.
        local: whether its search starts narrowly, from the best point known.
        number: how many aims came before it.
        mark: (K, M) the costs of its best point at the last notable gain.
        waited: evaluations since then.
    """

    origin: Array
    weights: Array
    pull: Array
    local: Array
    number: Array
    mark: Array
    waited: Array

    def cost(self, costs: Array) -> Array:
        """(K, n) from (K, n, M)."""
        terms, counted = (costs - self.origin) * self.weights, self.weights > 0
        total = terms.sum(2)
        apart = (terms - total[..., None] / jnp.maximum(counted.sum(2, keepdims=True), 1)) * counted
        total += self.pull[:, None] * jnp.sqrt(jnp.nan_to_num((apart**2).sum(2)) + 1)
        return jnp.where(jnp.isfinite(costs).all(2), total, jnp.inf)


def unset(state: State) -> Aim:
    """Before the first."""
    costs, count = jnp.zeros_like(state.best.cost[:, :1]), jnp.zeros_like(state.evaluations)
    return Aim(costs, costs, costs[:, 0, 0], count > 0, count - 1, costs[:, 0], count)


def scale(state: State, front: Population) -> Array:
    """(K, 1, M) the front's extent; in an objective in which it has none, the population's."""
    own = archive.extent(front.cost, archive.usable(front))[1]
    wider = archive.extent(state.population.cost, jnp.isfinite(state.population.cost).all(2))[1]
    return jnp.where(own > 0, own, jnp.where(wider > 0, wider, 1))


def followed(aim: Aim, state: State, extent: Array, best: Array, count: Array, spent: Array) -> tuple[Aim, Array]:
    """After `count` (K,) more evaluations, `spent` in all, whose best has (K, M) costs; and whether the aim is over."""
    moved = jnp.nan_to_num(jnp.abs(aim.mark - best), nan=0) > _NOTABLE * extent[:, 0]
    notable, size, budget = moved.any(1), state.tasks.dims + 1, state.tasks.budget
    waited = jnp.where(notable, 0, aim.waited + count)
    first = jnp.minimum(_FIRST_PATIENCE * size, _FIRST_SHARE * budget)
    later = jnp.minimum(_LATER_PATIENCE * size, jnp.maximum(_LATER_SHARE * budget, 4 * size))
    over = jnp.where(aim.number == 0, waited > first, (waited > later) | (spent > _MOST_SHARE * budget + later))
    return aim._replace(mark=where(notable, best, aim.mark), waited=waited), over


def following(key: Array, aim: Aim, state: State, front: Population) -> Aim:
    """The next: first the middle, then each end in turn, and then any kind by lot."""
    lot_key, end_key, weight_key, gap_key = random.split(key, 4)
    number, has = aim.number + 1, state.has_objective
    counts, lot = has.sum(1), random.uniform(lot_key, number.shape)
    later, known = number > counts, archive.usable(front)
    gap = later & (lot < _GAP_CHANCE) & (known.sum(1) > 2)
    wide = (number == 0) | (later & ~gap & (lot > _GAP_CHANCE + _END_CHANCE))

    end = jnp.where(later, random.integers(end_key, number.shape, counts), number - 1)
    weights = jnp.where(jnp.arange(has.shape[1]) == end[:, None], 1, _OFF_END)
    weights = where(wide, where(number == 0, 1, -jnp.log(random.uniform(weight_key, has.shape))), weights)
    extent = scale(state, front)
    middle, width = _gap(gap_key, where(~known, jnp.nan, front.cost / extent))
    weights = where(gap, 1 / width, weights * jnp.ones_like(extent[:, 0]))[:, None] * has[:, None] / extent
    ideal = jnp.nan_to_num(jnp.diagonal(state.best.cost, axis1=1, axis2=2), posinf=0)[:, None]
    new = Aim(where(gap, middle * extent, ideal), weights, gap, ~wide, number, jnp.inf + aim.mark, 0 * aim.waited)
    return jax.tree.map(lambda own, old: own.astype(old.dtype), new, aim)


def _gap(key: Array, points: Array) -> tuple[Array, Array]:
    """The (K, 1, M) middle and (K, 1) half width of a wide gap among (K, n, M) points, which are NaN in free rows."""
    known = ~jnp.isnan(points[..., 0])
    sampled = pick(points, random.roulette(key, known.astype(jnp.float32), _SAMPLED))
    offsets = points[:, None] - sampled[:, :, None]
    distance = jnp.linalg.norm(offsets, axis=3)
    distance = jnp.where(distance > 0, distance, jnp.inf)
    nearest = jnp.take_along_axis(offsets, distance.argmin(2)[..., None, None], 2)
    # The nearest point on the side away from the nearest of all.
    distance = jnp.where((offsets * nearest).sum(3) < 0, distance, jnp.inf)
    width = jnp.nan_to_num(distance.min(2), posinf=0)
    chosen = width.argmax(1, keepdims=True).astype(jnp.int32)
    middle = (pick(sampled, chosen) + pick(points, pick(distance.argmin(2).astype(jnp.int32), chosen))) / 2
    return middle, jnp.maximum(pick(width, chosen) / 2, _NOTABLE)
