"""How runs are laid out over devices, and compiling for that layout."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jemto.backend.control import form, short_sums, target, task_mesh
from jemto.backend.rewriting import safe_in_any_form
from jemto.engine import kernels
from jemto.errors import JemtoError, whole

_AXIS = "devices"
_QUICK_IN_FLOAT64 = ("6.0", "7.0", "8.0", "9.0", "10.0")  # The designs of P100, V100, A100, H100 and B200.
_warned: set[str] = set()


def select(devices: int | str | Sequence[Any] | None) -> tuple[Any, ...]:
    """The devices meant by a count, "all", or a list; this process's default device for None."""
    if devices is None:
        default = jax.config.jax_default_device  # type: ignore[attr-defined]
        return (jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default,)
    if isinstance(devices, Sequence) and not isinstance(devices, str):
        if not devices or not _are_distinct_and_alike(devices):
            raise JemtoError("devices must be distinct entries of jax.devices(), or of one other backend's")
        return tuple(devices)
    if str(devices).lower() == "all":
        return tuple(jax.devices())
    count = whole("devices", devices, 1)
    if count > jax.device_count():
        raise JemtoError(
            f"devices={count}, but JAX has {jax.device_count()}; "
            f"on a CPU, set JAX_NUM_CPU_DEVICES={count} before starting"
        )
    return tuple(jax.devices()[:count])


def warn_of_float64(device: Any, dtype: np.dtype) -> None:
    """If the device has none; or once in a process, if it is slow there."""
    if dtype != np.float64:
        return
    if device.platform == "tpu":
        warnings.warn(
            'a TPU has no float64: XLA emulates some of it, slowly, and refuses the rest. Pass dtype="float32"',
            stacklevel=5,
        )
    elif device.platform == "gpu" and device.device_kind not in _warned and _is_slow_in_float64(device):
        _warned.add(device.device_kind)
        warnings.warn(
            f"float64 is 16 to 64 times slower than float32 in the arithmetic of this card, {device.device_kind}. "
            'Pass dtype="float32" if seven digits will do',
            stacklevel=5,
        )


def _is_slow_in_float64(device: Any) -> bool:
    """As far as is known. NVIDIA's cards have a number for their design, and AMD's a name."""
    design = str(getattr(device, "compute_capability", ""))
    return design.startswith("gfx1") or (design[:1].isdigit() and design not in _QUICK_IN_FLOAT64)


def _are_distinct_and_alike(devices: Sequence[Any]) -> bool:
    known = jax.devices(devices[0].client) if isinstance(devices[0], jax.Device) else []
    return len({*known} & {*devices}) == len(devices)


class Order(NamedTuple):
    """kernel(*static, shared, state), for runs whose states have the shapes of `before` and then of `after`."""

    kernel: Callable[..., Any]
    static: tuple[Any, ...]
    shared: Any
    before: Any
    after: Any
    short_sums: bool = False
    may_fail: bool = False  # If so, the state that it is given is kept.

    @property
    def advances(self) -> bool:
        """Whether it runs generations, in the memory of the state that it is given."""
        return self.kernel is kernels.advance


def _through(stand_in: Callable[..., Any], function: Callable[..., Any], arguments: Any, after: Any) -> Any:
    """`function` by way of a stand-in, which sees its arguments and the new lane as flat lists."""
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> Any:
        lane, readings = function(*jax.tree.unflatten(structure, leaves))
        return jax.tree.leaves(lane), readings

    def nested(*arguments: Any) -> Any:
        lane, readings = replacement(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(after), lane), readings

    replacement = stand_in(flat, shapes=[jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves])
    return nested


