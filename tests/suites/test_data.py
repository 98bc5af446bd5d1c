"""Parameters as people have them, and what a function may declare."""

import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jemto
from jemto import Problem, Task, minimize
from jemto.algorithms import DE

SMALL = DE(population=20)
TABLE = pd.DataFrame({"b": [0, 1], "a": [1.0, 2.0]}, index=[7, 3])
SERIES = [np.array([1.0, 2.0]), pd.Series([2.0, 3.0, 7.0]), [0.5]]
both_kinds = pytest.mark.parametrize("host", [False, True], ids=["traced", "host"])


def centres(fn, params, **options):
    return minimize(Problem.family(fn, params, -5, 5, **options), SMALL, budget=1000).best_x[:, 0]


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("read", [lambda p: p["a"], lambda p: p.a, lambda p: p[1], lambda p: (0 + p)[-1]])
def test_a_table_is_read_by_name_or_as_an_array(host, read):
    def fn(x, p):
        return (x[0] - read(p)) ** 2

    np.testing.assert_allclose(centres(fn, TABLE, host=host), [1, 2], atol=1e-3)
    rows = Problem([Task(fn, -5, 5, params=row, host=host) for _, row in TABLE.iterrows()])
    np.testing.assert_allclose(minimize(rows, SMALL, budget=1000).best_x[:, 0], [1, 2], atol=1e-3)


@both_kinds
def test_a_table_may_have_text_whole_numbers_and_gaps(host):
    table = TABLE.assign(city=["Oslo", "Rome"], gap=pd.array([1, None], "Int64"))
    options = np.array([3.0, 4.0]) if host else (3.0, 4.0)

    def fn(x, p):
        chosen = options[p["b"]] + len(p["city"]) - 4 if host else jnp.array(options)[p["b"]]
        return (x[0] - chosen) ** 2

    np.testing.assert_allclose(centres(fn, table, host=host), [3, 4], atol=1e-3)
    assert np.isnan(Problem.family(lambda x, p: p["gap"], table, 0, 1, host=host).evaluate(np.zeros((2, 1, 1)))[1])


def masked_misfit(x, p):
    return jnp.sum(jnp.where(p.mask, x[0] - p.values, 0) ** 2)


@pytest.mark.slow
def test_series_of_different_lengths_are_one_family():
    means = [1.5, 4, 0.5]
    assert len(Problem.family(masked_misfit, jemto.padded(SERIES), -5, 5).parts) == 1
    np.testing.assert_allclose(centres(masked_misfit, jemto.padded(SERIES)), means, atol=1e-3)
    table = pd.DataFrame({"y": list(map(list, SERIES))})
    np.testing.assert_allclose(centres(lambda x, p: masked_misfit(x, p["y"]), table), means, atol=1e-3)
    np.testing.assert_allclose(
        centres(lambda x, y: np.sum((x - np.array(y)) ** 2), SERIES, host=True), means, atol=1e-3
    )


def test_a_host_task_takes_any_object():
    things = [SimpleNamespace(centre=1), SimpleNamespace(centre=2)]
    np.testing.assert_allclose(centres(lambda x, p: abs(x[0] - p.centre), things, host=True), [1, 2], atol=1e-3)
    columns = {"name": ["a", "bc"], "shift": [0, 1]}
    found = centres(lambda x, p: abs(x[0] - len(p["name"]) - p["shift"]), columns, host=True)
    np.testing.assert_allclose(found, [1, 3], atol=1e-3)
    seen, given = [], ["text", things[0], {"n": 1, 2: len}, TABLE.assign(city="Oslo")]
    Problem([Task(lambda x, p: seen.append(p) or 0, 0, 1, params=p, host=True) for p in given]).evaluate(
        np.zeros((4, 1, 1))
    )
    assert list(map(id, seen)) == list(map(id, given))


@both_kinds
def test_residuals_are_squared_and_summed(host):
    result = minimize(
        Task(lambda x: x - np.arange(6.0).reshape(2, 3), -5, 5, residuals=True, host=host), SMALL, budget=1000
    )
    assert result.best_f[0] == pytest.approx(17.5) and result.best_x[0, 0] == pytest.approx(2.5, abs=1e-3)


def test_many_values_without_objectives_warn_of_residuals():
    with pytest.warns(UserWarning, match="6 values.*residuals=True"):
        Problem([Task(lambda x: x - np.arange(6), 0, 1)])
    with warnings.catch_warnings(action="error"):
        Problem([Task(lambda x: x - np.arange(6), 0, 1, objectives=6)])
        Problem([Task(lambda x: x - np.arange(5), 0, 1)])
    with pytest.raises(jemto.JemtoError, match="residuals=True"):
        minimize(Task(lambda x: x - np.arange(6), 0, 1, host=True), SMALL, budget=20)


def looping(x):
    return jax.lax.while_loop(lambda v: v < 1, lambda v: 2 * v + 0.1, x[0])


BAD = {
    "their shapes are.*jemto.padded": lambda: Problem.family(masked_misfit, SERIES[:2], 0, 1),
    "ragged list.*jemto.padded": lambda: Problem.family(masked_misfit, [[1.0], [1.0, 2.0]], 0, 1),
    r"np.stack\(params\)": lambda: Problem.family(lambda x, y: jnp.sum(x - y), [np.ones(5), np.ones(5)], 0, 1),
    "never reads p.mask": lambda: Problem.family(lambda x, p: jnp.sum(x - p.values), jemto.padded(SERIES), 0, 1),
    "none may be empty": lambda: jemto.padded([[1.0], []]),
    r"sees the numbers: \['b', 'a'\].*'c'": lambda: Problem.family(lambda x, p: x[0] - p["c"], TABLE, 0, 1),
    "not str; only a task with host=True": lambda: Problem.family(lambda x, p: x[0], ["a", "b"], 0, 1),
    "does not go with maximize": lambda: Problem([Task(jnp.sin, 0, 1, residuals=True, maximize=True)]),
    "residuals=True needs a single objective": lambda: Problem([Task(jnp.sin, 0, 1, residuals=True, objectives=2)]),
    "differentiable=True needs a single": lambda: Problem([Task(jnp.sin, [0, 0], 1, differentiable=True)]),
    "JAX cannot differentiate it": lambda: Problem([Task(looping, 0, 1, differentiable=True)]),
    "tolerance must be above zero": lambda: Problem([Task(jnp.sum, 0, 1, equality=jnp.sum, tolerance=0)]),
    "a value for each point": lambda: Problem([Task(jnp.sum, [0, 0], 1, vectorized=True)]),
}


@pytest.mark.parametrize("message", BAD)
def test_misuse_is_named_before_any_compiling(message, no_compiling):
    with pytest.raises(jemto.JemtoError, match=message):
        BAD[message]()
