"""Method by method.

The time for an evaluation over that of `mfea`, on the 50 tasks of `cec19-matso/3`. Methods that need descriptors are
left out. IMTO's transfers, MTEA-AD's imports and SREMTO's guests fill only part of a batch, and the whole batch is
computed. `lda-mfea` fits a map for each task and generation.
"""

from collections.abc import Iterator

import jemto
from benchmarks.figures import Figure, Options, at_most
from benchmarks.timing import rate
from jemto.algorithms import ALGORITHMS

_USUAL = 6
_SLOW = {"portfolio": 10, "sremto": 20, "lda-mfea": 35, "mtes-kg": 10, "mtea-ad": 8, "cma-es": 8, "ceda-mp": 12}


def _takes(name: str, problem: jemto.Problem) -> bool:
    try:
        jemto.get_algorithm(name).check(problem)
    except jemto.JemtoError:
        return False
    return name not in ("mfea", "local")


def measure(options: Options) -> Iterator[Figure]:
    problem = jemto.get_problem("cec19-matso/3")
    for name in (name for name in ALGORITHMS if _takes(name, problem)):
        own = rate(problem, name, 48_000 if name == "portfolio" else 6_000, 2)
        yield Figure(f"`{name}`", rate(problem, "mfea", 6_000, 2) / own, at_most(_SLOW.get(name, _USUAL)))
