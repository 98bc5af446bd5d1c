"""Families of fits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jemto


class Work(NamedTuple):
    """residuals(x, data[k]) within a box, and the starts that a user would choose."""

    residuals: Callable[..., Any]
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    starts: np.ndarray

    def problem(self, **options: Any) -> jemto.Problem:
        return jemto.Problem.family(self.residuals, self.data, self.lower, self.upper, residuals=True, **options)


B_VALUES = np.array([0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1000.0])


def ivim(x: Any, m: Any = jnp) -> Any:
    """The intravoxel incoherent motion model of diffusion MRI."""
    return x[0] * (x[1] * m.exp(-B_VALUES * x[3]) + (1 - x[1]) * m.exp(-B_VALUES * x[2]))


def voxels(count: int, seed: int) -> Work:
    """With Rician noise."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.8, 0.05, 5e-4, 0.01], [1.2, 0.4, 2e-3, 0.1], (count, 4))
    signal = ivim(truth.T[..., None], np)
    signal = np.hypot(signal + rng.normal(0, 1 / 30, signal.shape), rng.normal(0, 1 / 30, signal.shape))
    starts = [[1, 0.15, 1e-3, 0.03], [1, 0.3, 7e-4, 0.01], [1, 0.1, 1.5e-3, 0.2], [1, 0.05, 1e-3, 0.07]]
    box = np.array([[0.5, 0, 1e-4, 5e-3], [1.5, 0.7, 3e-3, 0.3]])
    return Work(lambda x, y: ivim(x) - y, signal, *box, np.array(starts))


def decays(count: int, seed: int) -> Work:
    """An exponential decay to an offset, which one start solves."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 32)
    height, rate, offset = rng.uniform([0.5, 0.5, 0], [2, 2.5, 0.5], (count, 3)).T[..., None]
    data = height * np.exp(-rate * t) + offset + rng.normal(0, 0.02, (count, len(t)))
    box = np.array([[0, 0.05, -1], [4, 6, 1.0]])
    return Work(lambda x, y: x[0] * jnp.exp(-x[1] * t) + x[2] - y, data, *box, np.array([[1, 1.5, 0.2]]))


def oscillations(count: int, seed: int) -> Work:
    """The README's example, which has a local minimum for every period."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 60)
    data = np.exp(-0.3 * t) * np.cos(rng.uniform(4, 8, (count, 1)) * t) + rng.normal(0, 0.02, (count, 60))
    box, starts = np.array([[1e-3, 0], [10, 20]]), np.array([[0.5, frequency] for frequency in (3, 5, 7, 9)])
    return Work(lambda x, y: jnp.exp(-x[0] * t) * jnp.cos(x[1] * t) - y, data, *box, starts)


# The Franka Panda's modified Denavit–Hartenberg values: a, d, and alpha in right angles.
_LINKS = [(0, 0.333, 0), (0, 0, -1), (0, 0.316, 1), (0.0825, 0, 1), (-0.0825, 0.384, -1), (0, 0, 1), (0.088, 0.107, 1)]
_AXIS_WEIGHT = 0.2


def hand(angles: Any) -> Any:
    """The hand's position, and its three axes times their weight."""
    (x, y, z), place = jnp.eye(3), jnp.zeros(3)
    for angle, (a, d, turn) in zip(angles, _LINKS, strict=True):
        place = place + a * x
        y, z = (y, z) if turn == 0 else (turn * z, -turn * y)
        x, y = jnp.cos(angle) * x + jnp.sin(angle) * y, jnp.cos(angle) * y - jnp.sin(angle) * x
        place = place + d * z
    return jnp.concatenate([place, _AXIS_WEIGHT * x, _AXIS_WEIGHT * y, _AXIS_WEIGHT * z])


def poses(count: int, seed: int) -> Work:
    """Inverse kinematics, for poses of uniformly drawn joint angles."""
    lower = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
    upper = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])
    with jax.enable_x64(True):
        data = np.asarray(jax.jit(jax.vmap(hand))(np.random.default_rng(seed).uniform(lower, upper, (count, 7))))
    return Work(lambda x, pose: hand(x) - pose, data, lower, upper, (lower + upper)[None] / 2)


def poses_reached(work: Work, x: np.ndarray) -> np.ndarray:
    """Within 1 mm and 0.01 rad."""
    with jax.enable_x64(True):
        gap = np.asarray(jax.jit(jax.vmap(work.residuals))(np.asarray(x, float), work.data))
    angle = np.linalg.norm(gap[:, 3:], axis=1) / _AXIS_WEIGHT / np.sqrt(2)
    return (np.linalg.norm(gap[:, :3], axis=1) < 1e-3) & (angle < 0.01)


def fertility() -> Work:
    """A curve with two logistic steps for each country's fertility (World Bank, as statsmodels ships it)."""
    from statsmodels.datasets import fertility

    rates = fertility.load_pandas().data.loc[:, "1960":"2011"].dropna().to_numpy()
    years = np.arange(rates.shape[1], dtype=float)

    def residuals(b: Any, rates: Any) -> Any:  # The first level, then each step's size, middle and width.
        return b[0] - sum(b[i] / (1 + jnp.exp((b[i + 1] - years) / b[i + 2])) for i in (1, 4)) - rates

    lower, upper = np.array([0, *[-8, -10, 0.5] * 2]), np.array([10, *[8, 60, 20] * 2])
    return Work(residuals, rates, lower, upper, (lower + upper)[None] / 2)


def long_table(longest: int) -> jemto.Problem:
    """Decays in 20,000 groups of 20 rows, and one more group."""
    import pandas as pd

    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(20_001), [20] * 20_000 + [longest])
    t = rng.uniform(0, 5, len(subject))
    table = pd.DataFrame({"subject": subject, "t": t, "y": 2 * np.exp(-0.7 * t) + rng.normal(0, 0.02, len(t))})
    return jemto.Problem.family(
        lambda x, p: x[0] * jnp.exp(-x[1] * p["t"]) - p["y"], table.groupby("subject"), [0, 0], 5, residuals=True
    )
