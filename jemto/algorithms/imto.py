"""IMTO over GA, DE, PSO and ABC (Wang et al. 2023)."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import Framework, Solver, per_task
from jemto.algorithms.solvers import ABC, DE, GA, PSO
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import genetic, random, selection
from jemto.operators.control import when
from jemto.operators.population import Population, argsort, better, choose, discard, head, pick, ranks, take, where
from jemto.problem import Problem
from jemto.transfer import individual, partners


class _Memory(NamedTuple):
    solver: Any
    phase: Array  # The solver's phases from 0, then the horizontal one.
    improved: Array
    transfers: Array


class IMTO(Framework):
    """A task whose best has stalled lets its worst individuals learn from another task's best.

    Args:
        communication: share of the population that teaches, and that learns; Omega in the paper.
        random_share: share of the first population drawn at random from the pool; gamma.
        pool: each task starts by evaluating K N points, but at most this many times N.
        transfer_crossover: chance that a pair crosses; otherwise the teacher only mutates.
        transfer_index: distribution index of that SBX and mutation.
    """

    population: int = setting(50, 4, 2**20)
    communication: float = setting(0.2, 0, 1, static=True)
    random_share: float = setting(0.2, 0, 1)
    pool: int = setting(5, 1, 1000)
    transfer_crossover: float = setting(0.9, 0, 1)
    transfer_index: float = setting(10.0)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        return _Memory(self.solver.setup(key, state, problem), jnp.int32(0), per_task(state, False), per_task(state, 0))

    def propose(self, key: Array, state: State) -> Proposal:
        tasks, size, width = state.population.u.shape
        pairs = max(round(self.communication * size), 1)
        solver_key, transfer_key, pool_key = random.split(key, 3)

        def vertical() -> Proposal:
            u, notes, _ = self.solver_proposal(solver_key, state)
            return Proposal(u, notes, per_task(state, jnp.int32(size)))

        def horizontal() -> Proposal:
            return self._teach(transfer_key, state, pairs)

        def padded(index: int) -> Proposal:
            # Both branches return the same shapes: their own notes, and blanks for the other's.
            u, own, count = (vertical, horizontal)[index]()
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape((horizontal, vertical)[index]).notes)
            u = jnp.pad(u, [(0, 0), (0, max(size, 2 * pairs) - u.shape[1]), (0, 0)])
            return Proposal(u, (blank, own) if index else (own, blank), count)

        u, notes, count = self._by_phase(state, lambda: padded(1), lambda: padded(0))
        pooling = state.evaluations < min(tasks, self.pool) * size
        u = where(pooling, random.uniform(pool_key, (u.shape[1], width)), u)
        return Proposal(u, (pooling, *notes), jnp.where(pooling, size, count))  # type: ignore[arg-type]

    def _is_horizontal(self, state: State) -> Array:
        return state.memory.phase == self.solver.phases

    def _stages(self) -> list[tuple[Self, int]]:
        return [(self._deriving("vertical"), self.solver.phases), (self._deriving("horizontal"), 1)]

    def _is_due(self, state: State) -> Array:
        return self._is_horizontal(state) == (self._derived == "horizontal")

    def _by_phase(self, state: State, horizontal: Callable[[], Any], vertical: Callable[[], Any]) -> Any:
        if self._derived is None:
            return lax.cond(self._is_horizontal(state), horizontal, vertical)
        return horizontal() if self._derived == "horizontal" else vertical()

    def _teach(self, key: Array, state: State, pairs: int) -> Proposal:
        """Algorithm 2: the first child of every pair, then the second of those that crossed."""
        u, order = state.population.u, selection.best_first(state.population)
        source_key, chance_key, sbx_key, mutation_key, das_key = random.split(key, 5)
        source = partners.any_other(source_key, (len(u), 1), state.started)
        learners = order[:, -pairs:]
        teacher, learner = pick(u, order[source[:, 0], :pairs], source), pick(u, learners)
        crossing = random.uniform(chance_key, learners.shape) < self.transfer_crossover
        shift = where(~crossing, 0, genetic.sbx_weight(sbx_key, teacher.shape, self.transfer_index)) * (
            learner - teacher
        )
        packed = argsort((~crossing).astype(jnp.float32))
        children = jnp.clip(jnp.concatenate([teacher + shift, pick(learner - shift, packed)], axis=1), 0, 1)
        parents = jnp.concatenate([learner, pick(learner, packed)], axis=1)
        children = genetic.mutate(
            mutation_key, self.filter_genes(das_key, state, children, parents, source), self.transfer_index
        )
        stalled = ~state.memory.improved & (source != partners.own_task(len(u)))[:, 0] & (self.communication > 0)
        return Proposal(
            children, (learners, ranks(packed)), jnp.where(stalled, pairs + crossing.sum(1, dtype=jnp.int32), 0)
        )

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        memory, size, (pooling, solver_notes, (learners, second)) = (
            state.memory,
            state.population.u.shape[1],
            outcome.notes,
        )
        solver_key, pool_key = random.split(key)
        bred = outcome.bred & ~pooling[:, None]
        offspring, is_horizontal = discard(outcome.offspring, bred), self._is_horizontal(state)

        def vertical() -> tuple[Population, Any]:
            own = Outcome(head(offspring, size), bred[:, :size], solver_notes)
            population, solver = self.solver_update(solver_key, state, own)
            return population, jax.tree.map(lambda new, old: new.astype(old.dtype), solver, memory.solver)

        def horizontal() -> tuple[Population, Any]:
            first, twin = head(offspring, learners.shape[1]), take(offspring, learners.shape[1] + second)
            population, replaced = individual.replace_inferior(
                state.population, learners, choose(better(twin, first), twin, first)
            )
            return population, self.solver.adopt(memory.solver, population, replaced)

        def draft(current: tuple[Population, Any]) -> tuple[Population, Any]:
            drafting = pooling & outcome.bred.any(1)
            drafted = individual.draft(pool_key, current[0], outcome.offspring, self.random_share)
            population = choose(drafting, drafted, current[0])
            return population, self.solver.adopt(current[1], population, drafting[:, None] & jnp.ones(size, bool))

        population, solver = when(pooling.any(), draft, self._by_phase(state, horizontal, vertical))
        improved = (memory.improved & (memory.phase > 0)) | selection.improves(outcome.offspring, state.best)
        # The horizontal phase is skipped when no task has stalled.
        phases = self.solver.phases + (state.started & ~state.finished & ~improved).any() * (len(improved) > 1)
        phase = jnp.where(memory.phase + 1 < phases, memory.phase + 1, 0)
        return population, _Memory(solver, phase, improved, memory.transfers + (is_horizontal & bred.any(1)))

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"transfers": state.memory.transfers}


class IMGA(IMTO):
    """IMTO over a genetic algorithm (Wang et al. 2023)."""

    name = "imga"
    solver: Solver = GA(sbx_index=10.0, mutation_index=10.0)


class IMDE(IMTO):
    """IMTO over differential evolution (Wang et al. 2023)."""

    name = "imde"
    solver: Solver = DE()


class IMPSO(IMTO):
    """IMTO over a particle swarm (Wang et al. 2023)."""

    name = "impso"
    solver: Solver = PSO()


class IMABC(IMTO):
    """IMTO over an artificial bee colony (Wang et al. 2023)."""

    name = "imabc"
    solver: Solver = ABC()
