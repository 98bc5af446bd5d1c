"""A job's compiled kernels, and the cache that spares compiling them again."""

import gc
import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from jemto.backend import blas, compiler, private_jax
from jemto.core.request import Request
from jemto.engine import kernels, memory
from jemto.engine.cache import Traces
from jemto.engine.devices import Layout, Order
from jemto.engine.job import SEED, Job
from jemto.system import machine

_CACHE_SIZE = 256
_cache: OrderedDict[Any, Future] = OrderedDict()
_cache_lock = threading.Lock()
_planned: WeakKeyDictionary[Future, int] = WeakKeyDictionary()  # Asking XLA takes longer than a short run.
_MOST_MAPPINGS = 0.7  # Of those that the system allows.
compiled_since_look = threading.Event()
"""Whether `make_room` has anything new to look at."""
_contexts = itertools.count()
# JAX traces this once in each context that can affect a trace, so its shape numbers the contexts.
_context_number = jax.jit(lambda: jnp.zeros((0, next(_contexts))))


def make_room() -> None:
    """Forget all compiled programs if they use up the process's memory mappings, as XLA would then end it.

    Each kernel takes a few, so a process that solves ever new problems gets there after some dozens.
    """
    if not compiled_since_look.is_set():
        return
    compiled_since_look.clear()
    if machine.mappings_used() > _MOST_MAPPINGS:
        with _cache_lock:
            _cache.clear()
        jax.clear_caches()
        gc.collect()


class Compiler:
    """Traces in the caller's thread, and so in all of its JAX context, and compiles side by side in a pool."""

    def __init__(self, request: Request, pool: ThreadPoolExecutor) -> None:
        self._request, self._pool, self._settings = request, pool, jax.config.values

    def submit(self, key: Any, lower: Callable[[], Any], options: dict[str, Any]) -> Future:
        """The program that `lower` gives, unless one has been compiled under this key in the same context."""
        with self._request.context():
            key = key, _context_number.eval_shape().shape, tuple(options.items())
            with _cache_lock:
                future = _cache.pop(key, None)
            if future is None or (future.done() and (future.cancelled() or future.exception())):
                compiled_since_look.set()
                future = self._pool.submit(self._as_caller, compiler.build, lower(), options)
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
                    stack.enter_context(private_jax.option_in_thread(name, self._settings[name]))
            return function(*arguments)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Apply `function` in parallel threads."""
        if len(items) == 1:
            return [function(items[0])]
        return list(self._pool.map(partial(self._as_caller, function), items))


class Programs(Compiler):
    """The kernels for each size that a job's population passes through. `meanwhile` is called while they compile.

    Attributes:
        sections: the inputs of each, on the devices.
    """

    def __init__(
        self, job: Job, layout: Layout, pool: ThreadPoolExecutor, meanwhile: Callable[[], None] = lambda: None
    ) -> None:
        super().__init__(job.request, pool)
        self.job, self.layout = job, layout
        self.sections = [layout.put(job.whole.section(first)) for first in job.sections.firsts]
        self.shapes = {job.rows[0]: job.run}
        self._traces = Traces(job.request, job.inputs, job.rows[0])
        self._options = compiler.options(layout.devices[0].platform, job.traits)
        # Each is compiled while the next is traced, so the longest comes early and the short ones fill the gaps.
        self._futures = {name: self._compile(order) for name, order in self._orders()}
        if self._traces.kept and layout.devices[0].platform == "cpu":
            load_lapack()
        meanwhile()
        for future in self._futures.values():
            future.result()

    def _orders(self) -> Iterator[tuple[Any, Order]]:
        job, run = self.job, self.job.run
        for rows in dict.fromkeys(job.rows):
            before = run
            if rows not in self.shapes:
                with job.request.context():
                    run = self.shapes[rows] = jax.eval_shape(partial(kernels.shrink, rows), job.inputs, run)[0]
                yield ("shrink", rows), Order(kernels.shrink, (rows,), job.inputs, before, run)
            if not job.stepwise:
                yield ("advance", rows), job.advancing(run)
        yield "start", Order(kernels.start, (job.dtype,), job.inputs, SEED, job.run)
        yield ("finish", job.rows[-1]), Order(kernels.finish, (), job.inputs, run, None)

    def _compile(self, order: Order) -> Future:
        leaves, structure = jax.tree.flatten((order.shared, order.before))
        key = self.layout, order.kernel, order.static, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        lower = partial(self.layout.lower, order, self._traces.stand_in if self._traces.kept else None)
        return self.submit(key, lower, self._options)

    def __getitem__(self, name: Any) -> Callable[..., Any]:
        if name not in self._futures:  # A run that has not come to its end is asked for its result.
            order = Order(kernels.finish, (), self.job.inputs, self.shapes[name[1]], None)
            self._futures[name] = self._compile(order)
        return self._futures[name].result()

    def bytes_planned(self) -> int:
        """By XLA, on each device, for a lane in each section."""
        for future in self._futures.values():
            if future not in _planned:
                _planned[future] = memory.planned_for(future.result())
        return max(_planned[future] for future in self._futures.values()) * len(self.sections)

    @cached_property
    def bytes_a_run(self) -> int:
        """On a device. It is estimated if Python takes part in every generation, as XLA then has no whole plan."""
        planned = self.bytes_planned() * self.layout.spread // self.layout.width
        return max(planned, self.job.bytes_needed()) if self.job.stepwise or not planned else planned

    def going_on(self, given: Any) -> Callable[..., Any]:
        """The kernel that begins runs after an earlier part, for one run's shapes of what it is `given`."""
        return self._compile(Order(kernels.go_on, (self.job.dtype,), self.job.inputs, given, self.job.run)).result()

    def running(self) -> AbstractContextManager[Any]:
        """For jemto's own computing."""
        alone_on_cpu = self.layout.devices[0].platform == "cpu" and not self.job.calls_back
        return blas.one_thread() if alone_on_cpu else nullcontext()


@cache
def load_lapack() -> None:
    """SciPy's, as JAX does when it first lowers a factorisation for a CPU. A cached trace would not."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.ones((1, 1), np.float32)).lower(lowering_platforms=("cpu",))
    blas.libraries.cache_clear()
