"""The portfolio's transfer: trying neighbours' centres, and borrowing genes from partners' best points."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.gaussian import Gaussian
from jemto.algorithms.portfolio.plan import Centre, Move, Plan
from jemto.core.state import State
from jemto.operators import random, selection
from jemto.operators.population import Population, argsort, better, discard, pick, ranks, take, where
from jemto.transfer import consensus, partners


class Sources(NamedTuple):
    """(K, L) partners, and how often each has lately helped."""

    table: Array
    credit: Array


class Offer(NamedTuple):
    """(K, 4, D) centres to try, (K, L) the partners' ranks by distance, and (K, rows) whom each child borrowed from."""

    centres: Array
    nearness: Array
    slot: Array


def offer(key: Array, state: State, sources: Sources, gaussian: Gaussian, plan: Plan) -> tuple[Array, Offer]:
    """(K, rows, D) children, meaningful in the CENTRES and BORROW blocks."""
    table, dims, best, centre = sources.table, state.tasks.dims, state.best_u, gaussian.centre
    size_key, reach_key, slot_key, gene_key = random.split(key, 4)
    usable = partners.usable(table, state.started)
    nearness = ranks(argsort(jnp.where(usable, partners.distances(centre, dims, table), jnp.inf)))
    several = jnp.round(2 * (table.shape[1] / 2) ** random.uniform(size_key, (len(table), 1))).astype(jnp.int32)
    sizes = jnp.concatenate([0 * several, 0 * several + 1, several], axis=1)
    centres = consensus.neighbourhood_means(centre, dims, table, nearness, usable, sizes)
    # The mean of several tasks' last moves has less noise than any one, so it can be followed further.
    stride = consensus.neighbourhood_means(gaussian.stride, dims, table, nearness, usable, several)
    reach = 1.3 * several ** (0.5 * random.uniform(reach_key, several.shape))
    centres = jnp.clip(jnp.concatenate([centres, centres[:, -1:] + reach[..., None] * stride], axis=1), 0, 1)

    slot = random.roulette(slot_key, jnp.where(usable, sources.credit + 0.02 / (1 + nearness), 0), plan.move.shape[1])
    source = pick(table, slot)
    borrowed = consensus.borrow_genes(gene_key, best, best[source], jnp.minimum(dims[:, None], dims[source]))
    tried = pick(centres, jnp.clip(plan.place(Move.CENTRES), 0, len(Centre) - 1))
    return where(plan.move == Move.CENTRES, tried, borrowed), Offer(centres, nearness, slot)


def better_centre(
    offered: Offer, plan: Plan, costs: Population, rival: Population, step: Array, table: Array, credit: Array
) -> tuple[Array, Array, Array]:
    """Whether a foreign centre beat both the task's own and its (K, 1) `rival`.

    Args:
        step: (K,) the spread of each task's search.
        credit: (K,) how often a foreign centre has lately won.

    Returns:
        That (K,) verdict, the (K, D) centre, and the (K,) spread to go on with. A better centre means that
        the spread was wider than the distance left; less so if it lay ahead of everyone. A single
        partner's centre is no more precise than that partner's own spread. On a rugged landscape
        averages win by luck, so they narrow only a task that keeps jumping.
    """
    places = jnp.arange(len(Centre), dtype=jnp.int32)
    tried = discard(take(costs, plan.rows(Move.CENTRES, places)), places < plan.counts[:, Move.CENTRES, None])
    winner = selection.best_first(tried)[:, :1]
    least = jnp.where((winner == Centre.NEAREST) & (offered.nearness == 0), step[table], 0).sum(1)
    factor = jnp.where(winner[:, 0] == Centre.AHEAD, 0.82, 0.6)
    belief = jnp.where(winner[:, 0] == Centre.NEAREST, 1, jnp.clip((credit - 0.45) / 0.25, 0, 1))
    narrower = step * jnp.clip(least / step, factor, 1) ** belief
    verdict = (winner != Centre.OWN) & better(take(tried, winner), rival)
    return verdict[:, 0], pick(offered.centres, winner)[:, 0], narrower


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
