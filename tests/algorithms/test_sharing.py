import signal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_runs, stop_at
from scipy import optimize

import jemto
from jemto import JemtoError, Problem, Real, minimize, shared, uncertainty

slow = pytest.mark.slow
RNG, T, K = np.random.default_rng(0), np.linspace(0, 5, 20), 40
SPACE = {"amplitudes": Real(0, 5, shape=2), "rates": shared(Real(0.01, 10, shape=2))}
Y = RNG.uniform(0.5, 2, (K, 2)) @ np.exp(-np.outer([0.4, 2.5], T)) + RNG.normal(0, 0.02, (K, 20))


def decays(x, y):
    return x["amplitudes"] @ jnp.exp(-x["rates"][:, None] * T) - y


def curves(data=Y, **options):
    return Problem.family(decays, data, space=SPACE, residuals=True, **options)


def flat_fit(result, data=Y, **options):
    """SciPy's, in the order of the result's rates; and (K, 4) the places of each task's variables in it."""
    seen = ~np.ma.getmaskarray(data)

    def misfit(x):
        return (x[2:].reshape(-1, 2) @ np.exp(-np.outer(x[:2], T)) - np.ma.getdata(data))[seen]

    start = np.concatenate([np.round(result.best_x[0, 2:], 1), np.ones(2 * len(data))])
    fit = optimize.least_squares(misfit, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14, **options)
    return fit, np.column_stack([2 + np.arange(2 * len(data)).reshape(-1, 2), np.tile([0, 1], (len(data), 1))])


@slow
def test_curves_with_shared_rates_get_the_flat_fit_and_its_errors(tmp_path):
    result = minimize(problem := curves())
    fit, places = flat_fit(result)
    assert result.converged.all() and (result.best_x[:, 2:] == result.best_x[0, 2:]).all()
    np.testing.assert_allclose(result.best_x, fit.x[places], rtol=1e-6)
    inverse, scores = np.linalg.inv(fit.jac.T @ fit.jac), fit.jac * fit.fun[:, None]
    expected = inverse * 2 * fit.cost / (Y.size - len(fit.x)), inverse @ scores.T @ scores @ inverse
    for sandwich, whole in enumerate(expected):
        found = uncertainty(problem, result, sandwich=bool(sandwich)).covariance
        np.testing.assert_allclose(found, whole[places[:, :, None], places[:, None]], rtol=1e-4)
    result.save(tmp_path / "run.npz")
    assert repr(jemto.Result.load(tmp_path / "run.npz")).count("rates[0]") == 1 and "shared" in repr(problem)


@slow
def test_masks_a_loss_and_a_task_without_values():
    data = np.ma.masked_array(Y + (RNG.random(Y.shape) < 0.03), RNG.random(Y.shape) < 0.1)
    data[3] = np.nan
    with pytest.warns(UserWarning, match="left out"), pytest.warns(UserWarning, match="T4"):
        result = minimize(problem := curves(data, loss="soft_l1", loss_scale=0.02))
    fit, places = flat_fit(result, data[result.found], loss="soft_l1", f_scale=0.02)
    assert result.found.sum() == result.converged.sum() == K - 1
    np.testing.assert_allclose(result.best_x[result.found], fit.x[places], rtol=1e-4)
    assert np.isfinite(uncertainty(problem, result).stderr).all(1).tolist() == result.found.tolist()


