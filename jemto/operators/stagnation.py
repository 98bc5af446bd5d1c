"""Noticing, from comparisons alone, that a search has stopped making progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, take


class Watch(NamedTuple):
    """The best median sample since the last start (its cost only), and (K,) generations since it improved."""

    record: Population
    waited: Array


def costs_only(population: Population) -> Population:
    """The population with a single gene, for keeping records cheaply."""
    return population._replace(u=population.u[..., :1])


def start(best: Population) -> Watch:
    """A watch that has seen nothing, shaped after the (K, 1) population `best`."""
    return reset(Watch(costs_only(best), jnp.zeros(len(best.u), jnp.int32)), jnp.ones(len(best.u), bool))


def reset(watch: Watch, which: Array) -> Watch:
    """Forget the record of the tasks in `which` (K,)."""
    return Watch(discard(watch.record, ~which), jnp.where(which, 0, watch.waited))


def observe(watch: Watch, samples: Population, order: Array, count: Array, patience: ArrayLike) -> tuple[Watch, Array]:
    """Note one generation, whose `count` (K,) samples come first in `order`.

    Returns:
        The watch, and (K,) whether the search is stuck: its median has set no record for `patience`
        generations, or its better half all cost the same.
    """
    leader, median = (take(costs_only(samples), pick(order, place[:, None])) for place in (0 * count, count // 2))
    record = better(median, watch.record)[:, 0]
    waited = jnp.where(record, 0, watch.waited + (count > 0))
    flat = ~better(leader, median)[:, 0]
    return Watch(choose(record, median, watch.record), waited), (waited > patience) | (flat & (waited > 2))
