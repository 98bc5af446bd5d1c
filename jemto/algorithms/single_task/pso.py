"""A particle swarm (Kennedy and Eberhart 1995), every task on its own."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Solver
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import selection, swarm
from jemto.operators.population import Population, where
from jemto.problem import Problem


class _Swarm(NamedTuple):
    position: Array
    velocity: Array


class PSO(Solver):
    """Particle swarm without transfer (Kennedy and Eberhart 1995). The population holds the personal bests.

    Args:
        inertia: the weight of the old velocity at the start.
        final_inertia: that weight at the end of the budget.
        acceleration: strength of each pull.
        speed_limit: largest step along a gene, as a share of the box.
        by_gene: draw a pull's random strength for each gene, rather than once.
    """

    name = "pso"
    inertia: float = setting(0.9, 0, 1)
    final_inertia: float = setting(0.4, 0, 1)
    acceleration: float = setting(1.5, 0, 4)
    speed_limit: float = setting(0.1, 0, 1)
    by_gene: bool = True

    def setup(self, key: Array, state: State, problem: Problem) -> _Swarm:
        return _Swarm(state.population.u, jnp.zeros_like(state.population.u))

    def fly(self, key: Array, state: State, *extra_pulls: tuple[Any, Array]) -> tuple[Array, Array]:
        """The next positions and velocities."""
        inertia = self.inertia + (self.final_inertia - self.inertia) * state.progress[:, None, None]
        pulls = [(self.acceleration, state.population.u), (self.acceleration, state.best.u), *extra_pulls]
        position, velocity = state.memory
        return swarm.fly(key, position, velocity, inertia, pulls, self.speed_limit, self.by_gene)

    def propose(self, key: Array, state: State) -> Proposal:
        return Proposal(*self.fly(key, state))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Swarm]:
        moved = _Swarm(outcome.offspring.u, outcome.notes)
        memory = jax.tree.map(lambda new, old: where(outcome.bred, new, old), moved, state.memory)
        return selection.one_to_one(state.population, outcome.offspring), memory

    def adopt(self, memory: _Swarm, population: Population, replaced: Array) -> _Swarm:
        return memory._replace(position=where(replaced, population.u, memory.position))
