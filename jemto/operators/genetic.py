"""Simulated binary crossover and polynomial mutation (Deb and Agrawal 1995)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators import random
from jemto.operators.control import settled
from jemto.operators.fastmath import power, running_total

# A child mutates one gene on average, and more than six in under 1 case in 10,000.
_MUTATION_SLOTS = 6


def sbx_weight(key: Array, shape: random.Shape, index: ArrayLike, swap: ArrayLike = False) -> Array:
    """The weight w of the mate in an SBX child, parent + w (mate - parent), gene by gene.

    Args:
        index: distribution index; larger keeps children nearer their parents.
        swap: where true, each gene comes from either of the pair's two children.
    """
    word = random.bits(key, shape)
    # The spread is (2r)**e or its inverse with equal chance, so one power serves both halves.
    exponent = jnp.asarray(1 / (index + 1), jnp.float32)
    spread = power(random.to_unit(word), jnp.where(word & 1 == 0, exponent, -exponent))
    return 0.5 - 0.5 * jnp.where((word & 2 == 0) & swap, -spread, spread)


def sbx(key: Array, parent: Array, mate: Array, index: ArrayLike, swap: ArrayLike = False) -> Array:
    """The SBX child on `parent`'s side, clipped to the cube. See `sbx_weight` for the arguments."""
    return jnp.clip(parent + sbx_weight(key, parent.shape, index, swap) * (mate - parent), 0, 1)


def mutate(key: Array, u: Array, index: ArrayLike, where: ArrayLike = True) -> Array:
    """Polynomial mutation of each gene with probability 1/D.

    A gene x becomes x + d x for a step d < 0, else x + d (1 - x), so it stays in the cube.
    The mutated genes are found by skipping geometric gaps, which needs a few random numbers
    a child instead of two a gene.

    Args:
        u: (K, N, D).
        index: distribution index; larger gives smaller steps.
        where: (K, N) which rows mutate.
    """
    width = u.shape[-1]
    slots = (*u.shape[:-1], min(_MUTATION_SLOTS, width))
    gap_key, step_key = random.split(key)
    decay = jnp.log1p(jnp.float32(-1 / width))
    gaps = jnp.floor(jnp.log(random.uniform(gap_key, slots)) / decay) + 1
    genes = jnp.where(jnp.asarray(where)[..., None], running_total(gaps), 0)
    word = random.bits(step_key, slots)
    size = 1 - power(random.to_unit(word), 1 / (index + 1))
    genes, steps = settled((genes, jnp.where(word & 1 == 0, size, -size)))

    step = jnp.zeros(u.shape, jnp.float32)
    for slot in range(slots[-1]):
        here = genes[..., slot, None] == jnp.arange(1, width + 1, dtype=jnp.float32)
        step = jnp.where(here, steps[..., slot, None], step)
    return u + step * jnp.where(step < 0, u, 1 - u)
