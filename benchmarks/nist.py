"""NIST's 27 nonlinear regressions, solved to six digits of the certified sum of squares, beside SciPy.

python benchmarks/nist.py FOLDER    # with the .dat files of NIST's Statistical Reference Datasets
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from common import arguments, show
from scipy.optimize import least_squares

import jemto


def ratio(b: Any, x: Any, above: int) -> Any:
    return sum(b[i] * x**i for i in range(above)) / (
        1 + sum(b[above + i] * x ** (i + 1) for i in range(len(b) - above))
    )


def waves(b: Any, x: Any, m: Any) -> Any:
    turns = [(2 * np.pi * x / period, first) for period, first in ((12, 1), (b[3], 4), (b[6], 7))]
    return b[0] + sum(b[first] * m.cos(turn) + b[first + 1] * m.sin(turn) for turn, first in turns)


def peaks(b: Any, x: Any, m: Any) -> Any:
    return b[0] * m.exp(-b[1] * x) + sum(b[i] * m.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


# By the start of a data set's name. m is NumPy or jax.numpy.
MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x, m: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x, m: b[0] * (1 - m.exp(-b[1] * x)),
    "Chwirut": lambda b, x, m: m.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x, m: b[0] * x ** b[1],
    "ENSO": waves,
    "Eckerle4": lambda b, x, m: b[0] / b[1] * m.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": peaks,
    "Hahn1": lambda b, x, m: ratio(b, x, 4),
    "Kirby2": lambda b, x, m: ratio(b, x, 3),
    "Lanczos": lambda b, x, m: sum(b[i] * m.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x, m: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, m: b[0] * m.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, m: b[0] + b[1] * m.exp(-x * b[3]) + b[2] * m.exp(-x * b[4]),
    "Misra1a": lambda b, x, m: b[0] * (1 - m.exp(-b[1] * x)),
    "Misra1b": lambda b, x, m: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, m: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, m: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, m: b[0] - b[1] * x[0] * m.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, m: b[0] / (1 + m.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, m: b[0] / (1 + m.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, m: b[0] - b[1] * x - m.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": lambda b, x, m: ratio(b, x, 4),
}


class Regression(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    certified: float
    deviations: np.ndarray

    def residuals(self, b: Any, m: Any = jnp) -> Any:
        return next(model for start, model in MODELS.items() if self.name.startswith(start))(b, self.x, m) - self.y

    def solved(self, value: Any) -> Any:
        """Lanczos1's certified sum is rounding noise."""
        return value < 1e-20 if self.name == "Lanczos1" else value <= self.certified * (1 + 1e-6)


def read(path: Path) -> Regression:
    """The box reaches from 0 to ten times the larger start, on the side or sides where the starts lie."""
    text = path.read_text()
    starts = np.array(re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+\S+\s+\S+\s*$", text, re.M), float).T
    deviations = np.array(re.findall(r"^\s*b\d+ =\s+\S+\s+\S+\s+\S+\s+(\S+)\s*$", text, re.M), float)
    y, *x = np.loadtxt(path, skiprows=60).T
    reach, both = (
        10 * np.abs(starts).max(0),
        np.isin(np.arange(starts.shape[1]), [1, 2, 4, 5, 7, 8]) & (path.stem == "ENSO"),
    )
    lower, upper = -reach * ((starts < 0).any(0) | both), reach * ((starts > 0).any(0) | both)
    certified = float(re.findall(r"Residual Sum of Squares:\s+(\S+)", text)[0])
    return Regression(
        path.stem, np.squeeze(x), np.log(y) if path.stem == "Nelson" else y, starts, lower, upper, certified, deviations
    )


class Spent(Exception):
    """The budget is used up."""


def scipy_best(own: Regression, starts: np.ndarray, budget: int, seed: int) -> float:
    """`least_squares` from the starts and then from random ones, with every call counted."""
    rng, values = np.random.default_rng(seed), []

    def counted(b: np.ndarray) -> np.ndarray:
        if len(values) == budget:
            raise Spent
        residuals = own.residuals(b, np)
        values.append(residuals @ residuals)
        return residuals

    for start in [*starts, *rng.uniform(own.lower, own.upper, (budget, len(own.lower)))]:
        try:
            least_squares(
                counted, start, bounds=(own.lower, own.upper), x_scale="jac", ftol=1e-12, xtol=1e-14, gtol=None
            )
        except (ValueError, np.linalg.LinAlgError):  # Not finite there.
            continue
        except Spent:
            break
    return np.nanmin(values)


def show_digits(sets: list[Regression], stderr: np.ndarray, solved: np.ndarray) -> None:
    """How many digits of the certified standard deviations (seeds, sets, D) agree, in the worst run that is solved."""
    rows = []
    for own, found, counted in zip(sets, stderr.swapaxes(0, 1), solved, strict=True):
        # Sorted, as a model's alike terms may change places.
        gap = np.abs(np.sort(found[counted, : len(own.deviations)]) / np.sort(own.deviations) - 1).max(initial=1e-12)
        rows.append([own.name, f"{-np.log10(gap):.1f}"])
    show(["fewest digits of the standard deviations", ""], sorted(rows, key=lambda row: float(row[1]))[:4])


def main() -> None:
    flags = {"--peer-seeds": {"type": int, "default": 3}, "--transfer": {"action": "store_true"}}
    options = arguments(__doc__, 10, folder={"type": Path}, **flags)
    sets = [read(path) for path in sorted(options.folder.glob("*.dat"))]
    tasks = [jemto.Task(own.residuals, own.lower, own.upper, residuals=True, name=own.name) for own in sets]
    # Without transfer each is solved alone, and one program serves all.
    problem, method, rows = jemto.Problem(tasks), jemto.get_algorithm("portfolio", transfer=options.transfer), []
    cases = [
        ("both starts", [0, 1], 2000),
        ("start 1", [0], 2000),
        ("start 2", [1], 2000),
        ("box", [], 2000),
        ("box", [], 20_000),
        ("start 1", [0], None),
        ("start 2", [1], None),
    ]
    for label, chosen, budget in cases:
        x0 = [own.starts[chosen] for own in sets] if chosen else None
        result = jemto.minimize(problem, method, budget=budget, x0=x0, seeds=options.seeds)
        values = result.best_f
        solved = np.array([own.solved(column) for own, column in zip(sets, values.T, strict=True)])
        with warnings.catch_warnings(action="ignore"):
            theirs = [
                sum(own.solved(scipy_best(own, own.starts[chosen], budget, seed)) for own in sets)
                for seed in options.seeds[: options.peer_seeds if budget else 0]
            ]
        misses = ", ".join(f"{own.name} {count}" for own, count in zip(sets, (~solved).sum(1), strict=True) if count)
        counts = solved.sum(0)
        rows.append(
            [
                label,
                f"{budget:,}" if budget else "until converged",
                f"{counts.mean():.1f} ({counts.min()} to {counts.max()})",
                f"{np.mean(theirs):.1f}" if theirs else "",
                misses,
            ]
        )
    show(["from", "evaluations", "jemto", "SciPy", "jemto's misses, and in how many runs"], rows)
    show_digits(sets, jemto.uncertainty(problem, result).stderr, solved)


if __name__ == "__main__":
    main()
