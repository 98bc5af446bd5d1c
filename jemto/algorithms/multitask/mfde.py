"""MFDE (Feng et al. 2017)."""

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts.mating import Multifactorial, some_other_task
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import differential, random
from jemto.operators.indexing import pick
from jemto.transfer import partners


class MFDE(Multifactorial):
    """DE/rand/1/bin whose difference vector may come from another task (Feng et al. 2017).

    Args:
        rmp: chance of that.
        scale: the factor on a difference of two members; F.
        crossover: the chance that a child takes a gene from the mutant; CR.
    """

    name = "mfde"
    revision = 2
    population: int = setting(50, 4, 2**20)
    rmp: float = setting(0.3, 0, 1)
    scale: float = setting(0.5, 0, 2)
    crossover: float = setting(0.9, 0, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        shape, own = u.shape[:2], partners.own_task(len(u))
        source_key, side_key, row_key, cross_key, das_key = random.split(key, 5)
        source = some_other_task(source_key, state, self.rmp)
        # A mixed child goes to either parent task, so half of those arriving here have a foreign base.
        arriving = random.uniform(side_key, shape) < 0.5
        home, lender = jnp.where(arriving, source, own), jnp.where(arriving, own, source)
        first, second, third = differential.distinct_rows(row_key, shape, shape[1], 3)
        donor = pick(u, first, home) + self.scale * (pick(u, second, lender) - pick(u, third, lender))
        target = pick(u, jnp.arange(shape[1], dtype=jnp.int32), home)
        child = jnp.clip(differential.binomial(cross_key, target, donor, self.crossover, state.tasks.dims), 0, 1)
        return Proposal(self.filter_genes(das_key, state, child, u, source))
