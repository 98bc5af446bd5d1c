"""NIST's 27 nonlinear regressions, from the .dat files of its Statistical Reference Datasets."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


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
