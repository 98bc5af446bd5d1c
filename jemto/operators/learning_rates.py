"""The weights and learning rates of covariance matrix adaptation (Hansen 2016), for each task's own sizes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.control import at_once
from jemto.operators.indexing import of_tasks

FEWEST_SAMPLES = 4


class Weights(NamedTuple):
    """(K, P) of the better and the worse half of the samples, each summing to 1; and (K,) their effective numbers."""

    good: Array
    bad: Array
    mass: Array
    bad_mass: Array


class Rates(NamedTuple):
    """(K,) each.

    Attributes:
        step, path: at which the step's and the shape's paths forget.
        step_gain, path_gain: the factors on a new move that keep their lengths steady.
        damped: at which the step follows its path's length.
        one, many: of the rank-one and the rank-mu update.
        bad: the total weight of the bad samples.
    """

    step: Array
    path: Array
    step_gain: Array
    path_gain: Array
    damped: Array
    one: Array
    many: Array
    bad: Array


def weights(rank: Array, size: Array, dtype: jnp.dtype) -> Weights:
    """For the (K, P) places of samples, of which each task has `size` (K,), at least `FEWEST_SAMPLES`."""
    logs, by_size = (jnp.asarray(table, dtype) for table in _tables(max(rank.shape[1], FEWEST_SAMPLES)))
    middle, good_scale, bad_scale, mass, bad_mass = of_tasks(by_size, size).T
    raw = jnp.where(rank < size[:, None], middle[:, None] - logs.at[rank].get(mode="clip"), 0)
    return Weights(jnp.maximum(raw, 0) * good_scale[:, None], jnp.maximum(-raw, 0) * bad_scale[:, None], mass, bad_mass)


def _tables(most: int) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each place, and a row of all that depends only on the number of samples."""
    logs, size = np.log(np.arange(1, most + 1)), np.maximum(np.arange(most + 1), FEWEST_SAMPLES)
    middle, half = np.log((size + 1) / 2), size // 2
    sums, squares = (np.concatenate([[0], np.cumsum(values)]) for values in (logs, logs**2))

    def between(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count, summed = last - first, sums[last] - sums[first]
        squared = count * middle**2 - 2 * middle * summed + squares[last] - squares[first]
        return np.abs(count * middle - summed), squared

    (good, good_squared), (bad, bad_squared) = between(0 * half, half), between(half, size)
    return logs, np.stack([middle, 1 / good, 1 / bad, good**2 / good_squared, bad**2 / bad_squared], 1)


def rates(own: Weights, n: Array, diagonal: bool, shape_pace: Array | None, active: bool) -> Rates:
    """For tasks of (K,) `n` variables. The other arguments are those of `covariance.adapt`."""
    mass, bad_mass = own.mass, own.bad_mass
    step = (mass + 2) / (n + mass + 5)
    damping = 1 + 2 * jnp.maximum(jnp.sqrt((mass - 1) / (n + 1)) - 1, 0) + step
    path = (4 + mass / n) / (n + 4 + 2 * mass / n)
    step_gain, path_gain = (jnp.sqrt(rate * (2 - rate) * mass) for rate in (step, path))

    pace = 1 if shape_pace is None else shape_pace
    faster = pace * (jnp.maximum((n + 2) / 3, 1) if diagonal else 1)  # Ros and Hansen (2008)
    one = faster * 2 / ((n + 1.3) ** 2 + mass)
    many = jnp.minimum(1 - one, faster * 2 * (mass - 1.75 + 1 / mass) / ((n + 2) ** 2 + mass))
    # Bad samples may not cancel a variance. Hansen's bound lets all of them point one way; at a
    # higher pace that would leave them no weight, so the bound nears their likely overlap.
    overlap = n
    if shape_pace is not None:
        one = jnp.minimum(one, 0.35)
        many = jnp.minimum(many, 0.7 - one)
        overlap = jnp.clip(3 + n * jnp.sqrt(1 / bad_mass + 1 / n), n / shape_pace, n)
    bad = jnp.minimum(1 + jnp.minimum(one / many, 2 * bad_mass / (mass + 2)), (1 - one - many) / (overlap * many))
    bad = bad if active else jnp.zeros_like(bad)
    return Rates(*at_once(step, path, step_gain, path_gain, step / damping), *at_once(one, many, bad))
