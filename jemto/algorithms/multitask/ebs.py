"""EBS over GA and DE (Liaw and Ting 2017)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import Framework, Solver
from jemto.algorithms.single_task.de import MATEA_DE
from jemto.algorithms.single_task.ga import MATEA_GA
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.population import Population
from jemto.problem import Problem
from jemto.transfer import partners, symbiosis


class _Memory(NamedTuple):
    solver: Any
    successes: Array
    trials: Array


class EBS(Framework):
    """A task takes its offspring from everyone's pool as often as that has paid (Liaw and Ting 2017)."""

    multiobjective = True
    revision = 2

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        ones = jnp.ones((problem.num_tasks, 2))
        return _Memory(self.solver.setup(key, state, problem), ones, ones * self.population)

    def propose(self, key: Array, state: State) -> Proposal:
        solver_key, chance_key, task_key, row_key, das_key = random.split(key, 5)
        children, notes, _ = self.solver_proposal(solver_key, state)
        tasks, size = shape = children.shape[:2]
        pooled = random.uniform(chance_key, (tasks,)) < symbiosis.pooling_probability(*state.memory[1:])
        task = random.integers(task_key, shape, tasks)
        task = jnp.where(pooled[:, None] & state.started[task], task, partners.own_task(tasks))
        return Proposal(
            self.hand_over(das_key, state, children, random.integers(row_key, shape, size), task), (notes, pooled)
        )

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        (notes, pooled), memory = outcome.notes, state.memory
        population, solver = self.solver_update(key, state, outcome._replace(notes=notes))
        kind = jnp.stack([~pooled, pooled], axis=1)
        successes = memory.successes + (kind & selection.improves(outcome.offspring, state.best)[:, None])
        return population, _Memory(solver, successes, memory.trials + kind * outcome.bred.sum(1, keepdims=True))

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"pooling": symbiosis.pooling_probability(*state.memory[1:])}


class EBSGA(EBS):
    """EBS over a genetic algorithm (Liaw and Ting 2017)."""

    name = "ebs-ga"
    solver: Solver = MATEA_GA


class EBSDE(EBS):
    """EBS over differential evolution (Liaw and Ting 2017)."""

    name = "ebs-de"
    solver: Solver = MATEA_DE.replace(repair="between", front_repair="redraw", survival="best")
