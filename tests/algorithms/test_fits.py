"""The default on traced fits, which goes by whole descents."""

import gc
import io
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, stop_at
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import jemto
from jemto import JemtoError, Problem, Real, Task, minimize
from jemto.algorithms.multistart import plan
from jemto.core.request import Request
from jemto.engine import kernels
from jemto.system import machine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T = np.linspace(0, 4, 24)


def decay(x, y):
    return x[0] * jnp.exp(-x[1] * T) - y


def decays(count=20, noise=0.02, **options):
    rng = np.random.default_rng(0)
    data = rng.uniform(1, 2, (count, 1)) * np.exp(-rng.uniform(0.5, 2, (count, 1)) * T) + rng.normal(
        0, noise, (count, 24)
    )
    return data, Problem.family(decay, data, [0, 0], [5, 5], residuals=True, **options)


def by_scipy(y, **options):
    return least_squares(lambda x: x[0] * np.exp(-x[1] * T) - y, [1, 1], ftol=1e-14, xtol=1e-14, gtol=1e-14, **options)


def descents(result):
    return result.history.learned["descents"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "agreement"), [("float64", 1e-9), ("float32", 1e-4)])
def test_without_a_budget_each_fit_ends_where_scipys_does(dtype, agreement):
    data, problem = decays()
    result = minimize(problem, dtype=dtype)
    assert result.complete and result.converged.all() and (result.evaluations < result.budget).all()
    np.testing.assert_allclose(result.best_f, [2 * by_scipy(y).cost for y in data], rtol=agreement)
    assert (np.diff(result.history.best_f, axis=0) <= 0).all() and result.history.matrix().shape == (20, 20)


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(1, 300), st.integers(0, 5))
def test_a_budget_is_spent_exactly_and_best_f_is_the_value_at_best_x(budget, seed):
    data, problem = decays()
    budgets = budget + np.arange(20)
    result = minimize(problem, budget=budgets, seed=seed)
    np.testing.assert_array_equal(result.evaluations, budgets)
    x = result.best_x.T[..., None]
    np.testing.assert_allclose(result.best_f, ((x[0] * np.exp(-x[1] * T) - data) ** 2).sum(1), rtol=1e-10)


@pytest.mark.slow
def test_a_cap_a_target_and_x0_are_kept_to():
    data, problem = decays()
    best = minimize(problem)
    assert (minimize(problem, budget=5_000, early_stop=True).evaluations < 5_000).all()
    assert not minimize(problem, budget=6, early_stop=True).converged.any()
    np.testing.assert_allclose(minimize(problem, budget=1, x0=best.best_x).best_f, best.best_f)
    reached = minimize(problem, budget=5_000, target=2 * best.best_f)
    assert (reached.best_f <= 2 * best.best_f).all() and reached.evaluations.max() < 200


def wave(x, y):
    return jnp.cos(x[0] * T + x[1]) - y


@pytest.mark.slow
def test_an_easy_family_gets_one_descent_and_its_outliers_the_full_search():
    rng = np.random.default_rng(0)
    rates = rng.uniform(1, 1.3, 3000)
    rates[7::500] = [6, 8, 10, 12, 14, 16]  # With one rate, the first to be solved would spare the others their search.
    data = np.cos(rates[:, None] * T) + rng.normal(0, 0.02, (3000, 24))
    result = minimize(Problem.family(wave, data, [0, -1], [17, 1], residuals=True), seed=1)
    assert np.abs(result.best_x[:, 0] - rates).max() < 0.1 and descents(result)[7::500].min() > 8
    assert np.median(descents(minimize(decays(3000)[1]))) == 1


@pytest.mark.slow
def test_stopping_early_does_not_make_it_a_local_method():
    def rugged(x):
        return jnp.concatenate([x - 1.3, 4 * jnp.sin(np.pi * (x - 1.3))])

    result = minimize(Task(rugged, [-6] * 6, 6, residuals=True), x0=[-4.7] * 6, seeds=3)
    assert (result.best_f < 1e-20).all()


@pytest.mark.slow
def test_variables_of_every_continuous_kind_and_unlike_tasks_are_fitted_together():
    space = {
        "height": Real(0, np.inf),
        "rate": Real(1e-3, 1e3, log=True),
        "level": jemto.around(0.0),
        "fixed": Real(2, 2),
    }

    def named(x):
        return x["height"] * jnp.exp(-x["rate"] * T ** x["fixed"]) + x["level"] - (300 * np.exp(-0.7 * T**2) - 5)

    # JAX has no derivative of this power at the time 0.
    stretched = Task(lambda x: jnp.exp(-((T / x[0]) ** x[1])) - np.exp(-((T / 2) ** 0.6)), [0.1] * 2, 5, residuals=True)
    pressed = Task(lambda x: x - 3, 0, 1, residuals=True)
    result = minimize(Problem([Task(named, space=space, residuals=True), stretched, pressed]))
    assert result.solution(0) == pytest.approx({"height": 300, "rate": 0.7, "level": -5, "fixed": 2})
    assert result.solution(1) == pytest.approx([2, 0.6]) and result.solution(2) == 1 and result.converged.all()


