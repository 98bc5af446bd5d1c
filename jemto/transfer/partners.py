"""Whom each task may learn from: every task, or a short list that renews itself.

A table is (K, L) task indices, and each row holds its own task. What a method learns about
pairs of tasks is stored (K, L) beside it.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.backend.control import by_platform
from jemto.backend.fastmath import total
from jemto.operators import random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import used_genes

_CANDIDATES = 8
SHOWN = 3  # Members that a task offers in a generation, where tasks are many.


def own_task(tasks: int) -> Array:
    """(K, 1) each task's own index.

    Examples:
        >>> from jemto.transfer import partners
        >>> partners.own_task(2).tolist()
        [[0], [1]]
    """
    return jnp.arange(tasks, dtype=jnp.int32)[:, None]


def any_other(key: Array, shape: random.Shape, started: Array) -> Array:
    """(K, n) other tasks drawn uniformly. A task that has not `started` is replaced by the drawing one.

    Examples:
        >>> from jemto.transfer import partners
        >>> from jemto.operators import random
        >>> key = random.from_jax(jax.random.key(0))
        >>> partners.any_other(key, (2, 1), started=jnp.ones(2, bool)).tolist()
        [[1], [0]]
    """
    own = own_task(shape[0])
    other = random.other_than(key, shape, shape[0], own)
    return jnp.where(started[other], other, own)


def initial(key: Array, tasks: int, length: int, neighbours: ArrayLike | None = None) -> Array:
    """All tasks in order if `length` reaches `tasks`; else the own task, its `neighbours` and random others."""
    if length >= tasks:
        return jnp.tile(jnp.arange(tasks, dtype=jnp.int32), (tasks, 1))
    stride = (tasks - 1) // (length - 1)
    offsets = 1 + stride * jnp.arange(length - 1, dtype=jnp.int32) + random.integers(key, (tasks, length - 1), stride)
    others = (own_task(tasks) + offsets) % tasks
    if neighbours is not None:
        others = jnp.concatenate([jnp.asarray(neighbours), others], axis=1)[:, : length - 1]
    return jnp.concatenate([own_task(tasks), others], axis=1)


def all_pairs(name: str, values: Array) -> dict[str, Array]:
    """A (K, K) quantity under its `name`, as a method reports it. A task's entry for itself is 1."""
    tasks = len(values)
    source = jnp.tile(jnp.arange(tasks, dtype=jnp.int32), (tasks, 1))
    return {"source": source, name: jnp.where(source == own_task(tasks), 1, values)}


def is_complete(table: Array) -> bool:
    """Whether the table holds every pair."""
    return table.shape[1] == table.shape[0]


def usable(table: Array, started: Array) -> Array:
    """(K, L) which entries are other tasks that have started."""
    return (table != own_task(len(table))) & started[table]


def shown_mates(key: Array, u: Array, size: Array, source: Array, count: int = SHOWN) -> Array:
    """(K, n, D) members of the `source` (K, n) tasks, each as likely as any of that task's first `size` (K,).

    A task shows all others the same `count` in a generation, so only those pass between devices.
    """
    shown_key, choice_key = random.split(key)
    shown = pick(u, random.integers(shown_key, (len(u), count), size[:, None]))
    return pick(shown, random.integers(choice_key, source.shape, count), source)


def distances(centre: Array, dims: Array, others: Array) -> Array:
    """(K, n) mean squared gap between a task's (K, D) centre and those of `others`, over shared genes."""
    shared = jnp.minimum(dims[:, None], dims[others])
    read = used_genes(shared.ravel(), centre.shape[1]).reshape(*others.shape, -1)
    return total(jnp.where(read, (centre[:, None] - of_tasks(centre, others)) ** 2, 0)) / shared


def renew(key: Array, table: Array, worth: Array, centre: Array, dims: Array) -> tuple[Array, Array]:
    """Replace each task's least useful partner by the nearest of a few candidates.

    Half of the candidates are partners of useful partners, so good finds spread; the others are
    drawn from all tasks, so nobody stays out of reach.

    Args:
        worth: (K, L) non-negative usefulness of each entry.
        centre: (K, D) where each task is searching.

    Returns:
        The new table, and (K, L) which entries changed.
    """
    tasks, length = table.shape
    friend_key, slot_key, stranger_key = random.split(key, 3)
    is_own = table == own_task(tasks)
    shape = (tasks, _CANDIDATES // 2)
    friends = pick(table, random.roulette(friend_key, jnp.where(is_own, 0, worth), shape[1]))
    introduced = pick(table, random.integers(slot_key, shape, length), friends)
    candidates = jnp.concatenate([introduced, random.integers(stranger_key, shape, tasks)], axis=1)
    known = (candidates[..., None] == table[:, None]).any(-1)
    nearest = jnp.where(known, jnp.inf, distances(centre, dims, candidates)).argmin(1, keepdims=True)
    weakest = jnp.where(is_own, jnp.inf, worth).argmin(1, keepdims=True)
    changed = (jnp.arange(length) == weakest) & ~pick(known, nearest)
    return jnp.where(changed, pick(candidates, nearest), table), changed


def tally(slot: Array, values: Array, length: int) -> Array:
    """(K, length) sums of (K, N) `values` by their `slot`."""

    def scattered(slot: Array, values: Array) -> Array:
        return jax.vmap(lambda at, add: jnp.zeros(length, add.dtype).at[at].add(add))(slot, values)

    def dense(slot: Array, values: Array) -> Array:
        # A GPU's scatter adds in no fixed order, which would break exact repeats.
        return jnp.where(slot[..., None] == jnp.arange(length), values[..., None], 0).sum(1, dtype=values.dtype)

    return by_platform(slot, values, cpu=scattered, default=dense)