@slow
def test_a_likelihood_with_a_level_for_each_group_agrees_with_statsmodels():
    table = pd.DataFrame({"ward": np.repeat(range(6), [20, 35, 50, 28, 41, 30]), "z": RNG.normal(size=204)})
    table["count"] = RNG.poisson(np.exp(table.ward / 4 + table.z / 2))

    def terms(x, p):
        return jnp.exp(x["level"] + x["slope"] * p["z"]) - p["count"] * (x["level"] + x["slope"] * p["z"])

    space = {"level": Real(None, None), "slope": shared(Real(None, None))}
    result = minimize(problem := Problem.family(terms, table.groupby("ward"), space=space, likelihood=True))
    model = sm.GLM(table["count"], pd.get_dummies(table.ward, dtype=float).assign(z=table.z), sm.families.Poisson())
    for sandwich, kind in ((False, "nonrobust"), (True, "HC0")):
        fit, found = model.fit(cov_type=kind, tol=1e-12), uncertainty(problem, result, sandwich=sandwich).stderr
        np.testing.assert_allclose([*result.best_x[:, 0], result.best_x[0, 1]], fit.params, rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose([*found[:, 0], found[0, 1]], fit.bse, rtol=1e-5)


@slow
def test_a_frequency_with_many_minima_is_found_and_stuck_tasks_try_again():
    times, phases = np.sort(RNG.uniform(0, 20, 40)), RNG.uniform(-3, 3, (300, 1))
    seen = np.sin(13.7 * times + phases) + RNG.normal(0, 0.1, (300, 40))
    space = {"height": Real(0, 3), "phase": Real(-np.pi, np.pi), "rate": shared(Real(0.1, 30))}
    problem = Problem.family(
        lambda x, y: x["height"] * jnp.sin(x["rate"] * times + x["phase"]) - y, seen, space=space, residuals=True
    )
    result = minimize(problem, seeds=4)
    assert (np.abs(result.best_x[..., 2] - 13.7) < 1e-2).all() and (result.best_f < 1).all()


@slow
def test_a_stopped_run_goes_on_and_a_small_budget_is_kept_and_can_grow(tmp_path):
    with pytest.raises(jemto.Interrupted) as stop:
        minimize(curves(), checkpoint=tmp_path / "a", progress=stop_at(0, signal.SIGINT))
    assert np.ptp(stop.value.result.best_x[:, 2:], axis=0).max() == 0
    assert_same_runs(minimize(curves(), checkpoint=tmp_path / "a"), whole := minimize(curves()))
    with pytest.warns(UserWarning, match="have not converged"):
        assert minimize(curves(), budget=30, checkpoint=tmp_path / "b").evaluations.max() <= 30
    grown = minimize(curves(), budget=3_000, checkpoint=tmp_path / "b")
    assert np.ptp(grown.best_x[:, 2:], axis=0).max() == 0 and grown.best_f.sum() == pytest.approx(whole.best_f.sum())


@slow
def test_solve_shares_under_jit_in_float32_and_in_an_accelerators_form(monkeypatch):
    least = 2 * flat_fit(minimize(curves(), "local", x0={"amplitudes": [1, 1], "rates": [0.2, 1]}))[0].cost
    monkeypatch.setenv("JEMTO_AS_ACCELERATOR", "1")
    with jax.enable_x64(False):
        solution = jax.jit(jax.vmap(lambda data: jemto.solve(curves(data))))(np.stack([Y, Y[::-1]]))
    assert solution.converged.all() and solution.best_f.sum(1).tolist() == pytest.approx([least] * 2, rel=1e-4)


@slow
def test_a_function_that_jax_cannot_differentiate_is_differenced():
    table = np.linspace(0, 1, 4_001)

    def looked_up(x, y):
        height = jax.pure_callback(
            lambda v: np.interp(v, table, table**2), x["gain"], x["gain"], vmap_method="expand_dims"
        )
        return height * T + x["level"] - y

    space = {"gain": shared(Real(0, 1)), "level": Real(-5, 5)}
    result = minimize(
        Problem.family(looked_up, 0.25 * T + np.arange(3.0)[:, None], space=space, residuals=True), "local"
    )
    np.testing.assert_allclose(result.best_x, [[0.5, 0], [0.5, 1], [0.5, 2]], atol=1e-6)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: minimize(curves(), "de", budget=500), 'de would give each task.*default or "local"'),
        (lambda: jemto.get_algorithm("portfolio").init(None, curves(), 500), "ask and tell"),
        (lambda: minimize(curves(), target=1), "no target"),
        (lambda: curves(host=True), "host=True. Write"),
        (lambda: curves(constraint=lambda x, y: x["rates"][0]), "constraints"),
        (lambda: Problem.family(lambda x, y: decays(x, y).sum(), Y, space=SPACE), "residuals=True"),
        (
            lambda: Problem.concatenate([curves(), Problem.family(jnp.subtract, Y, [0], 1, residuals=True)]),
            "same shared",
        ),
        (lambda: shared(jemto.Integer(0, 3)), "one jemto.Real"),
        (lambda: shared(Real(0, jemto.per_task([1, 2]))), "per_task"),
    ],
)
def test_what_cannot_share_is_refused(attempt, message, no_compiling):
    with pytest.raises(JemtoError, match=message):
        attempt()
