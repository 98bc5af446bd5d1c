"""Stacked populations, and how their members compare."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jemto.backend.fastmath import matmul
from jemto.operators.indexing import pick as pick  # It and the next two were released from here.
from jemto.operators.ordering import argsort as argsort
from jemto.operators.ordering import ranks as ranks


class Population(NamedTuple):
    """Points and their costs. Lower is better; an invalid or unevaluated point costs +inf.

    Attributes:
        u: (K, N, D) points of the unit cube.
        cost: (K, N), or (K, N, M) with several objectives.
        violation: (K, N) total constraint violation, or None without constraints.

    Examples:
        >>> from jemto.operators.population import Population
        >>> parents = Population(u=jnp.zeros((1, 2, 3)), cost=jnp.array([[1.0, 5.0]]))
        >>> parents.cost.shape
        (1, 2)
    """

    u: Array
    cost: Array
    violation: Array | None = None


def take(population: Population, index: Array) -> Population:
    """The members at `index` (K, n) of each task."""
    return jax.tree.map(lambda values: pick(values, index), population)


def head(population: Population, count: int) -> Population:
    """The first `count` members of each task."""
    return jax.tree.map(lambda values: values[:, :count], population)


def join(first: Population, second: Population) -> Population:
    """Both populations' members, `first`'s in front."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=1), first, second)


def where(mask: Array, chosen: jax.typing.ArrayLike, other: Array) -> Array:
    """`jnp.where` with the mask aligned to the leading axes."""
    return jnp.where(mask.reshape(mask.shape + (1,) * (other.ndim - mask.ndim)), chosen, other)


def choose(mask: Array, chosen: Population, other: Population) -> Population:
    """Members of `chosen` where `mask`, (K,) or (K, N), holds, and of `other` elsewhere."""
    return jax.tree.map(lambda a, b: where(mask, a, b), chosen, other)


def discard(population: Population, keep: Array) -> Population:
    """Give the worst cost to the members outside `keep`."""
    u, cost, violation = population
    violation = None if violation is None else where(~keep, jnp.inf, violation)
    return Population(u, where(~keep, jnp.inf, cost), violation)


def better(a: Population, b: Population) -> Array:
    """Whether a is strictly better than b: less violation, then lower cost or Pareto dominance."""
    wins = a.cost < b.cost
    if a.cost.ndim == a.u.ndim:
        wins = wins.any(-1) & (a.cost <= b.cost).all(-1)
    if a.violation is None or b.violation is None:
        return wins
    return (a.violation < b.violation) | ((a.violation == b.violation) & wins)


def leading_rows(population: Population) -> Array:
    """The row of each task's first best member, (K, 1); or (K, M) of the best for each objective."""
    _, cost, violation = population
    cost = cost[..., None] if cost.ndim == 2 else cost
    if violation is not None:
        least = violation == violation.min(1, keepdims=True)
        cost = jnp.where(least[..., None], cost, jnp.inf)
    return lax.argmin(cost, 1, jnp.int32)


def leader(population: Population) -> Population:
    """The members in the `leading_rows`."""
    return take(population, leading_rows(population))


def moments(u: Array, size: Array | None = None, precision: DTypeLike | None = None) -> tuple[Array, Array]:
    """Mean and variance, (K, D) each, of every task's first `size` (K,) points, to a `precision` of their spread.

    Examples:
        >>> from jemto.operators import population
        >>> mean, variance = population.moments(jnp.array([[[0.0], [1.0]]]))
        >>> mean.tolist(), variance.tolist()
        ([[0.5]], [[0.25]])
    """
    # Moments about a member stay accurate when a converged population is far from the origin.
    offset = (u - u[:, :1]).astype(precision or u.dtype)
    count = jnp.full(u.shape[0], u.shape[1]) if size is None else size
    weight = ((jnp.arange(u.shape[1]) < count[:, None]) / count[:, None]).astype(offset.dtype)[:, None]
    shift = matmul(weight, offset)[:, 0]
    return u[:, 0] + shift, jnp.maximum(matmul(weight, offset**2)[:, 0] - shift**2, 0).astype(u.dtype)


def used_genes(dims: Array, width: int) -> Array:
    """(K, D) whether a task with `dims` (K,) variables reads each gene."""
    return jnp.arange(width) < dims[:, None]
