"""MTEA-AD (Wang et al. 2022)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import Framework, Solver, per_task
from jemto.algorithms.single_task.ga import GA
from jemto.backend.control import when
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, head
from jemto.problem import Problem
from jemto.transfer import individual, partners, symbiosis


class _Memory(NamedTuple):
    solver: Any
    share: Array


class MTEAAD(Framework):
    """A task imports the individuals that look least anomalous among its offspring (Wang et al. 2022).

    Args:
        transfer_rate: chance that a generation imports.
        sources: tasks whose individuals are considered.
    """

    name = "mtea-ad"
    revision = 2
    solver: Solver = GA()
    transfer_rate: float = setting(0.1, 0, 1)
    sources: int = setting(10, 1, 1024)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        return _Memory(self.solver.setup(key, state, problem), per_task(state, 0.0))

    def propose(self, key: Array, state: State) -> Proposal:
        """The solver's N children, and then up to N imports."""
        solver_key, chance_key, source_key, das_key = random.split(key, 4)
        children, notes, _ = self.solver_proposal(solver_key, state)
        tasks, size = children.shape[:2]
        if tasks == 1:
            return Proposal(children, notes)
        others = partners.initial(source_key, tasks, self.sources + 1)
        usable = partners.usable(others, state.started)
        importing = (random.uniform(chance_key, (tasks,)) < self.transfer_rate) & usable.any(1)
        likeliest = self._likeliest(state.population.u, children, others, usable, importing)
        task = pick(others, likeliest // size)
        imports = self.filter_genes(das_key, state, pick(state.population.u, likeliest % size, task), children, task)
        count = symbiosis.import_count(state.memory.share, size * usable.sum(1), size)
        return Proposal(jnp.concatenate([children, imports], axis=1), notes, size + importing * count)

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

        return lax.fori_loop(0, -(-importing.sum() // block), fill, jnp.zeros((tasks, size), jnp.int32))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        size = state.population.u.shape[1]
        own = Outcome(head(outcome.offspring, size), outcome.bred[:, :size], outcome.notes)
        population, solver = self.solver_update(key, state, own)
        imports = jax.tree.map(lambda values: values[:, size:], outcome.offspring)
        tried = outcome.bred[:, size:].sum(1)

        def admit(before: tuple[Population, _Memory]) -> tuple[Population, _Memory]:
            population, (solver, share) = before
            rows = jnp.broadcast_to(jnp.arange(size, dtype=jnp.int32), population.cost.shape)
            population, replaced = individual.replace_inferior(population, rows, imports)
            share = jnp.where(tried > 0, replaced.sum(1) / jnp.maximum(tried, 1), share).astype(share.dtype)
            return population, _Memory(self.solver.adopt(solver, population, replaced), share)

        before = population, _Memory(solver, state.memory.share)
        return when(tried.any(), admit, before) if len(tried) > 1 else before

    def report(self, state: State) -> dict[str, Array]:
        return super().report(state) | {"import_share": state.memory.share}
