"""Which residuals count as observations, in the cost and in the error bars."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.linalg import solve_triangular
from scipy.optimize import curve_fit

import jemto
from jemto import JemtoError, Problem, minimize, uncertainty

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
DOSE = np.array([0, 0, 0, 1, 2, 4, 8.0])
RATE = 3 * DOSE / (2 + DOSE) * (1 + np.random.default_rng(0).normal(0, 0.05, 7))


def saturation(dose, top, half):
    return top * dose / (half + dose)


def in_a_table(lengths, host):
    rows = [pd.DataFrame({"who": who, "dose": DOSE[:n], "rate": RATE[:n]}) for who, n in enumerate(lengths)]
    return lambda x, g: saturation(g["dose"], *x) - g["rate"], pd.concat(rows).groupby("who")


def masked(lengths, host):
    beyond = np.arange(7) >= np.array(lengths)[:, None]
    return lambda x, rate: saturation(DOSE, *x) - rate, np.ma.masked_array(np.where(beyond, 99, RATE), beyond)


def padded(lengths, host):
    def residuals(x, series):
        dose, rate = series.values.T
        return (np if host else jnp).where(series.mask, saturation(dose, *x) - rate, 0)

    return residuals, jemto.padded([np.stack([DOSE, RATE], 1)[:n] for n in lengths])


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("form", [in_a_table, masked, padded])
def test_a_blank_is_an_observation_whatever_the_other_tasks_lack(form, host):
    for lengths in ([7, 7], [7, 6]):
        problem = Problem.family(*form(lengths, host), [0.1, 0.1], 10, residuals=True, host=host)
        errors = uncertainty(problem, minimize(problem, x0=[3, 2], budget=600))
        theirs = [curve_fit(saturation, DOSE[:n], RATE[:n], [3, 2])[1] for n in lengths]
        np.testing.assert_allclose(errors.covariance, theirs, rtol=1e-3)


T = np.linspace(0, 1, 12)
READINGS = np.ma.masked_array(2 * T + 1 + np.random.default_rng(0).normal(0, 0.1, (2, 12)), [T < 0, T[4] == T])
ROOT = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12))))
MIXING = {
    "whitening": lambda residuals: solve_triangular(ROOT, residuals, lower=True),
    "product": lambda residuals: np.linalg.inv(ROOT) @ residuals,
    "running total": jnp.cumsum,
    "differences": jnp.diff,
    "centring": lambda residuals: residuals - residuals.mean(),
}


def lines(mix, readings=READINGS):
    return Problem.family(lambda x, y: mix(x[0] * T + x[1] - y), readings, [-9, -9], 9, residuals=True)


@pytest.mark.parametrize("name", MIXING)
def test_a_gap_that_reaches_other_residuals_is_refused(name):
    with pytest.raises(JemtoError, match="task 1: 1 masked.*mixes observations.*only its observed rows"):
        lines(MIXING[name])
    assert lines(MIXING[name], READINGS.data).num_tasks == 2


@pytest.mark.slow
def test_a_gap_may_have_a_residual_in_each_channel():
    problem = lines(lambda residuals: jnp.stack([residuals, 2 * residuals]))
    result = minimize(problem)
    line, (cost,), *_ = np.polyfit(np.delete(T, 4), READINGS[1].compressed(), 1, full=True)
    np.testing.assert_allclose([*result.best_x[1], result.best_f[1]], [*line, 5 * cost], rtol=1e-6)
    np.testing.assert_allclose(uncertainty(problem, result).reduced_chi2, result.best_f / [22, 20])


def test_a_problem_with_gaps_can_be_built_under_jit():
    def costs(weight):
        return lines(lambda residuals: weight * residuals).evaluate(jnp.full((2, 1, 2), 0.5))

    np.testing.assert_allclose(jax.jit(costs)(2.0).ravel(), 4 * (READINGS**2).sum(1), rtol=1e-5)
