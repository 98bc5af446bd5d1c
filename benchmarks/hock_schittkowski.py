"""Hock and Schittkowski's (1981) problems from their starts, with their gradients declared or not, beside SLSQP.

pip install sif2jax
python benchmarks/hock_schittkowski.py [--half odd|even] [--values-only] [--corrected]

Solved is within 1e-4, relative, of the listed value or below it, with a violation under 2e-6. SLSQP is restarted.
`--corrected` takes only the problems that sif2jax 0.0.8 has wrong, as the book has them.
"""

import warnings
from typing import Any

import jax
import numpy as np
from common import arguments, show
from local_peers import Counted, best_values
from outside_problems import TOLERANCE, TOO_LONG_TO_COMPILE, Entry, cutest

import jemto

BUDGETS = (100, 300, 1_000, 10_000)
_TOGETHER = {4: 64, 8: 64, 20: 8}  # So many problems up to each dimension share a program, without transfer.
_BOOK_VALUES = {"HS5": -np.sqrt(3) / 2 - np.pi / 3, "HS34": -np.log(np.log(10)), "HS88": 1.36265681, "HS89": 1.36265681}
_REVERSED = ("HS101", "HS102", "HS103")  # Their inequalities have the wrong sign.


def corrected(entry: Entry) -> Entry:
    if entry.name in _REVERSED:
        return entry._replace(inequalities=lambda x: -entry.inequalities(x))
    return entry._replace(optimum=_BOOK_VALUES[entry.name])


def goal(entry: Entry) -> float:
    return entry.optimum + 1e-4 * max(abs(entry.optimum), 1e-2)


def task_of(entry: Entry, differentiable: bool) -> jemto.Task:
    limits = {"constraint": entry.inequalities, "equality": entry.equalities, "tolerance": TOLERANCE}
    return jemto.Task(entry.objective, entry.lower, entry.upper, differentiable=differentiable, **limits)


def with_jemto(entries: list[Entry], differentiable: bool, seeds: list[int]) -> np.ndarray:
    """(budgets, seeds, problems) which are solved. Each budget is a run of its own."""
    solved, least = np.zeros((len(BUDGETS), len(seeds), len(entries)), bool), 0
    method = jemto.get_algorithm("portfolio", transfer=False, population=12)
    for most, together in _TOGETHER.items():
        places = sorted(
            (at for at, own in enumerate(entries) if least < own.dim <= most), key=lambda at: entries[at].dim
        )
        for first in range(0, len(places), len(entries) if differentiable else together):
            chosen = places[first : first + (len(entries) if differentiable else together)]
            problem = jemto.Problem([task_of(entries[at], differentiable) for at in chosen])
            given: dict[str, Any] = {"x0": [entries[at].start for at in chosen], "seeds": seeds, "verify": False}
            goals = np.array([goal(entries[at]) for at in chosen])
            for row, budget in enumerate(BUDGETS):
                result = jemto.minimize(problem, method, budget=budget, target=goals, **given)
                solved[row][:, chosen] = result.feasible & (result.best_f <= goals)
        least = most
    return solved


def with_peer(entries: list[Entry], solver: str, seed: int) -> np.ndarray:
    """(budgets, 1, problems)."""
    runs = [best_values(Counted(own), solver, 0 * own.start, BUDGETS[-1], goal(own), seed) for own in entries]
    return np.array(
        [[[run[budget - 1] <= goal(own) for run, own in zip(runs, entries, strict=True)]] for budget in BUDGETS]
    )


def main() -> None:
    flags = {name: {"action": "store_true"} for name in ("--values-only", "--no-peer", "--corrected")}
    options = arguments(__doc__, 4, **flags, **{"--half": {"choices": ["odd", "even"]}})
    entries = [own for own in cutest("Hock–Schittkowski") if np.isfinite(own.optimum)]
    entries = [own for own in entries if own.name not in TOO_LONG_TO_COMPILE]
    entries = [own for own in entries if options.half in (None, ("even", "odd")[int(own.name[2:]) % 2])]
    if options.corrected:
        entries = [corrected(own) for own in entries if own.name in (*_BOOK_VALUES, *_REVERSED)]
    odd = np.array([int(own.name[2:]) % 2 == 1 for own in entries])
    found = {"jemto": with_jemto(entries, not options.values_only, options.seeds)}
    if not (options.no_peer or options.values_only):
        found["SLSQP"] = with_peer(entries, "SLSQP", options.seeds[0])
    rows = [
        [name, f"{label} {half.sum()}", *(f"{own[:, half].sum(1).mean():.1f}" for own in solved)]
        for label, half in (("odd", odd), ("even", ~odd))
        for name, solved in found.items()
        if half.any()
    ]
    show(["solved within", "problems", *(f"{budget:,}" for budget in BUDGETS)], rows)
    for name, solved in found.items():
        for budget, own in zip(BUDGETS[-2:], solved[-2:], strict=True):
            missed = (f"{entry.name} {count}" for entry, count in zip(entries, (~own).sum(0), strict=True) if count)
            print(f"{name} misses at {budget:,}, in so many runs:", ", ".join(missed))


if __name__ == "__main__":
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
        main()
