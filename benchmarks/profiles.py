"""Data profiles (Moré and Wild 2009) of the default and six peers, and the three laws that the default should keep.

pip install sif2jax ioh optuna cma
python benchmarks/profiles.py [--quick | --sample N [--variables 2 4]] [--half tuning|other] [--out profiles.png]

`--sample` takes so many problems of each collection and half, of so many variables. `--quick` takes two of two
variables from one half. All problems together take hours. Each core takes one problem at a time.

A copy of a problem is solved at a feasible point that has made all but 1e-5 of the way from the start's value to the
least that any solver has found. From a start that is not feasible, the way counts as that least value's size, or 1.
A problem is left out if no solver finds a feasible point, or one finds that it has no lower bound.
The peers solve the lone problem and one of the family's copies. COBYQA and TPE are slow, so they stop on reaching
the others' least value, and after 1,000 and 300 evaluations; larger budgets then count what they had by then.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import profile_runs
from common import arguments, show
from local_peers import Counted, best_values
from outside_problems import TOO_LONG_TO_COMPILE, Entry, bbob, cutest
from profile_runs import COPIES, Mode

import jemto
from jemto.system.machine import cores

UNITS = (10, 100, 1000)  # Budgets, in D + 1 evaluations.
ACCURACY = 1e-5
_SLOW_PEERS = {"COBYQA": 1000, "TPE": 300}
_QUICK_COUNT = 2
_BOTTOMLESS = -1e20
MODES = {
    "alone": Mode(1),
    "alone, derivatives": Mode(1, derivatives=True),
    "family": Mode(COPIES),
    "family, derivatives": Mode(COPIES, derivatives=True),
    "family, descriptors": Mode(COPIES, descriptors=True),
    "family, host": Mode(COPIES, host=True),
}
_HOST_UNITS = UNITS[:2]
_LAWS = {  # The first mode should be no worse than the second.
    "derivatives, alone": ("alone, derivatives", "alone"),
    "derivatives": ("family, derivatives", "family"),
    "descriptors": ("family, descriptors", "family"),
    "host": ("family, host", "family"),
    "related tasks": ("family", "alone"),
}
Sample = tuple[int | None, int, int]  # The arguments of `problems`.


class Row(NamedTuple):
    """By solver, the (budgets, copies) share of the way that is left on a problem; NaN where it has not run."""

    name: str
    collection: str
    tuning: bool
    left: dict[str, np.ndarray]


@cache
def problems(count: int | None, least: int, most: int) -> list[tuple[Entry, bool]]:
    """Each with whether it is in the half for tuning: every other one of its collection, by name."""
    names = "unconstrained", "bounded", "least squares", "Hock–Schittkowski"
    found = []
    for entries in [*map(cutest, names), bbob(2) + bbob(4) + bbob(10)]:
        own = [(entry, place % 2 == 0) for place, entry in enumerate(entries) if entry.name not in TOO_LONG_TO_COMPILE]
        if count:
            halves = [[(e, t) for e, t in own if least <= e.dim <= most and t == half] for half in (True, False)]
            own = [half[at] for half in halves if half for at in sorted({n * len(half) // count for n in range(count)})]
        found += own
    return found


def peers_of(entry: Entry) -> list[str]:
    derivatives = [] if entry.collection == "BBOB" else ["SLSQP"] + ["L-BFGS-B"] * (entry.counts == (0, 0))
    return [*derivatives, *["least_squares"] * bool(entry.residuals), "CMA-ES", *_SLOW_PEERS]


def measured(entry: Entry, tuning: bool, seed: int) -> Row | None:
    budgets, values = [unit * (entry.dim + 1) for unit in UNITS], {}
    for name, mode in MODES.items():
        if not (mode.derivatives and entry.collection == "BBOB"):
            found = profile_runs.best_values(entry, mode, budgets[: len(_HOST_UNITS) if mode.host else None], seed)
            values[name] = np.pad(found, [(0, len(UNITS) - len(found)), (0, 0)], constant_values=np.nan)
    counted, shifts = Counted(entry), profile_runs.shifts_of(entry, 2)
    counted.begin(shifts[0], budgets[-1], -np.inf)
    counted.values(entry.start)
    at_start = counted.best[0]

    def least_and_way() -> tuple[float, float]:
        least = min(np.nanmin(own) for own in values.values())
        return least, max(at_start - least, 1e-12) if np.isfinite(at_start) else max(abs(least), 1)

    for name in peers_of(entry):
        least, way = least_and_way()
        goal = least + ACCURACY * way / 100 if name in _SLOW_PEERS and np.isfinite(least) else -np.inf
        most = min(budgets[-1], _SLOW_PEERS.get(name, budgets[-1]))
        runs = [best_values(counted, name, shift, most, goal, seed) for shift in shifts]
        values[name] = np.array(runs)[:, np.minimum(budgets, most) - 1].T
    least, way = least_and_way()
    if not _BOTTOMLESS < least < np.inf:
        return None
    left = {name: np.where(np.isinf(own), 1, (own - least) / way) for name, own in values.items()}
    return Row(entry.name, entry.collection, tuning, left)


def _prepare_worker() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    warnings.simplefilter("ignore")
    jemto.use_cache()


def _place_count(sample: Sample) -> int:
    return len(problems(*sample))


def _rows_at(sample: Sample, half: str | None, seeds: list[int], place: int) -> list[Row]:
    """Of one of the `problems`, whose functions cannot be sent to a worker."""
    entry, tuning = problems(*sample)[place]
    if half not in (None, "tuning" if tuning else "other"):
        return []
    rows = [row for seed in seeds if (row := measured(entry, tuning, seed))]
    for row in rows:
        left = {name: " ".join(f"{own:.0e}" for own in np.median(left, 1)) for name, left in row.left.items()}
        print(entry.name, entry.dim, left, file=sys.stderr, flush=True)
    return rows


def solved(rows: list[Row], solver: str) -> np.ndarray:
    """(budgets,) the share of copies, with each problem weighing the same."""
    return np.mean(
        [np.where(np.isnan(row.left[solver]), np.nan, row.left[solver] <= ACCURACY).mean(1) for row in rows], 0
    )


def _percent(shares: np.ndarray) -> str:
    return " / ".join("–" if np.isnan(share) else f"{100 * share:.0f}" for share in shares)


def show_profiles(rows: list[Row]) -> None:
    """Each peer beside the default with as much declared, on the problems that the peer takes."""
    table = []
    for peer in ("SLSQP", "L-BFGS-B", "least_squares", "COBYQA", "CMA-ES", "TPE"):
        declared = "" if peer in ("COBYQA", "CMA-ES", "TPE") else ", derivatives"
        for label, tuning in (("tuning", True), ("other", False)):
            if own := [row for row in rows if peer in row.left and row.tuning == tuning]:
                shares = (_percent(solved(own, name)) for name in (peer, "alone" + declared, "family" + declared))
                table.append([peer, f"{label}, {len(own)}", *shares])
    show(["% solved at 10 / 100 / 1,000", "half, problems", "the peer", "jemto alone", "jemto, family"], table)


def show_laws(rows: list[Row]) -> None:
    """How often a median error, down to the accuracy, is ten times what it should not exceed; and how often a tenth."""

    def compared(pairs: dict[str, tuple[np.ndarray, np.ndarray]]) -> list[str]:
        errors = np.array([[np.maximum(np.median(own, 1), ACCURACY) for own in pair] for pair in pairs.values()])
        ratio = errors[:, 0] / errors[:, 1]
        worse = ", ".join(name for name, own in zip(pairs, ratio, strict=True) if (own > 10).any())
        return [str(len(pairs)), *(" / ".join(map(str, own.sum(0))) for own in (ratio > 10, ratio < 0.1)), worse]

    table = []
    for law, (more, less) in _LAWS.items():
        pairs = {row.name: (row.left[more], row.left[less]) for row in rows if more in row.left}
        table += [[law, *compared(pairs)]] if pairs else []
    table.append(["budget", *compared({row.name: (row.left["family"][1:], row.left["family"][:-1]) for row in rows})])
    show(["with more", "problems", "ten times worse, by budget", "ten times better", "worse on"], table)


def draw(rows: list[Row], path: str) -> None:
    collections = list(dict.fromkeys(row.collection for row in rows))
    figure, panels = plt.subplots(
        1, len(collections), figsize=(3.2 * len(collections), 3.4), sharey=True, squeeze=False
    )
    colours = dict(
        zip(dict.fromkeys(name for row in rows for name in row.left), plt.get_cmap("tab20").colors, strict=False)
    )
    lines = {}
    for panel, collection in zip(panels[0], collections, strict=True):
        own = [row for row in rows if row.collection == collection]
        for name in colours:
            if taking := [row for row in own if name in row.left]:
                style = "o-" if name in MODES else "s:"
                (lines[name],) = panel.semilogx(UNITS, solved(taking, name), style, color=colours[name])
        panel.set(title=collection, xlabel="evaluations / (D + 1)")
    panels[0, 0].set_ylabel("share solved")
    figure.legend(lines.values(), lines, loc="upper center", bbox_to_anchor=(0.5, -0.05), ncols=6)
    figure.savefig(path, bbox_inches="tight")


def main() -> None:
    flags = {"--quick": {"action": "store_true"}, "--half": {"choices": ["tuning", "other"]}, "--out": {}}
    flags |= {"--sample": {"type": int}, "--variables": {"type": int, "nargs": 2, "default": (2, 4)}}
    options = arguments(__doc__, 1, **flags)
    half = options.half or ("tuning" if options.quick else None)
    sample = (_QUICK_COUNT, 2, 2) if options.quick else (options.sample, *options.variables)
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"), _prepare_worker) as pool:
        count = max(pool.map(_place_count, [sample] * cores()))  # All workers list the problems side by side.
        rows = [row for own in pool.map(partial(_rows_at, sample, half, options.seeds), range(count)) for row in own]
    show_profiles(rows)
    show_laws(rows)
    if options.out:
        draw(rows, options.out)


if __name__ == "__main__":
    main()
