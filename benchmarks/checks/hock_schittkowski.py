"""Constraints with derivatives.

So many of Hock and Schittkowski's (1981) problems are solved from their starts with `differentiable=True`, to 1e-4 of
the value that `sif2jax` lists, as a mean over four seeds. The default was tuned on the 50 odd ones, and not on the 48
even ones. SLSQP is restarted, and charged for derivatives as jemto is. Seven cannot be solved as `sif2jax` 0.0.8 has
them: it lists too low a value for HS5, 34, 88 and 89, and reverses the inequalities of HS101 to 103.
"""

from collections.abc import Iterator

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_lower
from benchmarks.peers.classical import best_values
from benchmarks.workloads.outside import TOLERANCE, Entry, hock_schittkowski

BUDGETS = (100, 300, 1_000)
_SIZES = (4, 8)  # The problems up to each dimension, and those beyond, share a program without transfer.


def _task(entry: Entry) -> jemto.Task:
    limits = {"constraint": entry.inequalities, "equality": entry.equalities, "tolerance": TOLERANCE}
    return jemto.Task(entry.objective, entry.lower, entry.upper, differentiable=True, **limits)


def _solved(entries: list[Entry], seeds: list[int]) -> np.ndarray:
    """(budgets, problems) the share of the seeds."""
    problem, goals = jemto.Problem(list(map(_task, entries))), np.array([entry.goal for entry in entries])
    method = jemto.get_algorithm("portfolio", transfer=False, population=12)
    given = {"x0": [entry.start for entry in entries], "target": goals, "seeds": seeds, "verify": False}
    results = [jemto.minimize(problem, method, budget=budget, **given) for budget in BUDGETS]
    return np.array([(result.feasible & (result.best_f <= goals)).mean(0) for result in results])


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    entries = hock_schittkowski()
    ours, size = np.zeros((len(BUDGETS), len(entries))), np.searchsorted(_SIZES, [entry.dim for entry in entries])
    for places in (np.flatnonzero(size == index) for index in np.unique(size)):
        ours[:, places] = _solved([entries[place] for place in places], options.seeds(4))
    theirs = None
    if options.with_peers:
        runs = [best_values(entry, "SLSQP", BUDGETS[-1], entry.goal, options.first_seed) for entry in entries]
        theirs = [entry.goal for entry in entries] >= np.array(runs)[:, np.array(BUDGETS) - 1].T
    odd = np.array([int(entry.name[2:]) % 2 == 1 for entry in entries])
    for label, half in (("odd", odd), ("even", ~odd)):
        for row, budget in enumerate(BUDGETS):
            peers = None if theirs is None else theirs[row, half].sum()
            yield Figure(f"{label}, in {budget:,} evaluations", ours[row, half].sum(), no_lower(1.5), "SLSQP", peers)
