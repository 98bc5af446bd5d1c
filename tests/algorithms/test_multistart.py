"""The default on smooth tasks: descents first, and generations only if those do not find the best."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowls, stop_at

import jemto
from jemto import Problem, Task, minimize, solve
from jemto.suites import functions

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
CENTRES = np.random.default_rng(0).uniform(-1, 1, (3, 4))


def rugged():
    return Problem.family(lambda x, c: functions.rastrigin(x - c), CENTRES, [-5] * 4, 5, differentiable=True)


@pytest.mark.optimised
def test_thousands_of_easy_tasks_take_one_descent_each_and_nothing_else():
    result = minimize(bowls(3000, differentiable=True))
    assert result.converged.all() and result.best_f.max() < 1e-12
    assert np.median(result.history.learned["descents"][-1]) == 1 and not result.history.learned["share_gaussian"].any()


def test_many_tasks_of_unlike_kinds_share_the_lanes():
    def lowered(x, centre):
        return -jnp.sum(jnp.cosh(x - centre))

    centres = np.linspace(-1, 1, 100)
    limited = {"constraint": lambda x, _: 0.5 - x[0], "differentiable": True}
    parts = bowls(60, **limited), Problem.family(lowered, centres, [-2] * 2, 2, maximize=True, differentiable=True)
    result = minimize(Problem.concatenate(parts), budget=200)
    assert result.feasible.all() and (result.evaluations == 200).all()
    np.testing.assert_allclose(result.best_x[:, 0], [0.5] * 60 + [*centres], atol=1e-5)


def test_rugged_tasks_are_handed_over_and_a_stop_in_either_phase_changes_nothing(tmp_path):
    whole = minimize(rugged(), budget=8_000, seeds=2)
    assert whole.history.learned["share_gaussian"].any() and (whole.evaluations == 8_000).all()
    assert np.median(whole.best_f) < 1e-8
    assert (np.diff(whole.history.best_f, axis=1) <= 0).all() and (
        np.diff(whole.history.evaluations, axis=1) >= 0
    ).all()
    for share in (0, 0.2, 0.7):
        with pytest.raises(jemto.Interrupted):
            minimize(rugged(), budget=8_000, seeds=2, checkpoint=tmp_path, progress=stop_at(share), batch_size=1)
    assert_same_runs(minimize(rugged(), budget=8_000, seeds=2, checkpoint=tmp_path), whole)
    assert not [*tmp_path.glob("earlier-*"), *tmp_path.glob("step-*")]


def test_solve_hands_over_as_minimize_does(x64):
    solution, result = solve(rugged(), budget=600), minimize(rugged(), budget=600)
    assert result.history.learned["share_gaussian"].any() and (solution.evaluations == 600).all()
    np.testing.assert_allclose(solution.best_x, result.best_x, atol=1e-5)


def test_a_problem_that_is_an_argument_descends_too():
    problem = Problem.family(lambda x, centre: x - centre, CENTRES, [-5] * 4, 5, residuals=True)
    solution = jax.jit(solve)(problem)
    assert solution.converged.all() and solution.evaluations.max() < 100


def test_a_task_without_a_value_in_the_middle_starts_elsewhere():
    task = Task(lambda x: jnp.sum((jnp.sqrt(x) - 1) ** 2), [-5] * 2, 2, differentiable=True)
    np.testing.assert_allclose(minimize(task, budget=600).best_x, 1, rtol=1e-5)
