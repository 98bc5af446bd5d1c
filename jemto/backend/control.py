"""Control flow and placement, in the form that suits each kind of device. No form changes what is computed.

An accelerator's host waits for each test of a loop, for about as long as eight small kernels take. So work is skipped
there too, wherever it is more than that.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import jaxpr_as_fun
from jax.sharding import PartitionSpec

T = TypeVar("T")

_UNBATCHED_BYTES, _BATCH_BYTES = 2**23, 2**21

target = jax.make_user_context(None)
"""The platform that the engine is tracing for, if it is."""
form = jax.make_user_context(None)
"""The platform whose form the run at hand takes, unless that is JAX's default one; see `form_for`."""
short_sums = jax.make_user_context(False)
"""Whether the engine will compile that program with every sum as one loop; see `compiler.Traits`."""
task_mesh = jax.make_user_context(None)
"""The devices over which the tasks are split, while the engine traces a program for them."""


def form_for(platform: str) -> str | None:
    """The `form` of a run on this platform. With JEMTO_AS_ACCELERATOR=1, a CPU runs what a GPU would."""
    if platform == "cpu" and os.environ.get("JEMTO_AS_ACCELERATOR") == "1":
        return "gpu"
    return None if platform == jax.default_backend() else platform


def likely_form() -> str:
    """The platform to choose for, where any choice would run on any."""
    return form.value or target.value or jax.default_backend()


def for_accelerator() -> bool:
    """Whether the program is known to take an accelerator's form."""
    return (form.value or target.value) not in (None, "cpu")


def for_cpu() -> bool:
    """Whether the engine is tracing it for a CPU, in that one's own form."""
    return target.value == "cpu" and not for_accelerator()


