"""Simulated binary crossover (Deb and Agrawal 1995), and polynomial and Gaussian mutation."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.backend.control import in_long_rows, settled
from jemto.backend.fastmath import power
from jemto.operators import random

# A child mutates one gene on average, and more than six in under 1 case in 10,000.
_MUTATION_SLOTS = 6


def sbx_weight(key: Array, shape: random.Shape, index: ArrayLike, swap: ArrayLike = False, skip: bool = False) -> Array:
    """The weight w of the mate in an SBX child, parent + w (mate - parent), gene by gene.

    Args:
        index: distribution index; larger keeps children nearer their parents.
        swap: where true, each gene comes from either of the pair's two children.
        skip: leave half of the genes uncrossed, and put each other one on either parent's side.
    """
    word = settled(random.bits(key, shape))
    # The spread is (2r)**e or its inverse with equal chance, so one power serves both halves.
    exponent = jnp.asarray(1 / (index + 1), jnp.float32)
    spread = in_long_rows(lambda own: power(random.to_unit(own), jnp.where(own & 1 == 0, exponent, -exponent)), word)
    if skip:
        spread = jnp.where(word & 4 == 0, 1, jnp.where(word & 8 == 0, -spread, spread))
    return 0.5 - 0.5 * jnp.where((word & 2 == 0) & swap, -spread, spread)


def sbx(key: Array, parent: Array, mate: Array, index: ArrayLike, swap: ArrayLike = False) -> Array:
    """The SBX child on `parent`'s side, clipped to the cube. See `sbx_weight` for the arguments."""
    return jnp.clip(parent + sbx_weight(key, parent.shape, index, swap) * (mate - parent), 0, 1)


def mutate(key: Array, u: Array, index: ArrayLike, where: ArrayLike = True, rate: float = 0) -> Array:
    """Polynomial mutation. A gene x becomes x + d x for a step d < 0, else x + d (1 - x), so it stays in the cube.

    Args:
        u: (K, N, D).
        index: distribution index; larger gives smaller steps.
        where: (K, N) which rows mutate.
        rate: the chance of each gene; 0 stands for 1/D.
    """

    def draw(word: Array) -> Array:
        size = 1 - power(random.to_unit(word), 1 / (index + 1))
        return jnp.where(word & 1 == 0, size, -size)

    step = _steps(key, u.shape, draw, where, rate)
    return u + step * jnp.where(step < 0, u, 1 - u)


def mutate_gaussian(key: Array, u: Array, spread: ArrayLike, where: ArrayLike = True, rate: float = 0) -> Array:
    """Add normal noise of deviation `spread` to some genes, and clip. The other arguments are those of `mutate`."""
    return jnp.clip(u + spread * _steps(key, u.shape, random.to_normal, where, rate), 0, 1)


def _steps(key: Array, shape: random.Shape, draw: Callable[[Array], Array], where: ArrayLike, rate: float) -> Array:
    """What `draw` makes of random bits in the genes that mutate, and 0 in the others."""
    gap_key, step_key = random.split(key)
    width, mutating = shape[-1], jnp.asarray(where)[..., None]
    if rate:
        steps = in_long_rows(draw, settled(random.bits(step_key, shape)))
        return jnp.where(mutating & (random.uniform(gap_key, shape) < rate), steps, 0)

    def gap(word: Array) -> Array:
        return jnp.floor(jnp.log(random.to_unit(word)) / jnp.log1p(jnp.float32(-1 / width))) + 1

    # Skipping geometric gaps needs a few random numbers a child instead of two a gene.
    slots = (*shape[:-1], min(_MUTATION_SLOTS, width))
    gaps, steps = (in_long_rows(own, settled(random.bits(k, slots))) for own, k in ((gap, gap_key), (draw, step_key)))
    step, gene = jnp.zeros(shape, jnp.float32), settled(jnp.where(mutating, jnp.float32(0), width))
    for slot in range(slots[-1]):
        gene += gaps[..., slot, None]
        step = jnp.where(gene == jnp.arange(1, width + 1, dtype=jnp.float32), steps[..., slot, None], step)
    return settled(step)
