"""The methods for several objectives beside DDMTOLab's: IGD and speed on problems of `cec17-mtmo`.

scripts/install-peers .venv-peers
python benchmarks/front_peers.py .venv-peers/bin/python [--budget 100000] [--problems 1 2 7]

The peer runs once, as it is shipped. Our IGD is the median over the seeds, and our time that of the quickest of them.
"""

from pathlib import Path

import moocore
import numpy as np
from common import arguments, child, show

import jemto
from jemto.suites import true_front

PEERS = {
    "mtde-mkta": "MTMO.MTDE_MKTA",
    "mtea-dck": "MTMO.MTEA_DCK",
    "mo-mfea-ii": "MTMO.MO_MFEA_II",
    "emt-et": "MTMO.EMT_ET",
    "mtead-dn": "MTMO.MTEA_D_DN",
    "nsga-ii": "STMO.NSGA_II",
}


def compared(python: str, name: str, number: int, budget: int, seeds: list[int]) -> tuple[np.ndarray, float]:
    """Each task's IGD over the peer's, and the peer's time over ours."""
    problem = jemto.get_problem(f"cec17-mtmo/{number}")
    peer = child(python, Path(__file__).with_name("peers.py"), PEERS[name], number, budget)
    theirs = [moocore.igd(own, ref=true_front(problem.name, task)) for task, own in enumerate(peer["fronts"])]
    runs = [jemto.minimize(problem, name, budget=budget, seed=seed) for seed in seeds]
    return np.median([run.igd() for run in runs], 0) / theirs, peer["seconds"] / min(run.seconds for run in runs)


def main() -> None:
    flags = {"python": {}, "--budget": {"type": int, "default": 10_000}, "--methods": {"nargs": "+", "default": PEERS}}
    options, rows = arguments(__doc__, 5, **flags, **{"--problems": {"nargs": "+", "default": [1, 2, 7]}}), []
    for name in options.methods:
        runs = [compared(options.python, name, own, options.budget, options.seeds) for own in options.problems]
        ratios, speed = np.hstack([own[0] for own in runs]), np.median([own[1] for own in runs])
        close = ((ratios >= 0.5) & (ratios <= 2)).sum()
        rows.append([name, " ".join(f"{own:.2g}" for own in ratios), f"{close} of {len(ratios)}", f"{speed:.0f}×"])
    show(["method", "IGD over the peer's", "within a factor of 2", "speed"], rows)


if __name__ == "__main__":
    jemto.use_cache()
    main()
