"""MFEA-AKT (Zhou et al. 2021)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.parts.mating import Multifactorial, mutating, pair_up
from jemto.algorithms.parts.variation import Variation, blend
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.population import Population, better, where
from jemto.problem import Problem
from jemto.transfer import crossovers, smp


class _Memory(NamedTuple):
    labels: Array  # (K, N) each member's crossover.
    winners: Array  # Of the last generations, the oldest first.


class MFEAAKT(Variation, Multifactorial):
    """MFEA whose individuals carry the crossover that they use between tasks (Zhou et al. 2021).

    Args:
        rmp: chance that parents from two tasks cross; otherwise each mutates.
        arithmetic: one parent's weight in the arithmetic crossover; lambda.
        geometric: one parent's exponent in the geometric crossover; omega.
        widening: how far beyond its parents BLX may put a gene, as a share of their distance; alpha.
        window: generations whose winners decide when no mixed child has gained.
    """

    name = "mfea-akt"
    skip: bool = True
    rmp: float = setting(0.3, 0, 1)
    arithmetic: float = setting(0.25, 0, 1)
    geometric: float = setting(0.25, 0, 1)
    widening: float = setting(0.3, 0, 10)
    window: int = setting(20, 1, 10_000)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        labels = random.integers(key, state.population.cost.shape, len(crossovers.KINDS))
        return _Memory(labels, jnp.full(self.window, -1))

    def propose(self, key: Array, state: State) -> Proposal:
        u, labels = state.population.u, state.memory.labels
        pair_key, label_key, sbx_key, cross_key, das_key, mutation_key = random.split(key, 6)
        pairs = pair_up(pair_key, state, self.rmp)
        mixed, mate = pairs.foreign & pairs.allowed, pairs.mates(u)
        kind = jnp.where(random.uniform(label_key, labels.shape) < 0.5, labels, pairs.mates(labels))
        x, y = where(pairs.mates_side, mate, u), where(pairs.mates_side, u, mate)
        sbx = blend(x, y, where(~pairs.allowed, 0, self.sbx_weight(sbx_key, u.shape)))
        crossed = crossovers.cross(cross_key, kind, x, y, sbx, (self.arithmetic, self.geometric, self.widening))
        children = self.filter_genes(das_key, state, where(mixed, crossed, sbx), u, pairs.task)
        return Proposal(self.mutate(mutation_key, children, mutating(pairs)), (kind, mixed))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, (labels, winners), (offspring, _, (kind, mixed)) = state.population, state.memory, outcome
        best = crossovers.winner(kind, smp.improvement(parents, offspring) * mixed, winners)
        inherited = crossovers.inherit(key, kind, mixed, better(parents, offspring), best)
        rows = selection.survivors(parents, offspring)
        population, labels = selection.carried(rows, (parents, labels), (offspring, inherited))
        newest = jnp.arange(self.window) == self.window - 1
        return population, _Memory(labels, jnp.where(newest, best, jnp.roll(winners, -1)))

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"crossover": per_task(state, state.memory.winners[-1])}
