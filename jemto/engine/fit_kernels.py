"""A fit's two compiled kernels, for costs and for descents, and the threads that keep all cores busy with them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.portfolio.fits import descent
from jemto.algorithms.portfolio.fits.descent import Orders, Reached
from jemto.core.request import Request
from jemto.engine import compiler
from jemto.engine.programs import Compiler, load_lapack
from jemto.evaluation import jacobians, pieces, tracing, true_slopes
from jemto.evaluation.groups import cast
from jemto.evaluation.reuse import reusing
from jemto.evaluation.rewriting import at_each
from jemto.operators.control import short_sums, target
from jemto.problem.building import Part
from jemto.space import axes
from jemto.space.axes import Axes
from jemto.system import machine

# A signature has so many numbers, or fewer, down to the second, where all tasks' would be more than the third.
_LONGEST_SIGNATURE, _SHORTEST_SIGNATURE, _SIGNATURE_NUMBERS = 128, 16, 2**21
_CACHED_BYTES = 2**18  # Of the Jacobians in a CPU's lanes.
_CPU_LANES, _ACCELERATOR_LANES = 128, 2**16
_CPU_QUEUE, _ACCELERATOR_QUEUE = 2**12, 2**18  # The most descents in a call.
_WORTH_A_THREAD, _DESCENT_WORK = 2**15, 10  # Residuals in a thread's share, and how many Jacobians a descent takes.
_SHORT_SUM = 2e3
# A call of descents ends after so many steps or operations, so that the run can stop. A loop of unknown length counts
# as the third.
_CALL_STEPS, _CALL_WORK, _OPEN_ENDED_WORK = 2048, 3e8, 1e6


class _Data(NamedTuple):
    """A group's: what its two programs have captured, its parameters, and its (1, D) or (G, D) axes."""

    of_costs: Any
    of_slopes: Any
    params: Any
    axes: Axes


