"""Similar mating probabilities (Binh et al., SM-MFEA)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.operators.population import Population


def relative_gain(parent: Array, child: Array) -> Array:
    """(parent - child) / max(|parent|, |child|) where the child is lower, else 0.

    For positive costs this is the ratio in Eq. 6. It stays within [0, 2] for costs of any sign,
    and is 0 if either is not finite.
    """
    scale = jnp.maximum(jnp.abs(parent), jnp.abs(child))
    counts = (child < parent) & jnp.isfinite(scale)
    return jnp.where(counts, (parent / 2 - child / 2) / jnp.where(counts, scale, 1) * 2, 0)


def improvement(parents: Population, offspring: Population) -> Array:
    """(K, N) the `relative_gain` of the violation while either point is infeasible, else of the cost."""
    gain = relative_gain(parents.cost, offspring.cost)
    if parents.violation is not None and offspring.violation is not None:
        feasible = (parents.violation == 0) & (offspring.violation == 0)
        gain = jnp.where(feasible, gain, relative_gain(parents.violation, offspring.violation))
    return gain


def squared_improvement(parents: Population, offspring: Population) -> Array:
    """SPI (Eq. 6), (K, N)."""
    return improvement(parents, offspring) ** 2


def update_smp(smp: Array, gain: Array, count: Array, learning_rate: ArrayLike, floor: ArrayLike) -> Array:
    """Move probability toward the choices with the largest mean gain (Algorithm 3, Eq. 7).

    Args:
        smp: (K, C) probabilities of C choices: mating with each partner, and mutation.
        gain, count: (K, C) summed SPI and number of children of each choice.
        floor: probability shared equally among the choices; mu in the paper.
    """
    mean = gain / jnp.maximum(count, 1)
    total = mean.sum(1, keepdims=True)
    goal = (1 - floor) * mean / jnp.where(total > 0, total, 1) + floor / smp.shape[1]
    return jnp.where(total > 0, smp + learning_rate * (goal - smp), smp)
