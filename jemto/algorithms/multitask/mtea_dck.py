"""MTEA-DCK (Li, Li, Gong and Gu 2025)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import SeveralObjectives
from jemto.backend.control import settled
from jemto.core.base import Algorithm
from jemto.core.settings import setting
from jemto.core.state import Outcome, Proposal, State
from jemto.operators import differential, genetic, random, selection, spea2
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, where
from jemto.problem import Problem
from jemto.transfer import partners

_DRIFT, _MUTATION_INDEX = 0.1, 20.0
_FASTEST = 1e6  # Keeps a velocity finite that is scaled from a collapsed box.


class _Traits(NamedTuple):
    """Each member's (K, n, D) velocity, and its (K, n) F, CR and chance of transfer."""

    velocity: Array
    scale: Array
    rate: Array
    transfer: Array


class MTEADCK(SeveralObjectives, Algorithm):
    """Members meet in pairs: winners breed by DE and losers follow, both with transfer (Li, Li, Gong and Gu 2025).

    Args:
        redraw: chance that each of a winner's controls is drawn afresh; tau in the paper.
        guide_rate: first chance that a loser follows another task's winner; TRC0.
    """

    name = "mtea-dck"
    redraw: float = setting(0.1, 0, 1)
    guide_rate: float = setting(0.3, 0, 1)

    def setup(self, key: Array, state: State, problem: Problem) -> _Traits:
        u = state.population.u
        return _Traits(jnp.zeros_like(u), *(random.uniform(own, u.shape[:2]) for own in random.split(key, 3)))

    def propose(self, key: Array, state: State) -> Proposal:
        u, (pair_key, winner_key, loser_key, repair_key) = state.population.u, random.split(key, 4)
        order, pairs = argsort(random.uniform(pair_key, u.shape[:2])), u.shape[1] // 2
        first, second, spare = order[:, :pairs], order[:, pairs : 2 * pairs], order[:, 2 * pairs :]
        # The population is kept fittest first.
        winners, losers = jnp.concatenate([jnp.minimum(first, second), spare], 1), jnp.maximum(first, second)
        bred = self._of_winners(winner_key, state, winners), self._of_losers(loser_key, state, winners, losers)
        child, *traits = (jnp.concatenate(own, 1) for own in zip(*((x, *traits) for x, traits in bred), strict=True))
        parent = pick(u, jnp.concatenate([winners, losers], 1))
        return Proposal(differential.repair(repair_key, child, parent, "between"), _Traits(*traits))

    def _controls(self, key: Array, parents: _Traits) -> list[Array]:
        shape, (control_key, transfer_key, *lots) = parents.rate.shape, random.split(key, 5)
        transfer = jnp.clip(parents.transfer + _DRIFT * random.normal(transfer_key, shape), 0, 1)
        moved = *differential.draw_controls(control_key, parents.scale, parents.rate), transfer
        draws = (random.uniform(own, (*shape, 2)) for own in lots)
        return settled(
            [jnp.where(own[..., 0] < self.redraw, own[..., 1], old) for own, old in zip(draws, moved, strict=True)]
        )

    def _of_winners(self, key: Array, state: State, winners: Array) -> tuple[Array, _Traits]:
        control_key, lot_key, base_key, row_key, any_key, cross_key, velocity_key = random.split(key, 7)
        u, shape = settled(pick(state.population.u, winners)), winners.shape
        traits = settled(_Traits(*(pick(own, winners) for own in state.memory)))
        scale, rate, transfer = self._controls(control_key, traits)
        borrowed, usable = _borrowed(base_key, state, u, traits.velocity)
        borrowing = usable & (random.uniform(lot_key, shape) < transfer)
        first, second = differential.distinct_rows(row_key, shape, shape[1], 2)
        third = random.integers(any_key, shape, state.population.u.shape[1])

        def crossed(key: Array, own: Array, theirs: Array, everyone: Array) -> Array:
            base = where(borrowing, theirs, own)
            donor = base + scale[..., None] * (pick(own, first) - base + pick(own, second) - pick(everyone, third))
            return differential.binomial(key, own, donor, rate[..., None], state.tasks.dims)

        velocity = crossed(velocity_key, traits.velocity, borrowed[1], state.memory.velocity)
        return crossed(cross_key, u, borrowed[0], state.population.u), _Traits(velocity, scale, rate, transfer)

    def _of_losers(self, key: Array, state: State, winners: Array, losers: Array) -> tuple[Array, _Traits]:
        lot_key, task_key, row_key, gene_key = random.split(key, 4)
        u, shape, own_winner = state.population.u, losers.shape, winners[:, : losers.shape[1]]
        inertia, pull, chance, share = (
            settled(random.uniform(own, shape))[..., None] for own in random.split(lot_key, 4)
        )
        source = partners.any_other(task_key, shape, state.started)
        theirs = pick(u, pick(winners, random.integers(row_key, shape, winners.shape[1]), source), source)
        following = chance < (self.guide_rate * (1 - state.progress) ** 2)[:, None, None]
        guide = jnp.where(following & (random.uniform(gene_key, theirs.shape) >= share), theirs, pick(u, own_winner))
        velocity = inertia * pick(state.memory.velocity, losers) + pull * (guide - pick(u, losers))
        return pick(u, losers) + velocity, _Traits(velocity, *(pick(own, own_winner) for own in state.memory[1:]))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, _Traits]:
        rows = spea2.survivors(state.population, outcome.offspring)
        return selection.carried(rows, (state.population, state.memory), (outcome.offspring, outcome.notes))

    def report(self, state: State) -> dict[str, Array]:
        return {"transfer_rate": state.memory.transfer.mean(1)}


def _borrowed(key: Array, state: State, u: Array, velocity: Array) -> tuple[tuple[Array, Array], Array]:
    """Other tasks' winners and velocities, carried into each task's box of winners; and (K, n) where there is one."""
    task_key, row_key, mirror_key, mutation_key = random.split(key, 4)
    shape, lower, width = u.shape[:2], u.min(1), u.max(1) - u.min(1)
    source, row = partners.any_other(task_key, shape, state.started), random.integers(row_key, shape, shape[1])
    # A box without width gives its lower edge.
    per_width = of_tasks(jnp.where(width > jnp.finfo(u.dtype).tiny ** 0.5, 1 / width, 0), source)
    place, speed = (pick(u, row, source) - of_tasks(lower, source)) * per_width, pick(velocity, row, source) * per_width
    mirrored = random.uniform(mirror_key, shape) < 0.5
    point = lower[:, None] + where(mirrored, 1 - place, place) * width[:, None]
    speed = jnp.clip(where(mirrored, -speed, speed) * width[:, None], -_FASTEST, _FASTEST)
    return (genetic.mutate(mutation_key, point, _MUTATION_INDEX), speed), source != partners.own_task(shape[0])
