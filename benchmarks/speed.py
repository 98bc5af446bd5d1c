"""jemto beside DDMTOLab and evosax, in one run, in float64.

scripts/install-peers .venv-peers
python benchmarks/speed.py .venv-peers/bin/python
"""

import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import child, machine, show, timed

import jemto

SHIFTS = np.random.default_rng(0).uniform(-80, 80, (50, 50))
# Our method, problem and budget; then the peer's. Slow peers get small budgets, which hardly moves their rate.
PAIRS = [
    ("sm-mfea-das", "mato10", 100_000, ("MFEA", "cec17-mtso/1", 20_000)),
    ("mfea", "cec17-mtso/1", 100_000, ("MFEA", "cec17-mtso/1", 20_000)),
    ("mfea", "cec19-matso/3", 20_000, ("MFEA", "cec19-matso/3", 1_000)),
    ("mtea-ad", "cec17-mtso/1", 100_000, ("MTEA_AD", "cec17-mtso/1", 20_000)),
    ("mtea-ad", "cec19-matso/3", 20_000, ("MTEA_AD", "cec19-matso/3", 1_000)),
    ("mfea-ii", "cec17-mtso/1", 100_000, ("MFEA_II", "cec17-mtso/1", 3_000)),
    ("ga", "spheres", 20_000, ("SimpleGA", "spheres", 20_000)),
    ("de", "spheres", 20_000, ("SimpleGA", "spheres", 20_000)),
]


def shifted_sphere(x: jax.Array, shift: jax.Array) -> jax.Array:
    return ((x - shift) ** 2).sum()


def objective_rate(problem: jemto.Problem) -> float:
    """Evaluations a second of the objectives alone, on batches of 100 that each depend on the last."""

    def repeat(problem: jemto.Problem, u: jax.Array) -> Any:
        def step(_: int, carry: Any) -> Any:
            return carry[0].at[:, 0, 0].set(carry[1][:, 1] % 1), problem.evaluate(carry[0])

        return jax.lax.fori_loop(0, 200, step, (u, u[..., 0]))

    with jax.enable_x64(True):
        u = np.random.default_rng(0).random((problem.num_tasks, 100, problem.dim))
        compiled, seconds = jax.jit(repeat), []
        for _ in range(4):
            began = time.perf_counter()
            jax.block_until_ready(compiled(problem, u))
            seconds.append(time.perf_counter() - began)
    return 200 * 100 * problem.num_tasks / min(seconds)


def main(peer_python: str) -> None:
    peer_rate = cache(lambda peer: child(peer_python, Path(__file__).with_name("peers.py"), *peer)["rate"])
    rows = []
    for method, name, budget, peer in PAIRS:
        problem = (
            jemto.Problem.family(shifted_sphere, SHIFTS, [-100] * 50, 100)
            if name == "spheres"
            else jemto.get_problem(name)
        )
        rate, compiling = timed(problem, method, budget, 7)
        both = timed(problem, method, budget, 3, seeds=2)[0]
        theirs = peer_rate(peer)
        ratios = f"{rate / theirs:.1f}×", f"{both / theirs:.1f}×"
        rows.append(
            [
                method,
                name,
                f"{rate:,.0f}",
                f"{compiling:.1f}",
                f"{rate / objective_rate(problem):.0%}",
                peer[0],
                f"{theirs:,.0f}",
                *ratios,
            ]
        )
    print(machine())
    show(
        [
            "method",
            "problem",
            "evaluations/s",
            "compile s",
            "in objective",
            "peer",
            "peer evaluations/s",
            "ratio",
            "two seeds",
        ],
        rows,
    )


if __name__ == "__main__":
    main(sys.argv[1])
