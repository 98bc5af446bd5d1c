"""GA, DE, PSO and ABC: every task on its own. The transfer frameworks wrap these."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Solver, per_task
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, genetic, random, selection, swarm
from jemto.operators.population import Population, better, choose, pick, ranks, take, where
from jemto.problem import Problem
from jemto.transfer.partners import tally


class GA(Solver):
    """Genetic algorithm without transfer: SBX, polynomial mutation, and survival of the best.

    Args:
        sbx_index, mutation_index: distribution indices; larger gives smaller steps.
        swap: a child takes each gene from either side of the SBX pair.
    """

    name = "ga"
    multiobjective = True
    sbx_index: float = setting(2.0)
    mutation_index: float = setting(5.0)
    swap: bool = True

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        mate_key, sbx_key, mutation_key = random.split(key, 3)
        (mate,) = differential.distinct_rows(mate_key, u.shape[:2], u.shape[1], 1)
        child = genetic.sbx(sbx_key, u, pick(u, mate), self.sbx_index, self.swap)
        return Proposal(genetic.mutate(mutation_key, child, self.mutation_index))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, None]:
        return selection.elitist(state.population, outcome.offspring), None


class DE(Solver):
    """Differential evolution without transfer (Storn and Price 1997).

    Args:
        strategy: "rand" is x1 + F (x2 - x3); "current" is x + F (x1 - x), as in MaTDE.
        scale, crossover: F and CR.
        scale_max, crossover_max: where larger, each child draws its F or CR uniformly up to these.
        repair: for genes outside the box: "clip", "redraw" or "midpoint".
    """

    name = "de"
    multiobjective = True
    strategy: str = setting("rand", choices=("rand", "current"))
    scale: float = setting(0.5, 0, 2)
    scale_max: float = setting(0.0, 0, 2)
    crossover: float = setting(0.9, 0, 1)
    crossover_max: float = setting(0.0, 0, 1)
    repair: str = setting("clip", choices=("clip", "redraw", "midpoint"))

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        row_key, scale_key, rate_key, cross_key, repair_key = random.split(key, 5)

        def draw(key: Array, low: float, high: float) -> Array:
            return low + jnp.maximum(high - low, 0) * random.uniform(key, u.shape[:2])[..., None]

        scale = draw(scale_key, self.scale, self.scale_max)
        first, second, third = (
            pick(u, rows) for rows in differential.distinct_rows(row_key, u.shape[:2], u.shape[1], 3)
        )
        donor = first + scale * (second - third) if self.strategy == "rand" else u + scale * (first - u)
        rate = draw(rate_key, self.crossover, self.crossover_max)
        child = differential.binomial(cross_key, u, donor, rate, state.tasks.dims)
        return Proposal(differential.repair(repair_key, child, u, self.repair))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, None]:
        return selection.one_to_one(state.population, outcome.offspring), None


class _Swarm(NamedTuple):
    position: Array
    velocity: Array


class PSO(Solver):
    """Particle swarm without transfer (Kennedy and Eberhart 1995). The population holds the personal bests.

    Args:
        inertia, final_inertia: the weight of the old velocity at the start and the end of the budget.
        acceleration: strength of each pull.
        speed_limit: largest step along a gene, as a share of the box.
    """

    name = "pso"
    inertia: float = setting(0.9, 0, 1)
    final_inertia: float = setting(0.4, 0, 1)
    acceleration: float = setting(1.5, 0, 4)
    speed_limit: float = setting(0.1, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Swarm:
        return _Swarm(state.population.u, jnp.zeros_like(state.population.u))

    def fly(self, key: Array, state: State, *extra_pulls: tuple[Any, Array]) -> tuple[Array, Array]:
        """The next positions and velocities."""
        inertia = self.inertia + (self.final_inertia - self.inertia) * state.progress[:, None, None]
        pulls = [(self.acceleration, state.population.u), (self.acceleration, state.best.u), *extra_pulls]
        return swarm.fly(key, state.memory.position, state.memory.velocity, inertia, pulls, self.speed_limit)

    def propose(self, key: Array, state: State) -> Proposal:
        return Proposal(*self.fly(key, state))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Swarm]:
        moved = _Swarm(outcome.offspring.u, outcome.notes)
        memory = jax.tree.map(lambda new, old: where(outcome.bred, new, old), moved, state.memory)
        return selection.one_to_one(state.population, outcome.offspring), memory

    def adopt(self, memory: _Swarm, population: Population, replaced: Array) -> _Swarm:
        return memory._replace(position=where(replaced, population.u, memory.position))


class _Colony(NamedTuple):
    failures: Array
    onlookers: Array


class ABC(Solver):
    """Artificial bee colony without transfer (Karaboga 2005): employed bees, then as many onlookers.

    Onlookers prefer sources by rank, so costs may have any sign or scale.

    Args:
        patience: a scout replaces a source after this many failures for each variable.
    """

    name = "abc"
    phases = 2
    patience: float = setting(25.0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Colony:
        return _Colony(jnp.zeros(state.population.cost.shape, int), per_task(state, False))

    def propose(self, key: Array, state: State) -> Proposal:
        u, (failures, onlookers) = state.population.u, state.memory
        choice_key, move_key, scout_key = random.split(key, 3)
        rows = jnp.arange(u.shape[1], dtype=jnp.int32)
        # The smaller of two uniform ranks falls off linearly with rank.
        rank = random.integers(choice_key, (*failures.shape, 2), u.shape[1]).min(-1)
        source = jnp.where(onlookers[:, None], pick(selection.best_first(state.population), rank), rows)
        exhausted = failures >= self.patience * state.tasks.dims[:, None]
        scout = exhausted & (rows == failures.argmax(1, keepdims=True)) & ~onlookers[:, None]
        child = swarm.forage(move_key, u, source, state.tasks.dims)
        return Proposal(where(scout, random.uniform(scout_key, u.shape), child), (source, scout))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Colony]:
        (source, scout), size = outcome.notes, outcome.bred.shape[1]
        order = selection.best_first(outcome.offspring)
        best_visit = jax.vmap(lambda at, rank: jnp.full(size, size).at[at].min(rank))(source, ranks(order))
        visitor = take(outcome.offspring, pick(order, jnp.minimum(best_visit, size - 1)))
        accepted = ((best_visit < size) & better(visitor, state.population)) | (scout & outcome.bred)
        failures = jnp.where(accepted, 0, state.memory.failures + tally(source, outcome.bred.astype(jnp.int32), size))
        memory = _Colony(failures, state.memory.onlookers ^ outcome.bred.any(1))
        return choose(accepted, visitor, state.population), memory

    def adopt(self, memory: _Colony, population: Population, replaced: Array) -> _Colony:
        return memory._replace(failures=jnp.where(replaced, 0, memory.failures))
