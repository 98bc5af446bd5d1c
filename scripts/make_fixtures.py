"""Write small files of each stored format, for tests/storage/test_fixtures.py to open in every later release.

python scripts/make_fixtures.py tests/fixtures/NEW_FOLDER
"""

import json
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jemto
from jemto.algorithms import ALGORITHMS
from jemto.algorithms.parts import Elites
from jemto.engine.job import Job
from jemto.study import run_study

STUDY = """seeds = 2
budget = 60
problems = [{ name = "synthetic", tasks = 2, dim = 2 }]
methods = [{ name = "sm-mfea-das", population = 6 }]
"""


def stop_halfway(share: float) -> None:
    if share > 0.5:
        signal.raise_signal(signal.SIGINT)


def state_layouts() -> dict[str, dict[str, str]]:
    """The arrays in each method's state, which are what a checkpoint stores."""
    problem, layouts = jemto.get_problem("synthetic", tasks=3, dim=2), {}
    for name in ALGORITHMS:
        posed = jemto.get_problem("arm", tasks=3, dim=2) if issubclass(ALGORITHMS[name], Elites) else problem
        run = Job(posed, name, 50_000, None, None, jnp.dtype("float32")).run
        leaves = jax.tree_util.tree_leaves_with_path(run)
        layouts[name] = {jax.tree_util.keystr(path): f"{leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves}
    return layouts


def named_problem() -> jemto.Problem:
    """Noisy host tasks with a space and descriptors, whose files have every optional part."""

    def cost(x: dict[str, Any], shift: float, key: jax.Array) -> float:
        return (x["rate"] - shift) ** 2 + x["depth"] + (x["kind"] != "b") + 0.01 * float(jax.random.normal(key))

    space = {"rate": jemto.Real(0.01, 1, log=True), "depth": jemto.Integer(0, 2), "kind": jemto.Choice(["a", "b"])}
    return jemto.Problem.family(cost, [0.1, 0.2], space=space, host=True, noisy=True, descriptors=[0.1, 0.2])


def named_run(folder: Path) -> None:
    """One finished seed, and one that is stopped in mid-generation."""
    method = jemto.get_algorithm("de", population=6)
    jemto.minimize(named_problem(), method, budget=120, checkpoint=folder)
    jemto.minimize(named_problem(), method, budget=120, checkpoint=folder, seed=1, time_limit=0)


def fits() -> jemto.Problem:
    """Fits with local minima, which the default solves by whole descents."""
    times = np.linspace(0, 5, 20)
    observed = np.cos(np.array([[4.0], [5.0], [7.0]]) * times) + 0.01 * np.cos(40 * times)
    return jemto.Problem.family(lambda x, y: x[0] * jnp.cos(x[1] * times) - y, observed, [0, 0], [3, 9], residuals=True)


def rugged() -> jemto.Problem:
    """Smooth tasks with so many minima that the default's descents hand them over."""

    def cost(x: jax.Array, centre: float) -> jax.Array:
        return jnp.sum((x - centre) ** 2 + 10 * jnp.sin(np.pi * (x - centre)) ** 2)

    return jemto.Problem.family(cost, [0.3, 1.2], [-5] * 8, 5, differentiable=True)


def labelled() -> jemto.Result:
    """With the keys of groups, and a target."""
    table = pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2020-01-02"]).repeat(2), "y": [1.0, 2.0, 3.0, 4.0]})
    problem = jemto.Problem.family(lambda x, rows: x[0] - rows["y"], table.groupby("day"), 0, 5, residuals=True)
    return jemto.minimize(problem, "local", target=0.1)


def main(folder: Path) -> None:
    folder.mkdir(parents=True)
    (folder / "study.toml").write_text(STUDY)
    run_study(folder / "study.toml", folder / "study")
    problem, method = jemto.get_problem("synthetic", tasks=2, dim=2), jemto.get_algorithm("sm-mfea-das", population=6)
    jemto.minimize(problem, method, budget=60).save(folder / "result.npz")
    fronts = jemto.minimize(jemto.get_problem("zdt4-mt"), jemto.get_algorithm("mfea", population=4), budget=8)
    fronts.save(folder / "fronts.npz")
    with suppress(jemto.Interrupted):
        jemto.minimize(problem, method, budget=60, checkpoint=folder / "checkpoint", progress=stop_halfway)
    with suppress(jemto.Interrupted):
        jemto.minimize(fits(), budget=400, checkpoint=folder / "fits", progress=stop_halfway)
    with suppress(jemto.Interrupted):
        jemto.minimize(fits(), "local", budget=30, checkpoint=folder / "local", progress=stop_halfway)
    with suppress(jemto.Interrupted):
        jemto.minimize(rugged(), budget=3_000, checkpoint=folder / "handed", progress=stop_halfway)
    labelled().save(folder / "labelled.npz")
    (folder / "states.json").write_text(json.dumps(state_layouts(), indent=0))
    (folder / "revisions.json").write_text(json.dumps({name: kind.revision for name, kind in ALGORITHMS.items()}))
    named_run(folder / "named")
    for lock in folder.rglob(".lock"):
        lock.unlink()
    for marker in folder.rglob("commit_success.txt"):
        marker.write_text("committed\n")  # Orbax writes an absolute path there.


if __name__ == "__main__":
    main(Path(sys.argv[1]))
