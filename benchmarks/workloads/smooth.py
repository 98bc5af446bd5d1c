"""Families of smooth functions: with one minimum, with a few, and with very many."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jemto
from jemto.suites import functions
from jemto.suites.shifted import random_rotation

ASSETS, TOLERANCE = 20, 1e-6
_market = np.random.default_rng(0)
_LOADINGS = _market.normal(0, 0.12, (ASSETS, 3))
COVARIANCE = _LOADINGS @ _LOADINGS.T + np.diag(_market.uniform(0.01, 0.05, ASSETS))
RETURNS = _market.uniform(0.02, 0.15, ASSETS)


def risk(weights: Any, wanted: Any) -> Any:
    return weights @ COVARIANCE @ weights


def gaps(weights: Any, wanted: Any) -> Any:
    return jnp.stack([weights.sum() - 1, RETURNS @ weights - wanted])


def frontier(count: int, **declared: Any) -> tuple[jemto.Problem, np.ndarray]:
    """A mean-variance frontier with two equalities, and the returns that its tasks want."""
    wanted = np.linspace(*np.quantile(RETURNS, [0.1, 0.95]), count)
    return jemto.Problem.family(risk, wanted, [0] * ASSETS, 1, equality=gaps, tolerance=TOLERANCE, **declared), wanted


def shifted(name: str, tasks: int, dim: int, radius: float, rotate: bool = True, **declared: Any) -> jemto.Problem:
    """One of the suites' functions, whose least value is 0, at optima that differ by a twentieth of the box."""
    rng, function = np.random.default_rng(0), getattr(functions, name)
    turn = random_rotation(rng, dim) if rotate else np.eye(dim)
    optima = radius * (rng.uniform(-0.5, 0.5, dim) + rng.uniform(-0.05, 0.05, (tasks, dim)))
    return jemto.Problem.family(lambda x, at: function((x - at) @ turn), optima, [-radius] * dim, radius, **declared)


def surprise(x: Any, lives: Any) -> Any:
    """The negative log-likelihood of a Weibull regression on a dose, whose lives are censored at e."""
    log_hazard = jnp.exp(x[2]) * (jnp.minimum(lives[1], 1) - x[0] - x[1] * lives[0])
    return jnp.sum(jnp.exp(log_hazard) - (lives[1] < 1) * (log_hazard + x[2]))


def lives(count: int) -> tuple[np.ndarray, np.ndarray]:
    """For so many such regressions, 40 doses and the logarithms of the lives."""
    rng = np.random.default_rng(0)
    (level, effect, log_shape), dose = rng.normal(0, 0.4, (3, count, 1)), rng.normal(size=(count, 40))
    return dose, level + effect * dose + np.log(rng.exponential(size=dose.shape)) * np.exp(-log_shape)


def regressions(data: Any) -> jemto.Problem:
    return jemto.Problem.family(surprise, data, [-5] * 3, 5, differentiable=True)


def cluster() -> jemto.Problem:
    """Thirteen atoms of Lennard-Jones, with their energy above the least that is known."""

    def energy(x: Any) -> Any:
        atoms, itself = x.reshape(-1, 3), np.eye(13)
        attraction = (((atoms[:, None] - atoms) ** 2).sum(-1) + itself) ** -3 * (1 - itself)
        return 2 * (attraction**2 - attraction).sum() + 44.326801

    return jemto.Problem([jemto.Task(energy, [-1.7] * 39, 1.7, differentiable=True)])


# fmt: off
_WIDTHS = np.array([[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8],
                    [17, 8, 0.05, 10, 0.1, 14]])
_PLACES = 1e-4 * np.array([[1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991],
                           [2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]])
# fmt: on
FOR_FEW_CALLS = {
    "Rosenbrock": (lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), 5, -2, 2),
    "Hartmann": (
        lambda x: 3.32236801141551 - np.array([1, 1.2, 3, 3.2]) @ np.exp(-(_WIDTHS * (x - _PLACES) ** 2).sum(1)),
        *(6, 0, 1),
    ),
}
"""Each function, its variables and its bounds."""
