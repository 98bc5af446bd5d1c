"""Problems of any size, for scaling studies."""

from collections.abc import Callable, Sequence
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.fastmath import matmul, running_total, sinpi
from jemto.errors import JemtoError, TooLarge, flag, lookup, real, whole
from jemto.problem import Problem
from jemto.suites import functions as f
from jemto.suites.shifted import RADIUS, Base, random_rotation
from jemto.system import machine

_BASES: dict[str, Base] = {
    "sphere": f.sphere,
    "rosenbrock": f.rosenbrock_centred,
    "ackley": f.ackley,
    "rastrigin": f.rastrigin,
    "griewank": f.griewank,
    "weierstrass": f.weierstrass,
    "elliptic": f.elliptic,
}
_MAX_GENES = 10**8
_BYTES_A_GENE = 100  # The optima, the bounds, and the copies made of them on the way to a run.


def checked_size(tasks: int, dim: int, seed: int) -> tuple[int, int, np.random.Generator]:
    """The two numbers, unless such a problem is too large to build, and its source of random numbers."""
    tasks, dim = whole("tasks", tasks, 1), whole("dim", dim, 1)
    if tasks * dim > _MAX_GENES:
        raise TooLarge(f"tasks × dim = {tasks * dim:,} is above the limit of {_MAX_GENES:,}; reduce either")
    need, free = tasks * dim * _BYTES_A_GENE, machine.free_memory()
    if need > free:
        raise TooLarge(
            f"{tasks:,} tasks of dimension {dim:,} need about {machine.readable(need)} before any run, "
            f"and {machine.readable(free)} is free; reduce either"
        )
    return tasks, dim, np.random.default_rng(whole("seed", seed))


def _even_square(rng: np.random.Generator, count: int) -> np.ndarray:
    """Steps of the plastic number's inverse powers fill the unit square evenly for any count."""
    return (rng.random(2) + np.arange(count)[:, None] / 1.324717957244746 ** np.array([1, 2])) % 1


def _reach(x: Array, p: Array) -> Array:
    half_turns = running_total(x - 0.5) * 2 * p[0] / len(x)
    link = p[1] / len(x)
    return jnp.hypot(link * sinpi(half_turns + 0.5).sum() - 0.5, link * sinpi(half_turns).sum() - 0.5)


def arm(tasks: int = 100, dim: int = 10, seed: int = 0) -> Problem:
    """Planar arms of different length and joint range, all reaching for (0.5, 0.5)."""
    tasks, dim, rng = checked_size(tasks, dim, seed)
    shapes = _even_square(rng, tasks)
    return Problem.family(_reach, shapes, np.zeros(dim), np.ones(dim), descriptors=shapes)


def _score(x: Array, p: Array) -> Array:
    (yaw, pitch), (distance, wind) = x, p
    across, ahead, up = -70 * jnp.sin(yaw), 70 * jnp.cos(yaw) * jnp.cos(pitch), 70 * jnp.cos(yaw) * jnp.sin(pitch)
    flight = distance / ahead
    miss = jnp.hypot(wind * flight**2 / 2 + across * flight, -4.9 * flight**2 + up * flight)
    return jnp.maximum(10 - jnp.floor(miss / 0.061), 0) / 10


def archery(tasks: int = 100, seed: int = 0) -> Problem:
    """Aiming at targets of different distance and wind; most aims score 0 (Anne and Mouret 2024)."""
    tasks, _, rng = checked_size(tasks, 2, seed)
    ranges = [5, -10] + _even_square(rng, tasks) * [35, 20]
    return Problem.family(_score, ranges, [-np.pi / 12] * 2, np.pi / 12, maximize=True, optimum=1, descriptors=ranges)


@cache
def _synthetic_objective(base: Base, dim: int, rotation_seed: int | None) -> Callable[[Array, Array], Array]:
    turn = None if rotation_seed is None else random_rotation(np.random.default_rng(rotation_seed), dim)

    def fn(x: Array, optimum: Array) -> Array:
        z = RADIUS[base] * (x - optimum)
        return base(z if turn is None else matmul(z, jnp.asarray(turn, x.dtype)))

    return fn


def synthetic(
    tasks: int = 100,
    dim: int = 50,
    functions: str | Sequence[str] = "sphere",
    clusters: int = 5,
    similarity: float = 0.95,
    rotate: bool = False,
    seed: int = 0,
) -> Problem:
    """Shifted base functions on [-1, 1] whose optima gather in clusters.

    Args:
        functions: names, as a list or separated by commas. Consecutive blocks of tasks share one.
        clusters: task k belongs to cluster k modulo this.
        similarity: an optimum lies this share of the way from a random point to its cluster's centre.
        rotate: turn the landscapes, with one rotation for each entry of `functions`.
    """
    tasks, dim, rng = checked_size(tasks, dim, seed)
    names = functions.split(",") if isinstance(functions, str) else functions
    if not isinstance(names, Sequence) or not names:
        raise JemtoError(f"functions must name at least one of {', '.join(_BASES)}")
    bases = [_BASES[lookup("function", name, _BASES)] for name in names][:tasks]
    clusters, similarity = min(whole("clusters", clusters, 1), tasks), real("similarity", similarity, 0, 1)
    rotate = flag("rotate", rotate)
    if rotate and dim > 5000:
        raise JemtoError(f"rotate needs dim ≤ 5,000, not {dim:,}")
    centres = rng.uniform(-0.8, 0.8, (clusters, dim))[np.arange(tasks) % clusters]
    optima = similarity * centres + (1 - similarity) * rng.uniform(-0.8, 0.8, (tasks, dim))
    blocks = zip(bases, np.array_split(optima, len(bases)), strict=True)
    return Problem.concatenate(
        [
            Problem.family(_synthetic_objective(base, dim, block if rotate else None), own, -np.ones(dim), 1, optimum=0)
            for block, (base, own) in enumerate(blocks)
        ]
    )
