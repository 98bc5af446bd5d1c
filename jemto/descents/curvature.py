"""The inverse curvature that a quasi-Newton descent learns from its steps (Nocedal and Wright 2006, chapters 6, 7).

A lesson is a (K, D) step, the change of the gradient along it, and (K,) whether their product is positive and counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.fastmath import matmul
from jemto.operators.population import where

_PAIRS = 10
_HOPE = 4.0  # On the first size of the inverse. BFGS mends one that is too large sooner than one that is too small.
_MOST_FLATTENING = 100.0  # If a step finds less curvature than expected, all of it is lowered, by up to this factor.


class Dense(NamedTuple):
    """BFGS. Holds the (K, D, D) inverse apart from its (K, D) diagonal, and (K,) whether it lacks its size yet."""

    inverse: Array
    diagonal: Array
    unscaled: Array

    @classmethod
    def blank(cls, point: Array) -> "Dense":
        return cls(jnp.zeros((*point.shape, point.shape[1]), point.dtype), 0 * point, jnp.ones(len(point), bool))

    def times(self, vector: Array) -> Array:
        """The inverse times a (K, D) vector."""
        return self.diagonal * vector + matmul(vector[:, None], self.inverse)[:, 0]

    def restarted(self, which: Array, size: Array) -> "Dense":
        """For the tasks in `which` (K,), the identity times a (K,) `size`."""
        return Dense(where(which, 0, self.inverse), where(which, size[:, None], self.diagonal), self.unscaled | which)

    def flattened(self, factor: Array) -> "Dense":
        """With steps along each variable longer by a (K, D) `factor` of at least 1."""
        return self._replace(diagonal=self.diagonal * factor)

    def taught(self, step: Array, change: Array, valid: Array) -> "Dense":
        """After a lesson. The whole is scaled first (Oren and Luenberger 1974), but only at first ever down."""
        expected = self.times(change)
        product, square = ((own * change).sum(1, keepdims=True) for own in (step, expected))
        ratio = product / square
        valid &= jnp.isfinite(ratio + 1 / ratio + 1 / product)[:, 0]
        scale = where(~valid, 1, where(self.unscaled, _HOPE * ratio, jnp.clip(ratio, 1, _MOST_FLATTENING)))
        turn = where(~valid, 0, 0.5 * (1 + scale / ratio) * step - scale * expected) / where(~valid, 1, product)
        others = scale[..., None] * self.inverse + turn[..., None] * step[:, None] + step[..., None] * turn[:, None]
        others = jnp.where(np.eye(step.shape[1], dtype=bool), 0, others)
        return Dense(others, scale * self.diagonal + 2 * turn * step, self.unscaled & ~valid)


class Limited(NamedTuple):
    """L-BFGS. Holds the last lessons, in a ring whose `newest` place all tasks share.

    Attributes:
        steps, changes: (K, pairs, D).
        weights: (K, pairs) the inverses of their products; 0 for a lesson that does not count.
        diagonal: (K, D) the inverse curvature before them.
    """

    steps: Array
    changes: Array
    weights: Array
    diagonal: Array
    newest: Array

    @classmethod
    def blank(cls, point: Array) -> "Limited":
        pairs = jnp.zeros((len(point), _PAIRS, point.shape[1]), point.dtype)
        return cls(pairs, pairs, pairs[..., 0], jnp.zeros_like(point), jnp.int32(0))

    def times(self, vector: Array) -> Array:
        """The inverse times a (K, D) vector, by the two-loop recursion."""

        def lesson(age: Array) -> tuple[Array, Array, Array]:
            place = (self.newest - age) % _PAIRS
            return self.steps[:, place], self.changes[:, place], self.weights[:, place]

        def back(vector: Array, age: Array) -> tuple[Array, Array]:
            step, change, weight = lesson(age)
            share = weight * jnp.einsum("kd,kd->k", step, vector)
            return vector - share[:, None] * change, share

        def forth(vector: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
            step, change, weight = lesson(given[0])
            return vector + (given[1] - weight * jnp.einsum("kd,kd->k", change, vector))[:, None] * step, None

        ages = jnp.arange(_PAIRS, dtype=jnp.int32)
        vector, shares = lax.scan(back, vector, ages)
        return lax.scan(forth, self.diagonal * vector, (ages, shares), reverse=True)[0]

    def restarted(self, which: Array, size: Array) -> "Limited":
        """For the tasks in `which` (K,), the identity times a (K,) `size`."""
        return self._replace(weights=where(which, 0, self.weights), diagonal=where(which, size[:, None], self.diagonal))

    def flattened(self, factor: Array) -> "Limited":
        """With steps along each variable longer by a (K, D) `factor` of at least 1."""
        return self._replace(diagonal=self.diagonal * factor)

    def taught(self, step: Array, change: Array, valid: Array) -> "Limited":
        """After a lesson, which takes the place of the oldest."""
        product, place = (step * change).sum(1), (self.newest + 1) % _PAIRS
        ratio = product / (self.diagonal * change**2).sum(1)
        valid &= jnp.isfinite(ratio) & jnp.isfinite(1 / product) & (ratio > 0)
        return Limited(
            steps=self.steps.at[:, place].set(where(~valid, 0, step)),
            changes=self.changes.at[:, place].set(where(~valid, 0, change)),
            weights=self.weights.at[:, place].set(jnp.where(valid, 1 / product, 0)),
            diagonal=self.diagonal * jnp.where(valid, ratio, 1)[:, None],
            newest=place,
        )
