"""AMTDE-PD (Li et al. 2024)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware, per_task
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.errors import JemtoError
from jemto.operators import differential, random, selection
from jemto.operators.control import settled
from jemto.operators.fastmath import matmul
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks
from jemto.operators.population import Population, better, choose, used_genes, where
from jemto.problem import Problem
from jemto.transfer import distribution, partners


class _Memory(NamedTuple):
    archive: Array
    filled: Array
    scale: Array
    rate: Array
    rmp: Array
    source: Array
    centre: Array


class AMTDEPD(DimensionAware, Algorithm):
    """JADE that borrows from the source's fitness cluster most like its own best one (Li et al. 2024).

    Args:
        transfer: "distribution", or a variant of Table 6: "none", "random" or "elite".
        clusters: fitness clusters a task; K in the paper.
        kernel: of the MMD, "linear" or "gaussian".
        rmp: first transfer probability.
        threshold: rmp adapts while fewer than this share of children succeed; delta.
        rmp_step: q.
        elite_share: pbest comes from this share of the population; p.
        adaptation: speed of JADE's updates of F and CR; c.
        candidates: tasks sampled each generation to challenge the current source.
    """

    name = "amtde-pd"
    transfer: str = setting("distribution", choices=("distribution", "none", "random", "elite"))
    clusters: int = setting(3, 1)
    kernel: str = setting("linear", choices=("linear", "gaussian"))
    rmp: float = setting(0.5, 0, 1)
    threshold: float = setting(0.5, 0, 1)
    rmp_step: float = setting(0.9, 1e-6, 1)
    elite_share: float = setting(0.05, 0, 1)
    adaptation: float = setting(0.1, 0, 1)
    candidates: int = setting(4, 1, 1024)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clusters > self.population:
            raise JemtoError(f"clusters = {self.clusters} is above population = {self.population}")

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        u, half = state.population.u, per_task(state, 0.5)
        source = partners.initial(key, len(u), 2, problem.neighbours)[:, -1]
        return _Memory(u, per_task(state, 0), half, half, per_task(state, self.rmp), source, u.mean(1))

    def propose(self, key: Array, state: State) -> Proposal:
        u, memory = state.population.u, state.memory
        tasks, size = shape = u.shape[:2]
        control_key, move_key, source_key, lend_key, rmp_key, cross_key, das_key = random.split(key, 7)
        order, own = selection.best_first(state.population), partners.own_task(tasks)
        centres = (jnp.broadcast_to(centre[:, None], shape) for centre in (memory.scale, memory.rate))
        scale, rate = differential.draw_controls(control_key, *centres)
        elite, plus, minus = differential.pbest_rows(move_key, order, size, memory.filled[:, None], self.elite_share)

        # Eq. 14 and Eq. 13 have one form, and differ in where base, plus and minus come from.
        source, lenders = self._lenders(source_key, lend_key, state, order)
        transferring = settled((random.uniform(rmp_key, shape) < memory.rmp[:, None]) & (source != own))
        task = jnp.where(transferring, source, own)
        base, plus, minus = (
            jnp.where(transferring, *rows) for rows in zip(lenders, (jnp.arange(size), plus, minus), strict=True)
        )
        start = pick(u, base, task)
        difference = pick(u, plus, task) - differential.pick_with_archive(u, memory.archive, minus, task)
        donor = start + scale[..., None] * (pick(u, elite) - start + difference)
        child = differential.binomial(cross_key, u, donor, rate[..., None], state.tasks.dims)
        child = self.filter_genes(das_key, state, differential.repair(key, child, u, "midpoint"), u, task)
        # A source knows nothing about genes that it does not read.
        child = jnp.where(
            transferring[..., None] & ~used_genes(state.tasks.dims[source[:, 0]], u.shape[2])[:, None], u, child
        )
        return Proposal(child, (scale, rate, source[:, 0]))

    def _lenders(self, source_key: Array, key: Array, state: State, order: Array) -> tuple[Array, list[Array]]:
        """Each task's source (K, 1), and three distinct rows (K, N) of the cluster it lends (Eqs. 11, 12)."""
        u, own = state.population.u, partners.own_task(len(order))
        if self.transfer == "none":
            return own, [order] * 3
        weights = distribution.cluster_weights(ranks(order), self.clusters).astype(u.dtype)
        sampled = partners.any_other(source_key, (len(u), self.candidates), state.started)
        options = jnp.concatenate([state.memory.source[:, None], sampled], axis=1)
        gaps = partners.distances(matmul(weights, u)[:, 0], state.tasks.dims, options)
        usable = partners.usable(options, state.started)
        source = pick(options, jnp.where(usable, gaps, jnp.inf).argmin(1, keepdims=True))
        source = jnp.where(usable.any(1, keepdims=True), source, own)

        edges = distribution.cluster_edges(u.shape[1], 1 if self.transfer == "random" else self.clusters)
        cluster = jnp.zeros_like(source)
        if self.transfer == "distribution":
            cluster = distribution.squared_mmd(u, weights, source[:, 0], self.kernel).argmin(1, keepdims=True)
        places: list[Array] = []
        for part in random.split(key, 3):
            places.append(random.other_than(part, order.shape, edges[cluster + 1] - edges[cluster], *places))
        return source, [pick(order, edges[cluster] + place, source) for place in places]

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, memory, (scale, rate, source) = state.population, state.memory, outcome.notes
        wins = better(outcome.offspring, parents)
        population = choose(wins, outcome.offspring, parents)
        archive, filled = differential.store(key, memory.archive, memory.filled, parents.u, wins, wins.shape[1])

        def adapt(old: Array, successful: Array) -> Array:
            return where(wins.any(1), old + self.adaptation * (successful - old), old)

        centre = population.u.mean(1)
        before, after = (jnp.linalg.norm(c - c[source], axis=-1) for c in (memory.centre, centre))
        struggling = outcome.bred.any(1) & (wins.mean(1) < self.threshold) & (source != jnp.arange(len(source)))
        rmp = jnp.where(struggling, distribution.update_rmp(memory.rmp, after < before, self.rmp_step), memory.rmp)
        scale = adapt(memory.scale, differential.lehmer_mean(scale, wins))
        rate = adapt(memory.rate, differential.weighted_mean(rate, wins))
        source = jnp.where(source == jnp.arange(len(source)), memory.source, source)
        return population, _Memory(archive, filled, scale, rate, rmp, source, centre)

    def report(self, state: State) -> dict[str, Array]:
        learned = {"source": state.memory.source[:, None], "rmp": state.memory.rmp[:, None]}
        return super().report(state) | ({} if self.transfer == "none" else learned)
