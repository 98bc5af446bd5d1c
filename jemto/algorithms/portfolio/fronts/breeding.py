"""Children of a task's population and archive, by recipes that each task learns to choose among."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.algorithms.portfolio.fronts import knots
from jemto.backend.control import settled
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import archive, differential, random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import Population, join, leading_rows, used_genes, where
from jemto.transfer import partners


class Toward(IntEnum):
    """The point that a child moves toward."""

    NEIGHBOUR = 0
    LEAD = 1  # The best point under the present aim.
    PREDICTION = 2  # Of the knots.
    PARTNER = 3
    SHIFTED_PARTNER = 4  # Moved by the difference between the two populations' means.


class Recipe(NamedTuple):
    """parent + pull (toward - parent) + scale (a - b), in a share `rate` of the genes. Pairs are ranges to draw from.

    Attributes:
        near: whether a, b and the neighbour lie near the parent on the front.
        mutation: the chance that one gene then changes, at any scale.
    """

    toward: Toward
    pull: tuple[float, float]
    scale: tuple[float, float]
    rate: tuple[float, float]
    near: bool
    mutation: float


_NONE, _ALL = (0.0, 0.0), (1.0, 1.0)
RECIPES = {
    "few_genes": Recipe(Toward.NEIGHBOUR, _NONE, (0.3, 1.0), (0.0, 0.3), False, 0),
    "wide": Recipe(Toward.NEIGHBOUR, (0.0, 0.8), (0.3, 0.9), (0.8, 1.2), False, 0),
    "near": Recipe(Toward.NEIGHBOUR, (0.0, 0.5), (0.3, 0.9), _ALL, True, 0),
    "between": Recipe(Toward.NEIGHBOUR, (-0.5, 0.6), (-0.2, 0.2), _ALL, True, 0),
    "crossed": Recipe(Toward.NEIGHBOUR, (0.7, 1.3), (0.0, 0.3), (0.1, 0.6), True, 0.2),
    "mutated": Recipe(Toward.NEIGHBOUR, _NONE, _NONE, _ALL, True, 1),
    "lead": Recipe(Toward.LEAD, _ALL, _NONE, (0.7, 1.3), True, 0.7),
    "partner": Recipe(Toward.PARTNER, _ALL, _NONE, (0.3, 1.7), True, 0),
    "shifted": Recipe(Toward.SHIFTED_PARTNER, _ALL, _NONE, (0.6, 1.8), True, 0),
    "predicted": Recipe(Toward.PREDICTION, _ALL, _NONE, _ALL, True, 0),
}
_TABLE: Any = Recipe._make(map(np.array, zip(*RECIPES.values(), strict=True)))  # Each field is a column.
_RIVALS = 6  # A near point is the nearest of so many.
_END_CHANCE = 0.06  # That a parent is the best in some objective.
_FIRST_ARCHIVE_SHARE, _LAST_ARCHIVE_SHARE = 0.1, 0.8  # Of the parents.
_DECADES = 4  # Of a mutation's size.
_REMEMBERED = 60  # Tries of a recipe.
_EXPLORING = 0.15  # The share of children that is spread evenly over the recipes.
_LEAST_WORTH, _PARTNER_FORGETTING = 0.05, 0.05


class Memory(NamedTuple):
    """(K, recipes) their mean rewards, and (K, L) partners with theirs."""

    reward: Array
    table: Array
    worth: Array


class Brood(NamedTuple):
    """(K, N, D) children, with (K, N) their recipes, their parents' rows, and their partners' places in the table."""

    u: Array
    recipe: Array
    parent: Array
    slot: Array


def start(table: Array) -> Memory:
    """With (K, L) partners."""
    return Memory(jnp.ones((len(table), len(RECIPES))), table, jnp.zeros(table.shape))


def chances(memory: Memory, started: Array, known: knots.Knots | None) -> Array:
    """(K, recipes) in proportion to which they are drawn."""
    possible = partners.usable(memory.table, started).any(1, keepdims=True) | (_TABLE.toward < Toward.PARTNER)
    predicts = False if known is None else known.known.sum(1, keepdims=True) > 1
    possible &= predicts | (_TABLE.toward != Toward.PREDICTION)
    reward = possible * (memory.reward + 1e-6) ** 2
    return (1 - _EXPLORING) * reward / reward.sum(1, keepdims=True) + _EXPLORING * possible / possible.sum(
        1, keepdims=True
    )


def _rows(key: Array, state: State, pool: Population, count: int) -> Array:
    """(K, count) of the `pool`: the population, which is best first, and then the archive."""
    (tasks, size, _), word = state.population.u.shape, random.split(key, 3)
    share = _FIRST_ARCHIVE_SHARE + (_LAST_ARCHIVE_SHARE - _FIRST_ARCHIVE_SHARE) * state.progress[:, None]
    stored = size + random.integers(word[0], (tasks, count), pool.u.shape[1] - size)
    archived = (random.uniform(word[1], stored.shape) < share) & pick(archive.usable(pool), stored)
    lot = random.uniform(word[2], stored.shape)
    return settled(jnp.where(archived, stored, (size * lot * (1 + lot) / 2).astype(jnp.int32)))


def bred(key: Array, state: State, memory: Memory, extent: Array, lead: Array, known: knots.Knots | None) -> Brood:
    """A child for each row of the population, given the front's (K, 1, M) `extent` and the (K, D) `lead`."""
    recipe_key, parent_key, mate_key, size_key, partner_key, cross_key, mutation_key = random.split(key, 7)
    pool, shape = settled(join(state.population, state.members)), state.population.u.shape[:2]
    recipe = settled(random.roulette(recipe_key, chances(memory, state.started, known), shape[1]))
    own: Any = Recipe._make(jnp.asarray(column, jnp.float32)[recipe] for column in _TABLE)
    lots = random.uniform(size_key, (5, *shape))
    pull, scale, rate = settled(
        [
            (ends[..., 0] + lot * (ends[..., 1] - ends[..., 0]))[..., None]
            for ends, lot in zip(map(jnp.asarray, (own.pull, own.scale, own.rate)), lots, strict=False)
        ]
    )

    ends = shape[1] + leading_rows(state.members)
    end = pick(
        ends, (lots[3] / _END_CHANCE * state.has_objective.sum(1, keepdims=True)).astype(jnp.int32) % ends.shape[1]
    )
    at_end = (lots[3] < _END_CHANCE) & pick(archive.usable(pool), end)
    parent = settled(jnp.where(at_end, end, _rows(parent_key, state, pool, shape[1])))
    neighbour, first, second = (
        pick(pool.u, rows) for rows in _mates(mate_key, state, pool, extent, parent, jnp.asarray(own.near) > 0)
    )
    x = settled(pick(pool.u, parent))

    toward = where(own.toward == Toward.LEAD.value, lead[:, None], neighbour)
    if known is not None:
        predicted = knots.drawn(random.split(key, 8)[7], known, shape[1])
        toward = where(own.toward == Toward.PREDICTION.value, predicted, toward)
    slot = jnp.zeros(shape, jnp.int32)
    if memory.table.shape[1] > 1:
        theirs, slot = _from_partners(partner_key, state, memory, pool, x, own.toward == Toward.SHIFTED_PARTNER.value)
        toward = where(own.toward >= Toward.PARTNER.value, theirs, toward)
    donor = x + pull * (toward - x) + scale * (first - second)
    child = differential.binomial(cross_key, x, donor, rate, state.tasks.dims)
    return Brood(jnp.clip(_mutated(mutation_key, state, child, lots[4] < own.mutation), 0, 1), recipe, parent, slot)


