"""Orders and ranks of each task's costs."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import by_platform, settled, sums_fuse, when
from jemto.operators.indexing import pick

# Up to so many values, comparing all pairs is quicker than sorting: anywhere, if `sums_fuse`, and if none tie either.
_FEW, _FEW_FUSED, _FEW_DISTINCT = 32, 80, 200


def argsort(cost: Array, violation: Array | None = None) -> Array:
    """Stable order, best first, of each row of (K, N) costs."""
    if _are_few(cost):
        return ranks(ranks_by(cost, violation))
    index = lax.broadcasted_iota(jnp.int32, cost.shape, cost.ndim - 1)
    if violation is not None:
        return lax.sort((violation, cost, index), num_keys=2)[2]

    def general(values: Array) -> Array:
        return lax.sort((values, index), num_keys=1)[1]

    def packed(values: Array) -> Array:
        # XLA's CPU sort is six times faster on one integer array, so the index rides in the cost's
        # lowest bits. Costs that differ only there can come out swapped; a second sort mends that.
        bits = values.shape[-1].bit_length()
        low = 2**bits - 1
        word = _as_integers(values.astype(jnp.float64))
        distinct = settled((word & ~low) | index)
        if _are_few(values, _FEW_DISTINCT):
            order = ranks(settled((distinct[:, None] < distinct[..., None]).sum(-1)).astype(jnp.int32))
        else:
            order = (lax.sort(distinct, is_stable=False) & low).astype(jnp.int32)
        word = pick(word, order)

        def mend(order: Array) -> Array:
            run = jnp.cumsum((word >> bits) != (jnp.roll(word, 1, 1) >> bits), 1, dtype=jnp.int32).astype(jnp.int64)
            return (lax.sort((run << 2 * bits) | ((word & low) << bits) | order, is_stable=False) & low).astype(
                jnp.int32
            )

        return when((word[:, 1:] < word[:, :-1]).any(), mend, order)

    if cost.shape[1] >= 2**21 or not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return general(cost)
    return by_platform(cost, cpu=packed, default=general)


def _are_few(values: Array, most: int = _FEW_FUSED) -> bool:
    return values.shape[-1] <= (most if sums_fuse() else _FEW)


def _as_integers(values: Array) -> Array:
    """Integers in the order of `values`, with NaN last. There is room to add 1 to each."""
    values = jnp.asarray(values, jnp.result_type(values, float))
    kind = jnp.dtype(f"int{8 * values.dtype.itemsize}")
    word = lax.bitcast_convert_type(jnp.where(jnp.isnan(values), jnp.nan, jnp.where(values == 0, 0.0, values)), kind)
    return jnp.where(word < 0, word ^ jnp.iinfo(kind).max, word)


def ranks(order: Array) -> Array:
    """Invert (K, N) permutations: the place of each member in `order`."""
    places = jnp.arange(order.shape[1], dtype=jnp.int32)
    if _are_few(order):
        return jnp.where(order[:, None] == places[:, None], places, 0).sum(-1, dtype=jnp.int32)
    return jax.vmap(lambda row: jnp.zeros_like(places).at[row].set(places, unique_indices=True))(order)


def ranks_by(cost: Array, violation: Array | None = None) -> Array:
    """The place of each of (K, N) costs in `argsort`'s order."""
    if not _are_few(cost):
        return ranks(argsort(cost, violation))
    index = jnp.arange(cost.shape[1], dtype=jnp.int32)
    ahead = index < index[:, None]
    for values in (cost,) if violation is None else (cost, violation):
        word = settled(_as_integers(values))
        ahead = word[:, None] < word[..., None] + ahead  # Of equals, the one that was ahead so far stays so.
    return ahead.sum(-1, dtype=jnp.int32)


def ranks_among(rank: Array, chosen: Array) -> Array:
    """From (K, N) places among all members, those in the order that has the `chosen` first."""
    if _are_few(rank):
        key = settled(jnp.where(chosen, rank, rank + rank.shape[1]))
        return (key[:, None] < key[..., None]).sum(-1, dtype=jnp.int32)
    ahead = pick(jnp.cumsum(pick(chosen, ranks(rank)), 1, dtype=jnp.int32), rank)
    return jnp.where(chosen, ahead - 1, chosen.sum(1, keepdims=True, dtype=jnp.int32) + rank - ahead)
