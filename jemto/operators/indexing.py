"""Reading rows and tasks by index, in the forms that XLA runs quickest."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import on_one_device, settled

_NO_WRAP: dict = {"wrap_negative_indices": False}


def pick(values: Array, index: Array, task: Array | None = None) -> Array:
    """values[task[k, i], index[k, i]]; without `task`, each task reads its own rows.

    Examples:
        >>> from jemto.operators import indexing
        >>> indexing.pick(jnp.array([[1, 2], [3, 4]]), jnp.array([[1], [0]])).tolist()
        [[2], [3]]
    """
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
