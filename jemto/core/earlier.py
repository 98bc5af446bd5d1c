"""Going on from an earlier part of a run: a phase that has handed over, or a run that had a smaller budget."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.core import starting_points
from jemto.core.state import Tasks
from jemto.errors import MAX_COUNT
from jemto.operators.population import where
from jemto.problem import Problem


class Earlier(NamedTuple):
    """(K, n, D) the best points in the tasks' units, padded with NaN; (K,) the evaluations, and who has `stopped`.

    If it has `handed_over`, descents have been through those points' basins, and more points there would only mislead.
    """

    x: Any
    evaluations: Any
    stopped: Any
    handed_over: Any

    def first_points(self, key: Array, problem: Problem, usual: Array, near_share: float) -> Array:
        """A first population like the `usual` one, as if those points were `x0`."""
        u = starting_points.first_points(key, problem, self.x, usual.shape[1], usual.dtype, near_share)[0]
        given = jnp.isfinite(self.x).any(2).sum(1, keepdims=True)
        return where((given > 0) & ((jnp.arange(u.shape[1]) < given) | ~self.handed_over), u, usual)

    def remaining(self, tasks: Tasks) -> Tasks:
        """With the budgets that are left. All go on at once, and the clock from where the slowest has come."""
        left = jnp.where(self.stopped, 0, jnp.maximum(tasks.budget - self.evaluations, 0))
        start = jnp.where(left > 0, tasks.start + self.evaluations, MAX_COUNT).min()
        return tasks._replace(budget=left, start=jnp.full_like(tasks.start, jnp.where(left.any(), start, 0)))
