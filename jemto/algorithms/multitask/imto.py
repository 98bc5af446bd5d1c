"""IMTO over GA, DE, PSO and ABC (Wang et al. 2023)."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import Framework, Solver, per_task
from jemto.algorithms.single_task.abc import ABC
from jemto.algorithms.single_task.de import DE
from jemto.algorithms.single_task.ga import GA
from jemto.algorithms.single_task.pso import PSO
from jemto.backend.control import when
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, genetic, random, selection
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort, ranks
from jemto.operators.population import Population, better, choose, discard, head, leader, take, where
from jemto.problem import Problem
from jemto.transfer import individual, partners

_DIFFERENCE_SCALE = 0.5


class _Memory(NamedTuple):
    solver: Any
    phase: Array  # The solver's phases from 0, then the horizontal one.
    improved: Array  # (K,) whether the task has gained enough in this generation to need no transfer.
    gains: Array  # (K, 2) of its best, in this generation so far and in the last.
    transfers: Array


class IMTO(Framework):
    """A task whose best has stalled lets its worst individuals learn from another task's best.

    Args:
        communication: share of the population that teaches, and that learns; Omega in the paper.
        random_share: share of the first population drawn at random from the pool; gamma.
        pool: each task starts by evaluating K N points, but at most this many times N.
        horizontal: a learner crosses with a teacher by "sbx", or takes a DE step along two teachers' "difference".
        transfer_crossover: chance that a pair crosses, where otherwise the teacher only mutates; or CR of that step.
        transfer_index: distribution index of that SBX and mutation.
        trigger: a task learns after a generation in which its best "stalled", or gained less than before: "slower".
    """

    revision = 2
    population: int = setting(50, 4, 2**20)
    communication: float = setting(0.2, 0, 1, static=True)
    random_share: float = setting(0.2, 0, 1)
    pool: int = setting(5, 1, 1000)
    transfer_crossover: float = setting(0.9, 0, 1)
    transfer_index: float = setting(10.0)
    trigger: str = setting("stalled", choices=("stalled", "slower"))
    horizontal: str = setting("sbx", choices=("sbx", "difference"))

    def replace(self, **changes: Any) -> Self:
        """A copy with other settings. A `transfer_index` asks for SBX, unless `horizontal` is named."""
        return super().replace(**({"horizontal": "sbx"} if "transfer_index" in changes else {}) | changes)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        solver, gains = self.solver.setup(key, state, problem), jnp.zeros((problem.num_tasks, 2))
        return _Memory(solver, jnp.int32(0), per_task(state, False), gains, per_task(state, 0))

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

        u, notes, count = lax.cond(self._is_horizontal(state), lambda: padded(1), lambda: padded(0))
        pooling = state.evaluations < min(tasks, self.pool) * size
        u = where(pooling, random.uniform(pool_key, (u.shape[1], width)), u)
        return Proposal(u, (pooling, *notes), jnp.where(pooling, size, count))  # type: ignore[arg-type]

    def _is_horizontal(self, state: State) -> Array:
        return state.memory.phase == self.solver.phases

    def _teach(self, key: Array, state: State, pairs: int) -> Proposal:
        """Algorithm 2: the first child of every pair, then the second of those that crossed by SBX."""
        u, order = state.population.u, selection.best_first(state.population)
        source_key, chance_key, cross_key, mutation_key, das_key = random.split(key, 5)
        source = partners.any_other(source_key, (len(u), 1), state.started)
        learners = order[:, -pairs:]
        teacher, learner = pick(u, order[source[:, 0], :pairs], source), pick(u, learners)
        by_sbx = self.horizontal == "sbx"
        crossing = by_sbx & (random.uniform(chance_key, learners.shape) < self.transfer_crossover)
        packed = argsort((~crossing).astype(jnp.float32))
        if by_sbx:
            weight = where(~crossing, 0, genetic.sbx_weight(cross_key, teacher.shape, self.transfer_index))
            first, second = teacher + weight * (learner - teacher), pick(learner + weight * (teacher - learner), packed)
        else:
            donor = individual.borrowed_difference(cross_key, u, teacher, _DIFFERENCE_SCALE)
            first = second = differential.binomial(
                mutation_key, learner, donor, self.transfer_crossover, state.tasks.dims
            )
        children = jnp.clip(jnp.concatenate([first, second], axis=1), 0, 1)
        parents = jnp.concatenate([learner, pick(learner, packed)], axis=1)
        children = self.filter_genes(das_key, state, children, parents, source)
        children = genetic.mutate(mutation_key, children, self.transfer_index) if by_sbx else children
        stalled = ~state.memory.improved & (source != partners.own_task(len(u)))[:, 0] & (self.communication > 0)
        count = jnp.where(stalled, pairs + crossing.sum(1, dtype=jnp.int32), 0)
        return Proposal(children, (learners, ranks(packed)), count)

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

        population, solver = when(pooling.any(), draft, lax.cond(is_horizontal, horizontal, vertical))
        improved, gains = self._progress(state, outcome.offspring)
        # The horizontal phase is skipped when no task has stalled.
        phases = self.solver.phases + (state.started & ~state.finished & ~improved).any() * (len(improved) > 1)
        phase = jnp.where(memory.phase + 1 < phases, memory.phase + 1, 0)
        return population, _Memory(solver, phase, improved, gains, memory.transfers + (is_horizontal & bred.any(1)))

    def _progress(self, state: State, offspring: Population) -> tuple[Array, Array]:
        """The memory's next `improved` and `gains`."""
        memory, continuing = state.memory, state.memory.phase > 0
        improves = selection.improves(offspring, state.best)
        if self.trigger == "stalled":
            return (memory.improved & continuing) | improves, memory.gains
        gain = jnp.abs(state.best.cost - leader(offspring).cost)[:, 0]
        so_far, last = jnp.where(continuing, memory.gains, memory.gains[:, ::-1] * jnp.arange(2)).T
        so_far += jnp.where(improves & jnp.isfinite(gain), gain, 0)
        return so_far >= last, jnp.stack([so_far, last], axis=1)

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"transfers": state.memory.transfers}


class IMGA(IMTO):
    """IMTO over a genetic algorithm (Wang et al. 2023)."""

    name = "imga"
    solver: Solver = GA(sbx_index=10.0, mutation_index=10.0, swap=False)


class IMDE(IMTO):
    """IMTO over differential evolution (Wang et al. 2023)."""

    name = "imde"
    horizontal: str = setting("difference", choices=("sbx", "difference"))
    solver: Solver = DE()


class IMPSO(IMTO):
    """IMTO over a particle swarm (Wang et al. 2023)."""

    name = "impso"
    solver: Solver = PSO(acceleration=1.8)


class IMABC(IMTO):
    """IMTO over an artificial bee colony (Wang et al. 2023)."""

    name = "imabc"
    solver: Solver = ABC(all_genes=True)
