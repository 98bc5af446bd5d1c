"""EMT-ET (Lin, Liu, Tan and Gu 2021)."""

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import SeveralObjectives
from jemto.algorithms.parts.variation import FieldVariation
from jemto.backend.fastmath import total
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import pareto, random, selection
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import ranks_by
from jemto.operators.population import Population, where
from jemto.problem import Problem
from jemto.transfer import partners

_NOBODY = -1


class EMTET(FieldVariation, SeveralObjectives, Algorithm):
    """NSGA-II that imports the neighbours of those imports that have just succeeded (Lin, Liu, Tan and Gu 2021).

    Its memory is (K, N): the source of each member that is such an import.

    Args:
        imports: a generation, and at most half of it; G in the paper.
        disturbance: chance that an import is multiplied by a number from 0 to 2; P.
    """

    name = "emt-et"
    imports: int = setting(8, 1)
    disturbance: float = setting(0.5, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> Array:
        return jnp.full(state.population.u.shape[:2], _NOBODY)

    def _imported(self, key: Array, state: State) -> tuple[Array, Array]:
        """(K, G, D) points, and (K, G) their sources."""
        u, succeeded = state.population.u, state.memory != _NOBODY
        shape, (task_key, row_key) = (len(u), min(self.imports, u.shape[1] // 2)), random.split(key)
        count, slot = succeeded.sum(1, keepdims=True), jnp.arange(shape[1])
        each = -(-shape[1] // jnp.maximum(count, 1))
        model = (jnp.cumsum(succeeded, 1)[:, None] > (slot // each)[..., None]).argmax(2).astype(jnp.int32)
        source = jnp.where(count > 0, pick(state.memory, model), partners.any_other(task_key, shape, state.started))
        distance = total((of_tasks(u, source) - pick(u, model)[:, :, None]) ** 2)
        rank = ranks_by(distance.reshape(-1, u.shape[1])).reshape(distance.shape)
        near = (rank == (slot % each)[..., None]).argmax(2).astype(jnp.int32)
        return pick(u, jnp.where(count > 0, near, random.integers(row_key, shape, u.shape[1])), source), source

    def propose(self, key: Array, state: State) -> Proposal:
        u, (import_key, lot_key, factor_key, pool_key, breed_key) = state.population.u, random.split(key, 5)
        imports, source = self._imported(import_key, state)
        scaled = jnp.clip(imports * 2 * random.uniform(factor_key, source.shape)[..., None], 0, 1)
        imports = where(random.uniform(lot_key, source.shape) < self.disturbance, scaled, imports)
        count, size = source.shape[1], u.shape[1]
        rows = selection.tournament(pool_key, (len(u), size - count), size + count)
        children = self.breed(breed_key, pick(jnp.concatenate([imports, u], 1), rows))
        marks = jnp.pad(source, [(0, 0), (0, size - count)], constant_values=_NOBODY)
        return Proposal(jnp.concatenate([imports, children], 1), marks)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Array]:
        rows, cleared = selection.by_crowding(state.population, outcome.offspring), jnp.full_like(state.memory, _NOBODY)
        marks = jnp.where(outcome.bred, outcome.notes, _NOBODY)
        population, marks = selection.carried(rows, (state.population, cleared), (outcome.offspring, marks))
        return population, jnp.where(pareto.dominators(population.cost, population.violation).any(2), _NOBODY, marks)

    def report(self, state: State) -> dict[str, Array]:
        return {"successful_imports": (state.memory != _NOBODY).sum(1, dtype=jnp.int32)}
