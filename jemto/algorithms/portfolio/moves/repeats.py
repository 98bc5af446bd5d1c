"""Taking differences of a function that fails at random, by asking for each row more than once."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Feedback
from jemto.operators.indexing import pick
from jemto.operators.population import take

MOST_COPIES = 8
_GAPS = 0.3  # There are enough copies if so many rows are expected to fail in all of them.


def answered(
    copies: Any, length: Array, feedback: Feedback, block: Block, whole: Array
) -> tuple[Array, Feedback, Array]:
    """Fill each failed row from a copy that has answered.

    Args:
        copies, length: (K,) the block holds so many copies of so many rows, one after another.
        whole: (K,) the tasks for which it does.

    Returns:
        The copies for next time, the mended feedback, and for which tasks it is to be used. Rows that have gaps are
        asked for again, unless no copy has made a difference; the failures then belong to the points.
    """
    failed, length = ~jnp.isfinite(feedback.costs.cost), length[:, None]
    own = jnp.broadcast_to(jnp.arange(failed.shape[1], dtype=jnp.int32), failed.shape)
    first, source = whole[:, None] & (block.place >= 0) & (block.place < length), own
    for copy in range(1, MOST_COPIES):
        again = jnp.minimum(own + copy * length, failed.shape[1] - 1)
        source = jnp.where(first & pick(failed, source) & (copy < copies[:, None]), again, source)
    gaps = first & pick(failed, source)
    rescued, untried = (first & failed & ~gaps).any(1), (copies == 1) & gaps.any(1) & (first & ~failed).any(1)
    rate = jnp.clip((failed & block.mask).sum(1) / jnp.maximum(block.count, 1), 0.01, 0.99)
    enough = jnp.clip(jnp.ceil(jnp.log(_GAPS / length[:, 0]) / jnp.log(rate)), 2, MOST_COPIES).astype(jnp.int32)
    flaky = rescued | untried
    measured = feedback.measured._replace(residuals=pick(feedback.measured.residuals, source))
    mended = feedback._replace(costs=take(feedback.costs, source), measured=measured)
    return jnp.where(whole, jnp.where(flaky, enough, 1), copies), mended, whole & ~(flaky & gaps.any(1))
