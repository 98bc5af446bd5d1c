"""Few calls on the host.

Median errors on families of four shifted functions, over three seeds, where errors under 1e-8 tie. Then five settings
of scikit-learn's SVC, among them an integer and a choice, tuned on four of its data sets with five seeds.
"""

from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_higher
from benchmarks.peers.classical import best_values
from benchmarks.workloads import smooth, tuning
from benchmarks.workloads.outside import Entry

BUDGETS = (60, 120, 320)


def _family(name: str, options: Options) -> Iterator[Figure]:
    function, dim, lower, upper = smooth.FOR_FEW_CALLS[name]
    shifts = np.random.default_rng(0).uniform(-0.04, 0.04, (4, dim)) * (upper - lower)
    problem = jemto.Problem.family(lambda x, shift: function(x - shift), shifts, [lower] * dim, upper, host=True)
    box = np.full(dim, float(lower)), np.full(dim, float(upper)), np.full(dim, (lower + upper) / 2)
    entries = [Entry(name, lambda x, shift=shift: function(x - shift), *box, 0) for shift in shifts]
    runs = [
        best_values(entry, "COBYQA", BUDGETS[-1], 1e-8, options.first_seed, traced=False)
        for entry in entries * options.with_peers
    ]
    for budget in BUDGETS:
        ours = max(np.median(jemto.minimize(problem, budget=budget, seeds=options.seeds(3)).best_f), 1e-8)
        theirs = max(np.median(runs, 0)[budget - 1], 1e-8) if runs else None
        yield Figure(f"{name}, D = {dim}, {budget} calls", ours, no_higher(5), "COBYQA", theirs)


def measure(options: Options) -> Iterator[Figure]:
    for name in smooth.FOR_FEW_CALLS:
        yield from _family(name, options)
    problem = jemto.Problem.family(tuning.error, list(tuning.DATA), space=tuning.SPACE, host=True)
    errors = jemto.minimize(problem, budget=100, seeds=options.seeds(5)).best_f
    yield Figure("the SVC's error after 100 calls, %", 100 * errors.mean(), no_higher(plus=0.2))
