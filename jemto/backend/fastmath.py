"""Elementary functions in forms that XLA vectorises on a CPU."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

from jemto.backend.control import by_platform, sums_fuse, transposed

# Taylor terms of sin(pi r) / r in r**2. On |r| <= 1/2 the first one left out is below 1e-17.
_SINE = [(-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(11)]
_MANTISSA, _ROOT_HALF_BITS = 23, int(np.float32(0.5**0.5).view(np.int32))
_SHORT = 32


def _interpolant(function: Callable[[Any], Any], degree: int, low: float, high: float) -> list[float]:
    return list(map(float, Chebyshev.interpolate(function, degree, (low, high)).convert(kind=Polynomial).coef))


_LOG2 = _interpolant(lambda t: np.log2(1 + t) / t, 6, 0.5**0.5 - 1, 2**0.5 - 1)
_EXP2 = _interpolant(np.exp2, 5, -0.5, 0.5)


def _series(x: Array, terms: list[float]) -> Array:
    value = jnp.full_like(x, terms[-1])
    for term in terms[-2::-1]:
        value = value * x + term
    return value


def _sine_near_zero(r: Array) -> Array:
    return r * _series(r * r, _SINE if r.dtype == jnp.float64 else _SINE[:7])


def sinpi(x: Array) -> Array:
    """sin(pi x)."""
    nearest = jnp.round(x)
    odd = nearest != 2 * jnp.round(nearest / 2)
    return _sine_near_zero(jnp.where(odd, nearest - x, x - nearest))


def sinpi_squared(x: Array) -> Array:
    """sin(pi x)**2, which is (1 - cos(2 pi x)) / 2 without the cancellation near zero."""
    return _sine_near_zero(x - jnp.round(x)) ** 2


def log2(x: Array) -> Array:
    """To float32 accuracy, for x that is positive, finite and not subnormal in float32."""
    word = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    octave = (word - _ROOT_HALF_BITS) >> _MANTISSA
    rest = lax.bitcast_convert_type(word - (octave << _MANTISSA), jnp.float32) - 1
    return octave.astype(jnp.float32) + rest * _series(rest, _LOG2)


def power(base: Array, exponent: ArrayLike) -> Array:
    """base**exponent to float32 accuracy, for a random number's shape: a base in (0, 1) and an exponent in [-1, 1].

    It spares the care for zeros, infinities and overflow that takes a third of the time of log and exp.
    """
    logarithm = log2(base) * jnp.asarray(exponent, jnp.float32)
    whole = jnp.round(logarithm)
    word = lax.bitcast_convert_type(_series(logarithm - whole, _EXP2), jnp.int32)
    return lax.bitcast_convert_type(word + (whole.astype(jnp.int32) << _MANTISSA), jnp.float32)


def running_total(values: Array) -> Array:
    """Cumulative sums along the last axis. For a short one, masked sums fuse and are several times quicker."""
    length = values.shape[-1]
    if length > _SHORT:
        return jnp.cumsum(values, -1, dtype=values.dtype)
    place = jnp.arange(length, dtype=jnp.int32)
    return jnp.where(place[:, None] <= place, values[..., None], 0).sum(-2, dtype=values.dtype)


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision. Accelerators otherwise round float32 inputs to 8 or 11 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def small_matmul(a: Array, b: Array) -> Array:
    """`matmul` with few rows and few terms. An accelerator fuses such sums with the arithmetic around them."""
    return by_platform(a, b, cpu=matmul, default=lambda a, b: (a[..., None] * b[..., None, :, :]).sum(-2))


def mapped(matrices: Array, rows: Array) -> Array:
    """rows @ matrices.mT, for a few (K, n, D) rows. A CPU's product would first copy all the (K, D, D) matrices."""
    return total(rows[:, :, None] * matrices[:, None]) if sums_fuse() else matmul(matrices, transposed(rows)).mT


def total(values: Array) -> Array:
    """The sum along the last axis.

    On a CPU, XLA hands a plain sum and the arithmetic before it to a library that is three times
    slower here than its own loops. A product with ones avoids that.
    """
    if sums_fuse():
        return values.sum(-1)
    ones = jnp.ones(values.shape[-1], values.dtype)
    return by_platform(values, cpu=lambda v: v @ ones, default=lambda v: v.sum(-1))
