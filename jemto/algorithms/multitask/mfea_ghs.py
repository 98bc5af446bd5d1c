"""MFEA-GHS (Liang et al. 2019)."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts.mating import Multifactorial, in_one_frame, mutating, pair_up
from jemto.algorithms.parts.variation import Variation, blend
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import random
from jemto.operators.indexing import of_tasks
from jemto.operators.population import where
from jemto.transfer import alignment


class MFEAGHS(Variation, Multifactorial):
    """MFEA that rescales a parent to its mate's task, and mirrors every second child (Liang et al. 2019).

    Args:
        rmp: chance that parents from two tasks cross; otherwise each mutates.
        leaders: the best members whose mean sets a task's scale.
    """

    name = "mfea-ghs"
    skip: bool = True
    rmp: float = setting(0.3, 0, 1)
    leaders: int = setting(2, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        u, shape = state.population.u, state.population.cost.shape
        pair_key, frame_key, sbx_key, coin_key, reach_key, das_key, mutation_key = random.split(key, 7)
        pairs = pair_up(pair_key, state, self.rmp)
        first, second, frame = in_one_frame(
            frame_key, u, pairs, partial(alignment.rescale, u[:, : self.leaders].mean(1))
        )
        children = blend(first, second, pairs.sided(where(~pairs.allowed, 0, self.sbx_weight(sbx_key, u.shape))))

        # The mirror is the middle of the cube in even generations, and near that of the population in odd ones.
        around = (0.5 + random.uniform(reach_key, shape))[..., None] * of_tasks(u.min(1) + u.max(1), frame)
        mirrored = jnp.clip(jnp.where(state.generation % 2 == 0, 1, around) - children, 0, 1)
        children = where(pairs.allowed & (random.uniform(coin_key, shape) < 0.5), mirrored, children)
        children = self.filter_genes(das_key, state, children, u, pairs.task)
        return Proposal(self.mutate(mutation_key, children, mutating(pairs)))
