"""Borrowing genes from partners' best points. This move also keeps the list of partners, and offers it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import FORGETTING, Block, Claim, Feedback, Lesson, Move, View, earned
from jemto.algorithms.portfolio.parts import consensus
from jemto.algorithms.portfolio.shared import Shared, offered
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.ordering import ranks_by
from jemto.problem import Problem
from jemto.transfer import partners

_NEARNESS_AS_CREDIT = 0.02  # The nearest partner is asked as often as one with this much credit,
_NEARNESS_AS_WORTH = 0.1  # and kept as firmly as one with this much.


class Memory(NamedTuple):
    """(K, L) partners, and how often each has lately helped."""

    table: Array
    credit: Array


class _Notes(NamedTuple):
    slot: Array  # (K, P) whom each child has borrowed from.
    nearness: Array


class Borrow(Move):
    """For optima that coincide in part."""

    name = "borrow"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        table = settings.partner_table(key, problem)
        return Memory(table, jnp.zeros(table.shape))

    def offer(self, view: View) -> Shared:
        return view.shared._replace(partners=view.memory.table)

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(weight=partners.usable(view.memory.table, view.state.started).any(1) * earned(view.credit))

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, _Notes]:
        (table, credit), best, dims = view.memory, view.state.best_u, view.state.tasks.dims
        slot_key, gene_key = random.split(key)
        usable, near = partners.usable(table, view.state.started), nearness(view)
        chance = jnp.where(usable, credit + _NEARNESS_AS_CREDIT / (1 + near), 0)
        slot = random.roulette(slot_key, chance, block.place.shape[1])
        source = pick(table, slot)
        children = consensus.borrow_genes(
            gene_key, best, of_tasks(best, source), jnp.minimum(dims[:, None], dims[source])
        )
        return children, _Notes(slot, near)

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        (table, credit), notes, block = view.memory, view.notes, feedback.block
        helped = partners.tally(notes.slot, (feedback.record & block.mask).astype(jnp.int32), table.shape[1]) > 0
        if view.shared.nearest_helped is not None:
            helped |= view.shared.nearest_helped[:, None] & (notes.nearness == 0)
        credit += FORGETTING * jnp.isfinite(feedback.costs.cost).any(1, keepdims=True) * (helped - credit)
        if not partners.is_complete(table):
            worth = credit + _NEARNESS_AS_WORTH / (1 + notes.nearness)
            table, changed = partners.renew(key, table, worth, _positions(view), view.state.tasks.dims)
            credit = jnp.where(changed, 0, credit)
        return Lesson(Memory(table, credit), feedback.set_record)

    def report(self, view: View) -> dict[str, Array]:
        return {"source": view.memory.table, "credit": view.memory.credit}


def nearness(view: View) -> Array:
    """(K, L) the partners' ranks by the distance between the tasks' searches."""
    if view.shared.nearness is not None:
        return view.shared.nearness
    table, state = offered(view.shared.partners), view.state
    distance = partners.distances(_positions(view), state.tasks.dims, table)
    return ranks_by(jnp.where(partners.usable(table, state.started), distance, jnp.inf))


def _positions(view: View) -> Array:
    return view.state.best_u if view.shared.lead is None else view.shared.lead.centre
