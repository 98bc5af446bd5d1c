"""EME-BI (Binh et al. 2022)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Shrinking, per_task
from jemto.algorithms.parts.mating import Multifactorial, meet, permit, stay_home
from jemto.algorithms.parts.variation import Variation
from jemto.backend.fastmath import total
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, history, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, where
from jemto.problem import Problem
from jemto.transfer import partners, rates

_FIRST_RATE = 0.3
_HISTORY = 10
_ELITE_SHARE, _FEWEST_ELITES = 0.15, 5
_LEAST_COST = 1e-6  # Members weigh 1 / cost, and alike below this.


class _Memory(NamedTuple):
    """(K, K) directed rates, and the rest (K,)."""

    rates: Array
    history: history.SuccessHistory
    learning: Array  # Whether the next generation is the second phase.
    favours_de: Array
    first_spread: Array


class _Notes(NamedTuple):
    """(K, N) each."""

    task: Array
    rate: Array
    by_de: Array
    scale: Array
    crossover: Array


class EMEBI(Variation, Multifactorial, Shrinking):
    """MFEA with directed rates, in turns with a search within each task (Binh et al. 2022).

    Parents of one task always swap genes.

    Args:
        adaptation: speed of the rates' update.
        second_phase: the search within each task, by DE and mutation. The public code has it switched off.
    """

    name = "eme-bi"
    quadratic = True
    final_population: int = setting(20, 4)
    mutation: str = setting("gaussian", choices=("polynomial", "gaussian"))
    adaptation: float = setting(0.06, 0, 1)
    second_phase: bool = True

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        tasks, no = problem.num_tasks, per_task(state, False)
        return _Memory(jnp.full((tasks, tasks), _FIRST_RATE), history.start(tasks, _HISTORY), no, no, jnp.zeros(tasks))

    def propose(self, key: Array, state: State) -> Proposal:
        mating_key, learning_key = random.split(key)
        (mated, meetings), (learned, choices) = self._mate(mating_key, state), self._search(learning_key, state)
        children = where(state.memory.learning, learned, mated) if self.second_phase else mated
        return Proposal(children, _Notes(*meetings, *choices), self.size(state))

    def _mate(self, key: Array, state: State) -> tuple[Array, tuple[Array, Array]]:
        pair_key, rate_key, sbx_key, das_key = random.split(key, 4)
        met = meet(pair_key, state, self.size(state))
        inward, outward = pick(state.memory.rates, met.task), pick(state.memory.rates.T, met.task)
        rate = rates.draw_around(rate_key, jnp.maximum(inward, outward), positive=False)
        pairs = stay_home(permit(pair_key, met, rates.arrival_chance(rate, inward, outward)))
        weight = self.sbx_weight(sbx_key, state.population.u.shape, ~pairs.foreign)
        return self.cross(das_key, state, pairs, weight), (pairs.task, jnp.maximum(rate, 0))

    def _search(self, key: Array, state: State) -> tuple[Array, tuple[Array, Array, Array]]:
        u, size, shape = state.population.u, self.size(state)[:, None], state.population.cost.shape
        control_key, elite_key, row_key, cross_key, mutation_key, choice_key = random.split(key, 6)
        scale, crossover = history.draw(control_key, state.memory.history, shape[1])
        elite = random.integers(elite_key, shape, jnp.minimum(jnp.maximum(_ELITE_SHARE * size, _FEWEST_ELITES), size))
        plus, minus = differential.distinct_rows(row_key, shape, size, 2)
        donor = pick(u, elite) + scale[..., None] * (pick(u, plus) - pick(u, minus))
        trial = differential.binomial(cross_key, u, donor, crossover[..., None], state.tasks.dims)
        by_de = 3 * random.uniform(choice_key, shape) < 1 + state.memory.favours_de[:, None]
        children = where(by_de, differential.repair(key, trial, u, "midpoint"), self.mutate(mutation_key, u))
        return children, (by_de, scale, crossover)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        parents, memory, (offspring, bred, notes) = state.population, state.memory, outcome
        learning, mating = memory.learning & bred.any(1), ~memory.learning & bred.any(1)
        gain, spread = history.gains(parents, offspring), _spread(parents)
        first_spread = jnp.where(memory.first_spread > 0, memory.first_spread, spread)

        # In the second phase a child first takes its parent's place, or is dropped.
        replaced = learning[:, None] & _accepted(key, parents, offspring, spread, first_spread) & bred
        population = selection.elitist(choose(replaced, offspring, parents), discard(offspring, mating))

        successful = rates.successful_mean(notes.task, notes.rate, gain)
        tries = (notes.by_de & bred, ~notes.by_de & bred)
        by_de, by_mutation = ((gain * own).sum(1) / (1 + own.sum(1)) for own in tries)
        successes = gain * tries[0] * learning[:, None]
        return self.cull(state, population), _Memory(
            rates=where(mating, rates.update_directed(memory.rates, successful, self.adaptation), memory.rates),
            history=history.record(memory.history, notes.scale, notes.crossover, successes, lehmer=False),
            learning=mating & self.second_phase,
            favours_de=jnp.where(learning, by_de > by_mutation, memory.favours_de),
            first_spread=first_spread,
        )

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | partners.all_pairs("rmp", state.memory.rates)


def _spread(population: Population) -> Array:
    """(K,) the members' mean distance from the first, weighted by 1 / cost."""
    weight = 1 / jnp.maximum(population.cost, _LEAST_COST)
    distance = jnp.sqrt(total((population.u - population.u[:, :1]) ** 2))
    return differential.weighted_mean(distance, weight)


def _accepted(key: Array, parents: Population, offspring: Population, spread: Array, first_spread: Array) -> Array:
    """(K, N) the children that are no worse, and by lot some others, the more the closer the population has drawn."""
    finite = jnp.isfinite(parents.cost)
    width = parents.cost.max(1, where=finite, initial=-jnp.inf) - parents.cost.min(1)
    chance = (1 - spread / first_spread)[:, None] * jnp.exp((parents.cost - offspring.cost) / width[:, None])
    if offspring.violation is not None:
        chance = jnp.where(offspring.violation > jnp.asarray(parents.violation), 0, chance)
    return ~better(parents, offspring) | (random.uniform(key, chance.shape) < chance)
