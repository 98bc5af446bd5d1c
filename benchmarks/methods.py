"""Evaluations a second of every method on 2 and on 50 tasks, and MaTDE's cost against dimension.

python benchmarks/methods.py [METHOD ...]
"""

import sys

from common import machine, show, timed

import jemto
from jemto.algorithms import ALGORITHMS
from jemto.algorithms.parts import Elites

PASSES = 3  # Over all methods, so that a slow minute of the machine spoils none.


def main(names: list[str]) -> None:
    two, fifty = jemto.get_problem("cec17-mtso/1"), jemto.get_problem("cec19-matso/3")
    rates = dict.fromkeys(["mfea", *names], (0.0, 0.0))
    for name in list(rates) * PASSES:
        budget = 48_000 if name == "portfolio" else 10_000
        found = timed(two, name, 50_000, 2)[0], timed(fifty, name, budget, 1)[0]
        rates[name] = tuple(map(max, rates[name], found))
    print(machine())
    rows = [
        [name, f"{few / 1e6:.2f}", f"{many / 1e6:.2f}", f"{rates['mfea'][1] / many:.1f}×"]
        for name, (few, many) in rates.items()
    ]
    show(["method", "million/s, 2 tasks", "million/s, 50 tasks", "time against mfea, 50 tasks"], rows)
    narrow, wide = (timed(jemto.get_problem("mato10", dim=dim), "matde", 30_000)[0] for dim in (50, 200))
    print(f"matde on mato10 takes {narrow / wide:.1f}× as long at D = 200 as at D = 50")


if __name__ == "__main__":
    main(
        sys.argv[1:]
        or [name for name, method in ALGORITHMS.items() if name != "local" and not issubclass(method, Elites)]
    )
