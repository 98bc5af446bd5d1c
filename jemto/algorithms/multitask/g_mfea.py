"""G-MFEA (Ding et al. 2019)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.parts.mating import Multifactorial, Pairing, pair_up
from jemto.algorithms.parts.variation import Variation, blend
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import Population, where
from jemto.problem import Problem
from jemto.transfer import alignment, partners

_STAGES, _STILL_STAGES = 50, 5  # Translations change fifty times in a run, but not in its first tenth.


class _Memory(NamedTuple):
    shift: Array  # (K, D)
    stage: Array
    dims_marker: Array  # Its length is the number of distinct dimensions.


class GMFEA(Variation, Multifactorial):
    """MFEA that moves every task's optimum toward the centre, and shuffles a shorter task's genes (Ding et al. 2019).

    Args:
        rmp: chance that parents from two tasks cross. Every child mutates.
        translation: the scale of the move; c.
        elite_share: the optimum is taken to be the mean of this share of the population.
    """

    name = "g-mfea"
    rmp: float = setting(0.3, 0, 1)
    translation: float = setting(1.25, 0, 10)
    elite_share: float = setting(0.4, 0, 1, static=True)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        return _Memory(jnp.zeros_like(state.best_u), per_task(state, 0), jnp.zeros(problem.distinct_dims))

    def propose(self, key: Array, state: State) -> Proposal:
        u, shift = state.population.u, state.memory.shift
        pair_key, shuffle_key, sbx_key, mutation_key, das_key = random.split(key, 5)
        pairs, moved = pair_up(pair_key, state, self.rmp), u + shift[:, None]
        mate, mates_shift = pairs.mates(moved), of_tasks(shift, pairs.task)
        if len(state.memory.dims_marker) > 1:
            mate, mates_shift = _shuffled(shuffle_key, state, pairs, mate, mates_shift)
        weight = pairs.sided(where(~pairs.allowed, 0, self.sbx_weight(sbx_key, u.shape)))
        children = self.mutate(mutation_key, blend(moved, mate, weight))
        # A child is moved back by the shift of the parent on whose side it lies, whichever task it joins.
        children = jnp.clip(children - jnp.where(pairs.mates_side[..., None], mates_shift, shift[:, None]), 0, 1)
        return Proposal(
            self.filter_genes(
                das_key, state, children, u, jnp.where(pairs.allowed, pairs.task, partners.own_task(len(u)))
            )
        )

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        population, memory = selection.elitist(state.population, outcome.offspring), state.memory
        stage = (_STAGES * state.progress).astype(jnp.int32)
        leaders = population.u[:, : max(round(self.elite_share * population.u.shape[1]), 1)]
        shift = alignment.translation(leaders.mean(1), state.progress, self.translation)
        shift = where((stage > memory.stage) & (stage > _STILL_STAGES), shift, memory.shift)
        return population, memory._replace(shift=shift, stage=stage)


def _shuffled(key: Array, state: State, pairs: Pairing, mate: Array, mates_shift: Array) -> tuple[Array, Array]:
    """A mate of another dimension, and its shift, with the genes matched at random to the own task's.

    A shorter mate's gaps are filled from a random member of the own task.
    """
    u, shift, dims = state.population.u, state.memory.shift[:, None], state.tasks.dims
    gene_key, filler_key = random.split(key)
    own, theirs = dims[:, None], dims[pairs.task]
    longer = jnp.where(theirs > own, pairs.task, partners.own_task(len(u)))
    genes = alignment.shuffled_genes(gene_key, dims, u.shape[2], longer)
    filler = pick(u, random.integers(filler_key, u.shape[:2], u.shape[1])) + shift

    def matched(values: Array, gaps: Array) -> Array:
        filled = jnp.where(genes < theirs[..., None], jnp.take_along_axis(values, genes, 2), gaps)
        return where(theirs != own, filled, values)

    return matched(mate, filler), matched(mates_shift, shift)
