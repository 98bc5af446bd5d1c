"""Noisy policies.

A network of 353 weights for each of eight of gymnax's pendulums, trained with 12,000 episodes a task, in float32. The
return is that of 1,000 new episodes, over six seeds.
"""

from collections.abc import Iterator

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower
from benchmarks.workloads.pendulums import BODIES, BUDGET, EPISODES, GUESS, episode, held_out


def measure(options: Options) -> Iterator[Figure]:
    seeds, theirs = options.seeds(6), None
    problem = jemto.Problem.family(episode, BODIES, space=jemto.around(GUESS, 0.1), noisy=True, maximize=True)
    result = jemto.minimize(problem, budget=BUDGET, seeds=seeds, dtype="float32")
    solutions = [list(map(run.solution, range(len(BODIES)))) for run in result.runs()]
    returns = np.array([held_out(jax.tree.map(lambda *leaves: np.stack(leaves), *run), BODIES) for run in solutions])
    if options.with_peers:
        from benchmarks.peers.evolution import open_es

        theirs = np.mean([held_out(open_es(seed), BODIES) for seed in seeds])
    yield Figure("mean return", returns.mean(), no_lower(25), "evosax's OpenES", theirs)
    gap = (result.best_f - returns.mean(-1)) / np.hypot(result.standard_error, returns.std(-1) / EPISODES**0.5)
    yield Figure("`best_f` within two standard errors of it, %", 100 * np.mean(np.abs(gap) < 2), no_lower(10))
