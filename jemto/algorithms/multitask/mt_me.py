"""Multi-task MAP-Elites (Mouret and Maguire 2020)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import Elites
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random
from jemto.operators.population import Population
from jemto.problem import Problem
from jemto.transfer import partners

TOURNAMENTS = (1, 10, 50, 100, 500)
_ENTRANTS = 50  # Compared at a time, which bounds the memory.


class _Memory(NamedTuple):
    features: Array
    tries: Array  # For each size of tournament, the generations that have used it,
    wins: Array  # and the sum of their shares of children that were kept.


class MTME(Elites):
    """Multi-task MAP-Elites: crosses tasks' points, for a task near a parent's (Mouret and Maguire 2020).

    Args:
        isotropic: the deviation of a child around its first parent; sigma 1.
        directional: its deviation along the line to its second parent; sigma 2.
    """

    name = "mt-me"
    isotropic: float = setting(1 / 300)
    directional: float = setting(20 / 300)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        assert problem.neighbourhood is not None
        return _Memory(problem.neighbourhood.features, jnp.zeros(len(TOURNAMENTS)), jnp.zeros(len(TOURNAMENTS)))

    def propose(self, key: Array, state: State) -> Proposal:
        elites, shape = state.population.u[:, 0], state.population.u.shape[:2]
        near_key, mate_key, noise_key, line_key = random.split(key, 4)
        arm = upper_confidence(state.memory.wins, state.memory.tries)
        first = elites[nearest_entrant(near_key, state, jnp.array(TOURNAMENTS)[arm])]
        second = elites[partners.any_other(mate_key, shape, state.started)]
        along = self.directional * random.normal(line_key, shape)[..., None] * (second - first)
        return Proposal(jnp.clip(first + self.isotropic * random.normal(noise_key, first.shape) + along, 0, 1), arm)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        (population, wins), memory = self.survivors(state, outcome), state.memory
        used = (jnp.arange(len(TOURNAMENTS)) == outcome.notes) & outcome.bred.any()
        share = wins.sum() / jnp.maximum(outcome.bred.sum(), 1)
        return population, memory._replace(tries=memory.tries + used, wins=memory.wins + used * share)


def upper_confidence(wins: Array, tries: Array) -> Array:
    """UCB1's arm: one that is untried, or else that of the highest mean reward plus sqrt(2 ln n / tries)."""
    bound = wins / tries + jnp.sqrt(2 * jnp.log(tries.sum()) / tries)
    return jnp.where(tries > 0, bound, jnp.inf).argmax()


def nearest_entrant(key: Array, state: State, size: Array) -> Array:
    """(K, P) for each child, the task nearest its own among `size` that are drawn at random and have started."""
    features, (tasks, rows, _) = state.memory.features, state.population.u.shape

    def heat(number: Array, leading: tuple[Array, Array]) -> tuple[Array, Array]:
        entrants = random.integers(random.advance(key, number), (tasks, rows, _ENTRANTS), tasks)
        distance = sum((own[entrants] - own[:, None, None]) ** 2 for own in features.T)
        counts = (number * _ENTRANTS + jnp.arange(_ENTRANTS) < size) & state.started[entrants]
        distance = jnp.where(counts, distance, jnp.inf)
        winner = jnp.take_along_axis(entrants, distance.argmin(-1, keepdims=True), -1)[..., 0]
        return jnp.where(distance.min(-1) < leading[1], winner, leading[0]), jnp.minimum(distance.min(-1), leading[1])

    own = jnp.broadcast_to(partners.own_task(tasks), (tasks, rows))
    nobody = own, jnp.full(own.shape, jnp.inf, features.dtype)
    return lax.fori_loop(0, -(-size // _ENTRANTS), heat, nobody)[0]
