"""MFEA-OC (Liu et al.)."""

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Scalable, per_task
from jemto.algorithms.parts.mating import Multifactorial, Pairing, pair_up, stay_home
from jemto.backend.fastmath import total
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import genetic, random, selection
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, where
from jemto.problem import Problem
from jemto.transfer import optimal_crossover


class MFEAOC(Scalable, Multifactorial):
    """MFEA whose cross-task children lie where theory expects the least negative transfer (Liu et al.).

    Args:
        rmp: chance that parents from two tasks use that crossover.
        sbx_index: the distribution index of the crossover; larger keeps children nearer their parents.
        mutation_index: the distribution index of polynomial mutation; larger gives smaller steps.
        crossover: "optimal", or a variant of Table V: "fixed" (b = centre), "random" or "sbx".
        centre: the constant in Eq. 14.
        window: generations of entropy that decide the phase; m in the paper.
        switch_at: if positive, enter the late phase at this generation instead (Table VI).
        reading: follow the authors' "code" or their "text" where the two differ.
    """

    name = "mfea-oc"
    rmp: float = setting(0.5, 0, 1)
    sbx_index: float = setting(15.0)
    mutation_index: float = setting(40.0)
    crossover: str = setting("optimal", choices=("optimal", "fixed", "random", "sbx"))
    centre: float = setting(0.25, 0, 1)
    window: int = setting(5, 2, 10_000)
    switch_at: int = setting(0)
    reading: str = setting("text", choices=("code", "text"))

    def _revised_for(self, problem: Problem) -> int:
        return (self.reading == "code") + (problem.num_tasks > self.exact_up_to)

    def setup(self, key: Array, state: State, problem: Problem) -> Array:
        return jnp.zeros(self.window)

    def propose(self, key: Array, state: State) -> Proposal:
        pair_key, sbx_key, weight_key, cross_key = random.split(key, 4)
        pairs = pair_up(pair_key, state, self.rmp, self.exact_up_to)
        weight = genetic.sbx_weight(sbx_key, state.population.u.shape, self.sbx_index, swap=True)
        if self.reading == "code":
            # There the child that stays home is its parent again, before it swaps genes with its twin.
            weight = where(~pairs.allowed, jnp.where(weight < 0.5, 0, weight), weight)
            pairs = stay_home(pairs)
        if self.crossover != "sbx":
            mixed = self._weight(weight_key, state, pairs).astype(weight.dtype)
            weight = where(pairs.foreign & pairs.allowed, mixed[..., None], weight)
        mutation_key, das_key = random.split(cross_key)
        return Proposal(genetic.mutate(mutation_key, self.cross(das_key, state, pairs, weight), self.mutation_index))

    def _weight(self, key: Array, state: State, pairs: Pairing) -> Array:
        """(K, N) b of Algorithm 3."""
        u, best = state.population.u, state.best_u
        if self.crossover == "fixed":
            return jnp.full(u.shape[:2], self.centre)
        if self.crossover == "random":
            return random.uniform(key, u.shape[:2])
        late, as_coded = self._late(state), self.reading == "code"
        alignment = optimal_crossover.draw_alignment(key, u.shape[:2], u.shape[2], late, int(as_coded))
        if as_coded:
            alignment = jnp.where(late, alignment[0, 0], alignment)  # One draw serves a whole late generation.
        parent_gap = jnp.sqrt(total((pairs.mates(u) - u) ** 2))
        best_gap = jnp.sqrt(total((best[pairs.task] - best[:, None]) ** 2))
        return optimal_crossover.optimal_weight(parent_gap, best_gap, alignment, self.centre)

    def _late(self, state: State) -> Array:
        if self.switch_at:
            return state.generation >= self.switch_at
        return optimal_crossover.is_late(state.memory, state.generation)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Array]:
        population = selection.elitist(state.population, outcome.offspring)
        shape = population.cost.shape
        half = pick(population.u, argsort(random.uniform(key, shape))[:, : shape[1] // 2])
        # Not by jnp.append, which XLA's GPU compiler fails on under vmap in JAX 0.10.
        newest = jnp.arange(self.window) == self.window - 1
        entropy = optimal_crossover.angle_entropy(half, state.started)
        return population, jnp.where(newest, entropy, jnp.roll(state.memory, -1))

    def report(self, state: State) -> dict[str, Array]:
        learned = {"phase": self._late(state).astype(jnp.int32), "entropy": state.memory[-1]}
        return super().report(state) | {name: per_task(state, value) for name, value in learned.items()}
