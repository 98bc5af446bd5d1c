"""Thousands of related tasks.

The mean cost of 5,000 tasks with descriptors, over two seeds. Apart from `arm` they have D = 10, and optima that vary
with two descriptors. The peer is the best of `mt-me` and `monet`, each with its paper's settings and its code's.
"""

from collections.abc import Iterator

import jemto
from benchmarks.figures import Figure, Options, no_higher
from benchmarks.workloads.related import DESCRIBED

TASKS = 5_000
RIVALS = [
    ("mt-me", {}),
    ("mt-me", {"isotropic": 0.01, "directional": 0.2}),
    ("monet", {}),
    ("monet", {"mate": "random"}),
]


def _cost(problem: jemto.Problem, method: jemto.Algorithm | None, budget: int, seeds: list[int]) -> float:
    return jemto.minimize(problem, method, budget=budget, seeds=seeds).best_f.mean()


def measure(options: Options) -> Iterator[Figure]:
    seeds, rivals = options.seeds(2), [jemto.get_algorithm(name, **settings) for name, settings in RIVALS]
    for name, build in DESCRIBED.items():
        problem = build(TASKS, 10_000 * options.first_seed)  # The landscape too is another one for tuning.
        for budget in (50, 200):
            theirs = min(_cost(problem, rival, budget, seeds) for rival in rivals) if options.with_peers else None
            bound = no_higher(1.002 if name == "`arm`" else 1.3)  # Most of the arm's cost is out of reach.
            ours = _cost(problem, None, budget, seeds)
            yield Figure(f"{name}, {budget} evaluations", ours, bound, "`mt-me` or `monet`", theirs)
