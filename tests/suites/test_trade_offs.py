"""The suites with several objectives or with constraints."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import jemto
from jemto.suites import data, expand, true_front

NAMES = [name for suite in ("cec17-mtmo", "cec19-mtmo", "cec19-matmo", "cmt") for name in expand(suite)]
measure = jax.jit(lambda problem, u: problem.measure_traced(u, None))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_matches_the_reference_values(name, x64, official_data):
    if "JEMTO_REFERENCE" not in os.environ:
        pytest.skip("set JEMTO_REFERENCE to the file of reference function values")
    reference = json.loads(Path(os.environ["JEMTO_REFERENCE"]).with_name("multi-objective-values.json").read_text())
    problem = jemto.get_problem(name)
    u = np.zeros((problem.num_tasks, 4, problem.dim))
    u[:, :3] = np.array(reference["points"])[:, : problem.dim]
    tasks = {int(number) - 1: own for number, own in reference["values"][name].items()}
    for task, own in tasks.items():
        u[task, 3, : len(own["near"])] = own["near"]
    found = jax.device_get(measure(problem, u))
    for task, own in tasks.items():
        expected = np.reshape(own["f"], (4, -1))
        values = found.values[task].reshape(4, -1)
        assert values[:, : expected.shape[1]] == pytest.approx(expected, rel=1e-8, abs=1e-8)
        assert not values[:, expected.shape[1] :].any()
        if "constraint" in own:
            signed, tolerance = np.array(own["constraint"]), 1e-4 * ((name, task) == ("cmt/9", 0))
            assert found.excess[task, :, : signed.shape[1]] + tolerance == pytest.approx(signed, rel=1e-8, abs=1e-7)
            assert found.violation[task] == pytest.approx(np.sum(own["violation"], 1), rel=1e-8, abs=1e-7)


@pytest.mark.parametrize(("name", "task"), [("cec17-mtmo/1", 0), ("cec17-mtmo/1", 1), ("cec17-mtmo/7", 1)])
def test_optimal_points_lie_on_the_true_front(name, task, x64):
    u = np.full((2, 200, 50), 0.5)
    u[..., 0] = np.linspace(0, 1, 200)
    values = np.asarray(measure(jemto.get_problem(name), u).values[task])
    assert np.linalg.norm(true_front(name, task)[::50, None] - values, axis=2).min(1).mean() < 0.003


def test_options_budgets_and_fronts():
    assert jemto.get_problem("cmt/4", dim=10).default_budget == 10_000
    mixed = jemto.get_problem("cec19-mtmo/5")
    assert mixed.default_budget == 120_000 and mixed.objective_counts.tolist() == [2, 3]
    assert true_front("cec19-mtmo/5", 1).shape == (9870, 3) and true_front("cec19-matmo/2(tasks=3)").shape[1] == 2
    assert true_front("cmt/1") is None and true_front("cec17-mtmo/mine") is None


def test_their_data_comes_from_the_folder_for_several_objectives(monkeypatch, tmp_path):
    asked = []
    monkeypatch.setenv("JEMTO_DATA", str(tmp_path))
    monkeypatch.setattr("pooch.retrieve", lambda url, *_: asked.append(url))
    data.fetch("cec17-mtmo")
    assert len(asked) == 4 and all("/Problems/Multi-objective%20Multi-task/CEC17-MTMO/Data/" in url for url in asked)
