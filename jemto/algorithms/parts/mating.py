"""Mating in MFEA's mixed population, stacked: each task breeds N children with that population's odds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware
from jemto.algorithms.parts.variation import blend
from jemto.core.base import Algorithm
from jemto.core.state import Outcome, State
from jemto.operators import random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, where
from jemto.transfer import partners


class Pairing(NamedTuple):
    """For each child, (K, N): its mate's task and row, whether the two may cross, and whose side it takes.

    Attributes:
        shown: (K, n) the only rows that each task offers to the others; None if it offers all.
    """

    task: Array
    row: Array
    foreign: Array
    allowed: Array
    mates_side: Array
    shown: Array | None = None

    def mates(self, values: Array) -> Array:
        """Of (K, N, ...) values, each child's mate's."""
        if self.shown is None:
            return pick(values, self.row, self.task)
        theirs = pick(pick(values, self.shown), self.row % self.shown.shape[1], self.task)
        return where(self.foreign, theirs, pick(values, self.row))

    def sided(self, weight: Array) -> Array:
        """A mate's (K, N, D) weight, or that in the twin for the children on the mate's side."""
        return where(self.mates_side, 1 - weight, weight)


def meet(key: Array, state: State, size: Array | None = None) -> Pairing:
    """Every individual meets a random member of the mixed population. No pair from two tasks may cross yet.

    Args:
        size: (K,) the rows in use, if not all are.
    """
    tasks, rows = shape = state.population.u.shape[:2]
    task_key, row_key = random.split(key)
    own = partners.own_task(tasks)
    task = random.integers(task_key, shape, tasks)
    task = jnp.where(state.started[task], task, own)
    foreign, itself = task != own, jnp.arange(rows, dtype=jnp.int32)
    if size is None:
        row = random.other_than(row_key, shape, rows, jnp.where(foreign, rows, itself))
    else:
        # The row must also be one of the own task's, for a pair that stays home.
        row = random.other_than(row_key, shape, jnp.minimum(size[task], size[:, None]), itself)
    return Pairing(task, row, foreign, ~foreign, jnp.zeros(shape, bool))


def permit(key: Array, pairs: Pairing, chance: Any) -> Pairing:
    """Let pairs from two tasks cross with a (K, N) `chance`. The key may be that of `meet`."""
    rmp_key, side_key = random.split(key, 4)[2:]
    allowed = ~pairs.foreign | (random.uniform(rmp_key, pairs.task.shape) < chance)
    mates_side = pairs.foreign & allowed & (random.uniform(side_key, allowed.shape) < 0.5)
    return pairs._replace(allowed=allowed, mates_side=mates_side)


def pair_up(key: Array, state: State, rmp: Any, exact_up_to: int | None = None) -> Pairing:
    """Assortative mating, with a scalar or (K, K) chance that a pair from two tasks may cross.

    With more than `exact_up_to` tasks, each shows only a few random members.
    """
    pairs, (tasks, rows, _) = meet(key, state), state.population.u.shape
    if exact_up_to is not None and tasks > exact_up_to:
        pairs = pairs._replace(shown=random.integers(random.split(key, 5)[4], (tasks, partners.SHOWN), rows))
    return permit(key, pairs, pick(rmp, pairs.task) if jnp.ndim(rmp) else rmp)


def stay_home(pairs: Pairing) -> Pairing:
    """Give the individuals that may not cross with another task a mate from their own."""
    own = partners.own_task(len(pairs.task))
    return pairs._replace(task=jnp.where(pairs.allowed, pairs.task, own), foreign=pairs.foreign & pairs.allowed)


def mutating(pairs: Pairing) -> Array:
    """(K, N) the children that only mutate; and all of a lone task, which crossover alone would leave stuck."""
    return ~pairs.allowed | (len(pairs.task) == 1)


def in_one_frame(
    key: Array, u: Array, pairs: Pairing, carry: Callable[[Array, Array, Array], Array]
) -> tuple[Array, Array, Array]:
    """Both parents of each child, after a random one of a mixed pair has been carried to the other's task.

    Args:
        carry: gives the images of (K, N, D) points of some (K, N) tasks in some others.

    Returns:
        The own parent, the mate, and (K, N) the task in whose frame they are.
    """
    own, mate, mixed = partners.own_task(len(u)), pairs.mates(u), pairs.foreign & pairs.allowed
    abroad = mixed & (random.uniform(key, mixed.shape) < 0.5)
    frame = jnp.where(abroad, pairs.task, own)
    image = carry(where(abroad, u, mate), jnp.where(abroad, own, pairs.task), frame)
    return where(abroad, image, u), where(mixed & ~abroad, image, mate), frame


def some_other_task(key: Array, state: State, rmp: Any) -> Array:
    """(K, N) another task with probability `rmp`, else the own."""
    shape = state.population.u.shape[:2]
    task_key, rmp_key = random.split(key)
    other = partners.any_other(task_key, shape, state.started)
    return jnp.where(random.uniform(rmp_key, shape) < rmp, other, partners.own_task(shape[0]))


class Multifactorial(DimensionAware, Algorithm):
    """Survival of the best, after one linear crossover between each individual and its mate."""

    def cross(self, key: Array, state: State, pairs: Pairing, weight: Array) -> Array:
        """Children parent + weight (mate - parent), or their twins on the mate's side."""
        u = state.population.u
        return self.filter_genes(key, state, blend(u, pairs.mates(u), pairs.sided(weight)), u, pairs.task)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Any]:
        return selection.elitist(state.population, outcome.offspring), state.memory
