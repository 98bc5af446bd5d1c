"""Pooling the covariances of tasks that are learning the same shape, wherever their optima lie."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators import covariance, gaussian, random, trend
from jemto.operators.control import when
from jemto.operators.fastmath import matmul
from jemto.operators.population import pick
from jemto.transfer import partners

_TRIED = 4  # Partners a generation.
_SIGNIFICANCE = 2.5  # Standard deviations of the agreement between unrelated trends.
_WIDEST = 1.5


class Kin(NamedTuple):
    """(K, n) some of each task's partners, and their weights in its pool; its own weight is 1."""

    tasks: Array
    weight: Array

    def pool(self, covariances: Array) -> Array:
        """The weighted means of (K, D, D) covariances."""

        def mix(own: Array) -> Array:
            borrowed = sum(self.weight[:, n, None, None] * own[self.tasks[:, n]] for n in range(self.tasks.shape[1]))
            return ((own + borrowed) / (1 + self.weight.sum(1))[:, None, None]).astype(own.dtype)

        return when((self.weight > 0).any(), mix, covariances)


def find_kin(key: Array, table: Array, search: covariance.Search, trends: Array, learning: Array, dims: Array) -> Kin:
    """Try a few of the partners in `table`, among the tasks that are `learning` (K,).

    A partner counts if its (K, D, D) mean trend agrees with the task's own. Trends come from each task's
    own ranks, so pooling cannot confirm itself. A partner that is much wider, measured in the task's own
    frame, is refused even then: averaging with it would undo what the task has learned.
    """
    length, width = table.shape[1], trends.shape[1]
    slots = (random.integers(key, (len(table), 1), length) + jnp.arange(min(_TRIED, length), dtype=jnp.int32)) % length
    others = pick(table, slots)

    def overlap(own: Array, theirs: Array) -> Array:
        return jnp.stack([(own * theirs[column]).sum((1, 2)) for column in others.T], 1)

    size = jnp.sqrt((trends**2).sum((1, 2)))
    chance = size[:, None] * size[others] / jnp.sqrt(jnp.maximum(trend.freedom(dims), 1))[:, None]
    weight = jnp.clip((overlap(trends, trends) - _SIGNIFICANCE * chance) / 0.2, 0, 1)
    alike = partners.usable(others, learning) & learning[:, None] & (dims[others] == dims[:, None])
    weight = jnp.where(alike, weight, 0).astype(trends.dtype)

    def refuse_wide(weight: Array) -> Array:
        inverse = gaussian.invert_lower(search.root)
        # Each gene that the tasks do not read adds 1 to the trace.
        trace = overlap(matmul(inverse.mT, inverse), search.covariance) - (width - dims)[:, None]
        return jnp.where(trace < _WIDEST * dims[:, None], weight, 0)

    return Kin(others, when((weight > 0).any(), refuse_wide, weight))
