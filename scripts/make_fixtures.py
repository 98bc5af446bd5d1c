"""Write small files of each stored format, for tests/test_fixtures.py to open in every later release.

python scripts/make_fixtures.py tests/fixtures/NEW_FOLDER
"""

import json
import signal
import sys
from contextlib import suppress
from pathlib import Path

import jax

import jemto
from jemto.algorithms import ALGORITHMS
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
        run = Job(problem, name, 50_000, None, None, jax.numpy.dtype("float32")).run
        leaves = jax.tree_util.tree_leaves_with_path(run)
        layouts[name] = {jax.tree_util.keystr(path): f"{leaf.dtype}{list(leaf.shape)}" for path, leaf in leaves}
    return layouts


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
    (folder / "states.json").write_text(json.dumps(state_layouts(), indent=0))
    for lock in folder.rglob(".lock"):
        lock.unlink()
    for marker in folder.rglob("commit_success.txt"):
        marker.write_text("committed\n")  # Orbax writes an absolute path there.


if __name__ == "__main__":
    main(Path(sys.argv[1]))
