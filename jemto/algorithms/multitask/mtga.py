"""MTGA (Wu and Tan 2020)."""

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts.mating import Multifactorial
from jemto.algorithms.parts.variation import Variation
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import random
from jemto.operators.population import where
from jemto.transfer import alignment, partners


class MTGA(Variation, Multifactorial):
    """A GA whose mating pool takes in the previous task's best, with their bias removed (Wu and Tan 2020).

    Args:
        transfer_share: of the pool.
    """

    name = "mtga"
    transfer_share: float = setting(0.4, 0, 1, static=True)

    def propose(self, key: Array, state: State) -> Proposal:
        u, own = state.population.u, partners.own_task(len(state.evaluations))
        shuffle_key, das_key, breed_key = random.split(key, 3)
        count, source = round(self.transfer_share * u.shape[1]), (own - 1) % len(u)
        if not count or len(u) == 1:
            return Proposal(self.breed(breed_key, u))
        arriving, worst = alignment.immigrants(shuffle_key, u[:, :count], state.tasks.dims, source[:, 0]), u[:, -count:]
        arriving = where(state.started[source], self.filter_genes(das_key, state, arriving, worst, source), worst)
        return Proposal(self.breed(breed_key, jnp.concatenate([u[:, :-count], arriving], axis=1)))