def _mates(key: Array, state: State, pool: Population, extent: Array, parent: Array, near: Array) -> list[Array]:
    """Three (K, N) rows of the pool: any, or where `near` the nearest to the parent of a few, along the front."""
    tasks, size = parent.shape
    place = pool.cost / extent
    place = settled(jnp.nan_to_num(place - place.mean(2, keepdims=True)).astype(jnp.float32))
    rows = _rows(key, state, pool, 3 * size * _RIVALS)
    offsets = pick(place, rows).reshape(tasks, 3, size, _RIVALS, -1) - pick(place, parent)[:, None, :, None]
    distance = (offsets**2).sum(4)
    nearest = lax.argmin(jnp.where(distance > 0, distance, jnp.inf), 3, jnp.int32) * near[:, None]
    return list(jnp.moveaxis(jnp.take_along_axis(rows.reshape(distance.shape), nearest[..., None], 3)[..., 0], 1, 0))


def _from_partners(
    key: Array, state: State, memory: Memory, pool: Population, x: Array, shifted: Array
) -> tuple[Array, Array]:
    """(K, N, D) partners' points, with those of x in the genes that they do not read, and (K, N) whose they are."""
    slot_key, shown_key, choice_key = random.split(key, 3)
    weight = jnp.where(partners.usable(memory.table, state.started), memory.worth + _LEAST_WORTH, 0)
    slot = settled(random.roulette(slot_key, weight, x.shape[1]))
    source, mean = settled((pick(memory.table, slot), state.population.u.mean(1)))
    count = x.shape[1] if partners.is_complete(memory.table) else partners.SHOWN
    shown = settled(pick(pool.u, _rows(shown_key, state, pool, count)))
    theirs = pick(shown, random.integers(choice_key, slot.shape, count), source)
    theirs += shifted[..., None] * (mean[:, None] - of_tasks(mean, source))
    return jnp.where(of_tasks(used_genes(state.tasks.dims, x.shape[2]), source), theirs, x), slot


