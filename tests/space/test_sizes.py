"""Tiny and huge values are found without a guess, or else the run says that it has missed them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, solve
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import Problem, Real, Task, minimize, uncertainty

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
W = 2 * np.pi * np.geomspace(1e4, 1e12, 30)


def impedance(resistance, capacitance):
    return 1 / (1 / resistance + 1j * W * capacitance)


MEASURED = impedance(2e4, 2e-11) * (1 + np.random.default_rng(0).normal(0, 0.001, 30))


def circuit(lower, upper, sign=1):
    return Task(lambda x: (impedance(x[0], sign * x[1]) - MEASURED) / abs(MEASURED), lower, upper, residuals=True)


@given(st.floats(-18, 18), st.sampled_from([(0, None), (None, 0), (1e-20, None, True)]), st.sampled_from([32, 64]))
def test_a_value_of_any_size_has_a_gene(decade, bounds, bits):
    variable = Real(*bounds[:2], log=len(bounds) > 2)
    problem, dtype = Problem([Task(lambda x: x, space=variable)]), np.dtype(f"float{bits}")
    value = np.full((1, 1, 1), 10**decade * (1 if bounds[1] is None else -1), dtype)
    with jax.enable_x64(bits == 64):
        np.testing.assert_allclose(problem.decode(problem.encode(value)), value, rtol=200 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("task", [circuit([0, 0], np.inf), circuit([0, -np.inf], [np.inf, 0], -1)])
def test_a_capacitance_that_is_known_by_its_sign_is_found_with_its_error(task):
    result = minimize(task, seeds=3)
    assert result.converged.all()
    assert (np.abs(np.abs(result.best_x) - [2e4, 2e-11]) < 4 * uncertainty(task, result).stderr).all()
    np.testing.assert_allclose(np.abs(result.best_x[:, 0]), [[2e4, 2e-11]] * 3, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("variable", [Real(1e-19, None, log=True), Real(0, None)])
@pytest.mark.parametrize("residuals", [False, True])
def test_one_family_may_span_all_sizes(variable, residuals):
    sizes = 3 * 10.0 ** np.arange(-18, 18, 5)

    def misfit(x, size):
        return (x / size - 1)[None] if residuals else jnp.log(x / size) ** 2

    result = minimize(Problem.family(misfit, sizes, space=variable, residuals=residuals))
    assert result.converged.all()
    np.testing.assert_allclose(result.best_x[:, 0], sizes, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1, 1)])
def test_a_value_between_two_of_the_cubes_floats_warns_and_has_not_converged(bounds):
    task = Task(lambda x: jnp.tanh(x * 1e17) - np.array([0.3, 0.4]), *bounds, residuals=True)
    with pytest.warns(UserWarning, match=r"not resolved.*best_x\[0\].*guess"):
        result = minimize(task)
    assert not result.converged.any() and "converged" not in result.message


@pytest.mark.slow
def test_a_fit_that_is_stranded_on_a_plateau_of_its_box_warns():
    t = np.linspace(1e11, 5e12, 20)
    decays = np.array([[3e-9], [5e-9]]) * np.exp(-1e-12 * t)
    problem = Problem.family(lambda x, y: 1e9 * (x[0] * jnp.exp(-x[1] * t) - y), decays, [0, 0], 1, residuals=True)
    with pytest.warns(UserWarning, match="not resolved in 2 .*e-1[23] is better"):
        assert not minimize(problem).converged.any()


ORDINARY = {
    "zero on its bound": Task(lambda x: x + np.array([1.0, -2]), [0, 0], np.inf, residuals=True),
    "an idle variable": Task(lambda x: x[:2] - np.array([0, 0.3]), [-1] * 3, 1, residuals=True),
    "zero inside": Task(lambda x: bowl(x, np.array([0, 3.0])), [-np.inf] * 2, np.inf),
    "zero in a box": Task(lambda x: bowl(x, 0), [-8] * 2, 5),
    "a maximum": Task(lambda x: x[0] * jnp.exp(-x[0]), 0, np.inf, maximize=True),
    "on a constraint": Task(jnp.sum, [0, 0], np.inf, constraint=lambda x: 1 - x[0] * x[1], differentiable=True),
    "on the host": Task(lambda x: np.sum((x - [0, 2]) ** 2), [0, 0], np.inf, host=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_answer_raises_no_doubt(name):
    result = minimize(ORDINARY[name], seeds=2)
    assert result.converged.all() and (result.evaluations <= result.budget).all()


@pytest.mark.parametrize("start", [1.7763568394002505e-15, -3e-17, 1e-300])
def test_a_start_that_is_zero_but_for_rounding_does_not_warn(start):
    assert solve(Task(lambda x: x @ x, [-8, -8], 8), 20, x0=[1, start]).best_f[0] <= 1


@pytest.mark.slow
def test_a_host_fit_is_not_tried_at_huge_values_without_cause_and_may_overflow():
    tried = []

    def growth(x):
        tried.append(x[0])
        return np.array([math.exp(x[0] * t) - math.exp(0.3 * t) for t in (0, 1, 2, 50)]) / [1, 1, 1, 1e6]

    result = minimize(Task(growth, [0], np.inf, residuals=True, host=True), budget=600, seeds=3)
    assert result.best_x == pytest.approx(0.3) and 15 < max(tried) < 1e4 and not result.failures.any()


def test_a_short_run_on_the_wrong_side_of_zero_has_missed_no_size():
    task = Task(lambda x: (x[0] - 9) ** 2, space=jemto.around(np.array([-0.5]), scale=0.01))
    assert minimize(task, jemto.get_algorithm("de", population=4), budget=4).best_x[0, 0] < 0
