"""Routing, scheduling and the placing of sensors."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.errors import real, whole
from jemto.problem import Permutation, Problem, Task
from jemto.suites.scalable import checked_size

_GRID = 100  # Targets along each side of the sensors' ground.


def _blended(tasks: int, shape: tuple[int, int], similarity: float, seed: int) -> np.ndarray:
    """(tasks, *shape) numbers from 0 to 1, each this share of the way from a random one to one that all have."""
    tasks, _, rng = checked_size(tasks, shape[0] * shape[1], seed)
    similarity = real("similarity", similarity, 0, 1)
    return similarity * rng.random(shape) + (1 - similarity) * rng.random((tasks, *shape))


def _length(tour: Array, cities: Array) -> Array:
    visited = cities[tour]
    return jnp.linalg.norm(visited - jnp.roll(visited, 1, 0), axis=1).sum()


def tours(tasks: int = 6, cities: int = 50, similarity: float = 0.9, seed: int = 0) -> Problem:
    """The shortest round trip through cities in the unit square.

    Args:
        similarity: a city lies this share of the way from a random place to one that it has in all tasks.
    """
    cities = whole("cities", cities, 2)
    return Problem.family(_length, _blended(tasks, (cities, 2), similarity, seed), space=Permutation(cities))


def _makespan(order: Array, times: Array) -> Array:
    def next_job(free: Array, own: Array) -> tuple[Array, None]:
        """From when each machine is free before the job, to when it is after it."""
        through = jnp.cumsum(own)
        return through + lax.cummax(free - through + own), None

    return lax.scan(next_job, jnp.zeros_like(times[0]), times[order])[0][-1]


def flow_shops(tasks: int = 6, jobs: int = 30, machines: int = 10, similarity: float = 0.9, seed: int = 0) -> Problem:
    """The time until jobs that take 1 to 99 on each machine have passed all of those, in one order (Taillard 1993).

    Args:
        similarity: a time lies this share of the way from a random one to one that it has in all tasks.
    """
    shape = whole("jobs", jobs, 2), whole("machines", machines, 1)
    return Problem.family(_makespan, 1 + 98 * _blended(tasks, shape, similarity, seed), space=Permutation(shape[0]))


def _coverage_cost(sensors: Array) -> Array:
    x, y, radius = sensors.reshape(-1, 3).T[..., None]
    line = jnp.linspace(-1, 1, _GRID, dtype=sensors.dtype)
    covered = (((line - x) ** 2)[:, None] <= (radius**2 - (line - y) ** 2)[..., None]).any(0)
    return 1000 * (1 - covered.mean(dtype=sensors.dtype)) + len(radius) + 10 * (radius**2).sum()


def sensors(tasks: int = 11, fewest: int = 25) -> Problem:
    """Covering a square with discs, each task with one more than the last (Ryerkerk et al. 2017)."""
    fewest = whole("fewest", fewest, 1, 1000)
    counts = range(fewest, fewest + whole("tasks", tasks, 1, 100))
    return Problem([Task(_coverage_cost, np.tile([-1, -1, 0.1], n), np.tile([1, 1, 0.25], n)) for n in counts])
