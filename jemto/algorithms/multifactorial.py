"""MFEA and its relatives, stacked: each task breeds N children with the mixed population's odds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware
from jemto.algorithms.solvers import PSO
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, gaussian, genetic, random, selection
from jemto.operators.population import Population, moments, pick, where
from jemto.problem import Problem
from jemto.transfer import mixture, partners


class Pairing(NamedTuple):
    """For each child, (K, N): its mate's task and row, whether the two may cross, and whose side it takes."""

    task: Array
    row: Array
    foreign: Array
    allowed: Array
    mates_side: Array


def pair_up(key: Array, state: State, rmp: Any) -> Pairing:
    """Assortative mating: every individual meets a random member of the mixed population.

    Args:
        rmp: the chance that a pair from two tasks may cross; a scalar or (K, K).
    """
    tasks, size = shape = state.population.u.shape[:2]
    task_key, row_key, rmp_key, side_key = random.split(key, 4)
    own = partners.own_task(tasks)
    task = random.integers(task_key, shape, tasks)
    task = jnp.where(state.started[task], task, own)
    foreign = task != own
    row = random.other_than(row_key, shape, size, jnp.where(foreign, size, jnp.arange(size, dtype=jnp.int32)))
    allowed = ~foreign | (random.uniform(rmp_key, shape) < (pick(rmp, task) if jnp.ndim(rmp) else rmp))
    return Pairing(task, row, foreign, allowed, foreign & allowed & (random.uniform(side_key, shape) < 0.5))


class Multifactorial(DimensionAware, Algorithm):
    """Survival of the best, after one linear crossover between each individual and its mate."""

    def cross(self, key: Array, state: State, pairs: Pairing, weight: Array, mutating: Any, index: Any) -> Proposal:
        """Children parent + weight (mate - parent), or their twins on the mate's side, then mutation."""
        u = state.population.u
        mutation_key, das_key = random.split(key)
        weight = where(pairs.mates_side, 1 - weight, weight)
        child = jnp.clip(u + weight * (pick(u, pairs.row, pairs.task) - u), 0, 1)
        child = self.filter_genes(das_key, state, child, u, pairs.task)
        return Proposal(genetic.mutate(mutation_key, child, index, mutating))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Any]:
        return selection.elitist(state.population, outcome.offspring), state.memory


class MFEA(Multifactorial):
    """Multifactorial evolution: tasks mate at a fixed rate (Gupta et al. 2016). Also MO-MFEA.

    Args:
        rmp: chance that parents from two tasks cross; otherwise each mutates.
        sbx_index, mutation_index: distribution indices.
    """

    name = "mfea"
    multiobjective = True
    rmp: float = setting(0.3, 0, 1)
    sbx_index: float = setting(2.0)
    mutation_index: float = setting(5.0)

    def propose(self, key: Array, state: State) -> Proposal:
        pair_key, sbx_key, cross_key = random.split(key, 3)
        pairs = pair_up(pair_key, state, self.rmp)
        weight = where(~pairs.allowed, 0, genetic.sbx_weight(sbx_key, state.population.u.shape, self.sbx_index))
        return self.cross(cross_key, state, pairs, weight, ~pairs.allowed, self.mutation_index)


def stay_home(pairs: Pairing) -> Pairing:
    """Give the individuals that may not cross with another task a mate from their own."""
    own = partners.own_task(len(pairs.task))
    return pairs._replace(task=jnp.where(pairs.allowed, pairs.task, own), foreign=pairs.foreign & pairs.allowed)


