"""AMTDE-PD (Li et al. 2024)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware, Scalable, per_task
from jemto.backend.control import settled
from jemto.backend.fastmath import matmul
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.errors import JemtoError
from jemto.operators import differential, random, selection
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import ranks
from jemto.operators.population import Population, better, choose, used_genes, where
from jemto.problem import Problem
from jemto.transfer import distribution, partners

_LENDERS = 3  # Of a transferred child.


class _Memory(NamedTuple):
    archive: Array
    filled: Array
    scale: Array
    rate: Array
    rmp: Array
    source: Array
    centre: Array
    transfer_rate: Array  # The centre of the transferred children's CR.


class _Notes(NamedTuple):
    """(K, N) each child's F and CR and whether it is a transferred one, and (K,) the sources."""

    scale: Array
    rate: Array
    transferring: Array
    source: Array


class _Loan(NamedTuple):
    """From each task's (K, 1) `source`: three distinct (K, N) `rows` of a `stock` of points, as `pick` takes them."""

    source: Array
    stock: Array
    task: Array | None
    rows: list[Array]


class AMTDEPD(DimensionAware, Scalable, Algorithm):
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
        transfer_cr: a transferred child's CR is adapted "apart", or "shared" with all others.
        candidates: tasks sampled each generation to challenge the current source.
    """

    name = "amtde-pd"
    revision = 2
    transfer: str = setting("distribution", choices=("distribution", "none", "random", "elite"))
    clusters: int = setting(3, 1)
    kernel: str = setting("linear", choices=("linear", "gaussian"))
    rmp: float = setting(0.5, 0, 1)
    threshold: float = setting(0.5, 0, 1)
    rmp_step: float = setting(0.9, 1e-6, 1)
    elite_share: float = setting(0.05, 0, 1)
    adaptation: float = setting(0.1, 0, 1)
    transfer_cr: str = setting("apart", choices=("apart", "shared"))
    candidates: int = setting(4, 1, 1024)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.clusters > self.population:
            raise JemtoError(f"clusters = {self.clusters} is above population = {self.population}")

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        u, half = state.population.u, per_task(state, 0.5)
        source = partners.initial(key, len(u), 2, problem.neighbours)[:, -1]
        return _Memory(u, per_task(state, 0), half, half, per_task(state, self.rmp), source, u.mean(1), half)

    def propose(self, key: Array, state: State) -> Proposal:
        u, memory = state.population.u, state.memory
        tasks, size = shape = u.shape[:2]
        control_key, move_key, source_key, lend_key, rmp_key, cross_key, das_key = random.split(key, 7)
        order, own = selection.best_first(state.population), partners.own_task(tasks)
        lend = self._lent_few if tasks > self.exact_up_to and self.transfer != "none" else self._lent
        source, stock, stock_task, lenders = lend(source_key, lend_key, state, order)
        transferring = settled((random.uniform(rmp_key, shape) < memory.rmp[:, None]) & (source != own))
        scale, rate = self._controls(control_key, memory, transferring)
        elite, plus, minus = differential.pbest_rows(move_key, order, size, memory.filled[:, None], self.elite_share)

        # Eq. 14 and Eq. 13 have one form, and differ in where base, plus and minus come from.
        their_start, their_plus, their_minus = (pick(stock, rows, stock_task) for rows in lenders)
        own_difference = pick(u, plus) - differential.pick_with_archive(u, memory.archive, minus)
        start, difference = (
            where(transferring, their_start, u),
            where(transferring, their_plus - their_minus, own_difference),
        )
        donor = start + scale[..., None] * (pick(u, elite) - start + difference)
        child = differential.binomial(cross_key, u, donor, rate[..., None], state.tasks.dims)
        child = differential.repair(key, child, u, "midpoint")
        child = self.filter_genes(das_key, state, child, u, jnp.where(transferring, source, own))
        # A source knows nothing about genes that it does not read.
        unread = ~used_genes(state.tasks.dims[source[:, 0]], u.shape[2])[:, None]
        return Proposal(
            jnp.where(transferring[..., None] & unread, u, child), _Notes(scale, rate, transferring, source[:, 0])
        )

    def _controls(self, key: Array, memory: _Memory, transferring: Array) -> tuple[Array, Array]:
        """(K, N) F and CR."""
        apart = transferring & (self.transfer_cr == "apart")
        rate = jnp.where(apart, memory.transfer_rate[:, None], memory.rate[:, None])
        return differential.draw_controls(key, jnp.broadcast_to(memory.scale[:, None], rate.shape), rate)

    def _options(self, key: Array, state: State) -> Array:
        """(K, n) each task's source, and its challengers."""
        sampled = partners.any_other(key, (len(state.started), self.candidates), state.started)
        return jnp.concatenate([state.memory.source[:, None], sampled], axis=1)

    def _lent(self, source_key: Array, key: Array, state: State, order: Array) -> _Loan:
        """Rows of the cluster that each task's source lends (Eqs. 11, 12)."""
        u, own = state.population.u, partners.own_task(len(order))
        if self.transfer == "none":
            return _Loan(own, u, None, [order] * _LENDERS)
        weights = distribution.cluster_weights(ranks(order), self.clusters).astype(u.dtype)
        options = self._options(source_key, state)
        source = _nearest(state, options, partners.distances(matmul(weights, u)[:, 0], state.tasks.dims, options))[0]
        edges = distribution.cluster_edges(u.shape[1], 1 if self.transfer == "random" else self.clusters)
        cluster = jnp.zeros_like(source)
        if self.transfer == "distribution":
            cluster = distribution.squared_mmd(u, weights, source[:, 0], self.kernel).argmin(1, keepdims=True)
        places = _distinct(key, order.shape, edges[cluster + 1] - edges[cluster])
        return _Loan(source, u, source, [pick(order, edges[cluster] + place, source) for place in places])

    def _lent_few(self, source_key: Array, key: Array, state: State, order: Array) -> _Loan:
        """The same among many tasks. Each shows three members of each cluster, which stand for it."""
        u, dims, (shown_key, row_key) = state.population.u, state.tasks.dims, random.split(key)
        clusters = self.clusters if self.transfer == "distribution" else 1
        edges = distribution.cluster_edges(u.shape[1], 1 if self.transfer == "random" else self.clusters)[
            : clusters + 1
        ]
        places = edges[:-1, None] + jnp.stack(_distinct(shown_key, (len(u), clusters), jnp.diff(edges)), 2)
        options = self._options(source_key, state)
        offered = settled(of_tasks(pick(u, pick(order, places.reshape(len(u), -1))), options))
        best = distribution.cluster_weights(ranks(order), self.clusters)[:, :1].astype(u.dtype)
        shared = jnp.minimum(dims[:, None], dims[options])
        gaps = (offered[:, :, :_LENDERS].mean(2) - matmul(best, u)) ** 2
        gaps = jnp.where(jnp.arange(u.shape[2]) < shared[..., None], gaps, 0).sum(2) / shared
        source, chosen = _nearest(state, options, gaps)
        stock, theirs = (
            pick(offered, chosen)[:, 0],
            jnp.repeat(jnp.eye(clusters, dtype=u.dtype), _LENDERS, 1) / _LENDERS,
        )
        cluster = distribution.squared_mmd_between(u, best, stock, theirs, self.kernel).argmin(1, keepdims=True)
        rows = [(_LENDERS * cluster + place).astype(jnp.int32) for place in _distinct(row_key, order.shape, _LENDERS)]
        return _Loan(source, stock, None, rows)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, memory, source = state.population, state.memory, outcome.notes.source
        wins = better(outcome.offspring, parents)
        population = choose(wins, outcome.offspring, parents)
        archive, filled = differential.store(key, memory.archive, memory.filled, parents.u, wins, wins.shape[1])

        centre = population.u.mean(1)
        before, after = (jnp.linalg.norm(c - c[source], axis=-1) for c in (memory.centre, centre))
        struggling = outcome.bred.any(1) & (wins.mean(1) < self.threshold) & (source != jnp.arange(len(source)))
        rmp = jnp.where(struggling, distribution.update_rmp(memory.rmp, after < before, self.rmp_step), memory.rmp)
        source = jnp.where(source == jnp.arange(len(source)), memory.source, source)
        memory = self._adapted(memory, outcome.notes, wins)
        return population, memory._replace(archive=archive, filled=filled, rmp=rmp, source=source, centre=centre)

    def _adapted(self, memory: _Memory, notes: _Notes, wins: Array) -> _Memory:
        """The centres of F and CR, moved toward those of the (K, N) children that have won."""

        def adapted(old: Array, mean: Callable[[Array, Array], Array], drawn: Array, counted: Array) -> Array:
            return where(counted.any(1), old + self.adaptation * (mean(drawn, counted) - old), old)

        lehmer, transferred = differential.lehmer_mean, wins & notes.transferring
        return memory._replace(
            scale=adapted(memory.scale, lehmer, notes.scale, wins),
            rate=adapted(memory.rate, differential.weighted_mean, notes.rate, wins),
            transfer_rate=adapted(memory.transfer_rate, lehmer, notes.rate, transferred),
        )

    def report(self, state: State) -> dict[str, Array]:
        learned = {"source": state.memory.source[:, None], "rmp": state.memory.rmp[:, None]}
        return super().report(state) | ({} if self.transfer == "none" else learned)


def _nearest(state: State, options: Array, gaps: Array) -> tuple[Array, Array]:
    """(K, 1) the option with the least gap, or the task itself if none can be a source; and that option's place."""
    usable = partners.usable(options, state.started)
    place = jnp.where(usable, gaps, jnp.inf).argmin(1, keepdims=True).astype(jnp.int32)
    return jnp.where(usable.any(1, keepdims=True), pick(options, place), partners.own_task(len(options))), place


def _distinct(key: Array, shape: random.Shape, count: Array | int) -> list[Array]:
    """Three arrays of places below `count`, which differ as far as there is room."""
    places: list[Array] = []
    for part in random.split(key, _LENDERS):
        places.append(random.other_than(part, shape, count, *places))
    return places
