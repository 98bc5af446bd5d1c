"""The default's local methods, and the laws that they must not break."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

from jemto import Choice, Integer, Problem, Real, Task, minimize

pytestmark = pytest.mark.slow


def hs71(**declared):
    limits = {"constraint": lambda x: 25 - x.prod(), "equality": lambda x: x @ x - 40, "tolerance": 1e-6}
    return Task(lambda x: x[0] * x[3] * x[:3].sum() + x[2], [1] * 4, 5, **limits, **declared)


@pytest.mark.parametrize(
    ("declared", "budget", "accuracy"),
    [({"differentiable": True}, 200, 1e-6), ({"differentiable": True, "host": True}, 200, 1e-5), ({}, 600, 1e-4)],
    ids=["derivatives", "differences", "values"],
)
def test_hock_and_schittkowskis_71st_is_solved_from_its_start(declared, budget, accuracy):
    result = minimize(hs71(**declared), budget=budget, x0=[1, 5, 5, 1], seeds=3)
    assert result.feasible.all() and result.best_f == pytest.approx(17.0140173, rel=accuracy)


def test_a_frontier_is_solved_in_float32():
    gain, wanted = np.linspace(0, 1, 8), np.linspace(0.5, 0.65, 30)
    limits = {"equality": lambda w, p: jnp.stack([w.sum() - 1, gain @ w - p]), "differentiable": True}
    result = minimize(Problem.family(lambda w, p: w @ w, wanted, [0] * 8, 1, **limits), budget=150, dtype="float32")
    assert result.feasible.all()
    np.testing.assert_allclose(result.best_f, 1 / 8 + (wanted - 0.5) ** 2 / (8 * gain.var()), rtol=1e-3)


def test_a_smooth_host_family_needs_few_calls_and_more_are_never_worse():
    shape, centres = np.array([[1, 0.9, 0], [0, 3, 1], [2, 0, 0.5]]), np.linspace(1, 1.3, 12).reshape(4, 3)
    problem = Problem.family(lambda x, c: np.sum(((x - c) @ shape) ** 2), centres, [-5] * 3, 5, host=True)
    assert all(np.median(minimize(problem, budget=budget).best_f) < 1e-12 for budget in (60, 320, 330))


def test_a_gradient_that_is_declared_on_the_host_is_taken_by_differences():
    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    declared = minimize(Task(valley, [-2] * 4, 2, host=True, differentiable=True), budget=300, seeds=3)
    assert np.median(declared.best_f) < 1e-6 and "turns_quasi_newton" in declared.history.learned


def test_a_start_far_outside_a_curved_constraint_takes_few_steps():
    ellipse = {"constraint": lambda x: 3 * x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2 - 1, "differentiable": True}
    result = minimize(Task(lambda x: x[0] - x[1], [-20] * 2, 20, **ellipse), budget=80, x0=[-10, 10], seeds=3)
    assert result.feasible.all()
    np.testing.assert_allclose(result.best_f, -1, atol=1e-4)


def test_a_bound_that_is_reached_within_rounding_does_not_stall_the_trust_region():
    result = minimize(hs71(), budget=100, x0=[1, 5, 5, 1], seeds=30)
    assert result.feasible.all() and np.ptp(result.best_f) < 1e-7


def test_after_a_descent_the_next_integers_and_choices_are_tried():
    def cost(x):
        """The reals matter so much more that a Gaussian takes thousands of evaluations to see the rest."""
        return 1e8 * jnp.sum(x["real"] ** 2) + jnp.sum((x["whole"] - 1) ** 2) + x["toll"]

    space = {"real": Real(-1, 1, shape=3), "whole": Integer(-3, 3, shape=3), "toll": Choice([2.0, 0.0, 3.0, 1.0])}
    assert np.median(minimize(Task(cost, space=space), budget=500, seeds=9).best_f) < 1e-6


def test_a_curvature_that_is_still_being_learned_does_not_distort_the_trust_region():
    shape = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0] * np.logspace(0, 1, 20)
    task = Task(lambda x: (((x - 1) @ shape) ** 2).sum(), [-5] * 20, 5)
    assert np.median(minimize(task, budget=420, seeds=5).best_f) < 0.01


def test_variables_of_very_different_scales_are_solved_from_values():
    times = np.linspace(80, 760, 14)
    seen = 240 * (1 - np.exp(-5.5e-4 * times))
    task = Task(lambda x: ((x[0] * (1 - jnp.exp(-x[1] * times)) - seen) ** 2).sum(), [0, 0], [1e4, 1])
    assert minimize(task, budget=200, x0=[500, 1e-4], seeds=3).best_f.max() < 1e-12


@pytest.mark.parametrize("residuals", [False, True])
def test_a_function_that_is_finite_only_far_from_the_start_is_found(residuals):
    def misfit(x):
        gaps = jnp.stack([jnp.sqrt(x[0] / 3000 - 1) - 1, x[1] - 2])
        return gaps if residuals else gaps @ gaps

    result = minimize(Task(misfit, [-np.inf] * 2, np.inf, residuals=residuals), budget=2000, x0=[0, 0], seeds=3)
    np.testing.assert_allclose(result.best_x[:, 0], [[6000, 2]] * 3, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_quadratic_without_bounds_is_solved_from_values_however_its_points_are_rounded(dtype):
    task = Task(lambda x: (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2, [-np.inf] * 2, np.inf)
    assert minimize(task, budget=30, x0=[0, 0], seeds=3, dtype=dtype).best_f.max() < 1e-6


def test_no_point_of_a_discrete_space_is_called_twice_even_after_a_stop(tmp_path):
    table, calls = np.random.default_rng(0).uniform(1, 2, (6, 6, 3)), []

    def look_up(x):
        calls.append((x["a"], x["b"], "pqr".index(x["c"])))
        return table[calls[-1]]

    task = Task(look_up, space={"a": Integer(0, 5), "b": Integer(0, 5), "c": Choice(list("pqr"))}, host=True)
    options = {"budget": 150, "checkpoint": tmp_path, "verify": False}
    assert not minimize(task, callback=lambda _: len(calls) > 40, **options).complete
    result = minimize(task, **options)
    assert len(calls) == len(set(calls)) == table.size == result.evaluations[0]
    assert result.best_f[0] == table.min() and result.converged[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["portfolio", "local"])
def test_an_infinite_slope_holds_no_descent_on_its_bound(method):
    worth = np.array([1, 2, 3, 4, 0.1, 0.2, 0.01, 5])
    shares = {"equality": lambda x: x.sum() - 1, "tolerance": 1e-8, "differentiable": True}
    tasks = [
        Task(lambda x: -worth @ jnp.sqrt(x), [0] * 8, 1, optimum=-np.linalg.norm(worth), **shares),
        Task(lambda x: xlogy(x, x).sum() + worth @ x, [0] * 8, 1, optimum=-np.log(np.exp(-worth).sum()), **shares),
    ]
    result = minimize(Problem(tasks), method, x0=[np.ones(8) / 8, np.eye(8)[0]], budget=2_000)
    assert result.feasible.all() and (result.error < 1e-6).all()
