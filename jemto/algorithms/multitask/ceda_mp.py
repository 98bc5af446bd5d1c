"""CEDA-MP (Zhang, Li, Li and Gong 2024)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import per_task
from jemto.algorithms.parts.variation import Variation, blend
from jemto.backend.fastmath import matmul
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import gaussian, random, selection
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import Population, choose, join, take, where
from jemto.problem import Problem
from jemto.transfer import partners

_FORGIVEN_SHARE, _END, _POWER = 0.2, 0.8, 5
_ROOT_STEPS = 8


class _Memory(NamedTuple):
    """The `lenient` population, best first; its (K,) first level; and whether it has yet to be evaluated."""

    lenient: Population
    level: Array
    waiting: Array


class CEDAMP(Variation, Algorithm):
    """Two populations a task, of which one forgives small violations and takes in mapped points (Zhang et al. 2024).

    Args:
        rmp: chance that a parent of that one is replaced by a mapped point.
    """

    name = "ceda-mp"
    relaxes_equalities = False
    swap: bool = True
    skip: bool = True
    rmp: float = setting(0.15, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        lenient = state.population._replace(u=random.uniform(key, state.population.u.shape))
        return _Memory(lenient, per_task(state, 0.0), per_task(state, True))

    def propose(self, key: Array, state: State) -> Proposal:
        memory, (tasks, size, _) = state.memory, state.population.u.shape
        lenient_key, strict_key, map_key, sbx_key, mutation_key = random.split(key, 5)
        # Tournaments go by the true violations in both populations.
        rows = pick(selection.best_first(memory.lenient), selection.tournament(lenient_key, (tasks, size), size))
        lenient = self._mapped(map_key, state, pick(memory.lenient.u, rows))
        strict = pick(state.population.u, selection.tournament(strict_key, (tasks, size), size))
        half = size // 2
        first = jnp.concatenate([lenient[:, :half], strict[:, half:]], 1)
        second = jnp.concatenate([lenient[:, -half:], strict[:, : size - half]], 1)
        children = self.mutate(mutation_key, blend(first, second, self.sbx_weight(sbx_key, first.shape)))
        return Proposal(where(memory.waiting, memory.lenient.u, children))

    def _mapped(self, key: Array, state: State, parents: Array) -> Array:
        task_key, lot_key, row_key = random.split(key, 3)
        tasks, size, _ = parents.shape
        source = partners.any_other(task_key, (tasks, 1), state.started & ~state.memory.waiting)[:, 0]
        mean, covariance = gaussian.fit(parents, per_task(state, size))
        root, inverse_root = _roots(covariance)
        white = matmul(pick(parents, random.integers(row_key, (tasks, size), size)) - mean[:, None], inverse_root)
        inward = matmul(of_tasks(white, source), root) + mean[:, None]
        outward = matmul(white, of_tasks(root, source)) + of_tasks(mean, source)[:, None]
        lot = random.uniform(lot_key, (tasks, size))
        return where(lot < self.rmp / 2, inward, where(lot < self.rmp, outward, parents))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        (lenient, level, waiting), offspring = state.memory, outcome.offspring
        arrived, both, size = waiting & outcome.bred.any(1), join(lenient, offspring), offspring.u.shape[1]
        seen = both
        if offspring.violation is not None and both.violation is not None:
            first = jnp.sort(offspring.violation, 1)[:, math.ceil(_FORGIVEN_SHARE * size) - 1]
            level = jnp.where(arrived & jnp.isfinite(first), first, level)
            forgiven = both.violation < (level * jnp.maximum(1 - state.progress / _END, 0) ** _POWER)[:, None]
            seen = both._replace(violation=jnp.where(forgiven, 0, both.violation))
        lenient = choose(waiting, choose(arrived, offspring, lenient), take(both, selection.best_first(seen)[:, :size]))
        return selection.elitist(state.population, offspring), _Memory(lenient, level, waiting & ~arrived)


def _roots(covariance: Array) -> tuple[Array, Array]:
    """The square roots of (K, D, D) covariances plus the identity, and their inverses, by Newton and Schulz's steps."""
    identity = jnp.eye(covariance.shape[1], dtype=covariance.dtype)
    norm = 1 + jnp.linalg.norm(covariance, axis=(1, 2), keepdims=True)

    def step(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        change = (3 * identity - matmul(pair[1], pair[0])) / 2
        return matmul(pair[0], change), matmul(change, pair[1])

    root, inverse = lax.fori_loop(0, _ROOT_STEPS, step, ((covariance + identity) / norm, identity + 0 * covariance))
    return root * jnp.sqrt(norm), inverse * lax.rsqrt(norm)
