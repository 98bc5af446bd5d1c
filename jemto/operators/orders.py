"""Permutations that are kept as keys (Bean 1994): their places, and order crossover.

All of a task's genes stand in one row of places. Each permutation has a stretch of it, and any other gene one place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.ordering import ranks_by


class Orders(NamedTuple):
    """(K, D) the `first` place of each gene's stretch, and its `length`."""

    first: Array
    length: Array

    @classmethod
    def of(cls, is_key: Array, number: Array) -> "Orders":
        """From (K, D) which genes are keys, and the number of each one's permutation."""
        group = jnp.where(is_key, number, -1 - jnp.arange(is_key.shape[1])).astype(jnp.int32)
        first, end = (
            jax.vmap(jnp.searchsorted, (0, 0, None))(jnp.sort(group), group, side).astype(jnp.int32)
            for side in ("left", "right")
        )
        return cls(first, end - first)

    @property
    def is_key(self) -> Array:
        """(K, D) the genes of permutations that have more than one order."""
        return self.length > 1

    def places(self, keys: Array) -> Array:
        """Of each gene, for (K, D) or (K, N, D) keys."""
        first = jnp.broadcast_to(self.first if keys.ndim == 2 else self.first[:, None], keys.shape)
        return ranks_by(*(own.reshape(-1, keys.shape[-1]) for own in (keys, first))).reshape(keys.shape)

    def keys(self, places: Array, u: Array) -> Array:
        """The (K, N, D) points u with the evenly spaced keys of these `places`."""
        first, length = self.first[:, None], self.length[:, None]
        return jnp.where(length > 1, (places - first + 0.5).astype(u.dtype) / length, u)


def crossed(key: Array, orders: Orders, own: Array, other: Array) -> Array:
    """Order crossover (Davis 1985) of (K, N, D) places.

    A random slice stays as in `own`. The other items follow it cyclically, in the order that `other` has from there on.
    """
    first, length = orders.first[:, None], orders.length[:, None]
    lots = random.uniform(key, (2, *own.shape[:2], 1))
    low, high = (first + (lot * length).astype(jnp.int32) for lot in (lots.min(0), lots.max(0)))
    kept = (own >= low) & (own <= high)
    turn = orders.places((other - high - 1) % length + length * kept) - first
    return jnp.where(kept, own, first + (high + 1 - first + turn) % length)


def swapped(key: Array, orders: Orders, places: Array) -> Array:
    """(K, N, D) places after two items of one permutation have exchanged theirs."""
    gene_key, other_key = random.split(key)
    gene = random.roulette(gene_key, orders.is_key.astype(jnp.float32), places.shape[1])
    first, length = pick(orders.first, gene), pick(orders.length, gene)
    one = jnp.take_along_axis(places, gene[..., None], 2)
    other = (first + random.other_than(other_key, gene.shape, length, one[..., 0] - first))[..., None]
    return jnp.where(places == one, other, jnp.where(places == other, one, places))
