"""MFPSO (Feng et al. 2017)."""

from jax import Array

from jemto.algorithms.parts import DimensionAware
from jemto.algorithms.parts.mating import some_other_task
from jemto.algorithms.single_task.pso import PSO
from jemto.core.settings import setting
from jemto.core.state import Proposal, State
from jemto.operators import random
from jemto.transfer import partners


class MFPSO(DimensionAware, PSO):
    """A swarm whose particles are sometimes also pulled to another task's best (Feng et al. 2017).

    Args:
        rmp: chance of that third pull.
    """

    name = "mfpso"
    revision = 2
    population: int = setting(50, 4, 2**20)
    by_gene: bool = False
    rmp: float = setting(0.3, 0, 1)
    acceleration: float = setting(0.2, 0, 4)
    speed_limit: float = setting(1.0, 0, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        source_key, das_key, fly_key = random.split(key, 3)
        source, position = some_other_task(source_key, state, self.rmp), state.memory.position
        strength = self.acceleration * (source != partners.own_task(len(source)))[..., None]
        attractor = self.filter_genes(das_key, state, state.best_u[source], position, source)
        return Proposal(*self.fly(fly_key, state, (strength, attractor)))
