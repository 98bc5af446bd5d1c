"""Individually guided transfer (Wang et al. 2023, IMTO)."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort, ranks
from jemto.operators.population import Population, join, take
from jemto.operators.selection import best_first


def draft(key: Array, population: Population, pool: Population, random_share: ArrayLike) -> Population:
    """N of both sets: the best (1 - random_share) N, and the rest at random from those left.

    Skill membership (Eq. 2) only ranks, so ranking by cost is the same and also works below zero.
    """
    both, size = join(population, pool), population.u.shape[1]
    rank = ranks(best_first(both))
    lottery = size + random.uniform(key, rank.shape) + ~jnp.isfinite(both.cost)
    return take(both, argsort(jnp.where(rank < jnp.round(size * (1 - random_share)), rank, lottery))[:, :size])


def borrowed_difference(key: Array, u: Array, teachers: Array, scale: ArrayLike) -> Array:
    """(K, n, D) donors x + F (a - b): x is any of a task's own points `u`, and a and b are two of its `teachers`."""
    (base_key, plus_key, minus_key), shape = random.split(key, 3), teachers.shape[:2]
    plus = random.integers(plus_key, shape, shape[1])
    difference = pick(teachers, plus) - pick(teachers, random.other_than(minus_key, shape, shape[1], plus))
    return pick(u, random.integers(base_key, shape, u.shape[1])) + scale * difference


def replace_inferior(population: Population, learners: Array, offspring: Population) -> tuple[Population, Array]:
    """Refill the rows `learners` (K, n) with the best n of themselves and n `offspring` (Algorithm 2).

    Returns:
        The population, and (K, N) which rows hold a new point.
    """
    count = learners.shape[1]
    rivals = join(take(population, learners), offspring)
    survives = ranks(best_first(rivals)) < count
    # Surviving learners stay in their rows, so a solver's per-row memory remains theirs.
    vacancies, arrivals = (argsort(flag.astype(jnp.float32)) for flag in (survives[:, :count], ~survives[:, count:]))
    size = population.u.shape[1]
    filled = jnp.arange(count) < survives[:, count:].sum(1, keepdims=True)
    rows = jnp.where(filled, jnp.take_along_axis(learners, vacancies, 1), size)
    put = jax.vmap(lambda own, at, new: own.at[at].set(new, mode="drop"))
    population = jax.tree.map(lambda old, new: put(old, rows, new), population, take(offspring, arrivals))
    return population, put(jnp.zeros(population.cost.shape, bool), rows, filled)
