"""Elementary functions in forms that XLA vectorises on a CPU."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Taylor terms of sin(pi r) / r in r**2. On |r| <= 1/2 the first one left out is below 1e-17.
_SINE = [(-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(11)]


def _sine_near_zero(r: Array) -> Array:
    terms = _SINE if r.dtype == jnp.float64 else _SINE[:7]
    square, series = r * r, jnp.full_like(r, terms[-1])
    for term in terms[-2::-1]:
        series = series * square + term
    return r * series


def sinpi(x: Array) -> Array:
    """sin(pi x)."""
    nearest = jnp.round(x)
    odd = nearest != 2 * jnp.round(nearest / 2)
    return _sine_near_zero(jnp.where(odd, nearest - x, x - nearest))


def sinpi_squared(x: Array) -> Array:
    """sin(pi x)**2, which is (1 - cos(2 pi x)) / 2 without the cancellation near zero."""
    return _sine_near_zero(x - jnp.round(x)) ** 2


def power(base: Array, exponent: ArrayLike) -> Array:
    """base**exponent for positive bases, to float32 accuracy: enough to shape a random number."""
    return jnp.exp(jnp.log(base.astype(jnp.float32)) * jnp.asarray(exponent, jnp.float32))


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision. Accelerators otherwise round float32 inputs to 8 or 11 bits."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def total(values: Array) -> Array:
    """The sum along the last axis.

    On a CPU, XLA hands a plain sum and the arithmetic before it to a library that is three times
    slower here than its own loops. A product with ones avoids that.
    """
    ones = jnp.ones(values.shape[-1], values.dtype)
    return lax.platform_dependent(values, cpu=lambda v: v @ ones, default=lambda v: v.sum(-1))