TABLE = np.linspace(0, 1, 400) ** 2
halved_slope = jax.custom_jvp(lambda x: x)
halved_slope.defjvp(lambda x, way: (x[0], way[0] / 2))
SMOOTH = {
    "interpolation": lambda x: jnp.interp(x, np.linspace(0, 1, 400), TABLE) - 0.25,
    "sharp edge": lambda x: jnp.tanh(1e4 * jnp.sin(200 * x)),
    "branch": lambda x: jnp.where(x > 0.3, x, 2 * x - 0.3) - 0.5,
}
NOT_SMOOTH = {
    "table": lambda x: jnp.asarray(TABLE)[(x * 399).astype(int)] - 0.25,
    "searched table": lambda x: jnp.asarray(TABLE)[jnp.searchsorted(np.linspace(0, 1, 400), x)] - 0.25,
    "counted steps": lambda x: (x[:, None] > TABLE).mean(1) - 0.5,
    "false rule": lambda x: halved_slope(x) - 0.5,
    "stopped gradient": lambda x: jax.lax.stop_gradient(x) - 0.5,
    "callback": lambda x: jax.pure_callback(lambda v: np.asarray(v) - 0.5, x, x, vmap_method="expand_dims"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMOOTH | NOT_SMOOTH)
def test_only_a_true_jacobian_is_used(name, x64):
    problem = Problem([Task((SMOOTH | NOT_SMOOTH)[name], [0, 0], 1, residuals=True)])
    first = Request(problem, jemto.get_algorithm("portfolio"), None, None, None, np.dtype(float)).phases[0]
    ending = kernels.start(np.dtype(float), first, np.uint32(0))[0].ending
    assert (ending is not None and not ending.hands_over) == (name in SMOOTH)


@pytest.mark.slow
def test_a_fit_through_a_table_is_solved_without_derivatives():
    result = minimize(Task(NOT_SMOOTH["table"], [0, 0], 1, residuals=True))
    assert result.converged.all() and np.abs(result.best_x - 0.5).max() < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_loss_means_what_scipys_does(loss):
    y = 1.5 * np.exp(-T) + 0.05 * np.cos(9 * T) + 2 * (T[5] == T)
    result, theirs = (
        minimize(Task(decay, [0, 0], 5, params=y, residuals=True, loss=loss, loss_scale=0.1)),
        by_scipy(y, loss=loss, f_scale=0.1),
    )
    np.testing.assert_allclose([*result.best_x[0], result.best_f[0]], [*theirs.x, 2 * theirs.cost], rtol=1e-5)
    on_host = Problem([Task(decay, [0, 0], 5, params=y, residuals=True, loss=loss, loss_scale=0.1, host=True)])
    assert on_host.evaluate(result.best_x[:, None] / 5).item() == pytest.approx(result.best_f[0], rel=1e-4)


@pytest.mark.parametrize("options", [{"loss": "hubber"}, {"loss_scale": 0}, {"loss": "huber", "residuals": False}])
def test_a_wrong_loss_is_named(options, no_compiling):
    with pytest.raises(JemtoError, match="loss"):
        Problem([Task(jnp.sum, 0, 1, **{"residuals": True} | options)])


@pytest.mark.slow
def test_nan_in_a_tasks_data_is_named_and_harms_no_other():
    data, clean = decays()
    data[3, 5] = np.nan
    with (
        pytest.warns(UserWarning, match="no finite value"),
        pytest.warns(UserWarning, match="NaN for 1 task.*T4.*masked"),
    ):
        result = minimize(Problem.family(decay, data, [0, 0], [5, 5], residuals=True))
    np.testing.assert_allclose(np.delete(result.best_f, 3), np.delete(minimize(clean).best_f, 3))
    assert minimize(Problem.family(decay, np.ma.masked_invalid(data), [0, 0], 5, residuals=True)).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("budget", [None, 400])
def test_a_fit_that_is_stopped_ends_as_one_that_is_not(budget, tmp_path):
    problem = decays(500)[1]
    with pytest.raises(jemto.Interrupted) as stop:
        minimize(problem, budget=budget, seeds=2, checkpoint=tmp_path, progress=stop_at(0.6))
    assert not stop.value.result.complete and stop.value.result.found.all()
    whole = minimize(problem, budget=budget, seeds=2)
    for _ in range(2):
        assert_same_runs(minimize(problem, budget=budget, seeds=2, checkpoint=tmp_path), whole)
    with pytest.raises(JemtoError, match="another problem"):
        minimize(decays(500, 0.03)[1], budget=budget, seeds=3, checkpoint=tmp_path)


@pytest.mark.slow
def test_new_data_compile_nothing_and_the_cores_change_nothing(compilations, monkeypatch):
    first = minimize(decays(3000)[1])
    compilations.clear()
    minimize(decays(3000, 0.05)[1])
    monkeypatch.setattr(machine, "cores", lambda: 1)
    assert_same_runs(minimize(decays(3000)[1]), first)
    assert not compilations


@pytest.mark.slow
def test_the_bar_counts_converged_tasks(monkeypatch):
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    monkeypatch.setenv("COLUMNS", "120")
    minimize(decays()[1], progress=True)
    assert "20 of 20 converged" in shown.getvalue()


@pytest.mark.slow
def test_a_descent_on_the_host_survives_calls_that_fail():
    rng, mixing = np.random.default_rng(0), np.vander(np.linspace(0, 1, 30), 6)

    def residuals(x):
        return None if rng.random() < 0.25 else np.tanh(mixing @ x) - np.tanh(mixing.sum(1) / 4)

    with pytest.warns(UserWarning, match="failed"):
        result = minimize(Task(residuals, [-1] * 6, 1, residuals=True, host=True), budget=2_000, on_error="skip")
    assert result.best_f[0] < 1e-20


def test_results_that_cannot_fit_are_refused_before_compiling(no_compiling, monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 2**30)
    problem = Problem.family(wave, np.zeros((10_000, 24)), [0, -1], [17, 1], residuals=True)
    with pytest.raises(JemtoError, match="results of 1,000 seeds.*is free"):
        minimize(problem, seeds=1_000, budget=100)
    monkeypatch.setattr(machine, "free_memory", lambda: 2**20)
    with pytest.raises(JemtoError, match="10,000 tasks.*needs about.*is free"):
        minimize(problem)


@pytest.mark.slow
def test_a_step_takes_only_some_of_many_tasks_so_that_a_run_can_stop():
    stopped = minimize(decays(3000)[1], time_limit=0)
    assert not stopped.complete and stopped.found.all() and (descents(stopped) > 0).mean() < 0.2


@pytest.mark.slow
def test_a_repeated_call_leaves_nothing_behind():
    def objects_after(calls):
        for _ in range(calls):
            minimize(decays(20)[1], budget=30)
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(4)
    assert objects_after(10) - before < 10 * 100


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "budget"), [(210, 3_000), (1_100, 1_500)])
def test_a_large_fit_keeps_its_descent(dim, budget):
    def chain(x):
        return jnp.concatenate([x - 1, 3 * jnp.diff(x**2)])

    assert minimize(Task(chain, [0] * dim, 3, residuals=True), budget=budget).best_f[0] < 1e-10


