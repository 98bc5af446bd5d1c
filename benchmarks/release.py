"""This clone's speed over that of another, such as a release, in one run.

git worktree add out/release COMMIT
python benchmarks/release.py out/release

The two take turns, and each time is the least of its repeats.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import machine, show

REPEATS, SHORT_REPEATS = 3, 12
UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")  # An installed package has its bytecode.
COMMAND = "jemto run mato10 --budget 1e4"
# The function that the clone installs as its command.
SCRIPT = """
import pkgutil, re
with open("pyproject.toml") as project:
    pkgutil.resolve_name(re.search(r'^jemto = "(.*)"', project.read(), re.M)[1])()
"""
FIRST_ANSWER = """
import jax.numpy as jnp, numpy as np, jemto
centres = np.random.default_rng(0).normal(1, 0.01, (100, 10))
problem = jemto.Problem.family(lambda x, c: jnp.sum((x - c) ** 2), centres, lower=[-5] * 10, upper=[5] * 10)
print(jemto.minimize(problem, budget=3_000).best_f.max())
"""
WARM = """
import jemto, numpy as np
problem = jemto.get_problem({problem!r}, **{options})
runs = [jemto.minimize(problem, {method!r}, budget={budget}, seed=seed) for seed in range(5)]
print([min(run.seconds for run in runs), float(np.median([run.best_f.mean() for run in runs]))])
"""
WARM_CASES = [
    ("portfolio", "mato10", {}, 100_000),
    ("sm-mfea-das", "mato10", {}, 100_000),
    ("portfolio", "arm", {"tasks": 10_000}, 200),
]


def process(clone: Path, *arguments: str, cache: str | None = None) -> tuple[float, str]:
    """The seconds that a whole Python process takes, and what it prints."""
    environment = {name: value for name, value in os.environ.items() if name not in UNSET}
    environment |= {"PYTHONPATH": str(clone)} | ({"JAX_COMPILATION_CACHE_DIR": cache} if cache else {})
    began = time.perf_counter()
    line = [sys.executable, *arguments]
    done = subprocess.run(line, cwd=clone, env=environment, check=True, capture_output=True, text=True)
    return time.perf_counter() - began, done.stdout


def main(other: str) -> None:
    clones, rows = (Path(other).absolute(), Path(__file__).absolute().parents[1]), []

    def add(label: str, seconds: list[list[float]], costs: str = "") -> None:
        theirs, ours = map(min, zip(*seconds, strict=True))
        rows.append([label, f"{theirs:.2f}", f"{ours:.2f}", f"{theirs / ours:.2f}×", costs])

    def whole(*arguments: str, cache: str | None = None, repeats: int = REPEATS) -> list[list[float]]:
        return [[process(clone, *arguments, cache=cache)[0] for clone in clones] for _ in range(repeats)]

    add("100 spheres, a whole process with no cache", whole("-c", FIRST_ANSWER))
    with tempfile.TemporaryDirectory() as cache:
        add(f"{COMMAND}, repeated", whole("-c", SCRIPT, *COMMAND.split()[1:], cache=cache, repeats=SHORT_REPEATS))
    add("importing JAX", whole("-c", "import jax"))
    for method, problem, options, budget in WARM_CASES:
        code = WARM.format(method=method, problem=problem, options=options, budget=budget)
        found = [[json.loads(process(clone, "-c", code)[1]) for clone in clones] for _ in range(2)]
        costs = " and ".join(f"{cost:.4g}" for _, cost in found[0])
        add(f"{method} on {problem}, warm", [[own[0] for own in pair] for pair in found], costs)
    print(machine())
    show(["work", "theirs, s", "ours, s", "ratio", "their and our mean cost"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
