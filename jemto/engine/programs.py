"""A job's compiled kernels, and the cache that spares compiling them again."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from jemto.engine import kernels
from jemto.engine.devices import Layout
from jemto.engine.job import SEED, Job

_CACHE_SIZE = 256
_cache: OrderedDict[Any, Future] = OrderedDict()
_cache_lock = threading.Lock()
_contexts = itertools.count()
# JAX traces this once in each context that can affect a trace, so its shape numbers the contexts.
_context_number = jax.jit(lambda: jnp.zeros((0, next(_contexts))))


class _Order(NamedTuple):
    """The arguments of `Layout.lower`."""

    kernel: Callable[..., Any]
    static: tuple[Any, ...]
    shared: Any
    run: Any


class Programs:
    """The kernels for each size that a job's population passes through.

    They are traced in the caller's thread, and so in all of its JAX context, and compiled side by side.
    """

    def __init__(self, job: Job, layout: Layout, pool: ThreadPoolExecutor) -> None:
        self.job, self.layout, self._pool = job, layout, pool
        self._settings = jax.config.values
        self.inputs = layout.put(job.inputs)
        self.shapes = {job.rows[0]: job.run}
        orders: dict[Any, _Order] = {"start": _Order(kernels.start, (job.dtype,), job.inputs, SEED)}
        run = job.run
        for rows in dict.fromkeys(job.rows):
            if rows not in self.shapes:
                orders["shrink", rows] = _Order(kernels.shrink, (rows,), job.inputs, run)
                with job.request.context():
                    run = self.shapes[rows] = jax.eval_shape(partial(kernels.shrink, rows), job.inputs, run)[0]
            if not job.problem.on_host:
                orders["advance", rows] = _Order(kernels.advance, (), (job.inputs, np.zeros(2, np.int32)), run)
        orders["finish", job.rows[-1]] = _Order(kernels.finish, (), job.inputs, run)
        # The longest compilations go first, so that the short ones fill the gaps.
        names = sorted(orders, key=lambda name: orders[name].kernel is not kernels.advance)
        compiling = {name: self._compile(orders[name]) for name in names}
        self._compiled = {name: future.result() for name, future in compiling.items()}

    def _compile(self, order: _Order) -> Future:
        leaves, structure = jax.tree.flatten((order.shared, order.run))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with self.job.request.context():
            key = self.layout, order.kernel, order.static, structure, shapes, _context_number.eval_shape().shape
            with _cache_lock:
                future = _cache.pop(key, None)
            if future is None or (future.done() and (future.cancelled() or future.exception())):
                future = self._pool.submit(self._as_caller, self.layout.lower(*order).compile)
        with _cache_lock:
            _cache[key] = future
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        return future

    def _as_caller(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function` in another thread, with the JAX options that the caller's has."""
        with ExitStack() as stack:
            for name, value in jax.config.values.items():
                if self._settings.get(name, value) != value:
                    stack.enter_context(jax.config._value_holders[name](self._settings[name]))  # type: ignore[operator]
            return function(*arguments)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply `function` in parallel threads."""
        if len(items) == 1:
            return [function(items[0])]
        return list(self._pool.map(partial(self._as_caller, function), items))

    def __getitem__(self, name: Any) -> Callable[..., Any]:
        if name not in self._compiled:  # A run that has not come to its end is asked for its result.
            order = _Order(kernels.finish, (), self.job.inputs, self.shapes[name[1]])
            self._compiled[name] = self._compile(order).result()
        return self._compiled[name]

    @contextmanager
    def running(self) -> Iterator[None]:
        """For jemto's own computing, whose factorisations are too small for BLAS threads, which would spin."""
        programs = [part.group.program for part in self.job.inputs.problem.parts]
        with ExitStack() as stack:
            if not any(program and program.calls_back for program in programs):
                stack.enter_context(_libraries().limit(limits=1, user_api="blas"))
            yield


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX's factorisations run in SciPy's BLAS, which must be loaded to be found.

    return ThreadpoolController()
