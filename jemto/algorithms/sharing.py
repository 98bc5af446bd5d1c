"""Methods that hand whole offspring from task to task: EBS, SBO and MTEA-AD."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.matea import PAPER_DE
from jemto.algorithms.parts import Framework, Solver, per_task
from jemto.algorithms.solvers import GA
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random, selection
from jemto.operators.control import repeat
from jemto.operators.population import Population, argsort, better, pick, ranks, where
from jemto.problem import Problem
from jemto.transfer import partners, symbiosis


class _Memory(NamedTuple):
    solver: Any
    successes: Array
    trials: Array


class _Sharing(Framework):
    solver: Solver = GA()

    def hand_over(self, key: Array, state: State, children: Array, row: Array, task: Array) -> Array:
        """The (K, N) `row` of `task` in every place of `children`; own rows stay where they are."""
        row = jnp.where(task == partners.own_task(len(task)), jnp.arange(children.shape[1], dtype=jnp.int32), row)
        return self.filter_genes(key, state, pick(children, row, task), children, task)


class EBS(_Sharing):
    """A task takes its offspring from everyone's pool as often as that has paid (Liaw and Ting 2017)."""

    multiobjective = True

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


class EBSDE(EBS):
    """EBS over differential evolution (Liaw and Ting 2017)."""

    name = "ebs-de"
    solver: Solver = PAPER_DE


class SBO(_Sharing):
    """A task imports offspring from the source whose imports have done best (Liaw and Ting 2019)."""

    name = "sbo"
    quadratic = True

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


class _Share(NamedTuple):
    solver: Any
    share: Array


class MTEAAD(_Sharing):
    """A task imports the individuals that look least anomalous among its offspring (Wang et al. 2022).

    Args:
        transfer_rate: chance that a generation imports.
        sources: tasks whose individuals are considered.
    """

    name = "mtea-ad"
    transfer_rate: float = setting(0.1, 0, 1)
    sources: int = setting(10, 1, 1024)

    def setup(self, key: Array, state: State, problem: Problem) -> _Share:
        return _Share(self.solver.setup(key, state, problem), per_task(state, 0.0))

    def propose(self, key: Array, state: State) -> Proposal:
        solver_key, chance_key, source_key, das_key = random.split(key, 4)
        children, notes, _ = self.solver_proposal(solver_key, state)
        tasks, size = children.shape[:2]
        if tasks == 1:
            return Proposal(children, (notes, jnp.zeros((1, size), bool)))
        others = partners.initial(source_key, tasks, self.sources + 1)
        usable = partners.usable(others, state.started)
        importing = (random.uniform(chance_key, (tasks,)) < self.transfer_rate) & usable.any(1)
        likeliest = self._likeliest(state.population.u, children, others, usable, importing)

        count = jnp.clip(jnp.ceil(state.memory.share * size), 1, size)
        imported = importing[:, None] & (jnp.arange(size) < count[:, None])
        task = jnp.where(imported, pick(others, likeliest // size), partners.own_task(tasks))
        mixed = where(imported, pick(state.population.u, likeliest % size, task), children)
        return Proposal(self.filter_genes(das_key, state, mixed, children, task), (notes, imported))

    def _likeliest(self, u: Array, children: Array, others: Array, usable: Array, importing: Array) -> Array:
        """(K, N) flat indices into u[others], likeliest first, worked out for importing tasks only."""
        tasks, size, width = u.shape
        block = -(-tasks // 16)
        queue = jnp.nonzero(importing, size=16 * block, fill_value=tasks)[0]

        def fill(turn: Array, found: Array) -> Array:
            these = lax.dynamic_slice(queue, (turn * block,), (block,))
            scores = symbiosis.anomaly_scores(children[these], u[others[these]].reshape(block, -1, width))
            scores = jnp.where(jnp.repeat(usable[these], size, axis=1), scores, jnp.inf)
            return found.at[these].set(argsort(scores)[:, :size], mode="drop")

        return repeat(-(-importing.sum() // block), -(-tasks // block), fill, jnp.zeros((tasks, size), jnp.int32))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Share]:
        notes, imported = outcome.notes
        population, solver = self.solver_update(key, state, outcome._replace(notes=notes))
        imported &= outcome.bred
        worst = jax.tree.map(lambda values: values[:, -1:], population)
        survivors = (imported & ~better(worst, outcome.offspring)).sum(1)
        share = jnp.where(imported.any(1), survivors / jnp.maximum(imported.sum(1), 1), state.memory.share)
        return population, _Share(solver, share)

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"import_share": state.memory.share}
