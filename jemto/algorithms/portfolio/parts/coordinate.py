"""Single-gene moves around one point, and the merging of those that succeed.

Where variables act independently this is D line searches at once.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jemto.backend.control import by_platform
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import used_genes


def propose(key: Array, point: Array, step: Array, rows: int, dims: Array) -> tuple[Array, Array]:
    """For each of `rows` children of (K, D) `point`: which gene changes, and to what. Both (K, rows).

    A gene is redrawn anywhere, moved by a step of any size, or moved by about its last
    successful `step` (K, D). `dims` is as in `operators.covariance`.
    """
    shape = (len(point), rows)
    gene_key, kind_key, size_key, sign_key = random.split(key, 4)
    if dims.ndim == 1:
        first = random.integers(gene_key, (len(point), 1), dims[:, None])
        gene = (first + jnp.arange(rows, dtype=jnp.int32)) % dims[:, None]
    else:
        gene = random.roulette(gene_key, dims.astype(jnp.float32), rows)
    kind, size = random.uniform(kind_key, shape), random.uniform(size_key, shape)
    length = jnp.where(kind < 0.6, 10 ** (-0.5 - 3 * size), pick(step, gene) * 10 ** (0.5 - 1.5 * size))
    moved = pick(point, gene) + jnp.where(random.uniform(sign_key, shape) < 0.5, length, -length)
    return gene, jnp.where(kind < 0.3, size, jnp.clip(moved, 0, 1))


def in_another_cell(old: Array, value: Array, width: Array) -> Array:
    """A gene's new `value`, at least one cell from the `old` one where its cells have a `width`."""
    step = jnp.where(value < old, -1, 1) * jnp.maximum(jnp.abs(value - old), width)
    step = jnp.where((old + step < 0) | (old + step > 1), -step, step)
    return jnp.where(width > 0, jnp.clip(old + step, 0, 1), value)


def winners(gene: Array, value: Array, rank: Array, succeeded: Array, width: int) -> Array:
    """(K, D) for each gene the value of its best successful child, or NaN. The arguments are (K, rows)."""
    rows = gene.shape[1]
    claim = jnp.where(succeeded, rank * rows + jnp.arange(rows, dtype=jnp.int32), rows * rows)

    def scattered(gene: Array, claim: Array) -> Array:
        return jax.vmap(lambda at, own: jnp.full(width, rows * rows, jnp.int32).at[at].min(own))(gene, claim)

    def dense(gene: Array, claim: Array) -> Array:
        return jnp.where(gene[:, None] == jnp.arange(width)[:, None], claim[:, None], rows * rows).min(2)

    best = by_platform(gene, claim, cpu=scattered, default=dense)
    return jnp.where(best < rows * rows, pick(value, best % rows), jnp.nan)


def adapt_step(step: Array, point: Array, found: Array, tries: Array) -> Array:
    """(K, D) next steps: the length of a success, else shorter with each of the `tries`, and in the end long again."""
    step = jnp.where(jnp.isnan(found), step * 0.8**tries, jnp.abs(found - point))
    return jnp.where(step < jnp.finfo(step.dtype).eps, 0.01, step)


def typical_step(step: Array, dims: Array) -> Array:
    """(K,) the geometric mean of each task's (K, D) steps, kept to sizes at which a local search can start."""
    return jnp.clip(jnp.exp((jnp.log(step) * used_genes(dims, step.shape[1])).sum(1) / dims), 1e-6, 0.03)
