"""EMT-EAE, also called EMEA (Feng et al. 2019)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.parts.mating import Multifactorial
from jemto.algorithms.parts.variation import Variation
from jemto.backend.control import in_batches, when
from jemto.backend.fastmath import matmul
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, used_genes, where
from jemto.problem import Problem
from jemto.transfer import linear_maps, partners


class _Memory(NamedTuple):
    first: Array  # (K, N, D) the first population, best first.
    encoder: Array
    fitted: Array


class EMTEAE(Variation, Multifactorial):
    """Separate solvers, which now and then get others' best points through a linear map (Feng et al. 2019).

    Args:
        solvers: a "ga" for all tasks, or that and DE/rand/1/bin for "alternate" ones.
        scale: that DE's factor on a difference; F.
        crossover: its chance of taking a gene from the mutant; CR.
        interval: generations between transfers.
        transfers: points that a task then receives.
    """

    name = "emt-eae"
    solvers: str = setting("ga", choices=("alternate", "ga"))
    scale: float = setting(0.5, 0, 2)
    crossover: float = setting(0.6, 0, 1)
    interval: int = setting(10, 1)
    transfers: int = setting(10, 1, 2**20)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        u = state.population.u
        return _Memory(u, jnp.zeros_like(u.mT), per_task(state, False))

    def propose(self, key: Array, state: State) -> Proposal:
        u, own = state.population.u, partners.own_task(len(state.evaluations))
        ga_key, row_key, cross_key, turn_key, place_key, das_key = random.split(key, 6)
        children = self.breed(ga_key, u)
        if self.solvers == "alternate":
            base, plus, minus = (
                pick(u, rows) for rows in differential.distinct_rows(row_key, u.shape[:2], u.shape[1], 3)
            )
            trial = differential.binomial(
                cross_key, u, base + self.scale * (plus - minus), self.crossover, state.tasks.dims
            )
            children = where(own % 2 == 1, jnp.clip(trial, 0, 1), children)
        if len(u) == 1:
            return Proposal(children)
        inject = partial(self._inject, (turn_key, place_key, das_key), state)
        return Proposal(when(state.generation % self.interval == 0, inject, children))

    def _inject(self, keys: tuple[Array, Array, Array], state: State, children: Array) -> Array:
        """Put images of other tasks' points in some children's places.

        The others take turns, from a random one on, and each gives its best points first.
        """
        (turn_key, place_key, das_key), u = keys, state.population.u
        (tasks, size), own = u.shape[:2], partners.own_task(len(u))
        count, others = min(self.transfers, size), tasks - 1
        slot = jnp.arange(count, dtype=jnp.int32)
        source = (own + 1 + (slot + random.integers(turn_key, own.shape, others)) % others) % tasks
        codes = matmul(u[:, : -(-count // others)], state.memory.encoder)
        images = jnp.clip(matmul(pick(codes, slot // others, source), state.memory.first), 0, 1)
        images = self.filter_genes(das_key, state, images, u[:, :count], source)

        place = (jnp.arange(size, dtype=jnp.int32) + random.integers(place_key, own.shape, size)) % size
        taken = jnp.minimum(place, count - 1)
        return where((place < count) & state.started[pick(source, taken)], pick(images, taken), children)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, offspring, born = state.population, outcome.offspring, state.started & ~state.memory.fitted
        # Under DE a child competes with its parent alone.
        by_de = (partners.own_task(len(born)) % 2 == 1) & (self.solvers == "alternate")
        parents = choose(by_de & better(offspring, parents), offspring, parents)
        population = selection.elitist(parents, discard(offspring, ~by_de))

        def fit(memory: _Memory) -> _Memory:
            first = population.u * used_genes(state.tasks.dims, population.u.shape[2])[:, None]
            fitted = _Memory(first, in_batches(linear_maps.encoder, first), born)
            return jax.tree.map(partial(where, born), fitted, memory)

        return population, when(born.any(), fit, state.memory)
