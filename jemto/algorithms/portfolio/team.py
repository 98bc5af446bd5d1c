"""The moves that share a generation. Each gets rows by its claim, and credit for the records among them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.move import FORGETTING, Block, Feedback, Move, View, with_best_orders
from jemto.algorithms.portfolio.parts import allocation
from jemto.algorithms.portfolio.shared import Shared
from jemto.backend.control import settled
from jemto.backend.fastmath import running_total
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.population import Population, choose, head, where


class Plan(NamedTuple):
    """A generation as it is proposed: (K, P, D) points, their (K, P) draws of noise, and by name the moves' own."""

    points: Array
    draws: Array
    blocks: dict[str, Block]
    notes: dict[str, Any]

    @property
    def count(self) -> Array:  # type: ignore[override]
        """(K,) the rows in use."""
        return jnp.asarray(sum(block.count for block in self.blocks.values()))


class Team(NamedTuple):
    """Some moves at one moment, with each one's memory and (K,) credit by its name."""

    moves: tuple[Move, ...]
    state: State
    settings: Any
    memories: dict[str, Any]
    credit: dict[str, Array]

    def view(self, move: Move, shared: Shared, notes: Any = None) -> View:
        """What one of them may read."""
        return View(self.state, self.settings, self.memories[move.name], self.credit[move.name], notes, shared)

    def offers(self, notes: dict[str, Any] | None = None, shared: Shared | None = None) -> Shared:
        """What they have for each other, once some have taken these `notes`."""
        shared = shared or Shared()
        for move in self.moves:
            shared = move.offer(self.view(move, shared, (notes or {}).get(move.name)))
        return shared

    def claims(self, key: Array) -> tuple[Array, Array]:
        """(K, moves) the rows that each needs, and its weight."""
        shared, needed, weights = self.offers(), [], []
        for move, own_key in keyed(self.moves, key):
            claim = move.claim(own_key, self.view(move, shared))
            needed.append(per_task(self.state, jnp.asarray(claim.rows, jnp.int32)))
            weights.append(per_task(self.state, jnp.asarray(claim.weight, self.state.best.u.dtype)))
        return jnp.stack(needed, 1), jnp.stack(weights, 1)

    def propose(self, key: Array, rows: int, playing: Array) -> Plan:
        """A generation with room for so many `rows`, for the tasks that are (K,) `playing`."""
        tasks, size, width = self.state.population.u.shape
        share_key, move_key = random.split(key)
        claim_key, share_key = random.split(share_key)
        needed, weight = self.claims(claim_key)
        left = jnp.maximum(size - needed.sum(1, dtype=jnp.int32), 0)
        counts = (needed + allocation.apportion(share_key, weight, left)) * playing[:, None]
        counts, firsts = settled((counts, running_total(counts) - counts))
        row = jnp.arange(rows, dtype=jnp.int32)

        points, draws = jnp.broadcast_to(self.state.best.u, (tasks, rows, width)), jnp.zeros((tasks, rows), jnp.int32)
        blocks, notes = {}, dict[str, Any]()
        for index, (move, own_key) in enumerate(keyed(self.moves, move_key)):
            block = blocks[move.name] = Block(firsts[:, index], counts[:, index], row - firsts[:, index, None])
            own, notes[move.name] = move.propose(own_key, self.view(move, self.offers(notes)), block)
            own = own if move.reorders else with_best_orders(self.state, own)
            points, draws = where(block.mask, own, points), jnp.where(block.mask, move.draws(block), draws)
        return Plan(points, draws, blocks, notes)

    def learn(self, key: Array, plan: Plan, feedback: Feedback) -> tuple[Population, "Team"]:
        """The next population and team. `feedback.block` holds all the rows that they have had evaluated."""
        size, evaluated = self.state.population.u.shape[1], feedback.block.count
        population = choose(feedback.block.mask[:, :size], head(feedback.offspring, size), self.state.population)
        team, shared, credit = self, Shared(), {}
        for move, own_key in keyed(self.moves, key):
            block, shared = plan.blocks[move.name], team.offers(plan.notes, shared)
            own = feedback._replace(block=block._replace(count=jnp.clip(evaluated - block.first, 0, block.count)))
            lesson = move.learn(own_key, team.view(move, shared, plan.notes[move.name]), own)
            memories = team.memories | {move.name: lesson.memory}
            if lesson.advice is not None:
                memories |= {other.name: other.heed(memories[other.name], lesson.advice) for other in self.moves}
            team = team._replace(memories=memories)
            shared, population = lesson.shared or shared, lesson.population or population
            before = self.credit[move.name]
            credit[move.name] = before + FORGETTING * (evaluated > 0) * (lesson.success - before)
        return population, team._replace(credit=self.credit | credit)


def keyed(moves: tuple[Any, ...], key: Array) -> list[tuple[Any, Array]]:
    """Each move with a key of its own."""
    return list(zip(moves, random.split(key, len(moves)), strict=True))