def _mutated(key: Array, state: State, u: Array, which: Array) -> Array:
    gene_key, size_key, normal_key = random.split(key, 3)
    gene = random.integers(gene_key, which.shape, state.tasks.dims[:, None])
    step = 0.3 * 10 ** (-_DECADES * random.uniform(size_key, which.shape) ** 2) * random.normal(normal_key, which.shape)
    step *= pick(jnp.broadcast_to(starting_points.gene_reach(state), u[:, 0].shape), gene)
    if state.tasks.cells is not None:
        step = jnp.sign(step) * jnp.maximum(jnp.abs(step), pick(state.tasks.cells.width, gene))
    gene, step = settled((gene, step * which))
    return u + jnp.where(jnp.arange(u.shape[2], dtype=jnp.int32) == gene[..., None], step[..., None], 0)


def learned(key: Array, state: State, memory: Memory, brood: Brood, tried: Array, reward: Array) -> Memory:
    """From the (K, N) children that were `tried`."""

    def averaged(mean: Array, slot: Array, tried: Array, remembered: float) -> Array:
        chosen = (slot[:, None] == jnp.arange(mean.shape[1], dtype=jnp.int32)[:, None]) & tried[:, None]
        tries, total = chosen.sum(2, dtype=mean.dtype), jnp.where(chosen, reward[:, None], 0).sum(2, dtype=mean.dtype)
        return (remembered * mean + total) / (remembered + tries)

    borrowed = tried & (jnp.asarray(_TABLE.toward, jnp.int32)[brood.recipe] >= Toward.PARTNER.value)
    table, worth = memory.table, averaged(memory.worth, brood.slot, borrowed, 1 / _PARTNER_FORGETTING)
    if table.shape[1] > 1 and not partners.is_complete(table):
        table, changed = partners.renew(key, table, worth + 1e-6, state.population.u.mean(1), state.tasks.dims)
        worth = jnp.where(changed, _LEAST_WORTH, worth)
    return Memory(averaged(memory.reward, brood.recipe, tried, _REMEMBERED), table, worth)
