"""Standard errors, against SciPy's and against what is known exactly."""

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
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_the_covariance_is_scipys_in_the_users_own_units(host, loss):
    data = np.ma.masked_array(Y, [T < 0, T[4] == T])
    result = minimize(Problem.family(residuals, data, space=SPACE, residuals=True, loss=loss))
    problem = Problem.family(residuals, data, space=SPACE, residuals=True, loss=loss, host=host)
    for absolute in (False, True):
        errors = uncertainty(problem, result, absolute_sigma=absolute)
        theirs = [by_scipy(T[~y.mask], y.compressed(), absolute_sigma=absolute, loss=loss) for y in data]
        np.testing.assert_allclose(errors.covariance, theirs, rtol=1e-4)
    np.testing.assert_allclose(errors.stderr**2, np.diagonal(theirs, axis1=1, axis2=2), rtol=1e-4)
    np.testing.assert_allclose(errors.reduced_chi2, result.best_f / [18, 17])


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
def test_a_table_is_differentiated_by_its_secants():
    table = jnp.linspace(0, 2, 5001)
    task = Task(lambda x: table[(x[0] * 5000).astype(int)] - Y[0] / 40, 0, 1, residuals=True)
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
