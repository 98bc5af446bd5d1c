"""Survival: who makes up the next population."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jemto.operators import directions, random
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort
from jemto.operators.pareto import FEW_OBJECTIVES, pareto_order
from jemto.operators.population import Population, better, choose, discard, join, where

T = TypeVar("T")


def best_first(population: Population, enough: int | None = None) -> Array:
    """(K, N) order of the members. With several objectives only the first `enough` are exact."""
    if population.cost.ndim == 3:
        order = pareto_order if population.cost.shape[2] <= FEW_OBJECTIVES else directions.order
        return order(population.cost, population.violation, enough)
    return argsort(population.cost, population.violation)


def elitist(parents: Population, offspring: Population) -> Population:
    """The best N of parents and offspring together, best first. Parents win ties.

    Examples:
        >>> from jemto.operators import selection
        >>> from jemto.operators.population import Population
        >>> parents = Population(u=jnp.zeros((1, 2, 3)), cost=jnp.array([[1.0, 5.0]]))
        >>> children = parents._replace(cost=jnp.array([[2.0, 3.0]]))
        >>> selection.elitist(parents, children).cost.tolist()
        [[1.0, 2.0]]
    """
    return carried(survivors(parents, offspring), parents, offspring)


def survivors(parents: Population, offspring: Population) -> Array:
    """(K, N) the rows that `elitist` keeps. The offspring are numbered from N on."""
    size = parents.u.shape[1]
    return best_first(join(parents, offspring), size)[:, :size]


def carried(rows: Array, parents: T, offspring: T) -> T:
    """Of any (K, N, ...) arrays of parents and (K, P, ...) of offspring, what the `survivors` have."""
    size = rows.shape[1]
    old, new = jnp.minimum(rows, size - 1), jnp.maximum(rows - size, 0)
    # Two gathers, because joining the points first would copy all of them.
    return jax.tree.map(lambda a, b: where(rows < size, pick(a, old), pick(b, new)), parents, offspring)


def one_to_one(parents: Population, offspring: Population) -> Population:
    """Each child replaces its own parent if it is better.

    With several objectives, a child that neither dominates its parent nor is dominated by it
    competes with the whole population (Chen et al. 2020, Section V-A).

    Examples:
        >>> from jemto.operators import selection
        >>> from jemto.operators.population import Population
        >>> parents = Population(u=jnp.zeros((1, 2, 3)), cost=jnp.array([[1.0, 5.0]]))
        >>> children = parents._replace(cost=jnp.array([[2.0, 3.0]]))
        >>> selection.one_to_one(parents, children).cost.tolist()
        [[1.0, 3.0]]
    """
    wins = better(offspring, parents)
    kept = choose(wins, offspring, parents)
    if parents.cost.ndim == 2:
        return kept
    return elitist(kept, discard(offspring, ~wins & ~better(parents, offspring)))


def by_crowding(parents: Population, offspring: Population) -> Array:
    """`survivors` as NSGA-II chooses them, with any number of objectives."""
    (_, cost, violation), size = join(parents, offspring), parents.u.shape[1]
    return (argsort(cost, violation) if cost.ndim == 2 else pareto_order(cost, violation, size))[:, :size]


def tournament(key: Array, shape: random.Shape, size: int) -> Array:
    """(K, n) the better of two random rows, in a population of `size` that is kept best first."""
    first, second = (random.integers(own, shape, size) for own in random.split(key))
    return jnp.minimum(first, second)


def improves(offspring: Population, best: Population) -> Array:
    """(K,) whether any child beats the best so far; with several objectives, the best in any one."""
    rivals = jax.tree.map(lambda values: values[:, None], best)
    children = jax.tree.map(lambda values: values[:, :, None], offspring)
    if best.cost.ndim == 3:
        own = jnp.diagonal(best.cost, axis1=1, axis2=2)
        rivals, children = rivals._replace(cost=own[:, None]), children._replace(cost=offspring.cost)
    return better(children, rivals).any((1, 2))


def shrunk_size(start: int, end: int, progress: Array) -> Array:
    """Linear population size reduction (Tanabe and Fukunaga 2014) at `progress` in [0, 1]."""
    return jnp.round(start + (min(start, end) - start) * progress).astype(jnp.int32)
