"""Pooling the covariances of tasks that are learning the same shape, wherever their optima lie."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.parts import trend
from jemto.backend.control import for_accelerator, settled, sums_fuse, transposed, unless_idle
from jemto.backend.fastmath import matmul, small_matmul
from jemto.operators import covariance, gaussian, random
from jemto.operators.indexing import pick
from jemto.transfer import partners

_TRIED = 4  # Partners a generation.
_PANEL = 16
_MOST_GATHERED = 2**22  # With more numbers in all covariances, fetching each task's own partners costs too much.
_SIGNIFICANCE = 2.5  # Standard deviations of the agreement between unrelated trends.
_WIDEST = 1.5


class Kin(NamedTuple):
    """The tasks that each has tried, and their (K, n) weights in its pool; its own weight is 1.

    Attributes:
        tasks: (K, n), or (1, n) for a panel that all tasks share. Only a panel's matrices pass between devices.
    """

    tasks: Array
    weight: Array

    def pool(self, covariances: Array) -> Array:
        """The weighted means of (K, D, D) covariances."""

        def mix(own: Array) -> Array:
            def lent(tasks: Array) -> Array:
                # A task without samples has no new covariance, and a weight of 0 would not keep its NaN out.
                return jnp.where(jnp.isfinite(own[tasks]), own[tasks], 0)

            if len(self.tasks) == 1:
                borrowed: Any = small_matmul(self.weight, _flat(lent(self.tasks[0]))).reshape(own.shape)
            else:
                borrowed = sum(self.weight[:, n, None, None] * lent(column) for n, column in enumerate(self.tasks.T))
            return ((own + borrowed) / (1 + self.weight.sum(1))[:, None, None]).astype(own.dtype)

        return unless_idle((self.weight > 0).any(), mix, covariances)


def find_kin(key: Array, table: Array, search: covariance.Search, trends: Array, learning: Array, dims: Array) -> Kin:
    """Try a few other tasks, among those that are `learning` (K,): partners in `table`, or in a large problem any.

    A partner counts if its (K, D, D) mean trend agrees with the task's own. Trends come from each task's
    own ranks, so pooling cannot confirm itself. A partner that is much wider, measured in the task's own
    frame, is refused even then: averaging with it would undo what the task has learned.
    """
    width, (others, tried) = trends.shape[1], _candidates(key, table, trends.size)
    size = jnp.sqrt(trend.squared_size(trends))
    chance = size[:, None] * size[others] / jnp.sqrt(jnp.maximum(trend.freedom(dims), 1))[:, None]
    weight = jnp.clip((_overlap(trends, trends, others) - _SIGNIFICANCE * chance) / 0.2, 0, 1)
    alike = (others != partners.own_task(len(table))) & learning[others] & (dims[others] == dims[:, None])
    weight = jnp.where(tried & alike & learning[:, None], weight, 0).astype(trends.dtype)

    def refuse_wide(weight: Array) -> Array:
        inverse = gaussian.invert_lower(search.root)
        # Each gene that the tasks do not read adds 1 to the trace.
        trace = _overlap(matmul(transposed(inverse), inverse), search.covariance, others) - (width - dims)[:, None]
        return jnp.where(trace < _WIDEST * dims[:, None], weight, 0)

    return Kin(others, unless_idle((weight > 0).any(), refuse_wide, weight))


def _candidates(key: Array, table: Array, numbers: int) -> tuple[Array, Array | bool]:
    """`Kin.tasks`, and (K, n) which of them each task tries."""
    tasks, length = table.shape
    if numbers > _MOST_GATHERED and tasks > _PANEL:
        stride = tasks // _PANEL
        return (random.integers(key, (1, 1), tasks) + stride * jnp.arange(_PANEL, dtype=jnp.int32)) % tasks, True
    first = random.integers(key, (tasks, 1), length)
    if partners.is_complete(table) and tasks <= _PANEL:
        everyone = partners.own_task(tasks).T
        return everyone, (everyone - first) % tasks < _TRIED
    return pick(table, (first + jnp.arange(min(_TRIED, length), dtype=jnp.int32)) % length), True


def _flat(matrices: Array) -> Array:
    return matrices.reshape(len(matrices), -1)


def _overlap(own: Array, theirs: Array, others: Array) -> Array:
    """(K, n) the summed products of each task's (K, D, D) matrix with those of `others`."""
    if others.shape == (1, len(own)) and sums_fuse():  # Everyone: too few to repay a library's product.
        return settled((_flat(own)[:, None] * _flat(theirs)).sum(-1))
    if len(others) == 1:
        return matmul(_flat(own).astype(jnp.float32), _flat(theirs[others[0]]).T.astype(jnp.float32))
    if for_accelerator():  # It then reads `own` once, and in order.
        return jnp.stack([(_flat(own) * _flat(theirs)[column]).sum(1) for column in others.T], 1)
    return matmul(_flat(theirs)[others], _flat(own)[..., None])[..., 0]
