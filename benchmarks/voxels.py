"""Many small fits without a budget or x0, beside a hand-written Levenberg–Marquardt and optimistix.

pip install optimistix
python benchmarks/voxels.py [warm] [first] [million] [poses]

A fit is solved within 1e-4 of the least cost that any run has found, or within 1e-3 in float32. Rivals take turns,
and each warm time is the least of three.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import fitting_work
import jax
import numpy as np
from common import child, machine, show
from fitting_work import Work, damped_least_squares, plain_baseline, poses_reached, with_optimistix

import jemto

TASKS, REPEATS, POSES, THOROUGH_BUDGET = 100_000, 3, 2_000, 1_500


def family(work: Work, **options: Any) -> jemto.Problem:
    return jemto.Problem.family(work.residuals, work.data, work.lower, work.upper, residuals=True, **options)


def in_float64(solver: Callable[..., jax.Array], *arguments: Any) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(solver(*arguments))


def race(rivals: dict[str, Callable[[], Any]]) -> dict[str, tuple[Any, float]]:
    """Each one's answer, and its warm seconds."""
    answers, seconds = {name: rival() for name, rival in rivals.items()}, dict.fromkeys(rivals, np.inf)
    for _ in range(REPEATS):
        for name, rival in rivals.items():
            began = time.perf_counter()
            rival()
            seconds[name] = min(seconds[name], time.perf_counter() - began)
    return {name: (answers[name], seconds[name]) for name in rivals}


def warm_rows(name: str, starts: int) -> list[list[str]]:
    work = getattr(fitting_work, name)(TASKS, seed=0)
    problem, baseline = family(work), plain_baseline(work, starts)
    found = race(
        {
            f"baseline, {starts} start(s)": lambda: in_float64(baseline, work.data),
            "jemto": lambda: jemto.minimize(problem).best_f,
            "jemto, float32": lambda: jemto.minimize(problem, dtype="float32").best_f,
        }
    )
    (theirs, their_seconds), (ours, _), _ = found.values()
    least = np.min([theirs, ours, jemto.minimize(problem, budget=THOROUGH_BUDGET, seed=1).best_f], 0)
    return [
        [
            name,
            rival,
            f"{np.mean(cost <= least * (1.001 if 'float32' in rival else 1.0001)):.2%}",
            f"{seconds:.2f}",
            f"{seconds / their_seconds:.2f}",
        ]
        for rival, (cost, seconds) in found.items()
    ]


def warm() -> None:
    rows = warm_rows("voxels", 4) + warm_rows("decays", 1)
    show([f"{TASKS:,} fits", "solver", "solved", "warm s", "over the baseline's"], rows)


def one_process(name: str, count: str, solver: str, calls: str) -> None:
    """Prints the seconds of each call, building included, and the process's peak in GB."""
    work, seconds = getattr(fitting_work, name)(int(count), seed=0), []
    for _ in range(int(calls)):
        began = time.perf_counter()
        jemto.minimize(family(work)) if solver == "jemto" else in_float64(with_optimistix(work), work.data)
        seconds.append(time.perf_counter() - began)
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))


def first() -> None:
    rows = []
    for name, count in (("voxels", 10_000), ("oscillations", 200)):
        ours, theirs = (
            child(sys.executable, __file__, "--one", name, count, own, 1)[0][0] for own in ("jemto", "optimistix")
        )
        rows.append([f"{count:,} {name}", f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"])
    show(["first answer, imports included", "jemto, s", "optimistix, s", "ratio"], rows)


def million() -> None:
    found = {
        count: child(sys.executable, __file__, "--one", "voxels", count, "jemto", 2) for count in (TASKS, 10 * TASKS)
    }
    rows = [
        [f"{count:,}", f"{seconds[1] / count * 1e6:.1f}", f"{peak:.2f}"] for count, (seconds, peak) in found.items()
    ]
    show(["voxels", "warm µs a task", "peak GB"], rows)


def poses() -> None:
    work, rows = fitting_work.poses(POSES, seed=0), []
    plain, described = family(work), family(work, descriptors=work.data)
    for budget in (50, 150, 500):
        peer = damped_least_squares(work, budget)
        found = race(
            {
                "peer": lambda peer=peer: in_float64(peer, jax.random.key(0), work.data),
                "jemto": lambda budget=budget: jemto.minimize(plain, budget=budget).best_x,
                "described": lambda budget=budget: jemto.minimize(described, budget=budget).best_x,
            }
        )
        shares = [f"{poses_reached(work, x).mean():.2%}" for x, _ in found.values()]
        rows.append([budget, *shares, f"{found['peer'][1]:.2f}", f"{found['jemto'][1] / found['peer'][1]:.2f}"])
    show(["evaluations", "damped least squares", "jemto", "with descriptors", "its warm s", "jemto's over that"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        one_process(*sys.argv[2:])
    else:
        print(machine())
        parts = {part.__name__: part for part in (warm, first, million, poses)}
        for chosen in sys.argv[1:] or parts:
            parts[chosen]()
