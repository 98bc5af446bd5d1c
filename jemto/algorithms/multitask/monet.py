"""Multi-task optimisation over a network of tasks (Hatzky et al. 2026)."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import Elites
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import genetic, random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, leader, where
from jemto.operators.stagnation import costs_only
from jemto.problem import Problem

_BLOCK = 256  # Tasks whose distances to all others are held at a time.


class MONET(Elites):
    """Each task mutates its point, or crosses it with a neighbour's (Hatzky et al. 2026).

    Args:
        neighbourhood: the share of tasks, nearest by descriptors, that are a task's neighbours.
        individual: the chance of Gaussian mutation rather than SBX with a neighbour.
        deviation: of that mutation, as a share of the box.
        sbx_index: the distribution index of the crossover; larger keeps children nearer their parents.
        mate: the neighbour of "best" value, or a "random" one.
    """

    name = "monet"
    quadratic = True
    neighbourhood: float = setting(0.01, 0, 1, static=True)
    individual: float = setting(0.5, 0, 1)
    deviation: float = setting(0.05)
    sbx_index: float = setting(10.0)
    mate: str = setting("best", choices=("best", "random"))

    def setup(self, key: Array, state: State, problem: Problem) -> Array:
        assert problem.neighbourhood is not None
        features, tasks = jnp.asarray(problem.neighbourhood.features, jnp.float32), problem.num_tasks
        count = max(min(round(self.neighbourhood * tasks), tasks - 1), 1)

        def nearest(task: Array) -> Array:
            distance = sum((own - own[task]) ** 2 for own in features.T)
            return lax.top_k(-jnp.where(jnp.arange(tasks) == task, jnp.inf, distance), count)[1]

        return lax.map(nearest, jnp.arange(tasks), batch_size=min(_BLOCK, tasks))

    def propose(self, key: Array, state: State) -> Proposal:
        u, neighbours, shape = state.population.u, state.memory, state.population.u.shape[:2]
        kind_key, noise_key, mate_key, cross_key = random.split(key, 4)
        if self.mate == "best":
            theirs = jax.tree.map(lambda values: values[:, 0][neighbours], costs_only(state.population))
            source = leader(theirs._replace(u=neighbours[..., None])).u[..., 0]
        else:
            source = pick(neighbours, random.integers(mate_key, shape, neighbours.shape[1]))
        crossed = genetic.sbx(cross_key, u, u[:, 0][source], self.sbx_index, swap=True)
        mutated = jnp.clip(u + self.deviation * random.normal(noise_key, u.shape), 0, 1)
        alone = (random.uniform(kind_key, shape) < self.individual) | ~state.started[source]
        return Proposal(where(alone, mutated, crossed))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Array]:
        return self.survivors(state, outcome)[0], state.memory
