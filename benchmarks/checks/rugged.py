"""Rugged and large landscapes.

Ten seeds at equal evaluations. Lennard-Jones clusters of 13, 19, 26 and 31 atoms get 30,000, where a gradient counts as
four, and are solved within 0.01. Coverage of 500 random targets with 25 to 34 sensors gets 8,000. Eight smooth bowls
with D = 1,000 get 2,400 without gradients, from a given start; there evosax has the best of three first steps. Times
are warm, and medians over the seeds.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_least, at_most
from benchmarks.peers import diagonal
from benchmarks.peers.local_search import basin_hopping
from benchmarks.workloads import rugged

_CLUSTER_BUDGET, _SENSOR_BUDGET, _LARGE_BUDGET, _LARGE_DIM = 30_000, 8_000, 2_400, 1_000


def _mean_and_time(run: Callable[[int], Any], options: Options) -> tuple[float, float]:
    values, times = [], []
    for seed in options.seeds(10):
        began = time.perf_counter()
        values.append(np.asarray(run(seed)))
        times.append(time.perf_counter() - began)
    return float(np.mean(values)), float(np.median(times))


def _compared(name: str, peer: str, ours: tuple[float, float], theirs: tuple[float, float]) -> Iterator[Figure]:
    yield Figure(f"{name}, mean cost", ours[0], at_most(theirs[0]), peer, theirs[0])
    yield Figure(f"{name}, time over the peer's", ours[1] / theirs[1], at_most(3))


def _clusters(options: Options) -> Iterator[Figure]:
    slope, known = jax.jit(jax.value_and_grad(rugged.energy)), np.array(list(rugged.CLUSTERS.values()))

    def hopped(atoms: int, seed: int) -> float:
        start = np.random.default_rng(seed).uniform(-1, 1, 3 * atoms) * rugged.radius(atoms)
        return basin_hopping(slope, start, _CLUSTER_BUDGET // 4, seed)

    theirs = np.array([[hopped(atoms, seed) for atoms in rugged.CLUSTERS] for seed in options.seeds(10)]) - known
    ours = jemto.minimize(rugged.clusters(), budget=_CLUSTER_BUDGET, seeds=options.seeds(10)).best_f - known
    solved = int((theirs < 0.01).sum())
    yield Figure("clusters solved, of 40", (ours < 0.01).sum(), at_least(solved), "basinhopping", solved)
    yield Figure("clusters, mean gap", ours.mean(), at_most(1), "basinhopping", theirs.mean())


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    yield from _clusters(options)

    tasks = rugged.sensors(options.first_seed)
    problem, costs = jemto.Problem(tasks), jax.jit(jax.vmap(tasks[0].fn))
    ours = _mean_and_time(lambda seed: jemto.minimize(problem, budget=_SENSOR_BUDGET, seed=seed).best_f, options)
    theirs = _mean_and_time(
        lambda seed: [diagonal.pycma(costs, own.lower, own.upper, _SENSOR_BUDGET, seed) for own in tasks], options
    )
    yield from _compared("sensors", "pycma, diagonal", ours, theirs)

    centres, start = rugged.centres(options.first_seed, _LARGE_DIM), np.zeros(_LARGE_DIM)
    large = jemto.Problem.family(rugged.chain, centres, [-5] * _LARGE_DIM, 5)
    ours = _mean_and_time(lambda seed: jemto.minimize(large, budget=_LARGE_BUDGET, x0=start, seed=seed).best_f, options)
    theirs = min(
        _mean_and_time(
            lambda seed, step=step: diagonal.evosax(rugged.chain, centres, _LARGE_BUDGET, step, seed), options
        )
        for step in (0.15, 0.2, 0.3)
    )
    yield from _compared("D = 1,000", "evosax's Sep_CMA_ES", ours, theirs)
