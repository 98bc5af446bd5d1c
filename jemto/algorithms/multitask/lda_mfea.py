"""LDA-MFEA (Bali et al. 2017)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.parts.mating import Multifactorial, pair_up
from jemto.algorithms.parts.variation import Variation, blend
from jemto.backend.fastmath import matmul
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, choose, used_genes, where
from jemto.problem import Problem
from jemto.transfer import linear_maps, partners


class _Memory(NamedTuple):
    sample: Population  # (K, H) drawn evenly from all past populations.
    seen: Array  # (K,) their number.


class LDAMFEA(Variation, Multifactorial):
    """MFEA whose parents from two tasks cross through a linear map when they may not directly (Bali et al. 2017).

    Args:
        rmp: chance that they cross directly.
        history: the map is fitted to a sample of this many past populations' worth of members.
    """

    name = "lda-mfea"
    quadratic = True
    rmp: float = setting(0.3, 0, 1)
    history: int = setting(5, 1, 1000)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        return _Memory(self._repeated(state.population), per_task(state, 0))

    def _repeated(self, population: Population) -> Population:
        u, cost = (jnp.concatenate([values] * self.history, axis=1) for values in population[:2])
        return Population(u, cost)

    def propose(self, key: Array, state: State) -> Proposal:
        u, dims, own = state.population.u, state.tasks.dims, partners.own_task(len(state.evaluations))
        if len(u) == 1:
            return Proposal(self.breed(key, u))
        pair_key, partner_key, sbx_key, das_key = random.split(key, 4)
        pairs, partner = pair_up(pair_key, state, self.rmp), partners.any_other(partner_key, own.shape, state.started)
        mapped = ~pairs.allowed & (partner != own)
        pairs = pairs._replace(task=jnp.where(pairs.allowed, pairs.task, partner))
        mate, weight = pairs.mates(u), self.sbx_weight(sbx_key, u.shape)

        # The map starts from the task of lower dimension, or else from the earlier one.
        leads = (dims[:, None] < dims[partner]) | ((dims[:, None] == dims[partner]) & (own < partner))
        sample = state.memory.sample
        points = pick(sample.u, argsort(sample.cost)) * used_genes(dims, u.shape[2])[:, None]
        theirs = of_tasks(points, partner[:, 0])
        there, back = linear_maps.least_squares(where(leads, points, theirs), where(leads, theirs, points))
        either_side = where(jnp.arange(u.shape[1])[None] % 2 == 0, weight, 1 - weight)
        crossed = blend(matmul(where(leads, u, mate), there), where(leads, mate, u), either_side)
        crossed = jnp.clip(where(leads, matmul(crossed, back), crossed), 0, 1)

        direct = blend(u, mate, pairs.sided(weight))
        children = jnp.where(mapped[..., None] & jnp.isfinite(crossed), crossed, direct)
        return Proposal(self.filter_genes(das_key, state, children, u, pairs.task))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        population, (sample, seen) = selection.elitist(state.population, outcome.offspring), state.memory
        evaluated = outcome.bred.any(1) | (state.started & (seen == 0))
        seen += evaluated
        # Each entry is renewed with chance 1 / seen, which keeps every past population equally likely.
        renewed = evaluated[:, None] & (random.uniform(key, sample.cost.shape[1:]) * seen[:, None] < 1)
        return population, _Memory(choose(renewed, self._repeated(population), sample), seen)
