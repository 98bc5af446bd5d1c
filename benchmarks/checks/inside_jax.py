"""Inside JAX programs.

[`solve`](guides/inside-jax.md) with `local` beside a peer, in programs that are otherwise the same: optimistix's BFGS
in the control of 256 pendulums with D = 10, where both get 30 gradients a step; its Levenberg–Marquardt in tracking 256
fits from frame to frame, and for one fit; and optax's L-BFGS on eight tasks with D = 10,000 and 150 gradients. Last,
`minimize` with the default and no budget beside vmapped BFGS. Times are the processor's. The peers keep no bounds.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_least, at_most
from benchmarks.peers import descents
from benchmarks.timing import race, timed
from benchmarks.workloads import programs, smooth
from benchmarks.workloads.programs import Program, Solver

SAME_COST, REGRESSIONS = 1e-6, 50_000


class Ratios(NamedTuple):
    """jemto's over the peer's."""

    warm: float
    compiling: float
    memory: float
    cost: float


def _local(program: Program, budget: int | None = None, **declared: bool) -> Solver:
    def solver(data: Any, starts: jax.Array) -> jax.Array:
        problem = jemto.Problem.family(program.function, data, program.lower, program.upper, **declared)
        return jemto.solve(problem, "local", x0=starts, budget=budget).x

    return solver


def _ratios(program: Program, ours: Solver, theirs: Solver, calls: int = 1) -> Ratios:
    data = jax.device_put(program.data)

    def build(solver: Solver) -> tuple[Any, float]:
        return timed(lambda: jax.jit(partial(program.run, solver)).lower(data).compile(), time.process_time)

    def repeated(compiled: Any) -> Any:
        return [jax.block_until_ready(compiled(data)) for _ in range(calls)][-1]

    compiled, compiling = zip(build(theirs), build(ours), strict=True)
    costs, warm = race([partial(repeated, each) for each in compiled], 5, time.process_time)
    memory = [each.memory_analysis().temp_size_in_bytes for each in compiled]
    totals = [float(cost.sum()) + SAME_COST for cost in costs]
    return Ratios(*(pair[1] / pair[0] for pair in (warm, compiling, memory, totals)))


def _regressions(seed: int) -> Iterator[Figure]:
    data, starts = smooth.lives(REGRESSIONS), np.zeros((REGRESSIONS, 3))
    problem, peer = smooth.regressions(data), jax.jit(descents.bfgs(smooth.surprise, 200))
    rivals = [lambda: jemto.minimize(problem, x0=starts[0], seed=seed).best_x, partial(peer, data, starts)]
    found, seconds = race(rivals, 3, time.process_time)
    costs = np.array([jax.vmap(smooth.surprise)(x, data) for x in found])
    ours, theirs = 100 * (costs <= np.nanmin(costs, 0) + SAME_COST).mean(1)
    yield Figure(f"{REGRESSIONS:,} Weibull regressions solved, %", ours, at_least(theirs), "BFGS", theirs)
    yield Figure("their warm time over the peer's", seconds[0] / seconds[1], at_most(2))


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    control = programs.control()
    found = _ratios(control, _local(control, 120, differentiable=True), descents.bfgs(control.function, 30))
    yield Figure("control, warm time over the peer's", found.warm, at_most(1.5))
    yield Figure("control, tracing and compiling over the peer's", found.compiling, at_most(2))
    yield Figure("control, cost over the peer's", found.cost, at_most(1.001))

    for name, program, calls, most in (
        ("tracking", programs.tracking(), 1, 0.5),
        ("one fit, call after call", programs.tracking(1, 1), 500, 3),
    ):
        peer = descents.levenberg_marquardt(program.function, 50)
        found = _ratios(program, _local(program, residuals=True), peer, calls)
        yield Figure(f"{name}, warm time over the peer's", found.warm, at_most(most))
        yield Figure(f"{name}, cost over the peer's", found.cost, at_most(1.001))

    chains = programs.many_variables()
    # The peer's line searches take the rest of its 150 gradients.
    found = _ratios(chains, _local(chains, 600, differentiable=True), descents.lbfgs(chains.function, 135))
    yield Figure("D = 10,000, warm time over the peer's", found.warm, at_most(2))
    yield Figure("D = 10,000, working memory over the peer's", found.memory, at_most(2))
    yield Figure("D = 10,000, cost over the peer's", found.cost, at_most(1.1))
    yield from _regressions(options.first_seed)