def by_platform(*values: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """`lax.platform_dependent`, which need not trace both forms if the one that runs is known."""
    if for_accelerator():
        return default(*values)
    return cpu(*values) if for_cpu() else lax.platform_dependent(*values, cpu=cpu, default=default)


def sums_fuse() -> bool:
    """Whether a sum of over 32 terms is known to fuse with their arithmetic. By default a CPU stores them all."""
    return for_accelerator() or short_sums.value


def on_one_device() -> bool:
    """Whether all tasks are known to be on one device."""
    return target.value is not None and task_mesh.value is None


@jax.custom_batching.custom_vmap
def _in_any_run(condition: Array) -> Array:
    return condition


@_in_any_run.def_vmap
def _over_runs(_runs: int, _batched: Any, condition: Array) -> tuple[Array, bool]:
    return _in_any_run(condition.any(0)), False


@jax.custom_batching.custom_vmap
def _in_this_run(condition: Array) -> Array:
    """Of a condition that holds `_in_any_run`. Without vmap it is a constant, so what depends on it takes no kernel."""
    return jnp.ones_like(condition)


@_in_this_run.def_vmap
def _for_each_run(_runs: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return condition, batched[0]


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`. Under vmap the work is skipped unless some run needs it.

    A CPU takes a loop of at most one turn, which works in place. An accelerator would copy all that a loop carries.
    """

    def looping(value: T) -> T:
        return lax.while_loop(lambda own: own[0], lambda own: (jnp.bool_(False), change(own[1])), (condition, value))[1]

    def changed(value: T) -> T:
        holds = _in_this_run(condition)
        return jax.tree.map(lambda new, old: old if new is old else jnp.where(holds, new, old), change(value), value)

    if likely_form() == "cpu":
        return looping(value)
    return lax.cond(_in_any_run(condition), changed, lambda same: same, value)


def or_blank(needed: Array, make: Callable[[], T]) -> T:
    """What `make` returns, or zeros in its place unless it is `needed`."""
    jitted = jax.jit(make)  # It is then traced only once.
    return when(needed, lambda _: jitted(), jax.tree.map(jnp.zeros_like, jitted.eval_shape()))


def alike(value: T, like: T) -> T:
    """`value`, with the types of the arrays in `like`."""
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), value, like)


def until(done: Callable[[T], Array], most: int, turn: Callable[[T], T], value: T) -> T:
    """`value` once it is `done`, or after `most` turns."""

    def more(state: tuple[Array, T]) -> Array:
        return (state[0] < most) & ~done(state[1])

    return lax.while_loop(more, lambda state: (state[0] + 1, turn(state[1])), (jnp.int32(0), value))[1]


def for_some(function: Callable[[Any], T], values: Any, which: Array, tile: int) -> T:
    """A `function` of pytrees with a leading axis of tasks, for those in `which` (K,). The others may get zeros.

    A CPU takes only those, a `tile` at a time. An accelerator takes all, unless there are none.
    """
    tasks, tile = len(which), min(tile, len(which))

    def in_tiles(values: Any) -> T:
        first = which.argmax().astype(jnp.int32)
        order = jnp.nonzero(which, size=-(-tasks // tile) * tile, fill_value=-1)[0].astype(jnp.int32)
        order = jnp.where(order < 0, first, order)

        def some(chosen: Array) -> Any:
            return jax.tree.map(lambda own: jnp.asarray(own).at[chosen].get(mode="promise_in_bounds"), values)

        program, shapes = jax.make_jaxpr(function, return_shape=True)(jax.eval_shape(some, order[:tile]))

        def turn(index: Array, found: T) -> T:
            chosen = lax.dynamic_slice_in_dim(order, index * tile, tile)
            found_here = jaxpr_as_fun(program)(*jax.tree.leaves(settled(some(chosen))))
            own = jax.tree.unflatten(jax.tree.structure(shapes), settled(found_here))
            return jax.tree.map(lambda whole, new: whole.at[chosen].set(new, mode="promise_in_bounds"), found, own)

        blank = jax.tree.map(lambda own: jnp.zeros((tasks, *own.shape[1:]), own.dtype), shapes)
        return lax.fori_loop(0, -(-which.sum(dtype=jnp.int32) // tile), turn, blank)

    return by_platform(values, cpu=in_tiles, default=lambda own: or_blank(which.any(), partial(function, own)))


def unless_idle(busy: Array, change: Callable[[T], T], value: T) -> T:
    """`when`, for a few kernels that change nothing unless `busy`. An accelerator would wait for longer."""
    return by_platform(value, cpu=partial(when, busy, change), default=change)


def settled(value: T) -> T:
    """`value`, computed once and kept.

    XLA otherwise repeats its arithmetic inside every loop that reads it, even for each element of a row.
    That suits an accelerator, but is what makes most slow loops on a CPU slow.
    """
    # Each array has its own barrier: on one around several, XLA may end the process where it would otherwise raise.
    return by_platform(value, cpu=partial(jax.tree.map, lax.optimization_barrier), default=lambda same: same)


def in_order(values: Array) -> Array:
    """`values`, `settled`, and stored with the last axis innermost. XLA may otherwise make every loop stride."""
    if target.value in ("cpu", "gpu") and on_one_device():
        values = with_layout_constraint(values, Layout(tuple(range(values.ndim))))
    return settled(values)


def transposed(values: Array) -> Array:
    """`values.mT`, which a CPU copies `in_order`. An accelerator's products read either order."""
    return by_platform(values.mT, cpu=in_order, default=lambda same: same)


def at_once(*values: Array) -> tuple[Array, ...]:
    """Up to eight small arrays of one shape and type, from a single kernel.

    A CPU would have one for each quotient or root that is used twice, and every kernel takes time to compile.
    """
    return by_platform(values, cpu=lambda own: tuple(lax.optimization_barrier(jnp.stack(own))), default=tuple)


def in_long_rows(function: Callable[[Array], Array], values: Array) -> Array:
    """An elementwise `function`, `settled`, on all of a task's values in one row.

    A CPU's vectors then stay full, where a row of D genes would end in a long scalar remainder.
    """
    return settled(function(values.reshape(*values.shape[:1], -1))).reshape(values.shape)


def in_batches(function: Callable[..., T], *values: Array) -> T:
    """A `function` that treats each task alone, of arrays whose first axis is the tasks.

    A CPU takes many tasks a few at a time. Its temporary arrays then stay in the cache, and need no fresh memory.
    """
    tasks, size = len(values[0]), sum(own.size * own.dtype.itemsize for own in values)
    if not (for_cpu() and on_one_device()) or size <= _UNBATCHED_BYTES:
        return function(*values)
    length = max(tasks * _BATCH_BYTES // size, 1)

    def batch(turn: Array, results: T) -> T:
        first = jnp.minimum(turn * length, tasks - length)  # The last one overlaps the one before.
        found = function(*(lax.dynamic_slice_in_dim(own, first, length) for own in values))
        return jax.tree.map(
            partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0), results, settled(found)
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *values))
    return lax.fori_loop(0, -(-tasks // length), batch, blank)


def on_own_device(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For a loop over tasks: each device takes its own, where XLA would gather all tasks on all of them."""
    if (mesh := task_mesh.value) is None:
        return function
    split = PartitionSpec(*mesh.axis_names)
    local = jax.shard_map(function, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    def padded(values: Array) -> Array:
        widths = [(0, -len(values) % mesh.size), *[(0, 0)] * (values.ndim - 1)]
        return local(jnp.pad(values, widths))[: len(values)]

    return padded
