import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from jemto import JemtoError, Problem, Task, minimize, uncertainty

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"ward": np.repeat(list("abc"), [60, 45, 80]), "z": RNG.normal(size=185)})
TABLE["count"], TABLE["yes"] = (
    RNG.negative_binomial(3, 3 / (3 + np.exp(1 + TABLE.z / 2))),
    1.0 * (RNG.random(185) < special.expit(TABLE.z)),
)
BOX = [-5, -5], 5


def poisson(x, p):
    rate = jnp.exp(x[0] + x[1] * p["z"])
    return rate - p["count"] * jnp.log(rate)


def logistic(x, p):
    eta = jnp.stack([0 * p["z"] + 1, p["z"]], 1) @ x
    return jax.nn.softplus(eta) - p["yes"] * eta


def as_statsmodels(problem, result, tables, column, family):
    errors = [uncertainty(problem, result, sandwich=sandwich) for sandwich in (False, True)]
    for task, table in enumerate(tables):
        model = sm.GLM(table[column], sm.add_constant(table.z), family)
        for found, kind in zip(errors, ("nonrobust", "HC0"), strict=True):
            fit = model.fit(cov_type=kind, tol=1e-12)
            np.testing.assert_allclose(result.best_x[task], fit.params, rtol=1e-5)
            np.testing.assert_allclose(found.covariance[task], fit.cov_params(), rtol=1e-4, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "column", "family"),
    [(poisson, "count", sm.families.Poisson()), (logistic, "yes", sm.families.Binomial())],
)
def test_groups_of_unlike_length_agree_with_statsmodels(terms, column, family):
    problem = Problem.family(terms, TABLE.groupby("ward"), *BOX, likelihood=True)
    result = minimize(problem)
    assert result.converged.all() and len(problem.parts) == 1 and result.evaluations.max() < 10_000
    as_statsmodels(problem, result, [own for _, own in TABLE.groupby("ward")], column, family)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_masked_observations_are_left_out(host):
    table, xp = TABLE[:60], np if host else jnp
    counts = np.ma.masked_array(table["count"], np.arange(60) % 7 == 0)
    task = Task(
        lambda x, y: xp.exp(x[0] + x[1] * table.z.to_numpy()) - y * (x[0] + x[1] * table.z.to_numpy()),
        *BOX,
        params=counts,
        likelihood=True,
        host=host,
    )
    as_statsmodels(task, minimize(task, "local"), [table[~counts.mask]], "count", sm.families.Poisson())


@pytest.mark.slow
def test_a_censored_weibull_has_the_errors_of_its_closed_forms():
    life = np.log(RNG.weibull(1.5, 70))
    time, seen = np.minimum(life, 0.2), life < 0.2

    def terms(x):
        w = x[1] * (time - x[0])
        return jnp.exp(w) - seen * (jnp.log(x[1]) + w)

    task = Task(terms, [-np.inf, 0], np.inf, likelihood=True)
    result = minimize(task)
    shape = optimize.brentq(lambda k: 1 / k + time[seen].mean() - np.average(time, weights=np.exp(k * time)), 0.1, 9)
    place = np.log(np.exp(shape * time).sum() / seen.sum()) / shape
    gap, hazard = time - place, np.exp(shape * (time - place))
    scores = np.array([shape * (seen - hazard), gap * (hazard - seen) - seen / shape])
    mixed = -shape * hazard @ gap
    inverse = np.linalg.inv([[shape**2 * hazard.sum(), mixed], [mixed, hazard @ gap**2 + seen.sum() / shape**2]])
    np.testing.assert_allclose(result.best_x[0], [place, shape], rtol=1e-6)
    np.testing.assert_allclose(uncertainty(task, result).covariance[0], inverse, rtol=1e-6)
    np.testing.assert_allclose(
        uncertainty(task, result, sandwich=True).covariance[0], inverse @ scores @ scores.T @ inverse, rtol=1e-6
    )


@pytest.mark.slow
def test_shares_that_sum_to_one_have_the_multinomial_covariance():
    counts = np.array([20.0, 30.0, 50.0])
    task = Task(
        lambda p: -counts @ jnp.log(p), [0.01] * 3, 1, equality=lambda p: p.sum() - 1, tolerance=1e-9, likelihood=True
    )
    result, shares = minimize(task, "local"), counts / 100
    np.testing.assert_allclose(
        uncertainty(task, result).covariance[0], (np.diag(shares) - np.outer(shares, shares)) / 100, rtol=1e-5
    )
    with pytest.raises(JemtoError, match="a term for each observation"):
        uncertainty(task, result, sandwich=True)


@pytest.mark.slow
def test_a_fits_sandwich_is_whites_and_its_constraints_count():
    design = sm.add_constant(TABLE.z).to_numpy()
    task = Task(lambda x: design @ x - TABLE["count"].to_numpy(), *BOX, residuals=True)
    expected = sm.OLS(TABLE["count"], design).fit(cov_type="HC0").cov_params()
    np.testing.assert_allclose(
        uncertainty(task, minimize(task, "local"), sandwich=True).covariance[0], expected, rtol=1e-6
    )
    tied = Task(task.fn, *BOX, residuals=True, equality=lambda x: x[0] - x[1], tolerance=1e-9)
    expected = sm.OLS(TABLE["count"], design.sum(1)).fit().bse.item()
    np.testing.assert_allclose(uncertainty(tied, minimize(tied, "local")).stderr[0], [expected] * 2, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_bounds_flat_directions_and_unfinished_runs_are_told(host):
    xp = np if host else jnp
    task = Task(
        lambda x: xp.stack([xp.cosh(x[0] + x[1] - 1), (x[2] - 9) ** 2, 2 * (x[3] - 1) ** 2]),
        [-5] * 4,
        5,
        likelihood=True,
        host=host,
    )
    with pytest.warns(UserWarning, match="on a bound"), pytest.warns(UserWarning, match="do not identify"):
        np.testing.assert_allclose(
            uncertainty(task, minimize(task, "local")).stderr[0], [np.inf, np.inf, np.nan, 0.5], rtol=1e-5
        )
    with pytest.warns(UserWarning, match="no smooth minimum"):
        assert np.isnan(uncertainty(task, minimize(task, "local", x0=[1, 2, 0, 4], budget=1)).stderr).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residuals": True}, "declare one"),
        ({"maximize": True}, "negative log-likelihood"),
        ({"objectives": 2}, "single objective"),
    ],
)
def test_what_contradicts_a_likelihood_is_refused(options, message, no_compiling):
    with pytest.raises(JemtoError, match=message):
        Problem([Task(jnp.square, *BOX, likelihood=True, **options)])


def test_a_sum_over_masked_data_is_refused():
    with pytest.raises(JemtoError, match="Return a term for each"):
        Problem([Task(lambda x, y: jnp.sum(x[0] * y), *BOX, params=np.ma.masked_invalid([1, np.nan]), likelihood=True)])
