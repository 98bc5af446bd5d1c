"""Counter-based random numbers, several times cheaper than threefry on a CPU.

A key is a raw uint32 pair. Each number is a hash of the key and its own index, so it does not
depend on the array's shape, on padding, or on how the array is split over devices.
Not for cryptography.
"""

import hashlib
import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jemto.backend.control import in_long_rows, settled
from jemto.backend.fastmath import log2, running_total, sinpi_squared

_GOLDEN = np.uint32(0x9E3779B9)
_UNSALTED = 64  # So few tasks hardly ever share a state, and are spared the cost of a salt.
Shape = Sequence[int]


@jax.jit  # Traced once for each shape, of hundreds of uses.
def _mix(x: Array) -> Array:
    """A bijection on uint32 with low avalanche bias (multipliers from Wellons' hash prospector)."""
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD)
    x = (x ^ (x >> 15)) * np.uint32(0x735A2D97)
    return x ^ (x >> 15)


def from_jax(key: Array) -> Array:
    """Derive a key from a JAX key of any implementation.

    Examples:
        >>> from jemto.operators import random
        >>> random.from_jax(jax.random.key(0)).shape
        (2,)
    """
    derived = jnp.uint32([1, 2]) * _GOLDEN
    for word in jax.random.key_data(key):
        derived = _mix(_mix(derived) + word)
    return derived


def advance(key: Array, counter: Array) -> Array:
    """The next key of a chain. The counter keeps the chain out of short cycles."""
    return _mix(key + _GOLDEN * (counter.astype(jnp.uint32) + 1))


def split(key: Array, count: int = 2) -> list[Array]:
    """Derive `count` keys. One multiply-add each, since `bits` does the mixing.

    Examples:
        >>> from jemto.operators import random
        >>> first, second = random.split(random.from_jax(jax.random.key(0)))
    """
    salts = (hashlib.sha256(bytes([index])).digest()[:8] for index in range(count))
    return [key * np.uint32(0x2C1B3C6D) + np.frombuffer(salt, "<u4") for salt in salts]


def bits(key: Array, shape: Shape) -> Array:
    """Uniform uint32 values."""
    first, *others = tuple(shape) or (1,)
    index = lax.iota(jnp.uint32, first)
    state = _mix(_mix(key[0] + index * _GOLDEN) ^ key[1])
    # Among millions of rows some have the same 32 bits of state. A salt for each task keeps them apart.
    salt = jnp.where(index < _UNSALTED, np.uint32(0), _mix(index)) if first > _UNSALTED else None
    for size in others:
        state = state[..., None] + lax.iota(jnp.uint32, size) * _GOLDEN
        state = _mix(state if salt is None else state ^ salt.reshape(-1, *[1] * (state.ndim - 1)))
    return state.reshape(shape)


def to_unit(word: Array) -> Array:
    """Float32 in the open interval (0, 1) from the top 23 bits; the low 9 stay free for other uses."""
    return ((word >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def uniform(key: Array, shape: Shape) -> Array:
    """Float32 values in the open interval (0, 1).

    Examples:
        >>> from jemto.operators import random
        >>> key = random.from_jax(jax.random.key(0))
        >>> random.uniform(key, (3, 10)).shape
        (3, 10)
    """
    return to_unit(bits(key, shape))


def normal(key: Array, shape: Shape) -> Array:
    """Float32 standard normal values (Box and Muller 1958); the tails end near 5.8."""
    return in_long_rows(to_normal, settled(bits(key, shape)))


def to_normal(word: Array) -> Array:
    """A standard normal value from each uniform uint32."""
    size = jnp.sqrt(-2 * math.log(2) * log2(to_unit(word)) * sinpi_squared(to_unit(_mix(word + _GOLDEN))))
    return jnp.where(word & 1 == 0, size, -size)


def integers(key: Array, shape: Shape, high: ArrayLike) -> Array:
    """Int32 values in [0, high). `high` broadcasts against `shape`, and is treated as 1 if below."""
    limit = jnp.maximum(jnp.asarray(high, jnp.int32), 1)
    return jnp.minimum((uniform(key, shape) * limit).astype(jnp.int32), limit - 1)


def other_than(key: Array, shape: Shape, high: ArrayLike, *taken: Array) -> Array:
    """Int32 values in [0, high) that differ from up to three distinct `taken` ones, where there is room."""
    ordered = list(taken)
    for first, second in [(0, 1), (1, 2), (0, 1)][: len(taken) * (len(taken) - 1) // 2]:
        a, b = ordered[first], ordered[second]
        ordered[first], ordered[second] = jnp.minimum(a, b), jnp.maximum(a, b)
    high = jnp.asarray(high, jnp.int32)
    index = integers(key, shape, high - len(taken))
    for used in ordered:
        index = index + (index >= used)
    return jnp.minimum(index, jnp.maximum(high - 1, 0))


def roulette(key: Array, weights: Array, count: int) -> Array:
    """Draw (K, count) column indices in proportion to the rows of `weights` (K, L).

    A row of zeros gives column 0.
    """
    return spin(key, running_total(weights), count)


def spin(key: Array, edges: Array, count: int) -> Array:
    """`roulette`, from the running totals of the weights."""
    point = settled(uniform(key, (len(edges), count)) * edges[:, -1:])
    if edges.shape[1] <= 24:
        return jnp.sum(edges[:, None, :-1] < point[..., None], axis=-1, dtype=jnp.int32)
    found = jax.vmap(partial(jnp.searchsorted, method="scan_unrolled"))(edges, point.astype(edges.dtype))
    return jnp.minimum(found, edges.shape[1] - 1).astype(jnp.int32)
