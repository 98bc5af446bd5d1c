"""One member for each Tchebycheff weight (Zhang and Li 2007), bred a generation at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.algorithms.parts import SeveralObjectives, per_task
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import State
from jemto.operators import differential, directions, genetic, pareto, random
from jemto.operators.population import Population, choose, take

_LEAST_WEIGHT = 1e-6


class Layout(NamedTuple):
    """(K, N, M) weights, and for each the (K, N, T) nearest, itself included."""

    weights: Array
    neighbours: Array


def layout(state: State, nearest: int) -> Layout:
    """For each task's own number of objectives."""
    size, most = state.population.u.shape[1], state.best.cost.shape[1]
    counts = [most] if state.tasks.objectives is None else range(2, most + 1)
    weights = np.array([np.pad(directions.weights(own, size), [(0, 0), (0, most - own)]) for own in counts])
    gaps = np.linalg.norm(weights[:, :, None] - weights[:, None], axis=-1)
    # With one objective all weights are equal, and those in nearby rows count as nearest.
    rows_apart = np.broadcast_to(np.abs(np.arange(size) - np.arange(size)[:, None]), gaps.shape)
    neighbours = np.lexsort([rows_apart, gaps])[..., :nearest].astype(np.int32)
    which = per_task(state, 0) if state.tasks.objectives is None else state.tasks.objectives - 2
    floored = jnp.asarray(np.maximum(weights, _LEAST_WEIGHT), state.population.u.dtype)
    return Layout(floored[which], jnp.asarray(neighbours)[which])


def as_mask(rows: Array, size: int) -> Array:
    """(K, N, size) from (K, N, T) rows."""
    return (rows[..., None] == jnp.arange(size, dtype=jnp.int32)).any(2)


class Contest(NamedTuple):
    """(K, children, members): each child's score under each member's weight, and whether it is no worse."""

    score: Array
    wins: Array


def contest(state: State, offspring: Population, weights: Array) -> Contest:
    """The ideal point takes in the whole generation first. A smaller violation wins whatever the score."""
    parents, parts = state.population, []
    for own, new, best, weight in zip(
        *map(pareto.columns, (parents.cost, offspring.cost, state.best.cost, weights)), strict=True
    ):
        ideal = jnp.concatenate([own, new, best], 1).min(1, keepdims=True)
        ideal = jnp.where(jnp.isfinite(ideal), ideal, 0)
        parts.append((weight * (own - ideal), weight[:, None] * (new - ideal)[..., None]))
    held, score = parts[0]
    for own, new in parts[1:]:
        held, score = jnp.maximum(held, own), jnp.maximum(score, new)
    wins = score <= held[:, None]
    if offspring.violation is not None and parents.violation is not None:
        theirs, mine = offspring.violation[..., None], parents.violation[:, None]
        wins = (theirs < mine) | ((theirs == mine) & wins)
    return Contest(score, wins & jnp.isfinite(score))


def replaced(parents: Population, offspring: Population, score: Array, claims: Array) -> Population:
    """Each member gives way to the best of the children that have (K, children, members) `claims` on it."""
    if offspring.violation is not None:
        violation = jnp.where(claims, offspring.violation[..., None], jnp.inf)
        claims &= violation == violation.min(1, keepdims=True)
    return choose(claims.any(1), take(offspring, lax.argmin(jnp.where(claims, score, jnp.inf), 1, jnp.int32)), parents)


class Decomposing(SeveralObjectives, Algorithm):
    """The variation of MOEA/D-DE.

    Args:
        scale: the factor on a difference of two members; F.
        crossover: the chance that a child takes a gene from the mutant; CR.
        mutation_index: of the polynomial mutation that follows.
    """

    scale: float = setting(0.5, 0, 2)
    crossover: float = setting(0.9, 0, 1)
    mutation_index: float = setting(20.0)

    def children(self, key: Array, state: State, base: Array, difference: Array) -> Array:
        """Of (K, N, D) parents."""
        cross_key, mutation_key = random.split(key)
        child = differential.binomial(cross_key, base, base + self.scale * difference, self.crossover, state.tasks.dims)
        return genetic.mutate(mutation_key, jnp.clip(child, 0, 1), self.mutation_index)
