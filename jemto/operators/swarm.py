"""The moves of particle swarms (Kennedy and Eberhart 1995) and bee colonies (Karaboga 2005)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.backend.control import settled
from jemto.operators import random
from jemto.operators.indexing import pick


def fly(
    key: Array,
    position: Array,
    velocity: Array,
    inertia: ArrayLike,
    pulls: Sequence[tuple[ArrayLike, Array]],
    limit: ArrayLike,
    by_gene: bool = True,
) -> tuple[Array, Array]:
    """One step: v <- inertia v + sum(c r (attractor - x)), with r uniform.

    Args:
        position, velocity: (K, N, D).
        pulls: pairs of a coefficient c and an attractor; both broadcast against (K, N, D).
        limit: the largest speed along one gene.
        by_gene: draw r for each gene, rather than once for a whole pull.

    Returns:
        The new position, clipped to the cube, and velocity.
    """
    velocity, shape = velocity * inertia, position.shape if by_gene else (*position.shape[:2], 1)
    for part, (strength, attractor) in zip(random.split(key, len(pulls)), pulls, strict=True):
        velocity += strength * random.uniform(part, shape) * (attractor - position)
    velocity = settled(jnp.clip(velocity, -jnp.asarray(limit), limit))
    return jnp.clip(position + velocity, 0, 1), velocity


def forage(key: Array, u: Array, source: Array, dims: Array, all_genes: bool = False) -> Array:
    """Move one gene, or all, of each food `source` (K, N) by up to its distance from a random other source."""
    other_key, gene_key, step_key = random.split(key, 3)
    food = pick(u, source)
    other = pick(u, random.other_than(other_key, source.shape, u.shape[1], source))
    gene = random.integers(gene_key, source.shape, dims[:, None])[..., None] == jnp.arange(u.shape[2])
    step = (
        2 * (random.uniform(step_key, u.shape) if all_genes else random.uniform(step_key, source.shape)[..., None]) - 1
    )
    return jnp.clip(jnp.where(gene | all_genes, food + step * (food - other), food), 0, 1)
