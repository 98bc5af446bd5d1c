"""MOEA/D-DE (Li and Zhang 2009), every task on its own."""

import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import decomposition
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import Population
from jemto.problem import Problem


class MOEADDE(decomposition.Decomposing):
    """A member for each Tchebycheff weight, and DE among neighbours, without transfer (Li and Zhang 2009).

    Args:
        neighbours: T in the paper, and at most the population.
        locality: chance that a child's parents and rivals are its neighbours; delta.
        replacements: the most members that a child replaces; nr.
    """

    name = "moead-de"
    crossover: float = setting(1.0, 0, 1)
    neighbours: int = setting(20, 2)
    locality: float = setting(0.9, 0, 1)
    replacements: int = setting(2, 1, 100)

    def setup(self, key: Array, state: State, problem: Problem) -> decomposition.Layout:
        return decomposition.layout(state, self.neighbours)

    def propose(self, key: Array, state: State) -> Proposal:
        u, near = state.population.u, state.memory.neighbours
        shape, (lot_key, first_key, second_key, child_key) = u.shape[:2], random.split(key, 4)
        local = random.uniform(lot_key, shape) < self.locality
        choices = jnp.where(local, near.shape[2], shape[1])
        first = random.integers(first_key, shape, choices)

        def member(place: Array) -> Array:
            neighbour = jnp.take_along_axis(near, jnp.where(local, place, 0)[..., None], 2)[..., 0]
            return pick(u, jnp.where(local, neighbour, place))

        difference = member(first) - member(random.other_than(second_key, shape, choices, first))
        return Proposal(self.children(child_key, state, u, difference), local)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, decomposition.Layout]:
        weights, near = state.memory
        score, wins = decomposition.contest(state, outcome.offspring, weights)
        wins &= decomposition.as_mask(near, near.shape[1]) | ~outcome.notes[..., None]
        lots = jnp.where(wins, random.uniform(key, wins.shape), jnp.inf)

        def following(_: Array, last: Array) -> Array:
            return jnp.where(lots > last, lots, jnp.inf).min(2, keepdims=True)

        last = lax.fori_loop(1, self.replacements, following, lots.min(2, keepdims=True))
        return decomposition.replaced(state.population, outcome.offspring, score, wins & (lots <= last)), state.memory
