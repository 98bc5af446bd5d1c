"""Stacked populations, and the order on their members."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jemto.operators.control import by_platform, on_one_device, settled, sums_fuse, when
from jemto.operators.fastmath import matmul

# Up to so many values, comparing all pairs is quicker than sorting: anywhere, if `sums_fuse`, and if none tie either.
_FEW, _FEW_FUSED, _FEW_DISTINCT = 32, 80, 200
_NO_WRAP: dict = {"wrap_negative_indices": False}


class Population(NamedTuple):
    """Points and their costs. Lower is better; an invalid or unevaluated point costs +inf.

    Attributes:
        u: (K, N, D) points of the unit cube.
        cost: (K, N), or (K, N, M) with several objectives.
        violation: (K, N) total constraint violation, or None without constraints.
    """

    u: Array
    cost: Array
    violation: Array | None = None


def pick(values: Array, index: Array, task: Array | None = None) -> Array:
    """values[task[k, i], index[k, i]]; without `task`, each task reads its own rows."""
    rows = values.shape[1]
    index = settled(index) if values.ndim > 2 else index
    if task is None and on_one_device():  # This spares a kernel that pairs each index with its task.
        own = lax.broadcasted_iota(index.dtype, index.shape, 0)
        return _flat(values).at[own * rows + jnp.clip(index, 0, rows - 1)].get(mode="promise_in_bounds", **_NO_WRAP)
    if task is None:
        # A batched gather, which stays on its own device when tasks are sharded.
        return jax.vmap(lambda own, at: own.at[at].get(mode="promise_in_bounds", **_NO_WRAP))(values, index)
    return _flat(values).at[settled(task * rows + index)].get(mode="promise_in_bounds", **_NO_WRAP)


def _flat(values: Array) -> Array:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def of_tasks(values: Array, tasks: Array) -> Array:
    """values[tasks], for values with a leading axis of tasks."""
    values, tasks = settled((values, tasks))
    return values.at[tasks].get(mode="promise_in_bounds", **_NO_WRAP)


def take(population: Population, index: Array) -> Population:
    """The members at `index` (K, n) of each task."""
    return jax.tree.map(lambda values: pick(values, index), population)


def head(population: Population, count: int) -> Population:
    """The first `count` members of each task."""
    return jax.tree.map(lambda values: values[:, :count], population)


def join(first: Population, second: Population) -> Population:
    """Both populations' members, `first`'s in front."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=1), first, second)


def where(mask: Array, chosen: jax.typing.ArrayLike, other: Array) -> Array:
    """`jnp.where` with the mask aligned to the leading axes."""
    return jnp.where(mask.reshape(mask.shape + (1,) * (other.ndim - mask.ndim)), chosen, other)


def choose(mask: Array, chosen: Population, other: Population) -> Population:
    """Members of `chosen` where `mask`, (K,) or (K, N), holds, and of `other` elsewhere."""
    return jax.tree.map(lambda a, b: where(mask, a, b), chosen, other)


def discard(population: Population, keep: Array) -> Population:
    """Give the worst cost to the members outside `keep`."""
    u, cost, violation = population
    violation = None if violation is None else where(~keep, jnp.inf, violation)
    return Population(u, where(~keep, jnp.inf, cost), violation)


def better(a: Population, b: Population) -> Array:
    """Whether a is strictly better than b: less violation, then lower cost or Pareto dominance."""
    wins = a.cost < b.cost
    if a.cost.ndim == a.u.ndim:
        wins = wins.any(-1) & (a.cost <= b.cost).all(-1)
    if a.violation is None or b.violation is None:
        return wins
    return (a.violation < b.violation) | ((a.violation == b.violation) & wins)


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


def leading_rows(population: Population) -> Array:
    """The row of each task's first best member, (K, 1); or (K, M) of the best for each objective."""
    _, cost, violation = population
    cost = cost[..., None] if cost.ndim == 2 else cost
    if violation is not None:
        least = violation == violation.min(1, keepdims=True)
        cost = jnp.where(least[..., None], cost, jnp.inf)
    return lax.argmin(cost, 1, jnp.int32)


def leader(population: Population) -> Population:
    """The members in the `leading_rows`."""
    return take(population, leading_rows(population))


def moments(u: Array, size: Array | None = None, precision: DTypeLike | None = None) -> tuple[Array, Array]:
    """Mean and variance, (K, D) each, of every task's first `size` (K,) points, to a `precision` of their spread."""
    # Moments about a member stay accurate when a converged population is far from the origin.
    offset = (u - u[:, :1]).astype(precision or u.dtype)
    count = jnp.full(u.shape[0], u.shape[1]) if size is None else size
    weight = ((jnp.arange(u.shape[1]) < count[:, None]) / count[:, None]).astype(offset.dtype)[:, None]
    shift = matmul(weight, offset)[:, 0]
    return u[:, 0] + shift, jnp.maximum(matmul(weight, offset**2)[:, 0] - shift**2, 0).astype(u.dtype)


def used_genes(dims: Array, width: int) -> Array:
    """(K, D) whether a task with `dims` (K,) variables reads each gene."""
    return jnp.arange(width) < dims[:, None]
