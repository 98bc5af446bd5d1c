"""A checkpoint goes on under a larger budget."""

import shutil
from pathlib import Path
from runpy import run_path

import numpy as np
import pytest
from helpers import bowls, solve, stop_at, two_bowls

import jemto
from jemto import JemtoError, Problem, get_algorithm, minimize

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:this result holds stored work")
FIXTURES = Path(__file__).parents[1] / "fixtures/0eb76e0/own"


def assert_goes_on(result, before, budget):
    history = result.history
    assert result.complete and (result.evaluations == budget).all() and (result.budget == budget).all()
    assert (result.best_f <= before.best_f).all() and (np.diff(history.evaluations, axis=-2) >= 0).all()
    np.testing.assert_array_equal(history.best_f[..., 0, :], before.history.best_f[..., 0, :])


@pytest.mark.slow
def test_finished_and_stopped_seeds_go_on_and_a_smaller_budget_is_refused(tmp_path):
    before = solve(bowls(), 400, seeds=2, checkpoint=tmp_path / "whole")
    with pytest.raises(jemto.Interrupted):
        solve(bowls(), 400, seeds=2, checkpoint=tmp_path / "stopped", batch_size=1, progress=stop_at(0.7))
    with pytest.raises(jemto.Interrupted):
        solve(bowls(), 1_000, seeds=2, checkpoint=tmp_path / "stopped", batch_size=1, progress=stop_at(0.3))
    result, resumed = (solve(bowls(), 1_000, seeds=2, checkpoint=tmp_path / name) for name in ("whole", "stopped"))
    assert_goes_on(result, before, 1_000)
    assert result.best_f.max() < before.best_f.min()
    np.testing.assert_array_equal(resumed.history.best_f, result.history.best_f)
    np.testing.assert_array_equal(solve(bowls(), 1_000, seeds=2, checkpoint=tmp_path / "whole").best_x, result.best_x)
    for budget in (400, [1_000, 2_000, 999]):
        with pytest.raises(JemtoError, match="another budget.*no smaller"):
            solve(bowls(), budget, seeds=2, checkpoint=tmp_path / "whole")


@pytest.mark.slow
def test_a_seed_that_was_left_out_goes_on_later_and_even_by_one_evaluation(tmp_path):
    before = solve(bowls(), 400, seeds=2, checkpoint=tmp_path)
    solve(bowls(), 401, seed=1, checkpoint=tmp_path)
    assert_goes_on(solve(bowls(), 401, seeds=2, checkpoint=tmp_path), before, 401)


@pytest.mark.slow
def test_no_call_on_the_host_is_made_twice(tmp_path):
    calls = []
    task = jemto.Task(lambda x: calls.append(1) or x @ x, [-1] * 2, 1, host=True)
    for budget in (100, 250):
        result = solve(task, budget, checkpoint=tmp_path, verify=False)
    assert len(calls) == result.evaluations[0] == 250


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shrinking", "fronts"])
def test_other_kinds_of_run_go_on(kind, tmp_path):
    problem, method = {
        "shrinking": (bowls(), get_algorithm("sm-mfea-das", population=12, final_population=6)),
        "fronts": (Problem.family(two_bowls, [0.3, 0.4], [-1] * 2, 1), get_algorithm("mfea", population=12)),
    }[kind]
    before, result = (minimize(problem, method, budget=budget, checkpoint=tmp_path) for budget in (120, 600))
    assert (result.evaluations == 600).all() and (result.best_f <= before.best_f).all()
    assert result.best_f.sum() < before.best_f.sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "host"])
def test_a_stopped_run_of_format_3_takes_a_larger_budget(name, tmp_path):
    make, options = run_path(str(FIXTURES / "problems.py"))["RUNS"][name]
    folder, budget = shutil.copytree(FIXTURES / name, tmp_path / name), options["budget"] + 50
    result = minimize(make(), checkpoint=folder, **options | {"budget": budget})
    assert_goes_on(result, jemto.Result.load(FIXTURES / f"{name}.npz"), budget)
