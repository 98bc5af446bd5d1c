"""Survival by strength and density (Zitzler et al. 2001)."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import settled
from jemto.operators import pareto, thinning
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, join

_FARTHEST = 1e12  # From the least cost, in units of the front's extent. Squares then fit float32.


def survivors(parents: Population, offspring: Population) -> Array:
    """(K, N) the rows that are kept, fittest first. The offspring are numbered from N on."""
    _, cost, violation = join(parents, offspring)
    beaten_by, valid = settled(pareto.dominators(cost, violation)), jnp.isfinite(pareto.columns(cost)[0])
    strength = (beaten_by & valid[..., None]).sum(1, dtype=jnp.int32)
    weakness = settled(jnp.where(beaten_by, strength[:, None], 0).sum(2, dtype=jnp.int32))
    leading, size = valid & (weakness == 0), parents.u.shape[1]
    points = _in_one_unit(pareto.columns(cost), leading)
    dropped = ~valid | (leading & ~thinning.thinned(points, leading, size))
    weakness = jnp.where(dropped, jnp.iinfo(jnp.int32).max, weakness)
    return argsort(-_room(points), weakness)[:, :size]


def _in_one_unit(columns: list[Array], leading: Array) -> list[Array]:
    """The costs in float32, all scaled alike."""
    shifted = [own - jnp.where(leading, own, jnp.inf).min(1, keepdims=True) for own in columns]
    extent = jnp.stack([jnp.where(leading, own, 0).max(1, keepdims=True) for own in shifted]).max(0)
    scaled = (jnp.nan_to_num(own / jnp.where(extent > 0, extent, 1)) for own in shifted)
    return settled([jnp.clip(own, -_FARTHEST, _FARTHEST).astype(jnp.float32) for own in scaled])


def _room(points: list[Array]) -> Array:
    """(K, n) each point's squared distance to its ⌊√n⌋-th nearest."""
    count = points[0].shape[1]
    # With its index in the lowest bits, no distance equals another. The next is then the least above the last.
    words = lax.bitcast_convert_type(thinning.squared_distances(points), jnp.int32)
    words = settled((words & -(2 ** count.bit_length())) | jnp.arange(count, dtype=jnp.int32))

    def following(_: Array, last: Array) -> Array:
        return jnp.where(words > last[..., None], words, jnp.iinfo(jnp.int32).max).min(2)

    return lax.bitcast_convert_type(lax.fori_loop(0, math.isqrt(count), following, words.min(2)), jnp.float32)