class MFEAII(Multifactorial):
    """MFEA with an rmp for every pair of tasks, fitted each generation (Bali et al. 2020).

    Args:
        sbx_index, mutation_index: distribution indices.
        fit_steps: optimiser steps a generation, continuing from the last fit.
    """

    name = "mfea-ii"
    quadratic = True
    sbx_index: float = setting(10.0)
    mutation_index: float = setting(10.0)
    fit_steps: int = setting(6, 1, 1000)

    def setup(self, key: Array, state: State, problem: Problem) -> Array:
        return jnp.full((problem.num_tasks,) * 2, 0.3)

    def propose(self, key: Array, state: State) -> Proposal:
        pair_key, noise_key, sbx_key, cross_key = random.split(key, 4)
        # The noise keeps a little transfer alive where the fit is 0.
        pairs = stay_home(pair_up(pair_key, state, state.memory + 0.01 * random.normal(noise_key, state.memory.shape)))
        weight = genetic.sbx_weight(sbx_key, state.population.u.shape, self.sbx_index, ~pairs.foreign[..., None])
        return self.cross(cross_key, state, pairs, weight, True, self.mutation_index)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Array]:
        population = selection.elitist(state.population, outcome.offspring)
        tasks, size, width = population.u.shape
        # Each model also sees a tenth of uniform points, which keeps it from collapsing.
        noise = random.uniform(key, (tasks, max(size // 10, 1), width))
        models = moments(jnp.concatenate([population.u, noise], axis=1))
        return population, mixture.fit_rmp(state.memory, gaussian.log_density(population.u, *models), self.fit_steps)

    def report(self, state: State) -> dict[str, Array]:
        tasks = len(state.memory)
        rmp = jnp.where(jnp.eye(tasks, dtype=bool), 1, state.memory)
        return super().report(state) | {"source": partners.initial(state.key, tasks, tasks), "rmp": rmp}


def _some_other_task(key: Array, state: State, rmp: Any) -> Array:
    """(K, N) another task with probability `rmp`, else the own."""
    shape = state.population.u.shape[:2]
    task_key, rmp_key = random.split(key)
    other = partners.any_other(task_key, shape, state.started)
    return jnp.where(random.uniform(rmp_key, shape) < rmp, other, partners.own_task(shape[0]))


class MFDE(Multifactorial):
    """DE/rand/1/bin whose difference vector may come from another task (Feng et al. 2017).

    Args:
        rmp: chance of that.
        scale, crossover: F and CR.
    """

    name = "mfde"
    rmp: float = setting(0.3, 0, 1)
    scale: float = setting(0.5, 0, 2)
    crossover: float = setting(0.9, 0, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        shape, own = u.shape[:2], partners.own_task(len(u))
        source_key, side_key, row_key, cross_key, das_key = random.split(key, 5)
        source = _some_other_task(source_key, state, self.rmp)
        # A mixed child goes to either parent task, so half of those arriving here have a foreign base.
        arriving = random.uniform(side_key, shape) < 0.5
        home, lender = jnp.where(arriving, source, own), jnp.where(arriving, own, source)
        first, second, third = differential.distinct_rows(row_key, shape, shape[1], 3)
        donor = pick(u, first, home) + self.scale * (pick(u, second, lender) - pick(u, third, lender))
        target = pick(u, jnp.arange(shape[1], dtype=jnp.int32), home)
        child = jnp.clip(differential.binomial(cross_key, target, donor, self.crossover, state.tasks.dims), 0, 1)
        return Proposal(self.filter_genes(das_key, state, child, u, source))


class MFPSO(DimensionAware, PSO):
    """A swarm whose particles are sometimes also pulled to another task's best (Feng et al. 2017).

    Args:
        rmp: chance of that third pull.
    """

    name = "mfpso"
    rmp: float = setting(0.3, 0, 1)
    acceleration: float = setting(0.2, 0, 4)
    speed_limit: float = setting(1.0, 0, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        source_key, das_key, fly_key = random.split(key, 3)
        source, position = _some_other_task(source_key, state, self.rmp), state.memory.position
        strength = self.acceleration * (source != partners.own_task(len(source)))[..., None]
        attractor = self.filter_genes(das_key, state, state.best_u[source], position, source)
        return Proposal(*self.fly(fly_key, state, (strength, attractor)))
