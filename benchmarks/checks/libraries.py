"""Against other libraries.

jemto's evaluations a second over those of the same method in DDMTOLab 1.0.10, and over those of evosax's SimpleGA under
vmap on 50 shifted spheres with N = 100 and D = 50. Compiling does not count. `JEMTO_PEERS` must name the Python of an
environment from `scripts/install-peers`.
"""

import os
from collections.abc import Iterator

import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_least
from benchmarks.peers import libraries
from benchmarks.processes import apart
from benchmarks.timing import rate

# The method, the problem, our budget and the peer's, and the least ratio. A small budget hardly moves a peer's rate.
PAIRS = [
    ("mfea", "cec17-mtso/1", 100_000, 20_000, 100),
    ("mfea", "cec19-matso/3", 20_000, 1_000, 100),
    ("mtea-ad", "cec17-mtso/1", 100_000, 20_000, 20),
    ("mfea-ii", "cec17-mtso/1", 100_000, 2_000, 100),
]


def measure(options: Options) -> Iterator[Figure]:
    python = os.environ["JEMTO_PEERS"]
    for method, name, budget, peers_budget, least in PAIRS:
        theirs = apart(libraries.ddmtolab, method.upper().replace("-", "_"), name, peers_budget, python=python)
        ours = rate(jemto.get_problem(name), method, budget, 7)
        yield Figure(f"`{method}` on `{name}`", ours / theirs, at_least(least))
    shifts = np.random.default_rng(0).uniform(-80, 80, (50, 50))
    spheres = jemto.Problem.family(lambda x, shift: ((x - shift) ** 2).sum(), shifts, [-100] * 50, 100)
    theirs = apart(libraries.simple_ga, 20_000, python=python)
    yield Figure("`ga` on the spheres", rate(spheres, "ga", 20_000, 7) / theirs, at_least(3))
