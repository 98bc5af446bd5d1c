"""The portfolio's transfer: trying neighbours' centres, and borrowing genes from partners' best points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.plan import Move, Plan
from jemto.algorithms.state import State
from jemto.operators import random, selection
from jemto.operators.population import Population, argsort, better, discard, pick, ranks, take, where
from jemto.transfer import consensus, partners


class Sources(NamedTuple):
    """(K, L) partners, and how often each has lately helped."""

    table: Array
    credit: Array


class Offer(NamedTuple):
    """(K, 3, D) centres to try, (K, L) the partners' ranks by distance, and (K, rows) whom each child borrowed from."""

    centres: Array
    nearness: Array
    slot: Array


def offer(key: Array, state: State, sources: Sources, centre: Array, plan: Plan) -> tuple[Array, Offer]:
    """(K, rows, D) children, meaningful in the CENTRES and BORROW blocks.

    The centres are the task's own, its nearest partner's, and the average of several near ones.
    """
    table, dims, best = sources.table, state.tasks.dims, state.best_u
    size_key, slot_key, gene_key = random.split(key, 3)
    usable = partners.usable(table, state.started)
    nearness = ranks(argsort(jnp.where(usable, partners.distances(centre, dims, table), jnp.inf)))
    several = jnp.round(2 * (table.shape[1] / 2) ** random.uniform(size_key, (len(table), 1))).astype(jnp.int32)
    sizes = jnp.concatenate([0 * several, 0 * several + 1, several], axis=1)
    centres = jnp.clip(consensus.neighbourhood_means(centre, dims, table, nearness, usable, sizes), 0, 1)

    slot = random.roulette(slot_key, jnp.where(usable, sources.credit + 0.02 / (1 + nearness), 0), plan.move.shape[1])
    source = pick(table, slot)
    borrowed = consensus.borrow_genes(gene_key, best, best[source], jnp.minimum(dims[:, None], dims[source]))
    tried = pick(centres, jnp.clip(plan.place(Move.CENTRES), 0, 2))
    return where(plan.move == Move.CENTRES, tried, borrowed), Offer(centres, nearness, slot)


def better_centre(
    offered: Offer, plan: Plan, costs: Population, rival: Population, steps: Array
) -> tuple[Array, Array, Array]:
    """Whether a foreign centre beat both the task's own and its (K, 1) `rival`.

    Args:
        steps: (K, L) the spread of each partner's search.

    Returns:
        That (K,) verdict, the (K, D) centre, and the (K,) least spread that it justifies: a single
        partner's own, while an average is more precise than any of its members.
    """
    places = jnp.arange(3, dtype=jnp.int32)
    tried = discard(take(costs, plan.rows(Move.CENTRES, places)), places < plan.counts[:, Move.CENTRES, None])
    winner = selection.best_first(tried)[:, :1]
    least = jnp.where((winner == 1) & (offered.nearness == 0), steps, 0).sum(1)
    return (((winner > 0) & better(take(tried, winner), rival))[:, 0], pick(offered.centres, winner)[:, 0], least)


def reward(
    key: Array, sources: Sources, offered: Offer, helpful: Array, jumped: Array, rate: Array, centre: Array, dims: Array
) -> Sources:
    """Credit the lenders of the `helpful` (K, rows) children, and the nearest partner of a task that `jumped`."""
    table, credit = sources
    helped = (partners.tally(offered.slot, helpful.astype(jnp.int32), table.shape[1]) > 0) | (
        jumped[:, None] & (offered.nearness == 0)
    )
    credit += rate * (helped - credit)
    if partners.is_complete(table) or table.shape[1] == 1:
        return Sources(table, credit)
    table, changed = partners.renew(key, table, credit + 0.1 / (1 + offered.nearness), centre, dims)
    return Sources(table, jnp.where(changed, 0, credit))
