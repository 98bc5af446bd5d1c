"""Base functions of one point z, each with its minimum 0 at z = 0 unless noted.

They are written around sin**2, which is accurate near the optimum where 1 - cos cancels.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.fastmath import sinpi, sinpi_squared, total

_RUN = 7  # Terms of Weierstrass's sum that follow from one sine. Rounding can grow ninefold with each.


def sphere(z: Array) -> Array:
    return total(z * z)


def rosenbrock(z: Array) -> Array:
    """Minimum at z = 1."""
    return total(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2)


def rosenbrock_centred(z: Array) -> Array:
    return rosenbrock(z + 1)


def ackley(z: Array) -> Array:
    radius, ripple = jnp.sqrt(sphere(z) / len(z)), total(sinpi_squared(z)) / len(z)
    return -20 * jnp.expm1(-0.2 * radius) - math.e * jnp.expm1(-2 * ripple)


def rastrigin(z: Array) -> Array:
    return total(z * z + 20 * sinpi_squared(z))


def griewank(z: Array) -> Array:
    turns = z * jnp.asarray(1 / (2 * np.pi * np.sqrt(np.arange(1, len(z) + 1))), z.dtype)
    return 1 - jnp.prod(1 - 2 * sinpi_squared(turns)) + total(z * z) / 4000


def weierstrass(z: Array) -> Array:
    """a = 0.5, b = 3, 21 terms. Most follow from the last by the triple-angle formula."""
    series = jnp.zeros_like(z)
    for first in range(0, 21, _RUN):
        wave = 4 * sinpi_squared(3**first * z)
        for term in range(first, first + _RUN):
            series += 0.5**term * wave
            wave *= (3 - wave) ** 2
    return total(series) / 2


def _wave(w: Array) -> Array:
    return w * sinpi(jnp.sqrt(jnp.abs(w)) * (1 / np.pi))


def schwefel(z: Array) -> Array:
    """Minimum `SCHWEFEL_FLOOR` a variable at z = 420.9687, within ±500."""
    return total(418.9829 - _wave(z))


SCHWEFEL_FLOOR = 418.9829 - 418.9828872724338


def modified_schwefel(z: Array) -> Array:
    w = z + 420.9687462275036
    size = jnp.abs(w)
    folded = jnp.where(size <= 500, w, jnp.sign(w) * (500 - (size - 500 * jnp.floor(size / 500))))
    return total(418.9828872724338 - _wave(folded) + jnp.maximum(size - 500, 0) ** 2 / (1e4 * len(z)))


def happy_cat(z: Array) -> Array:
    square, linear = sphere(z - 1), total(z - 1)
    return jnp.sqrt(jnp.sqrt(jnp.abs(square - len(z)))) + (square / 2 + linear) / len(z) + 0.5


def hgbat(z: Array) -> Array:
    square, linear = sphere(z - 1), total(z - 1)
    return jnp.sqrt(jnp.abs(square**2 - linear**2)) + (square / 2 + linear) / len(z) + 0.5


def griewank_rosenbrock(z: Array) -> Array:
    t = 100 * ((z + 1) ** 2 - jnp.roll(z + 1, -1)) ** 2 + z**2
    return total(t * t / 4000 + 2 * sinpi_squared(t * (0.5 / np.pi)))


def schaffer(z: Array) -> Array:
    square = z**2 + jnp.roll(z, -1) ** 2
    return total(0.5 + (sinpi_squared(jnp.sqrt(square) * (1 / np.pi)) - 0.5) / (1 + 0.001 * square) ** 2)


def katsuura(z: Array) -> Array:
    scales = jnp.asarray(2.0 ** np.arange(1, 33), z.dtype)
    roughness = total(jnp.abs(z[:, None] * scales - lax.round(z[:, None] * scales)) / scales)
    product = jnp.prod(1 + jnp.arange(1, len(z) + 1, dtype=z.dtype) * roughness)
    return 10 / len(z) ** 2 * (product ** (10 / len(z) ** 1.2) - 1)


def elliptic(z: Array) -> Array:
    return total(jnp.asarray(np.logspace(0, 6, len(z)), z.dtype) * z * z)


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + sphere(z[1:])
