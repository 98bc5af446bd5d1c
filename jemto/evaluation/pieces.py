"""Evaluating a generation in pieces, when all its points at once would take too much memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jemto.backend.control import for_cpu, for_some, likely_form, task_mesh

# For a device. It does not follow the free memory, so that a run repeats exactly on any machine.
_CPU_BYTES, _ACCELERATOR_BYTES = 2**27, 2**31
_PARTS = 8


def room() -> int:
    """The most bytes that a piece takes on a device, unless a single point needs more."""
    return _CPU_BYTES if likely_form() == "cpu" else _ACCELERATOR_BYTES


def over_points(point: Callable[[Any, Any], Any], by_task: Any, by_point: Any, point_bytes: int) -> Any:
    """point(task's, point's) for all points, from pytrees with leading axes (G,) and (G, P)."""
    tasks, rows = jax.tree.leaves(by_point)[0].shape[:2]
    devices = 1 if task_mesh.value is None else task_mesh.value.size
    points = max(devices * room() // max(point_bytes, 1), 1)
    # Rows are split first, as the tasks may lie on several devices.
    rows_at_once = min(max(points // tasks, 1), rows)

    def task(own: tuple[Any, Any]) -> Any:
        if rows == 1:
            return jax.tree.map(lambda a: a[None], point(own[0], jax.tree.map(lambda a: a[0], own[1])))
        return mapped(lambda row: point(own[0], row), own[1], rows_at_once)

    if tasks > 1:
        return mapped(task, (by_task, by_point), points // rows_at_once)
    # A lone task is not vmapped, so a `lax.switch` on its parameters runs one branch.
    return jax.tree.map(lambda a: a[None], task(jax.tree.map(lambda a: a[0], (by_task, by_point))))


def mapped(function: Callable[[Any], Any], values: Any, most: int) -> Any:
    """vmap, for at most so many entries at a time. The last piece repeats an entry, so that one program serves all."""
    count = len(jax.tree.leaves(values)[0])
    if count <= most:
        return jax.vmap(function)(values)
    pieces = -(-count // most)
    places = jnp.minimum(jnp.arange(pieces * -(-count // pieces), dtype=jnp.int32), count - 1).reshape(pieces, -1)
    found = lax.map(lambda own: jax.vmap(function)(jax.tree.map(lambda a: jnp.asarray(a)[own], values)), places)
    return jax.tree.map(lambda a: a.reshape(places.size, *a.shape[2:])[:count], found)


def over_running(function: Callable[[Any], Any], values: Any, running: jax.Array) -> Any:
    """A `function` of pytrees with a leading axis of tasks, for those that are `running`. The others may get zeros.

    A CPU takes them an eighth of all tasks at a time, and so spends next to nothing on those that have finished.
    """
    tasks = len(running)
    if not for_cpu() or task_mesh.value is not None or tasks == 1:
        return function(values)
    return for_some(function, values, running, -(-tasks // _PARTS))
