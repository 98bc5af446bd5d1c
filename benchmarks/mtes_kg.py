"""The default against DDMTOLab's MTES-KG (Li, Gong and Li 2024) on cec17-mtso, by rank-sum tests at 0.05.

scripts/install-peers .venv-peers && python benchmarks/mtes_kg.py .venv-peers/bin/python out/mtes-kg

The peer's runs are slow, so they are kept in the folder, and a repeat makes only those that it lacks.
"""

import json
from pathlib import Path

import numpy as np
from common import arguments, child, show
from scipy.stats import mannwhitneyu

import jemto

RESOLUTION = 1e-8


def peer(python: str, folder: Path, number: int, seed: int) -> list[float]:
    path = folder / f"{number}-{seed}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(child(python, Path(__file__).with_name("peers.py"), "MTES_KG", number, seed)))
    return json.loads(path.read_text())["best"]


def main() -> None:
    options, rows = arguments(__doc__, 10, python={}, folder={"type": Path}), []
    theirs = np.array([[peer(options.python, options.folder, n, seed) for n in range(1, 10)] for seed in options.seeds])
    for number in range(1, 10):
        result = jemto.minimize(jemto.get_problem(f"cec17-mtso/{number}"), seeds=options.seeds)
        for task in range(2):
            errors = [values[:, task] - result.optimum[task] for values in (result.best_f, theirs[:, number - 1])]
            ours, other = (np.where(own < RESOLUTION, 0, own) for own in errors)
            test = mannwhitneyu(ours, other)
            verdict = "tied" if not test.pvalue < 0.05 else "better" if test.statistic < len(ours) ** 2 / 2 else "worse"
            rows.append([f"/{number} T{task + 1}", f"{ours.mean():.3g}", f"{other.mean():.3g}", verdict])
    show(["task", "mean error", "MTES-KG's", "verdict"], rows)
    print(f"better or tied on {sum(row[-1] != 'worse' for row in rows)} of {len(rows)}")


if __name__ == "__main__":
    main()
