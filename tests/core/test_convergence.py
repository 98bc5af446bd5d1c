"""Stopping on convergence, for any problem and method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowl, bowls, solve, stop_at, two_bowls

import jemto
from jemto import JemtoError, Problem, Task, minimize
from jemto.backend.control import target
from jemto.evaluation import pieces

PROBLEMS = {
    "traced": (bowls(), 1e-11),
    "host": (Task(lambda x: 1 + x @ x, [-1] * 2, 1, host=True, optimum=1), 1e-7),
    "tiny values": (Task(lambda x: -1e-30 * x @ x, [-1] * 2, 1, maximize=True, optimum=0), 1e-40),
    "constrained": (Task(lambda x: x @ x, [-2] * 2, 2, constraint=lambda x: 1 - x[0], optimum=1), 1e-6),
    "noisy": (Task(lambda x, key: x @ x + 0.01 * jax.random.normal(key), [-1] * 2, 1, noisy=True, optimum=0), 0.05),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_without_a_budget_a_task_stops_when_it_has_converged(name):
    problem, error = PROBLEMS[name]
    result = solve(problem, None)
    assert result.complete and result.converged.all() and (result.evaluations < result.budget / 2).all()
    assert (np.abs(result.error) < error).all() and (result.history.best_f[-1] == result.best_f).all()


@pytest.mark.slow
def test_a_front_converges_too():
    result = solve(Task(two_bowls, [-1] * 2, 1, params=np.full(2, 0.5)), None)
    assert result.converged.all() and result.best_f.max() < 1e-3 and len(result.front(0)[0]) > 10


@pytest.mark.slow
def test_the_default_leaves_local_minima_before_it_stops():
    task = Task(lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)), [-5] * 4, 4.2)
    result = minimize(task, seeds=4)
    assert result.converged.all() and (result.best_f < 1e-8).all()


@pytest.mark.slow
def test_under_a_budget_only_early_stop_ends_a_task():
    spent, stopped, cut = (
        solve(bowls(), 20_000),
        solve(bowls(), 20_000, early_stop=True),
        solve(bowls(), 200, early_stop=True),
    )
    assert (spent.evaluations == 20_000).all() and not spent.converged.any() and not cut.converged.any()
    assert stopped.converged.all() and len(set(stopped.evaluations)) > 1 and stopped.evaluations.max() < 20_000
    with pytest.raises(JemtoError, match="give a budget"):
        solve(bowls(), None, early_stop=False)


def test_such_a_run_is_resumed_and_stored(tmp_path):
    with pytest.raises(jemto.Interrupted):
        solve(bowls(), None, checkpoint=tmp_path, progress=stop_at(0.01))
    with pytest.raises(JemtoError, match="another early_stop"):
        solve(bowls(), 130_000, checkpoint=tmp_path)
    solve(bowls(), None, checkpoint=tmp_path)
    assert_same_runs(jemto.Result.load(tmp_path / "seed-0.npz"), solve(bowls(), None))


@pytest.mark.slow
def test_a_cpu_does_not_evaluate_finished_tasks():
    running = np.arange(40) % 13 == 5
    with target("cpu"):
        found = pieces.over_running(lambda values: values + 1, jnp.arange(40.0), jnp.asarray(running))
    assert (found[running] == np.arange(1, 41)[running]).all() and np.count_nonzero(found) <= 5
    assert solve(Problem([Task(bowl, [0], 1, params=0.5), Task(jnp.sum, [0] * 3, 1)]), None).converged.all()