@pytest.mark.slow
def test_on_a_tight_budget_tasks_adapt_each_others_solutions():
    rng = np.random.default_rng(0)
    rates, heights = rng.uniform(2, 12, 300), rng.uniform(1, 50, (300, 1))
    data = heights + np.cos(rates[:, None] * T)

    def raised(x, y):
        return x[1] + jnp.cos(x[0] * T) - y

    result = minimize(Problem.family(raised, data, [0, 0], [17, 60], residuals=True), budget=15)
    assert (np.abs(result.best_x[:, 0] - rates) < 0.01).mean() > 0.6


@pytest.mark.slow
@pytest.mark.optimised
def test_a_large_family_goes_in_sections_whatever_the_cores_and_through_any_stop(monkeypatch, tmp_path, x64):
    data, problem = decays(20_001)
    run = partial(minimize, problem, budget=40, seeds=2)
    whole, some = run(), [0, 9_999, 10_000, 10_001, 20_000]
    np.testing.assert_allclose(whole.best_f[0, some], [2 * by_scipy(y).cost for y in data[some]], rtol=1e-3)
    np.testing.assert_allclose(jemto.solve(problem, budget=40).best_f, whole.best_f[0], rtol=1e-3)
    sources = whole.history.learned["source"][:, -1, :, 0]
    assert sources[:, :10_001].max() <= 10_000 <= sources[:, 10_001:].min()

    for folder in "ab":
        with pytest.raises(jemto.Interrupted) as stop:
            run(checkpoint=tmp_path / folder, progress=stop_at(0.3))
    monkeypatch.setattr(machine, "cores", lambda: 1)
    assert_same_runs(run(checkpoint=tmp_path / "a"), whole)
    monkeypatch.setattr(plan, "_MOST_SECTIONS", 1)  # As on an accelerator.
    resumed = run(checkpoint=tmp_path / "b")
    assert (resumed.evaluations == 40).all() and (resumed.best_f[0] <= stop.value.result.best_f[0]).all()
    np.testing.assert_array_equal(resumed.history.best_f[:, 0], whole.history.best_f[:, 0])
    np.testing.assert_allclose(resumed.best_f[0, some], whole.best_f[0, some], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["portfolio", "local"])
def test_a_tiny_factor_of_a_huge_term_does_not_pass_for_an_exact_fit(method):
    task = Task(lambda x: x[0] * 1e45 * jnp.exp(-x[1] * T) - 2 * np.exp(-T), [0, 0], [1, 5], residuals=True)
    result = minimize(task, method, x0=[1e-45, 3.0])
    assert result.best_f[0] < 1e-12 or not result.converged[0]
