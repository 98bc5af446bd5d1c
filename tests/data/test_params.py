"""Users' data keep their meaning."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import solve

import jemto
from jemto import JemtoError, Problem, Real, Task

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_ways = pytest.mark.parametrize("host", [False, True], ids=["traced", "host"])
T = np.linspace(0, 1, 9)


@pytest.mark.slow
def test_a_host_function_gets_its_objects_as_they_are():
    log, seen = [], []
    given = [3, True, [1.0, 2.0], (1, 2), pd.Series([1.0, 2.0]), pd.DataFrame({"a": [1]}), pl.DataFrame({"a": [1.0]})]
    given += [np.ma.masked_less([1.0, -1.0], 0), xr.DataArray([1.0]), xr.Dataset({"a": ("t", [1.0])})]
    for own in given:
        solve(Task(lambda x, p: seen.append(p["own"]) or 0, 0, 1, params={"own": own}, host=True), 20)
        assert type(seen[-1]) is type(own)
    solve(Task(lambda x, p: p["log"].append(x) or 0, 0, 1, params={"log": log, "n": 1}, host=True), 20)
    solve(Problem.family(lambda x, n: seen.append(n) or 0, [4, 5], 0, 1, host=True), 20)
    assert len(log) == 20 and seen[-2:] == [4, 5] and type(seen[-1]) is int


@pytest.mark.parametrize("params", [[[1.0, 2.0], [3.0, 4.0]], pd.DataFrame({"a": [1.0, 3.0], "b": [2.0, 4.0]})])
def test_a_host_function_that_was_written_for_arrays_still_gets_them(params):
    result = solve(Task(lambda x, p: (x[0] - p[:, 1].sum()) ** 2, 0, 9, params=params, host=True))
    np.testing.assert_allclose(result.best_x, [[6]], atol=1e-3)


@pytest.mark.slow
@both_ways
def test_masked_observations_are_left_out_of_a_fit(host):
    observed = np.ma.masked_greater([1 + 2 * T, np.where(T == 0.5, 1e3, 3 - T)], 100)
    result = solve(Problem.family(lambda x, y: x[0] + x[1] * T - y, observed, [-4] * 2, 4, residuals=True, host=host))
    np.testing.assert_allclose(result.best_x, [[1, 2], [3, -1]], atol=1e-2)


@both_ways
def test_a_residual_that_cannot_be_computed_is_not_taken_for_a_masked_one(host):
    observed = np.ma.masked_array(np.ones(9), T == 1)
    task = Task(lambda x, y: (y * (x[0] - T)) ** 0.5 + 1, -0.5, 2, params=observed, residuals=True, host=host)
    with np.errstate(invalid="ignore"):
        assert solve(task).best_x[0, 0] >= T[-2]


@both_ways
def test_complex_residuals_count_with_their_moduli(host):
    observed = np.exp(2j * T) + 0.1j
    result = solve(Task(lambda x, z: np.e ** (1j * x[0] * T) - z, 0, 4, params=observed, residuals=True, host=host))
    assert result.best_f[0] == pytest.approx(np.sum(np.abs(np.exp(1j * result.best_x[0, 0] * T) - observed) ** 2))


def test_padding_keeps_complex_and_masked_entries():
    series = jemto.padded([np.array([1 + 2j]), np.ma.masked_array([5j, 7, 9], [False, True, False])])
    assert series.values[0, 0] == 1 + 2j and series.mask.tolist() == [[True, False, False], [True, False, True]]
    with pytest.raises(JemtoError, match="complex"):
        Problem([Task(jnp.sum, np.array([1j]), 2)])


@pytest.mark.parametrize("workers", [None, 2])
def test_a_host_function_must_read_the_mask(workers):
    def family(fn):
        return Problem.family(fn, {"y": jemto.padded([[1.0], [2.0, 4.0]]), "name": ["a", "b"]}, 0, 5, host=True)

    with pytest.raises(JemtoError, match="never reads p.mask"):
        solve(family(lambda x, p: np.sum((p["y"].values - x) ** 2)), on_error="skip", workers=workers)
    found = solve(family(lambda x, p: np.sum((p["y"].values - x)[p["y"].mask] ** 2)), 400, workers=workers)
    np.testing.assert_allclose(found.best_x[:, 0], [1, 3], atol=1e-2)


@both_ways
def test_a_list_of_arrays_keeps_its_reading_and_warns(host):
    with pytest.warns(UserWarning, match="np.stack"):
        assert Problem.family(lambda x, p: x[0] * p[1], [np.ones(2), np.ones(2)], 0, 1, host=host).num_tasks == 2
    Problem.family(lambda x, p: x[0] * p[1], (np.ones(2), np.ones(2)), 0, 1, host=host)


@pytest.mark.slow
@both_ways
def test_tables_and_datasets_give_a_task_for_each_row(host):
    table = pl.DataFrame({"site": ["n", "s", "e"], "level": [1.0, 2.0, 3.0]})
    # The variables need not begin with the same dimension, nor have it.
    dataset = xr.Dataset(
        {"level": ("task", [0.0, 1, 2]), "more": (("t", "task"), np.zeros((2, 3))), "w": ("t", [0.5] * 2)}
    )
    for params, centre in (
        (table, lambda p: p["level"]),
        (table.lazy(), lambda p: p["level"]),
        (dataset, lambda p: p["level"] + (p["more"] + p["w"]).sum()),
    ):
        result = solve(
            Problem.family(lambda x, p, centre=centre: (x[0] - centre(p)) ** 2, params, 0, 5, host=host), 300
        )
        np.testing.assert_allclose(result.best_x[:, 0], [1, 2, 3], atol=0.02)


def test_labelled_arguments_are_matched_by_name():
    table = pd.DataFrame({"level": [1.0, 2.0, 3.0]}, list("abc"))
    turned = table.level.iloc[::-1]
    space = {"v": Real(0, jemto.per_task(turned))}
    problem = Problem.family(
        lambda x, p: x["v"], table, space=space, descriptors=turned, optimum=turned, budget=turned * 20
    )
    assert problem.upper[:, 0].tolist() == problem.descriptors[:, 0].tolist() == problem.optimum.tolist() == [1, 2, 3]
    assert problem.budget.tolist() == [20, 40, 60]
    lower, upper, x0 = pd.Series({"a": 0, "b": 5}), pd.Series({"b": 9, "a": 1}), pd.Series({"b": 6, "a": 0.5})
    result = solve(Task(lambda x: (x[0] - 0.5) ** 2 + (x[1] - 6) ** 2, lower, upper), 20, x0=x0)
    assert result.best_f[0] < 1e-20
    numbered = table.reset_index(drop=True)
    with pytest.warns(UserWarning, match="matched by position"):
        assert Problem.family(jnp.dot, numbered, 0, 1, optimum=numbered.level.iloc[::-1]).optimum[0] == 3


def test_predict_matches_columns_by_name_also_after_loading(tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).random((30, 2)), columns=["a", "b"])
    solve(Problem.family(lambda x, p: (x[0] - 2 * p.a + p.b) ** 2, table, -3, 3, descriptors=table)).save(
        tmp_path / "r"
    )
    result, asked = jemto.Result.load(tmp_path / "r"), {"b": [0.3], "other": [9.0], "a": [0.6]}
    for form in (asked, pd.DataFrame(asked), pl.DataFrame(asked), pd.DataFrame(asked).iloc[0], [0.6, 0.3]):
        assert result.predict(form).item() == pytest.approx(0.9, abs=0.02)
    with pytest.raises(JemtoError, match=r"lack \['a'\]"):
        result.predict(pd.DataFrame({"b": [0.3], "c": [0.6]}))


@pytest.mark.slow
@both_ways
def test_each_objective_has_its_own_direction(host):
    def cost_and_gain(x):
        return jnp.array([x[0] ** 2, -((x[0] - 1) ** 2)])

    result = solve(Task(cost_and_gain, -3, 3, maximize=[False, True], host=host), 600)
    values, points = result.front(0)
    assert -0.1 < points.min() < points.max() < 1.1 and np.abs(result.best_f).max() < 0.01
    np.testing.assert_allclose(values, list(map(cost_and_gain, points)), atol=1e-5)


def test_flags_are_read_or_refused_and_never_coerced():
    def family(**options):
        return Problem.family(lambda x, p: x[0], [1.0, 2.0, 3.0], 0, 1, **options)

    assert family(maximize=[True, False, True]).maximize.tolist() == [True, False, True]
    assert not family(maximize="False", host="false", noisy=0).maximize.any() and not family(host="false").on_host
    for options in ({"maximize": [True, False]}, {"maximize": "min"}, {"noisy": 0.1}, {"host": [False, False]}):
        with pytest.raises(JemtoError, match=next(iter(options))):
            family(**options)
