"""MFEA-II (Bali et al. 2020)."""

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts.mating import Multifactorial, pair_up, stay_home
from jemto.algorithms.parts.variation import Variation
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.population import Population, moments
from jemto.problem import Problem
from jemto.transfer import mixture, partners


class MFEAII(Variation, Multifactorial):
    """MFEA with an rmp for every pair of tasks, fitted each generation (Bali et al. 2020).

    Parents of one task always swap genes; `swap` applies between tasks.

    Args:
        fit_steps: optimiser steps a generation, continuing from the last fit.
    """

    name = "mfea-ii"
    quadratic = True
    revision = 2
    sbx_index: float = setting(10.0)
    mutation_index: float = setting(10.0)
    fit_steps: int = setting(6, 1, 1000)

    def setup(self, key: Array, state: State, problem: Problem) -> Array:
        return jnp.full((problem.num_tasks,) * 2, 0.3)

    def propose(self, key: Array, state: State) -> Proposal:
        pair_key, noise_key, sbx_key, das_key, mutation_key = random.split(key, 5)
        # The noise keeps a little transfer alive where the fit is 0.
        pairs = stay_home(pair_up(pair_key, state, state.memory + 0.01 * random.normal(noise_key, state.memory.shape)))
        weight = self.sbx_weight(sbx_key, state.population.u.shape, ~pairs.foreign)
        return Proposal(self.mutate(mutation_key, self.cross(das_key, state, pairs, weight)))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Array]:
        population = selection.elitist(state.population, outcome.offspring)
        tasks, size, width = population.u.shape
        # Each model also sees a tenth of uniform points, which keeps it from collapsing.
        noise = random.uniform(key, (tasks, max(size // 10, 1), width))
        models = moments(jnp.concatenate([population.u, noise], axis=1))
        ratio = mixture.log_ratio(population.u, *models, state.tasks.dims)
        return population, mixture.fit_rmp(state.memory, ratio, self.fit_steps)

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | partners.all_pairs("rmp", state.memory)
