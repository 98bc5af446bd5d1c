"""Timing rivals that take turns, so that both meet the machine's drift."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import jemto


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> tuple[Any, float]:
    """What `work` returns, and its seconds."""
    began = clock()
    return jax.block_until_ready(work()), clock() - began


def race(
    rivals: Sequence[Callable[[], Any]], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> tuple[list[Any], np.ndarray]:
    """Each one's answer, and the least of its warm times."""
    answers = [jax.block_until_ready(rival()) for rival in rivals]
    return answers, np.min([[timed(rival, clock)[1] for rival in rivals] for _ in range(repeats)], 0)


def rate(problem: jemto.Problem, method: Any, budget: int, repeats: int) -> float:
    """Evaluations a second in the fastest of some runs, without compiling."""
    results = [jemto.minimize(problem, method, budget=budget) for _ in range(repeats)]
    return max(result.evaluations.sum(dtype=float) / result.seconds for result in results)
