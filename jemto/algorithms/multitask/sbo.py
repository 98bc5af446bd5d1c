"""SBO over a genetic algorithm, also called SBGA (Liaw and Ting 2019)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Framework, Solver
from jemto.algorithms.single_task.ga import GA
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks
from jemto.operators.population import Population
from jemto.problem import Problem
from jemto.transfer import partners, symbiosis


class _Memory(NamedTuple):
    solver: Any
    successes: Array
    trials: Array


class SBO(Framework):
    """A task imports offspring from the source whose imports have done best (Liaw and Ting 2019)."""

    name = "sbo"
    quadratic = True
    revision = 2
    solver: Solver = GA(swap=False)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        # One of each kind of symbiosis: three positive, two negative and one neutral.
        ones = jnp.ones((problem.num_tasks,) * 2)
        return _Memory(self.solver.setup(key, state, problem), 3 * ones, 6 * ones)

    def _rates(self, state: State) -> tuple[Array, Array]:
        table = partners.initial(state.key, *state.memory.trials.shape)
        return table, jnp.where(partners.usable(table, state.started), state.memory.successes / state.memory.trials, 0)

    def propose(self, key: Array, state: State) -> Proposal:
        solver_key, tie_key, chance_key, row_key, das_key = random.split(key, 5)
        children, notes, _ = self.solver_proposal(solver_key, state)
        tasks, size = children.shape[:2]
        rates = self._rates(state)[1]
        source = (rates * (1 + 1e-5 * random.uniform(tie_key, rates.shape))).argmax(1, keepdims=True).astype(jnp.int32)
        rate = pick(rates, source)
        count = jnp.where(random.uniform(chance_key, rate.shape) < rate, rate * size, 0).astype(jnp.int32)
        imported = jnp.arange(size) >= size - count
        row = (jnp.arange(size, dtype=jnp.int32) + random.integers(row_key, rate.shape, size)) % size
        task = jnp.where(imported, source, partners.own_task(tasks))
        return Proposal(self.hand_over(das_key, state, children, row, task), (notes, source, row, imported))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        (notes, source, row, imported), memory = outcome.notes, state.memory
        population, solver = self.solver_update(key, state, outcome._replace(notes=notes))
        rank = ranks(selection.best_first(outcome.offspring))
        # An import has a rank in its source only if the source evaluated it too.
        seen = imported & outcome.bred & pick(outcome.bred & ~imported, row, source)
        positive, counted = symbiosis.classify_imports(rank, pick(rank, row, source), rank.shape[1])
        used = source == jnp.arange(len(source))
        successes, trials = (used * (seen & flag).sum(1, keepdims=True) for flag in (positive, counted))
        return population, _Memory(solver, memory.successes + successes, memory.trials + trials)

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | dict(zip(("source", "rate"), self._rates(state), strict=True))
