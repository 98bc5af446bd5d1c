"""Fronts that bend through all variables.

The default's IGD on four related tasks whose objectives are distances from the centres of rotated bowls, or powers of
those. Each bowl's axes span 1.5 decades, and the objectives' scales differ by 1,000. A cut is a linear constraint that
takes off one end. The figure is a mean over ten seeds, where each objective's range on the true front is 1. D is 12
and the budget 10,000 unless said. 120 random points of the true surface of three objectives have about 0.05.
"""

from collections.abc import Iterator

import jemto
from benchmarks.figures import Figure, Options, at_most
from benchmarks.workloads.bent import Bowls

CASES = {
    "two bowls": (Bowls(), 10_000),
    "their squares": (Bowls(power=2), 10_000),
    "their roots, a concave front": (Bowls(power=0.5), 10_000),
    "two bowls, cut": (Bowls(cut=True), 10_000),
    "two bowls, D = 30, 30,000 evaluations": (Bowls(dim=30), 30_000),
    "three bowls": (Bowls(objectives=3), 10_000),
    "three bowls, cut": (Bowls(objectives=3, cut=True), 10_000),
}


def measure(options: Options) -> Iterator[Figure]:
    for name, (bowls, budget) in CASES.items():
        own = bowls._replace(seed=options.first_seed)
        found = own.igd(jemto.minimize(own.problem(), budget=budget, seeds=options.seeds(10)))
        yield Figure(name, found, at_most(0.01 if own.objectives == 2 else 0.06))
