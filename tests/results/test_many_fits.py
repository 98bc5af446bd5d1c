"""Values and error bars over many drawn fits: against `curve_fit` on each alone, and against the truth."""

from collections import namedtuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

from jemto import Problem, minimize, uncertainty

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.slow]

# Each variable has its usual value, and the powers of the units of t and y that make its own unit.
Model = namedtuple("Model", "curve usual units")
MODELS = {
    "line": Model(lambda xp, t, a, b: a + b * t, [1, 2], [(0, 1), (-1, 1)]),
    "decay": Model(lambda xp, t, a, k: a * xp.exp(-k * t), [2, 0.7], [(0, 1), (-1, 0)]),
    "rise": Model(lambda xp, t, a, tau: a * (1 - xp.exp(-t / tau)), [3, 1.5], [(0, 1), (1, 0)]),
    "saturation": Model(lambda xp, t, a, half: a * t / (half + t), [3, 1], [(0, 1), (1, 0)]),
    "dose": Model(lambda xp, t, a, half, n: a / (1 + (t / half) ** n), [2, 1.5, 0.7], [(0, 1), (1, 0), (0, 0)]),
}
TASKS, ROWS, NOISE = 4, 18, 0.01


def drawn_series(rng, model):
    """In units of 1: a task's times, readings and standard deviations, with two controls at time 0."""
    t = np.concatenate([[0, 0], np.linspace(0.2, 5, ROWS - 2)])
    clean = model.curve(np, t, *(model.usual * rng.uniform(0.8, 1.25, len(model.usual))))
    sigma = rng.uniform(0.5, 2, ROWS) ** rng.integers(2)
    return t, clean + (clean != 0) * rng.normal(0, NOISE * sigma), sigma


def in_form(form, rng, columns):
    """The (K, n) columns as `params`, and (K, n) which rows those keep."""
    kept = (rng.random((TASKS, ROWS)) > 0.2) | (form == "arrays")
    if form == "groups":
        table = pd.DataFrame({name: own[kept] for name, own in columns.items()} | {"who": np.nonzero(kept)[0]})
        return table.sample(frac=1, random_state=0).groupby("who"), kept
    return columns | {"y": np.ma.masked_array(columns["y"], ~kept) if form == "masks" else columns["y"]}, kept


@pytest.mark.parametrize("seed", range(15))
def test_values_and_errors_are_curve_fits_at_any_scale_and_in_any_form(seed):
    rng, model = np.random.default_rng(seed), list(MODELS.values())[seed % len(MODELS)]
    form, host, absolute = ("arrays", "masks", "groups")[seed % 3], seed % 4 == 1, bool(rng.integers(2))
    t_unit, y_unit = units = 10 ** rng.uniform(-15, 15, 2)
    while not 1e-15 < y_unit / t_unit < 1e15:
        t_unit, y_unit = units = 10 ** rng.uniform(-15, 15, 2)
    t, y, sigma = np.stack([drawn_series(rng, model) for _ in range(TASKS)], 1)
    params, kept = in_form(form, rng, {"t": t * t_unit, "y": y * y_unit, "sigma": sigma * y_unit})

    def residuals(x, p):
        with np.errstate(all="ignore"):
            return (model.curve(np if host else jnp, p["t"], *x) - p["y"]) / p["sigma"]

    problem = Problem.family(residuals, params, np.zeros(len(model.usual)), np.inf, residuals=True, host=host)
    result = minimize(problem)
    errors, unit = uncertainty(problem, result, absolute_sigma=absolute), np.prod(units ** np.array(model.units), 1)
    assert result.converged.all()
    for task, rows in enumerate(kept):
        values, covariance = curve_fit(
            lambda t, *x: model.curve(np, t, *x), t[task, rows], y[task, rows], model.usual, sigma[task, rows], absolute
        )
        np.testing.assert_allclose(result.best_x[task] / unit, values, rtol=1e-4)
        np.testing.assert_allclose(errors.stderr[task] / unit, np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.parametrize("kind", ["plain", "masked", "groups", "huber", "soft_l1", "cauchy", "arctan"])
def test_two_standard_errors_cover_the_truth(kind):
    rng, t, fits, noise = np.random.default_rng(0), np.linspace(0, 4, 60), 1_000, 0.05
    truth, options = rng.uniform([1.5, 0.5], [2.5, 1], (fits, 2)), {}
    y = truth[:, :1] * np.exp(-truth[:, 1:] * t) + rng.normal(0, noise, (fits, len(t)))
    t, lost = np.broadcast_to(t, y.shape), rng.random(y.shape) < rng.uniform(0, 0.5, (fits, 1))
    if kind == "groups":
        params = pd.DataFrame({"who": np.nonzero(~lost)[0], "t": t[~lost], "y": y[~lost]}).groupby("who")
    elif kind in ("plain", "masked"):
        params = {"t": t, "y": np.ma.masked_array(y, lost) if kind == "masked" else y}
    else:
        outliers = (rng.random(y.shape) < 0.1) * rng.choice([-30, 30], y.shape) * noise
        params, options = {"t": t, "y": y + outliers}, {"loss": kind, "loss_scale": 2 * noise}
    problem = Problem.family(
        lambda x, p: x[0] * jnp.exp(-x[1] * p["t"]) - p["y"], params, [0, 0], 5, residuals=True, **options
    )
    result = minimize(problem)
    covered = (np.abs(result.best_x - truth) <= 2 * uncertainty(problem, result).stderr).mean(0)
    print(kind, covered)
    assert (covered >= 0.92).all() and (covered <= 0.98).all()
