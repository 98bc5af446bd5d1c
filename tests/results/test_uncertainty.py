"""Standard errors, against SciPy's and against what is known exactly."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import bowls, solve
from scipy.optimize import curve_fit

import jemto
from jemto import JemtoError, Problem, Real, Task, minimize, uncertainty

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.linspace(0, 3, 20)
Y = 40 * np.exp(-1.2 * T) + np.random.default_rng(0).normal(0, 0.5, (2, 20))
SPACE = {"height": Real(0, 100), "rate": Real(1e-3, 100, log=True)}


def residuals(x, y):
    return x["height"] * np.e ** (-x["rate"] * T) - y


def by_scipy(t, y, **options):
    return curve_fit(
        lambda t, height, rate: height * np.exp(-rate * t), t, y, [40, 1], method="trf", ftol=1e-14, **options
    )[1]


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_the_covariance_is_scipys_in_the_users_own_units(host):
    data = np.ma.masked_array(Y, [T < 0, T[4] == T])
    result = minimize(Problem.family(residuals, data, space=SPACE, residuals=True))
    problem = Problem.family(residuals, data, space=SPACE, residuals=True, host=host)
    for absolute in (False, True):
        errors = uncertainty(problem, result, absolute_sigma=absolute)
        theirs = [by_scipy(T[~y.mask], y.compressed(), absolute_sigma=absolute) for y in data]
        np.testing.assert_allclose(errors.covariance, theirs, rtol=1e-4)
    np.testing.assert_allclose(errors.stderr**2, np.diagonal(theirs, axis1=1, axis2=2), rtol=1e-4)
    np.testing.assert_allclose(errors.reduced_chi2, result.best_f / [18, 17])


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_robust_fits_covariance_is_statsmodels(host):
    robust = pytest.importorskip("statsmodels.api")
    readings = np.ma.masked_array(3 * T + Y - 40 * np.exp(-1.2 * T) + 30 * (T[7] == T), [T < 0, T[4] == T])
    options = {"lower": [-9, -9], "upper": 9, "residuals": True, "loss": "huber", "loss_scale": 0.4}
    result = minimize(Problem.family(lambda x, y: x[0] + x[1] * T - y, readings, **options))
    errors = uncertainty(Problem.family(lambda x, y: x[0] + x[1] * T - y, readings, host=host, **options), result)
    for task, y in enumerate(readings):
        model = robust.RLM(y.compressed(), robust.add_constant(T[~y.mask]), robust.robust.norms.HuberT(1))
        theirs = model.fit(scale_est=lambda *_: 0.4, conv="coefs", tol=1e-12, maxiter=500)
        np.testing.assert_allclose(result.best_x[task], theirs.params, rtol=1e-4)
        np.testing.assert_allclose(errors.covariance[task], theirs.bcov_scaled, rtol=1e-3)


DOSE, NEAR = np.repeat([0, 0.3, 1, 3, 10, 30, 100.0], 3), np.linspace(-5e4, 5e4, 81)
AT_ZERO = {
    "power": lambda xp, dose, low, high, half, n: low + (high - low) / (1 + (dose / half) ** n),
    "root": lambda xp, dose, low, high, half, n: low + high * xp.exp(-xp.sqrt(dose / half)) + n * xp.log1p(dose),
    "logarithm": lambda xp, dose, low, high, half, n: low + high / (1 + xp.exp(n * xp.log(dose / half))),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", AT_ZERO)
def test_a_dose_of_zero_keeps_its_true_derivatives(name):
    curve, truth = AT_ZERO[name], [5, 100, 3, 0.7]
    observed = curve(np, DOSE, *truth) + np.random.default_rng(0).normal(0, 1, len(DOSE))
    task = Task(lambda x: curve(jnp, DOSE, *x) - observed, [-50, 0, 0.01, -5], [50, 200, 100, 5], residuals=True)
    values, covariance = curve_fit(partial(curve, np), DOSE, observed, truth)
    result = minimize(task, x0=truth, budget=200)
    np.testing.assert_allclose(result.best_x[0], values, rtol=1e-3)
    np.testing.assert_allclose(uncertainty(task, result).stderr[0], np.sqrt(np.diag(covariance)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [0, 5e9, -5e12])
def test_on_the_host_a_narrow_line_has_the_same_errors_wherever_it_is(centre):
    def line(f, height, middle, width):
        return height / (1 + ((f - middle) / width) ** 2)

    observed, f = line(NEAR, 1, 3e3, 5e3) + np.random.default_rng(0).normal(0, 0.02, 81), centre + NEAR
    task = Task(lambda x: line(f, *x) - observed, [0, f[0], 1e2], [5, f[-1], 5e4], residuals=True, host=True)
    errors = uncertainty(task, minimize(task, budget=600, x0=[1, centre, 4e3]))
    np.testing.assert_allclose(errors.stderr[0] ** 2, np.diag(curve_fit(line, NEAR, observed, [1, 3e3, 5e3])[1]), 5e-3)


@pytest.mark.slow
def test_padding_is_no_observation_and_seeds_get_an_axis():
    table = pd.DataFrame({"who": np.arange(20) < 6, "t": T, "y": Y[0]})
    problem = Problem.family(
        lambda x, g: x[0] * jnp.exp(-x[1] * g.t) - g.y, table.groupby("who"), [0, 0], 99, residuals=True
    )
    errors = uncertainty(problem, minimize(problem, seeds=2))
    np.testing.assert_allclose(
        errors.covariance, [[by_scipy(own.t, own.y) for _, own in table.groupby("who")]] * 2, rtol=1e-4
    )


@pytest.mark.slow
def test_a_complex_residual_is_two_observations():
    z = Y[0] + 1j * Y[1]
    task = Task(lambda x: x[0] * (1 + 1j) - z, 0, 99, residuals=True)
    assert uncertainty(task, minimize(task)).stderr.item() == pytest.approx(Y.std(ddof=1) / 40**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_variable_on_a_bound_or_not_identified_gets_no_small_number(host):
    def line(x):
        return x[0] + x[1] * T + (x[2] + 3 * x[3]) * T**2 + 0 * x[4] - (0.1 * np.cos(9 * T) - T + T**2)

    lower, upper = [-5, 0, -5, -5, -5], 5
    result = minimize(Task(line, lower, upper, residuals=True))
    with pytest.warns(UserWarning, match="on a bound.*T1"), pytest.warns(UserWarning, match="do not identify.*T1"):
        stderr = uncertainty(Task(line, lower, upper, residuals=True, host=host), result, absolute_sigma=True).stderr[0]
    design = np.stack([np.ones(20), T**2], 1)
    assert stderr[0] == pytest.approx(np.linalg.inv(design.T @ design)[0, 0] ** 0.5, rel=1e-5)
    assert np.isnan(stderr[1]) and np.isinf(stderr[2:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("index", [lambda x: (x * 5000).astype(int), partial(jnp.searchsorted, np.arange(5000) / 5000)])
def test_a_table_is_differentiated_by_its_secants(index):
    table = jnp.linspace(0, 2, 5001)
    task = Task(lambda x: table[index(x[0])] - Y[0] / 40, 0, 1, residuals=True)
    assert uncertainty(task, solve(task)).stderr.item() == pytest.approx(Y[0].std(ddof=1) / 80 / 20**0.5, rel=0.02)


@pytest.mark.slow
def test_what_has_no_standard_errors_is_refused_or_told():
    problem = Problem.family(residuals, Y, space=SPACE, residuals=True)
    result = minimize(problem)
    with pytest.raises(JemtoError, match="residuals=True"):
        uncertainty(bowls(), result)
    with pytest.raises(JemtoError, match="data have changed"):
        uncertainty(Problem.family(residuals, Y[::-1], space=SPACE, residuals=True), result)
    exact = Task(lambda x: x - 0.5, [0, 0], 1, residuals=True)
    with pytest.warns(UserWarning, match="no more observations"):
        assert np.isnan(jemto.uncertainty(exact, minimize(exact)).stderr).all()
