"""Kill a checkpointed run and a study with SIGKILL at random moments, and compare with undisturbed ones.

python scripts/kill_test.py [KILLS]
"""

import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from jemto import Result
from jemto.study import load_study

STUDY = """
seeds = 4
budget = {budget}
problems = [{{ name = "synthetic", tasks = 6, dim = 8, functions = "rastrigin" }}]
methods = [{{ name = "l-shade", population = 20 }}, {{ name = "matde", population = 20, archive_size = 30 }}]
"""


def newest(folder: Path) -> set[Path]:
    """The checkpoints and results that have been completed so far."""
    try:
        return {*folder.rglob("wave.npz"), *folder.rglob("seed-*.npz")}
    except FileNotFoundError:  # The run removed an old step during the walk.
        return set()


def run_with_kills(line: list[str], folder: Path, kills: int, env: dict[str, str]) -> int:
    """Run a command to its end, killing it up to `kills` times on the way. Returns how often it was killed."""
    rng, killed = random.Random(0), 0
    while True:
        before = newest(folder)
        with subprocess.Popen(line, env=env, stdout=subprocess.DEVNULL) as process:
            if killed < kills:
                # Most kills wait for the run to be saving; the rest fall into its start or its restore.
                early = rng.random() < 0.2
                while not early and process.poll() is None and not newest(folder) - before:
                    time.sleep(0.01)
                time.sleep(rng.uniform(0, 6 if early else 0.25))
                process.kill()
            status = process.wait()
        if status == 0:
            return killed
        if status != -9:
            raise RuntimeError(f"{line} ended with status {status}")
        killed += 1


def trial(kind: str, kills: int, folder: Path, env: dict[str, str]) -> tuple[int, bool]:
    """For a "run" or a "study": the kills that landed, and whether every array came out identical."""
    (folder / "study.toml").write_text(STUDY.format(budget=6000))
    outcomes, killed = [], 0
    for name, allowed in (("calm", 0), ("killed", kills)):
        place = folder / f"{kind}-{name}"
        if kind == "study":
            arguments = ["study", folder / "study.toml", "--out", place]
        else:
            arguments = ["run", "synthetic", "--option=tasks=6", "--option=dim=8", "--option=functions=rastrigin"]
            arguments += [
                "-a",
                "sm-mfea-das",
                "--budget=50000",
                "--seeds=4",
                "--checkpoint",
                place,
                "--out",
                place / "result.npz",
            ]
        line = [
            sys.executable,
            "-m",
            "jemto",
            *map(str, arguments),
            "--json",
            f"--checkpoint-every={0.01 if allowed else 600}",
        ]
        killed = run_with_kills(line, place, allowed, env)
        results = load_study(place).results.values() if kind == "study" else [Result.load(place / "result.npz")]
        outcomes.append([array for result in results for array in result._run_arrays().values()])
    return killed, all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*outcomes, strict=True))


if __name__ == "__main__":
    wanted, passed = int(sys.argv[1]) if len(sys.argv) > 1 else 20, True
    with tempfile.TemporaryDirectory() as scratch:
        for kind in ("run", "study"):
            killed, same = trial(kind, wanted, Path(scratch), dict(os.environ))
            print(f"{kind}: killed {killed} times, {'identical' if same else 'DIFFERENT'}", flush=True)
            passed &= same and killed == wanted
    sys.exit(not passed)
