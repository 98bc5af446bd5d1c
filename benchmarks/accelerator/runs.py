"""A call of `minimize` on a CPU in an accelerator's form, while each of its programs is compiled for an H100 too."""

import itertools
import os
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any
from unittest import mock

import jax
import numpy as np

import jemto
from benchmarks.accelerator import h100, kernels, loops
from jemto.backend import compiler
from jemto.backend.control import short_sums, target
from jemto.backend.rewriting import safe_in_any_form
from jemto.core import point_costs
from jemto.engine import chunks, memory
from jemto.engine.devices import Layout, Order
from jemto.engine.programs import Programs


def _on_host(tree: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in jax.tree.leaves(tree) if isinstance(own, np.ndarray)]


class Watched:
    """One of the engine's programs. It runs on the CPU, and notes what the card would have done.

    Attributes:
        estimate: the bytes that jemto expects its lane to need, before it has compiled anything.
        crossed: the bytes that have gone to the card with its calls, and come back.
    """

    def __init__(self, programs: Programs, order: Order, card: Any, pool: ThreadPoolExecutor) -> None:
        layout = programs.layout
        there, self._numbered = replace(layout, devices=(card,)), loops.Numbered()
        self.advances, self.estimate = order.advances, programs.job.bytes_needed() * layout.width
        self.population = memory.size_of(programs.job.run.population) * layout.width
        self.calls, self.crossed, self.counts = 0, 0, np.zeros(loops.MOST, int)
        with programs.job.request.context(), target("gpu" if order.advances else None), short_sums(order.short_sums):
            closed, shapes = jax.make_jaxpr(there.lifted(order), return_shape=True)(*layout.arguments(order))

            def run(counts: Any, *arguments: Any) -> Any:
                counts, found = self._numbered(closed, counts, jax.tree.leaves(arguments))
                return counts, jax.tree.unflatten(jax.tree.structure(shapes), found)

            donating = jax.jit(run, donate_argnums=(2,) * order.advances)
            self._there = pool.submit(donating.lower(None, *there.arguments(order)).compile, h100.OPTIONS)
        self._zeros = np.zeros(loops.MOST, np.int32)
        lowered = jax.jit(safe_in_any_form("cpu", run)).lower(self._zeros, *layout.arguments(order))
        self._here = compiler.build(lowered, compiler.options("cpu", programs.job.traits._replace(tiny_loops=True)))

    def __call__(self, *arguments: Any) -> Any:
        counts, (lane, readings) = jax.block_until_ready(self._here(self._zeros, *arguments))
        self.calls, self.counts = self.calls + 1, self.counts + counts
        self.crossed += memory.size_of((_on_host(arguments), readings))
        return lane, readings

    def memory_analysis(self) -> Any:
        """XLA's, for the card."""
        return self._there.result().memory_analysis()

    def steps(self) -> list[kernels.Step]:
        """Of all its calls."""
        return list(kernels.Program(self._there.result().as_text()).steps(self.calls, self.counts.tolist()))

    def turns(self, source: str) -> int:
        """Of the loops of a function."""
        return sum(int(count) for count, own in zip(self.counts, self._numbered.sources, strict=False) if source in own)


@dataclass
class Run:
    """What a run would take on the card.

    Attributes:
        sent: the shapes of the arrays that have gone there, apart from the programs' calls.
    """

    programs: list[Watched] = field(default_factory=list)
    sent: list[jax.ShapeDtypeStruct] = field(default_factory=list)
    result: Any = None

    @property
    def generations(self) -> int:
        """That have been computed. Each step of a multistart's descents counts as one."""
        descents, others = (sum(own.turns(name) for own in self.programs) for name in ("descended", "reach"))
        return descents or others

    def steps(self, advancing: bool = False) -> list[kernels.Step]:
        """Of all its programs, or of those that run generations."""
        return [step for own in self.programs if own.advances or not advancing for step in own.steps()]

    @property
    def crossed(self) -> int:
        """Bytes to the card and back."""
        return memory.size_of(self.sent) + sum(own.crossed for own in self.programs)

    @property
    def seconds(self) -> float:
        """On the card and on the way to it."""
        return sum(step.times * step.seconds for step in self.steps()) + self.crossed / h100.LINK


def modelled(card: Any, problem: jemto.Problem, method: Any = None, **options: Any) -> Run:
    """With the options of `minimize`."""
    run, put, checked = Run(), Layout.put, point_costs._traced

    def watching(programs: Programs, order: Order) -> Future:
        run.programs.append(Watched(programs, order, card, pool))
        return pool.submit(lambda own: own, run.programs[-1])

    def sending(function: Any) -> Any:
        def counted(*arguments: Any) -> Any:
            run.sent += _on_host(arguments)
            return function(*arguments)

        return counted

    # The engine sizes its calls by the clock. To a card, all of these runs are short.
    clock = SimpleNamespace(perf_counter=itertools.count(0, 1e-6).__next__)
    with (
        ThreadPoolExecutor(1) as pool,
        mock.patch.dict(os.environ, JEMTO_AS_ACCELERATOR="1"),
        mock.patch.object(Programs, "_compile", watching),
        mock.patch.object(Layout, "put", sending(put)),
        mock.patch.object(point_costs, "_traced", sending(checked)),
        mock.patch.object(chunks, "time", clock),
    ):
        run.result = jemto.minimize(problem, method, **options)
    return run
