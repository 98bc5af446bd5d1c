"""One long group among many short ones should cost its own rows, and no more. Exits with 1 above 2 GB.

python benchmarks/long_table.py
"""

import json
import resource
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import child, machine, show

import jemto

GROUPS, ROWS, LONG_ROWS, MOST_GB = 20_000, 20, 100_000, 2.0


def one_process(longest: int) -> None:
    """Prints the seconds for building, fitting and error bars, and the process's peak in GB."""
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(GROUPS + 1), [ROWS] * GROUPS + [longest])
    t = rng.uniform(0, 5, len(subject))
    table = pd.DataFrame({"subject": subject, "t": t, "y": 2 * np.exp(-0.7 * t) + rng.normal(0, 0.02, len(t))})
    began = time.perf_counter()
    problem = jemto.Problem.family(
        lambda x, p: x[0] * jnp.exp(-x[1] * p["t"]) - p["y"], table.groupby("subject"), [0, 0], 5, residuals=True
    )
    result = jemto.minimize(problem)
    if not (result.converged.all() and np.isfinite(jemto.uncertainty(problem, result).stderr).all()):
        sys.exit("some groups were not fitted")
    print(json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))


def main() -> None:
    print(machine())
    found = {longest: child(sys.executable, __file__, longest) for longest in (ROWS, LONG_ROWS)}
    rows = [[f"{rows:,}", f"{seconds / found[ROWS][0]:.2f}", f"{peak:.2f}"] for rows, (seconds, peak) in found.items()]
    show([f"rows beside {GROUPS:,} groups of {ROWS}", "time over the first's", "peak GB"], rows)
    sys.exit(found[LONG_ROWS][1] > MOST_GB)


if __name__ == "__main__":
    one_process(int(sys.argv[1])) if sys.argv[1:] else main()
