"""MTDE-MKTA (Li and Gong 2025)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import SeveralObjectives
from jemto.backend.control import settled
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, random, selection, spea2
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import Population, moments, where
from jemto.problem import Problem
from jemto.transfer import partners

_LEAST_SCALE, _DRIFT = 0.2, 0.1  # F lies up to 1 above the first. A child's controls differ by the second.
_REDRAWS = 3  # Of a row that is taken already.


class _Controls(NamedTuple):
    """(K, N) what each member hands on: F less its least value, CR, its chance of transfer, and the kind of that."""

    scale: Array
    rate: Array
    transfer: Array
    kind: Array


class _Memory(NamedTuple):
    """The members' controls, and each task's (K, D) slowly moving mean and deviation."""

    controls: _Controls
    mean: Array
    deviation: Array


def _drawn(key: Array, shape: random.Shape) -> _Controls:
    return _Controls(*(random.uniform(own, shape) for own in random.split(key, len(_Controls._fields))))


def _by_rank(key: Array, shape: random.Shape, *taken: Array) -> Array:
    """(K, N) rows of a population that is kept best first, with weights that fall linearly to 0."""
    draws = [
        ((shape[1] - 0.5) * (1 - jnp.sqrt(random.uniform(own, shape)))).astype(jnp.int32)
        for own in random.split(key, _REDRAWS)
    ]
    rows = random.other_than(key, shape, shape[1], *taken)
    for draw in draws:
        rows = jnp.where(jnp.stack([draw != own for own in taken]).all(0), draw, rows)
    return rows


class MTDEMKTA(SeveralObjectives, Algorithm):
    """DE whose members learn whether to borrow other tasks' points, as they are or rescaled (Li and Gong 2025).

    Args:
        redraw_controls: chance that F or CR is drawn afresh; tau 1 in the paper.
        redraw_transfer: the same for the rate and the kind of transfer; tau 2.
    """

    name = "mtde-mkta"
    redraw_controls: float = setting(0.2, 0, 1)
    redraw_transfer: float = setting(0.1, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Memory:
        mean, variance = moments(state.population.u)
        return _Memory(_drawn(key, state.population.u.shape[:2]), mean, jnp.sqrt(variance))

    def _inherited(self, key: Array, parents: _Controls) -> _Controls:
        noise_key, lot_key, fresh_key = random.split(key, 3)
        shape, keys = parents.rate.shape, random.split(noise_key, len(parents))
        moved = _Controls(*(own + _DRIFT * random.normal(k, shape) for own, k in zip(parents, keys, strict=True)))
        moved = _Controls(*(jnp.clip(own, 0, 1) for own in moved._replace(kind=moved.kind % 1)))
        chances = self.redraw_controls, self.redraw_controls, self.redraw_transfer, self.redraw_transfer
        parts = zip(_drawn(lot_key, shape), chances, _drawn(fresh_key, shape), moved, strict=True)
        return settled(_Controls(*(jnp.where(lot < chance, fresh, own) for lot, chance, fresh, own in parts)))

    def propose(self, key: Array, state: State) -> Proposal:
        u, (controls, mean, deviation) = state.population.u, state.memory
        shape, own = u.shape[:2], partners.own_task(len(u))
        control_key, base_key, plus_key, minus_key, lot_key, task_key, row_key, cross_key = random.split(key, 8)
        controls, itself = self._inherited(control_key, controls), jnp.broadcast_to(jnp.arange(shape[1]), shape)
        base = _by_rank(base_key, shape, itself)
        plus = _by_rank(plus_key, shape, itself, base)
        minus = random.other_than(minus_key, shape, shape[1], itself, base, plus)

        borrowing = random.uniform(lot_key, shape) < controls.transfer
        source = settled(jnp.where(borrowing, partners.any_other(task_key, shape, state.started), own))
        second = pick(u, jnp.where(source == own, plus, random.integers(row_key, shape, shape[1])), source)
        tiny = jnp.finfo(u.dtype).tiny ** 0.5
        standard = (second - of_tasks(mean, source)) / (of_tasks(deviation, source) + tiny)
        second = where((source != own) & (controls.kind <= 0.5), mean[:, None] + deviation[:, None] * standard, second)
        donor = pick(u, base) + (_LEAST_SCALE + controls.scale[..., None]) * (second - pick(u, minus))
        child = differential.binomial(cross_key, u, donor, controls.rate[..., None], state.tasks.dims)
        return Proposal(jnp.clip(child, 0, 1), controls)

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Memory]:
        memory, rows = state.memory, spea2.survivors(state.population, outcome.offspring)
        population, controls = selection.carried(
            rows, (state.population, memory.controls), (outcome.offspring, outcome.notes)
        )
        mean, variance = moments(population.u)
        return population, _Memory(controls, (memory.mean + mean) / 2, (memory.deviation + jnp.sqrt(variance)) / 2)

    def report(self, state: State) -> dict[str, Array]:
        return {"transfer_rate": state.memory.controls.transfer.mean(1)}
