"""The portfolio against the best published means, from the folder of the shipped study.

jemto study portfolio --out out/portfolio
python benchmarks/portfolio.py out/portfolio
"""

import sys

import numpy as np
from common import show

from jemto.study import load_study
from jemto.study.statistics import count_means

# The best mean of any method in Table 1 of Li et al. (2024), and in Table II of Liu et al.
# fmt: off
BEST = {
    "cec17-mtso": [
        (4.7968e-12, 7e-9), (8.55e-9, 1.91e-14), (20.2, 3410), (54, 1.9e-13), (1.36e-7, 64.7),
        (3.82e-7, 1.59e-4), (42.2, 5.31e-7), (5.25e-9, 0.963), (101, 1990),
    ],
    "wcci20-mtso": [
        (602.65, 602.44), (700, 700), (1.9473e5, 2.0663e5), (1300.4, 1300.3), (1511.1, 1515.1),
        (6.8931e5, 4.3971e5), (2405.4, 2528.5), (520.02, 520.02), (7963.9, 1621.3), (10915, 1.1685e6),
    ],
}
# fmt: on


def main(folder: str) -> None:
    study, rows = load_study(folder), []
    for suite, table in BEST.items():
        for parity, name in ((1, "odd"), (0, "even")):
            misses, count = [], 0
            for number in (n for n in range(1, len(table) + 1) if n % 2 == parity):
                result = study.results[f"{suite}/{number}", "portfolio"]
                for task, (mean, best) in enumerate(zip(result.best_f.mean(0), table[number - 1], strict=True)):
                    count += 1
                    # The papers print five digits at most.
                    if float(f"{mean:.5g}") > best and mean - result.optimum[task] >= 1e-8:
                        misses.append(f"/{number} T{task + 1}: {mean:.5g} against {best:.5g}")
            rows.append([f"{suite}, {name}", f"{count - len(misses)} of {count}", "; ".join(misses)])
    for parity, name in ((1, "odd"), (0, "even")):
        frame = study.frame[study.frame.problem.isin([f"wcci20-matso/{n}" for n in range(2 - parity, 11, 2)])]
        better, equal, worse = count_means(frame, "portfolio", "sm-mfea-das")
        rows.append([f"wcci20-matso, {name}", f"{better + equal} of {better + equal + worse}", ""])
    solved = (study.results["mato10", "portfolio"].error < 1e-6).all(1)
    rows.append(["mato10, runs with all ten solved", f"{solved.sum()} of {len(solved)}", ""])
    medians = np.median(study.results["pv", "portfolio"].best_f, 0)
    rows.append(["pv, medians", ", ".join(f"{value:.4e}" for value in medians), ""])
    show(["problems", "met", "misses"], rows)


if __name__ == "__main__":
    main(sys.argv[1])
