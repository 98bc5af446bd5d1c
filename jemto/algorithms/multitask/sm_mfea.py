"""SM-MFEA and SM-MFEA-DaS (Binh et al.)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import DimensionAware, Partnered, Shrinking
from jemto.algorithms.parts.variation import blend
from jemto.backend.control import settled
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import genetic, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, take, where
from jemto.problem import Problem
from jemto.transfer import partners, smp


class _Memory(NamedTuple):
    table: Array
    smp: Array  # (K, 1 + L): mutation, then mating with each entry of the table.


class SMMFEA(DimensionAware, Partnered, Shrinking):
    """Each task learns whom to mate with, from how much their children improved (Binh et al.).

    Args:
        learning_rate: speed of the smp update; lr in the paper.
        floor: probability shared equally among all choices; mu in the paper.
        sbx_index: the distribution index of the crossover; larger keeps children nearer their parents.
        mutation_index: the distribution index of polynomial mutation; larger gives smaller steps.
        transfer: if false, tasks mate only among themselves, with the same operators.
    """

    name = "sm-mfea"
    learning_rate: float = setting(0.1, 0, 1)
    floor: float = setting(0.1, 0, 1)
    sbx_index: float = setting(2.0)
    mutation_index: float = setting(5.0)
    transfer: bool = True

    def _revised_for(self, problem: Problem) -> bool:
        return self.transfer and problem.num_tasks > max(self.exact_up_to, self.partners + 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        table = self.partner_table(key, problem) if self.transfer else partners.own_task(problem.num_tasks)
        choices = table.shape[1] + 1
        return _Memory(table, jnp.full((len(table), choices), 1 / choices))

    def propose(self, key: Array, state: State) -> Proposal:
        u, (table, weights), size = state.population.u, state.memory, self.size(state)
        tasks, rows = shape = u.shape[:2]
        choice_key, parent_key, mate_key, sbx_key, mutation_key, das_key, shown_key = random.split(key, 7)
        own = partners.own_task(tasks)
        sources = jnp.concatenate([own, table], axis=1)
        choice = random.roulette(choice_key, jnp.where(state.started[sources], weights, 0), rows)
        source, mutating = settled((pick(sources, choice), choice == 0))

        parent = random.integers(parent_key, shape, size[:, None])
        mate = random.other_than(mate_key, shape, size[source], jnp.where(source == own, parent, rows))
        first = pick(u, parent)
        if not self.transfer or partners.is_complete(table):
            second = pick(u, mate, source)
        else:
            second = where(source == own, pick(u, mate), partners.shown_mates(shown_key, u, size, source))
        weight = genetic.sbx_weight(sbx_key, u.shape, self.sbx_index, swap=(source == own)[..., None])
        # Of a pair's two children, one lies on the parent's side and one on the mate's.
        weight = where(mutating, 0, weight)
        weight = jnp.where((jnp.arange(rows) % 2 == 0)[:, None], weight, 1 - weight)
        # A gene that is not selected gets no weight. Mutants lose none, as their source is the own task.
        weight = settled(self.filter_genes(das_key, state, weight, jnp.zeros_like(weight), sources, choice))
        child = genetic.mutate(mutation_key, blend(first, second, weight), self.mutation_index, mutating)
        return Proposal(child, (choice, parent), size)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        (table, weights), (choice, parent) = state.memory, outcome.notes
        gain = smp.squared_improvement(take(state.population, parent), outcome.offspring)
        gains, counts = (partners.tally(choice, x, weights.shape[1]) for x in (gain, outcome.bred.astype(gain.dtype)))
        weights = smp.update_smp(weights, gains, counts, self.learning_rate, self.floor)

        population = self.cull(state, selection.elitist(state.population, outcome.offspring))
        if self.transfer and not partners.is_complete(table):
            table, changed = partners.renew(key, table, weights[:, 1:], population.u[:, 0], state.tasks.dims)
            # A newcomer starts above the floor, so it is tried before it is the weakest again.
            weights = jnp.where(jnp.pad(changed, [(0, 0), (1, 0)]), 2 * self.floor / weights.shape[1], weights)
            weights /= weights.sum(1, keepdims=True)
        return population, _Memory(table, weights)

    def report(self, state: State) -> dict[str, Array]:
        table, weights = state.memory
        return super().report(state) | {"source": table, "smp": weights[:, 1:], "mutation": weights[:, 0]}


class SMMFEADaS(SMMFEA):
    """SM-MFEA with dimension-aware selection (Binh et al.)."""

    name = "sm-mfea-das"
    das: bool = True