@dataclass(frozen=True)
class Layout:
    """A lane is one stacked state whose leading axis holds `width` runs.

    Attributes:
        shard: whether "seeds" or "tasks" are split over the devices.
        tasks: K. Split arrays are stored padded to a multiple of the device count, and computed unpadded.
    """

    devices: tuple[Any, ...]
    shard: str
    width: int
    tasks: int

    @property
    def spread(self) -> int:
        """Over how many devices a lane's runs are dealt out."""
        return len(self.devices) if self.shard == "seeds" else 1

    @property
    def spans_processes(self) -> bool:
        """Whether other processes run this same job."""
        return len({device.process_index for device in self.devices}) > 1

    def sharding(self, *spec: str | None) -> NamedSharding:
        """A sharding over this layout's mesh; replicated without arguments."""
        return NamedSharding(Mesh(np.array(self.devices), (_AXIS,)), PartitionSpec(*spec))

    def put(self, tree: Any, sharding: NamedSharding | None = None) -> Any:
        """Place host arrays that every process holds, replicated by default.

        `jax.device_put` would compare them between processes, and find NaN unequal to itself.
        """
        where = sharding or self.sharding()
        return jax.tree.map(lambda array: jax.make_array_from_callback(array.shape, where, array.__getitem__), tree)

    def fetch(self, tree: Any) -> Any:
        """Arrays of this layout, whole, on every process's host."""
        if not self.spans_processes:
            return jax.device_get(tree)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(tree, tiled=True)

    def _by_task(self, leaf: Any) -> bool:
        return self.shard == "tasks" and leaf.shape[:1] == (self.tasks,)

    def stored(self, run: Any) -> Any:
        """Shapes and shardings of a lane, from the shapes of one run's state."""

        def lane(leaf: Any) -> jax.ShapeDtypeStruct:
            if not self._by_task(leaf):
                spec = [_AXIS] if self.shard == "seeds" else []
                return jax.ShapeDtypeStruct((self.width, *leaf.shape), leaf.dtype, sharding=self.sharding(*spec))
            padded = self.tasks + -self.tasks % len(self.devices)
            return jax.ShapeDtypeStruct(
                (self.width, padded, *leaf.shape[1:]), leaf.dtype, sharding=self.sharding(None, _AXIS)
            )

        return jax.tree.map(lane, run)

    def arguments(self, order: Order) -> tuple[Any, Any]:
        """The shapes and shardings of what a kernel takes: the shared inputs, and a lane."""
        everywhere = self.sharding()
        shared = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=everywhere), order.shared
        )
        return shared, self.stored(order.before)

    def lower(self, order: Order, stand_in: Callable[..., Any] | None = None) -> Any:
        """Lower a kernel for a lane. `stand_in`, as in `cache.Traces`, may spare tracing it."""
        arguments, after, function = self.arguments(order), self.stored(order.after), self.lifted(order)
        shardings = jax.tree.map(lambda leaf: leaf.sharding, after), self.sharding()
        # The other kernels are short, and were traced without a target to find their shapes.
        with target(self.devices[0].platform if order.advances else None), short_sums(order.short_sums):
            if stand_in is not None and len(self.devices) == 1:
                about = order.kernel.__module__, order.kernel.__name__, order.static, order.short_sums, form.value
                function = _through(partial(stand_in, about=about, device=self.devices[0]), function, arguments, after)
            donated = (1,) if order.advances and not order.may_fail else ()
            return jax.jit(function, out_shardings=shardings, donate_argnums=donated).lower(*arguments)

    def lanes(self, states: Any, run: Any) -> list[Any]:
        """Lanes from host arrays with a leading axis of runs. The last run and task are repeated to fill them."""
        count, shapes = len(jax.tree.leaves(states)[0]), self.stored(run)

        def place(first: int, values: np.ndarray, shape: jax.ShapeDtypeStruct) -> jax.Array:
            own = values[first : first + self.width]
            padding = [(0, full - size) for full, size in zip(shape.shape, own.shape, strict=True)]
            return self.put(np.pad(own, padding, "edge" if own.size else "constant"), shape.sharding)

        return [jax.tree.map(partial(place, first), states, shapes) for first in range(0, count, self.width)]

    def lifted(self, order: Order) -> Callable[..., Any]:
        """The kernel for a whole lane."""
        kernel, before, after = partial(order.kernel, *order.static), order.before, order.after

        @partial(safe_in_any_form, self.devices[0].platform)
        def each(shared: Any, lane: Any) -> Any:
            if len(jax.tree.leaves(lane)[0]) > 1:
                return jax.vmap(kernel, (None, 0))(shared, lane)
            # A single run is not vmapped: its branches and loops then skip work.
            return jax.tree.map(lambda a: a[None], kernel(shared, jax.tree.map(lambda a: a[0], lane)))

        def unpad(leaf: jax.Array, like: Any) -> jax.Array:
            if not self._by_task(like):
                return leaf
            return jax.lax.with_sharding_constraint(leaf[:, : self.tasks], self.sharding(None, _AXIS))

        def pad(leaf: jax.Array, like: Any) -> jax.Array:
            return jnp.pad(leaf, [(0, full - size) for full, size in zip(like.shape, leaf.shape, strict=True)])

        def by_tasks(shared: Any, lane: Any) -> Any:
            with task_mesh(self.sharding().mesh):
                lane, readings = each(shared, jax.tree.map(unpad, lane, before))
            return jax.tree.map(pad, lane, self.stored(after)), readings

        if len(self.devices) == 1:
            return each
        if self.shard == "tasks":
            return by_tasks
        specs = PartitionSpec(), PartitionSpec(_AXIS)
        return jax.shard_map(each, mesh=self.sharding().mesh, in_specs=specs, out_specs=specs[1], check_vma=False)

    def agree(self, *values: int) -> list[int]:
        """The largest of each value over all processes, so that they take the same decisions."""
        if not self.spans_processes:
            return list(values)
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(np.array(values, np.int32)).max(0).tolist()
