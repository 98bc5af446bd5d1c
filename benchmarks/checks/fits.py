"""Fits.

The default gets no start, and no budget unless one is named. A fit is solved within 1e-4 of the least cost that any
run has found, or for fertility and in float32 within 1e-3. A pose of a robot arm is solved within 1 mm and 0.01 rad.
The peers are written by hand in JAX: Levenberg–Marquardt from good starts, and restarted damped least squares.
"""

from collections.abc import Iterator

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower
from benchmarks.peers.least_squares import damped_least_squares, plain_baseline
from benchmarks.workloads import fitting

TASKS, POSES = 30_000, 2_000


def _percent(costs: np.ndarray, least: np.ndarray, within: float) -> float:
    return 100 * np.mean(costs <= least * (1 + within))


def _small_fits(name: str, starts: int, seed: int) -> Iterator[Figure]:
    work = getattr(fitting, name)(TASKS, seed)
    problem = work.problem()
    with jax.enable_x64(True):
        theirs = np.asarray(plain_baseline(work, starts)(work.data))
    ours = jemto.minimize(problem, seed=seed).best_f
    least = np.min([theirs, ours, jemto.minimize(problem, budget=1_500, seed=seed + 1).best_f], 0)
    peer = f"{starts} start{'s' * (starts > 1)}", _percent(theirs, least, 1e-4)
    yield Figure(f"{TASKS:,} {name} solved, %", _percent(ours, least, 1e-4), no_lower(0.1), *peer)
    single = jemto.minimize(problem, seed=seed, dtype="float32").best_f
    yield Figure(f"{name} solved in float32, %", _percent(single, least, 1e-3), no_lower(0.1))


def _poses(seeds: list[int]) -> Iterator[Figure]:
    work = fitting.poses(POSES, seeds[0])
    problem = work.problem()
    for budget, margin in ((50, 2), (150, 1), (500, 0.3)):
        with jax.enable_x64(True):
            theirs = np.asarray(damped_least_squares(work, budget)(jax.random.key(seeds[0]), work.data))
        found = jemto.minimize(problem, budget=budget, seeds=seeds).best_x
        ours, peers = (100 * np.mean([fitting.poses_reached(work, x) for x in runs]) for runs in (found, [theirs]))
        name = f"{POSES:,} poses solved in {budget} evaluations, %"
        yield Figure(name, ours, no_lower(margin), "damped least squares", peers)


def _fertility(seeds: list[int]) -> Iterator[Figure]:
    problem, alone = fitting.fertility().problem(), jemto.get_algorithm("portfolio", transfer=False)
    found = {
        "fertility curves solved, %": jemto.minimize(problem, seeds=seeds),
        "the same in 2,000 evaluations, %": jemto.minimize(problem, budget=2_000, seeds=seeds),
        "the same without transfer, %": jemto.minimize(problem, alone, budget=2_000, seeds=seeds),
    }
    longer = jemto.minimize(problem, budget=20_000, seeds=seeds[:2])
    least = np.vstack([result.best_f for result in (longer, *found.values())]).min(0)
    for name, result in found.items():
        yield Figure(name, _percent(result.best_f, least, 1e-3), no_lower(1.5))


def measure(options: Options) -> Iterator[Figure]:
    yield from _small_fits("voxels", 4, options.first_seed)
    yield from _small_fits("decays", 1, options.first_seed)
    yield from _poses(options.seeds(3))
    yield from _fertility(options.seeds(4))