@dataclass(frozen=True)
class _Shape:
    """All that a group's kernels depend on, apart from the shapes of their data."""

    costs: tracing.Program
    slopes: tracing.Program
    kinds: frozenset[int]
    dim: int
    length: int
    lanes: int
    capacity: int
    signature: int

    def _own(self, data: _Data, place: Array) -> tuple[Any, Axes]:
        def rows(values: Array) -> Array:
            return values.at[place].get(mode="promise_in_bounds")

        shared = len(data.axes.lower) == 1
        return jax.tree.map(rows, data.params), data.axes if shared else jax.tree.map(rows, data.axes)

    def evaluate(self, data: _Data, place: Array, u: Array, count: Array) -> tuple[Array, Array]:
        """The costs of the first `count` points, and their residuals' signatures."""

        def tile(place: Array, u: Array) -> tuple[Array, Array]:
            params, own = self._own(data, place)
            every = reusing(at_each(self.costs, data.of_costs, (0, 0, None)))
            residuals = every(axes.decode(u, own, self.kinds), params, None)["objective"].reshape(len(u), -1)
            return (residuals**2).sum(1), _signature(residuals, self.signature)

        if target.value != "cpu":
            return tile(place, u)
        width = self.lanes

        def turn(index: Array, found: Any) -> Any:
            own = tile(*(jax.lax.dynamic_slice_in_dim(values, index * width, width) for values in (place, u)))
            return jax.tree.map(
                partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * width, axis=0), found, own
            )

        return jax.lax.fori_loop(
            0, -(-count // width), turn, jax.tree.map(jnp.zeros_like, jax.eval_shape(tile, place, u))
        )

    def descend(self, data: _Data, orders: Orders, count: Array, progress: descent.Progress) -> Any:
        """`descent.advance` on this group's residuals."""

        def linearise(place: Array, u: Array) -> tuple[Array, Array, Any]:
            (params, own), kinds = self._own(data, place), self.kinds - axes.ANY_SIZE
            top: Array | float = 1.0
            if kinds != self.kinds:
                own, top = axes.straightened(own, jnp), jnp.where(axes.is_any_size(own.kind), axes.LONG_REACH, 1).T
            x, slope = axes.decode(u, own, kinds), axes.slope(u, own, kinds)
            rows = reusing(jacobians.rows(self.slopes, data.of_slopes))(x, params)
            factors = jnp.concatenate([slope, jnp.ones_like(slope[:, :1])], 1)
            return rows * factors[..., None], jnp.maximum(jnp.where(slope != 0, jnp.abs(x / slope), 0), u), top

        work = (_OPEN_ENDED_WORK if self.slopes.work == np.inf else max(self.slopes.work, 1)) * self.dim * self.lanes
        return descent.advance(linearise, orders, count, progress, int(np.clip(_CALL_WORK // work, 1, _CALL_STEPS)))


def _signature(residuals: Array, width: int) -> Array:
    """(T, width) sums of (T, R) residuals with random signs, which keep distances (Clarkson and Woodruff 2013)."""
    length = residuals.shape[1]
    if length <= width:
        return residuals
    signed = residuals * np.random.default_rng(0).choice([-1, 1], length).astype(residuals.dtype)
    return jnp.pad(signed, [(0, 0), (0, -length % width)]).reshape(len(residuals), -1, width).sum(1)


class Model(NamedTuple):
    """A group of tasks, ready to be compiled."""

    part: Part
    costs: tracing.Program
    slopes: tracing.Program
    data: _Data


def models(request: Request) -> list[Model] | None:
    """One for each group of a request; None if JAX has no true Jacobian for one of them."""
    problem, frozen, dtype, found = request.problem, request.inputs.problem, request.dtype, []
    for part, own, captured in zip(problem.parts, frozen.parts, frozen._captured, strict=True):
        costs = own.group.program
        traced = None if costs is None or costs.calls_back else jacobians.linearised(part.group, part.params, dtype)
        if costs is None or traced is None:
            return None
        own_axes = [values[:, : part.group.dim] for values in problem.axes[:5]]
        own_axes = own_axes if len(problem.parts) == 1 else [values[part.members] for values in own_axes]
        if all((values == values[:1]).all() for values in own_axes):
            own_axes = [values[:1] for values in own_axes]
        data = _Data(captured[0], traced[1], own.params, Axes(*own_axes))
        if not (part.group.smooth or true_slopes.are_true(traced, data.axes, problem.kinds, data.params, dtype)):
            return None
        found.append(Model(part, costs, traced[0], data))
    return found


def lowered(model: Model, kinds: frozenset[int], dtype: np.dtype, device: Any) -> dict[str, Callable[[], Any]]:
    """For each of a model's kernels, by its key, a function that lowers it for a device."""
    shape, place = shape_of(model, kinds, dtype, device.platform), jax.sharding.make_single_device_sharding(device)
    points = shape.capacity
    data, count = _in_precision(model.data, dtype), np.int32(0)
    orders = _no_orders(shape, dtype)
    progress = descent.blank(shape.capacity, shape.lanes, shape.dim, shape.length, dtype, np)

    def lower(kernel: Callable[..., Any], *arguments: Any) -> Any:
        shapes = jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=place), arguments)
        with target(device.platform), short_sums(model.part.group.length <= _SHORT_SUM):
            return jax.jit(kernel).lower(*shapes)

    return {
        "descend": partial(lower, shape.descend, data, orders, count, progress),
        "evaluate": partial(
            lower, shape.evaluate, data, np.zeros(points, np.int32), np.zeros((points, shape.dim), dtype), count
        ),
    }


def shape_of(model: Model, kinds: frozenset[int], dtype: np.dtype, platform: str) -> _Shape:
    """A CPU takes as many lanes as keep their Jacobians in its cache, and an accelerator as fit in a piece."""
    group, tasks = model.part.group, _power_of_two(len(model.part.members), up=True)
    fitting = pieces.room(platform) // max(model.slopes.needs.point_bytes * (group.dim + 1) // 2, 1)
    if platform == "cpu":
        cached = _CACHED_BYTES // ((group.dim + 1) * group.length * dtype.itemsize)
        lanes = _power_of_two(min(cached, fitting, _CPU_LANES, tasks // 4))
        capacity = int(np.clip(tasks, _CPU_LANES, _CPU_QUEUE))
    else:
        lanes = _power_of_two(min(fitting, _ACCELERATOR_LANES, tasks))
        capacity = _power_of_two(min(fitting, _ACCELERATOR_QUEUE, tasks))
    signature = int(np.clip(_SIGNATURE_NUMBERS // tasks, _SHORTEST_SIGNATURE, _LONGEST_SIGNATURE))
    return _Shape(
        model.costs, model.slopes, kinds, group.dim, group.length, lanes, capacity, min(signature, group.length)
    )


def _power_of_two(count: int, up: bool = False) -> int:
    return 1 << max((count - 1).bit_length() if up else count.bit_length() - 1, 0)


def _no_orders(shape: _Shape, dtype: np.dtype) -> Orders:
    whole, real = np.zeros(shape.capacity, np.int32), np.zeros(shape.capacity, dtype)
    points = np.zeros((shape.capacity, shape.dim), dtype)
    return Orders(whole, points, points, real, whole, real, real, real, real, whole)


class Kernels:
    """The kernels of all groups on some devices. They take and give NumPy arrays, in any number.

    Attributes:
        giving_up: is asked before each call, and if it says so `GivenUp` is raised.
    """

    def __init__(
        self, request: Request, found: list[Model], devices: tuple[Any, ...], pool: ThreadPoolExecutor, meanwhile: Any
    ) -> None:
        self._dtype, self._devices, self._models = request.dtype, devices, found
        self._compiler, platform, kinds = Compiler(request, pool), devices[0].platform, request.problem.kinds
        self._shapes = [shape_of(model, kinds, request.dtype, platform) for model in found]
        self._threads = len(devices) if len(devices) > 1 or platform != "cpu" else machine.cores()
        self._group, self._place = np.zeros((2, request.problem.num_tasks), np.int32)
        self.giving_up: Callable[[], bool] = lambda: False
        self._data, compiling = {}, {}
        for index, (model, shape) in enumerate(zip(found, self._shapes, strict=True)):
            self._group[model.part.members], self._place[model.part.members] = index, np.arange(len(model.part.members))
            traits = compiler.Traits(
                fine_grained=True, tiny_loops=True, short_sums=model.part.group.length <= _SHORT_SUM
            )
            leaves, structure = jax.tree.flatten(model.data)
            for device in devices:
                key = shape, device, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
                for name, lower in lowered(model, kinds, request.dtype, device).items():
                    compiling[name, index, device] = self._compiler.submit(
                        (name, key), lower, compiler.options(platform, traits)
                    )
                self._data[index, device] = jax.device_put(_in_precision(model.data, request.dtype), device)
        if platform == "cpu" and any(model.slopes.needs.rewriting for model in found):
            load_lapack()
        meanwhile()
        self._compiled = {name: future.result() for name, future in compiling.items()}

    def costs(self, tasks: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(n,) of some tasks at (n, D) points; inf where they are not finite."""
        cost = np.empty(len(tasks), self._dtype)
        for rows, (own, _) in self._each(self._evaluate, False, tasks, u):
            cost[rows] = own
        return np.where(np.isfinite(cost), cost, np.inf)

    def signatures(self, tasks: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `costs`, and (n, F) numbers that stand for the residuals."""
        width = max(shape.signature for shape in self._shapes)
        cost, signature = np.empty(len(tasks), self._dtype), np.zeros((len(tasks), width), self._dtype)
        for rows, own in self._each(self._evaluate, False, tasks, u):
            cost[rows], signature[rows, : own[1].shape[1]] = own
        return np.where(np.isfinite(cost), cost, np.inf), signature

    def descend(self, orders: Orders) -> Reached:
        """Make descents, whose `place` is their task."""
        count = len(orders.place)
        reached = Reached(orders.start.copy(), np.empty(count, self._dtype), *np.empty((2, count), np.int32))
        for rows, own in self._each(self._descend, True, orders.place, orders):
            reached.u[rows, : own.u.shape[1]], reached.cost[rows], reached.spent[rows], reached.end[rows] = own
        return reached

    def _each(self, call: Callable[..., Any], heavy: bool, tasks: np.ndarray, values: Any) -> Any:
        """Pairs of some rows, and what `call` has found for those."""
        shares = []
        for index, shape in enumerate(self._shapes):
            rows = np.arange(len(tasks)) if len(self._shapes) == 1 else np.flatnonzero(self._group[tasks] == index)
            numbers = len(rows) * self._models[index].part.group.length * (_DESCENT_WORK * shape.dim if heavy else 1)
            threads = self._threads if numbers >= _WORTH_A_THREAD * self._threads else 1
            calls = -(-len(rows) // (shape.capacity * threads)) * threads
            shares += [(index, own) for own in np.array_split(rows, max(calls, 1)) if len(own)]

        def work(turn: int) -> list[Any]:
            device = self._devices[turn % len(self._devices)]
            return [
                (rows, call(index, device, tasks[rows], values, rows)) for index, rows in shares[turn :: self._threads]
            ]

        return [pair for own in self._compiler.map(work, range(min(self._threads, len(shares)))) for pair in own]

    def _kernel(self, name: str, index: int, device: Any) -> Callable[..., Any]:
        if self.giving_up():
            raise descent.GivenUp
        return self._compiled[name, index, device]

    def _evaluate(self, index: int, device: Any, tasks: np.ndarray, u: np.ndarray, rows: np.ndarray) -> Any:
        shape = self._shapes[index]
        given = (_padded(self._place[tasks], shape), _padded(u[rows], shape, self._dtype))
        found = self._kernel("evaluate", index, device)(self._data[index, device], *given, np.int32(len(rows)))
        return [np.asarray(own)[: len(rows)] for own in found]

    def _descend(self, index: int, device: Any, tasks: np.ndarray, orders: Orders, rows: np.ndarray) -> Reached:
        shape = self._shapes[index]
        own = Orders(self._place[tasks], *(values[rows] for values in orders[1:]))
        own = Orders(*(_padded(values, shape, self._dtype if values.dtype.kind == "f" else np.int32) for values in own))
        own = own if device.platform == "cpu" else jax.device_put(own, device)
        progress, done = descent.blank(shape.capacity, shape.lanes, shape.dim, shape.length, self._dtype, np), False
        while not done:
            kernel = self._kernel("descend", index, device)
            progress, done = kernel(self._data[index, device], own, np.int32(len(rows)), progress)
        return Reached(*(np.asarray(values)[: len(rows)] for values in progress.reached))


def _in_precision(data: _Data, dtype: np.dtype) -> _Data:
    params, own_axes = cast((data.params, data.axes), dtype, np)
    return data._replace(params=params, axes=own_axes)


def _padded(values: np.ndarray, shape: _Shape, dtype: Any = np.int32) -> np.ndarray:
    """Rows for one call. Those that are left over repeat the first, so that idle lanes compute nothing strange."""
    values = values if values.ndim == 1 else values[:, : shape.dim]
    full = np.zeros((shape.capacity, *values.shape[1:]), dtype)
    full[len(values) : len(values) + shape.lanes] = full[-1] = values[0]
    full[: len(values)] = values
    return full
