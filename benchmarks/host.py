"""What workers gain on a slow objective, and what it costs to check that a problem is still the same.

pip install distributed
python benchmarks/host.py
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import show
from distributed import Client, LocalCluster

import jemto
from jemto.core.request import Request
from jemto.storage.checkpoint import Checkpoint


def slow(x: np.ndarray, centre: float) -> float:
    time.sleep(0.02)
    return float(np.sum((x - centre) ** 2))


def seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def workers() -> None:
    """Whole warm calls of the default, the start of the processes included."""
    rows = []
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    for tasks, budget in ((4, 500), (1, 2000)):
        problem = jemto.Problem.family(slow, np.linspace(0, 1, tasks), [-5] * 5, 5, host=True)
        run = partial(jemto.minimize, problem, budget=budget)
        run(callback=lambda so_far: so_far.evaluations.min() > 20)
        alone, expected = seconds(run)
        timed = {"8 processes": seconds(partial(run, workers=8))}
        with LocalCluster(n_workers=2, threads_per_worker=4, **local) as cluster, Client(cluster) as client:
            timed["Dask, 8 threads"] = seconds(partial(run, workers=client.get_executor()))
        for name, (taken, result) in timed.items():
            same = np.array_equal(result.history.best_f, expected.history.best_f) and np.array_equal(
                result.best_x, expected.best_x
            )
            rows.append([f"{tasks} × {budget:,}", name, f"{alone / taken:.1f}×", same])
    show(["tasks × evaluations", "workers", "against one", "identical"], rows)


def identity() -> None:
    """Tracing the function again, and holding it against a checkpoint, when it has been rewritten and when not."""
    times, data = np.linspace(0, 5, 200), np.random.default_rng(0).normal(size=(1000, 200))

    def fit(order: int) -> jemto.Problem:
        def misfit(x: Any, y: Any) -> Any:
            factors = [x[0], jnp.exp(-x[1] * times), jnp.cos(x[2] * times)][::order]
            return jnp.mean((factors[0] * factors[1] * factors[2] - y) ** 2)

        return jemto.Problem.family(misfit, data, [0] * 3, 5)

    rows, method = [], jemto.get_algorithm("de")
    for name, stored, asked in [
        ("mato10", *[jemto.get_problem("mato10")] * 2),
        ("1,000 fits", fit(1), fit(1)),
        ("the same, rewritten", fit(1), fit(-1)),
    ]:
        with tempfile.TemporaryDirectory() as folder, jax.enable_x64(True):
            jemto.minimize(stored, method, budget=200, checkpoint=folder)

            def check(asked: jemto.Problem = asked) -> None:
                Checkpoint(Path(folder), Request(asked, method, 200, None, None, np.dtype(float))).accept(True, None)

            check()
            rows.append([name, f"{min(seconds(check)[0] for _ in range(5)):.3f}"])
    show(["problem", "seconds, warm"], rows)


if __name__ == "__main__":
    identity()
    workers()
