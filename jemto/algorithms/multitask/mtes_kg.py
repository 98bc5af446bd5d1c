"""MTES-KG (Li, Gong and Li 2024)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware, per_task, stretch_for
from jemto.backend.fastmath import mapped, matmul, total
from jemto.core import starting_points
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import covariance, gaussian, random, selection
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import argsort, ranks
from jemto.operators.population import Population, choose, head, used_genes, where
from jemto.problem import Problem
from jemto.transfer import external_samples, partners

_MARGIN = 0.05  # Samples further outside the cube rank behind all others.
_RESTART_STEPS = (0.01, 0.3)


class _Memory(NamedTuple):
    """(K, D) the mean white noise of the last better half; (K,) counts of the external samples."""

    search: covariance.Search
    pull: Array
    external: Array
    tried: Array
    chosen: Array


class MTESKG(DimensionAware, Algorithm):
    """CMA-ES with a few samples that another task's distribution guides (Li, Gong and Li 2024).

    Args:
        external: the most such samples a generation; tau.
        domain_share: chance that one heads for the other distribution, rather than copying its last move; alpha.
        interval: generations between adjustments of their number.
        initial_step: first standard deviation, as a share of the box.
    """

    name = "mtes-kg"
    _near_share = 0.5
    external: int = setting(2, 1, 2**20)
    domain_share: float = setting(0.5, 0, 1)
    interval: int = setting(50, 1)
    initial_step: float = setting(0.3, 1e-12, 0.5)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        search = covariance.start(state.best_u, self.initial_step, diagonal=False)
        return _Memory(search, jnp.zeros_like(search.mean), *(per_task(state, n) for n in (self.external, 0, 0)))

    def propose(self, key: Array, state: State) -> Proposal:
        search, dims, size = state.memory.search, state.tasks.dims, self.population
        own_key, source_key, external_key = random.split(key, 3)
        white, shaped = covariance.draw(own_key, search, size, dims)
        source = partners.any_other(source_key, (len(dims), 1), state.started)
        external = self._external(external_key, state, source, jnp.sqrt(total(shaped**2)).mean(1) * search.step)
        white = jnp.concatenate([white, mapped(gaussian.invert_lower(search.root), external)], axis=1)
        shaped = jnp.concatenate([shaped, external], axis=1)
        points = covariance.locate(search, shaped * stretch_for(state, search)[:, None])
        outside = total(jnp.maximum(jnp.abs(points - 0.5) - 0.5 - _MARGIN, 0) ** 2)
        count = size + state.memory.external * (source != partners.own_task(len(dims)))[:, 0]
        return Proposal(jnp.clip(points, 0, 1), (white, shaped, outside), count)

    def _external(self, key: Array, state: State, source: Array, reach: Array) -> Array:
        """(K, n, D) as shaped noise, in the genes that both tasks read."""
        search, dims = state.memory.search, state.tasks.dims
        sample_key, das_key, kind_key = random.split(key, 3)
        shared, mean = (
            used_genes(jnp.minimum(dims, dims[source[:, 0]]), search.mean.shape[1])[:, None],
            search.mean[:, None],
        )
        theirs = of_tasks(
            covariance.locate(search, covariance.draw(sample_key, search, self.external, dims)[1]), source[:, 0]
        )
        theirs = jnp.where(shared, self.filter_genes(das_key, state, theirs, mean, source), mean)
        by_domain = external_samples.toward(search.mean, theirs, reach) / search.step[:, None, None]
        by_shape = mapped(search.root, of_tasks(state.memory.pull, source) * shared)
        return jnp.where(random.uniform(kind_key, (*theirs.shape[:2], 1)) < self.domain_share, by_domain, by_shape)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        memory, size, (offspring, bred, (white, shaped, outside)) = state.memory, self.population, outcome
        order = selection.best_first(offspring)
        rank = ranks(pick(order, argsort(pick(jnp.where(bred, outside, jnp.inf), order))))
        count, elite = jnp.minimum(bred.sum(1), size), bred & (rank < size // 2)
        stretch = stretch_for(state, memory.search)
        search = covariance.adapt(
            memory.search, (white, shaped), rank, count, state.tasks.dims, stretch=stretch, active=False
        )

        first, broken = (count == 0) & (search.age == 0), covariance.collapsed(search)
        centre, step = starting_points.first_search(state, self.initial_step)
        again = jnp.clip(2 * jnp.nan_to_num(search.step), *_RESTART_STEPS)[:, None] * starting_points.gene_reach(state)
        centre, step = where(first, centre, jnp.clip(memory.search.mean, 0, 1)), where(first, step, again)
        search = covariance.restart(search, first | broken, centre, step)

        tried, chosen = memory.tried + bred[:, size:].sum(1), memory.chosen + elite[:, size:].sum(1)
        due = (count > 0) & (search.age % self.interval == 0)
        adjusted = external_samples.update_count(memory.external, tried, chosen, self.external)
        pull = where(count > 0, matmul((elite / (size // 2)).astype(white.dtype)[:, None], white)[:, 0], memory.pull)
        population = choose(bred[:, :size], head(offspring, size), state.population)
        return population, _Memory(search, pull, jnp.where(due, adjusted, memory.external), tried * ~due, chosen * ~due)

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"step": state.memory.search.step, "external": state.memory.external}
