"""A generation in which each child replaces its parent before the next is bred, in a few batches.

A child has to wait only for the earlier rows that it draws on. With random donors such chains are short: a
hundred rows with one donor each take about five batches.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jemto.operators import differential
from jemto.operators.indexing import pick
from jemto.operators.ordering import argsort
from jemto.operators.population import where


class Turns(NamedTuple):
    """Each task's generation under way.

    Attributes:
        before: (K, N, D) the points with which it began.
        donors: (K, N) arrays of the rows that each child draws on.
        done: (K, N) the rows whose child has been tried.
    """

    before: Array
    donors: list[Array]
    done: Array

    @classmethod
    def begun(cls, key: Array, u: Array, donors: int) -> Self:
        """With so many donors a child."""
        shape = u.shape[:2]
        return cls(u, differential.distinct_rows(key, shape, shape[1], donors), jnp.zeros(shape, bool))

    def _is_later(self, donor: Array) -> Array:
        return donor > jnp.arange(donor.shape[1])

    def points(self, u: Array) -> list[Array]:
        """(K, N, D) each donor, as it is when the child's turn comes."""
        return [where(self._is_later(donor), pick(self.before, donor), pick(u, donor)) for donor in self.donors]

    def batch(self) -> tuple[Array, Array]:
        """(K, N) the rows, with those in front whose children can be bred now; and (K,) how many those are."""
        ready = ~self.done
        for donor in self.donors:
            ready &= self._is_later(donor) | pick(self.done, donor)
        return argsort((~ready).astype(jnp.float32)), ready.sum(1, dtype=jnp.int32)

    def after(self, key: Array, tried: Array, u: Array) -> "Turns":
        """Once some (K, N) rows have been `tried`, and the points are `u`. A task that is through begins anew."""
        done, fresh = self.done | tried, self.begun(key, u, len(self.donors))
        ended = done.all(1)
        donors = [where(ended, new, old) for new, old in zip(fresh.donors, self.donors, strict=True)]
        return Turns(where(ended, u, self.before), donors, done & ~ended[:, None])
