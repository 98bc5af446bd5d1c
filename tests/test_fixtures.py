"""Files written by released versions. They are never regenerated: a failure here calls for a migration."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import jemto
from jemto.study import load_study, run_study

HERE = Path(__file__).parent


@pytest.fixture(params=sorted(path.name for path in (HERE / "fixtures").iterdir()))
def stored(request, tmp_path):
    return shutil.copytree(HERE / "fixtures" / request.param, tmp_path / "stored")


def test_results_open(stored, x64):
    result, fronts = jemto.Result.load(stored / "result.npz"), jemto.Result.load(stored / "fronts.npz")
    problem = jemto.get_problem("synthetic", tasks=2, dim=2)
    np.testing.assert_allclose(problem.evaluate((result.best_x[:, None] + 1) / 2)[:, 0], result.best_f)
    assert result.settings["population"] == 6 and result.history.matrix().shape == (2, 2)
    assert fronts.front(0)[1].shape[1] == 50


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_checkpoint_resumes(stored):
    problem, method = jemto.get_problem("synthetic", tasks=2, dim=2), jemto.get_algorithm("sm-mfea-das", population=6)
    shares = []
    result = jemto.minimize(problem, method, budget=60, checkpoint=stored / "checkpoint", progress=shares.append)
    assert shares[0] > 0.5
    np.testing.assert_allclose(
        result.history.best_f, jemto.Result.load(stored / "result.npz").history.best_f, rtol=1e-3
    )


def test_a_study_opens_and_has_nothing_left_to_run(stored, no_compiling):
    frame = load_study(stored / "study").frame
    assert len(frame) == 4 and run_study(stored / "study.toml", stored / "study").frame.equals(frame)


def test_every_methods_state_still_has_its_stored_layout(stored):
    layouts = runpy.run_path(str(HERE.parent / "scripts/make_fixtures.py"))["state_layouts"]()
    for name, layout in json.loads((stored / "states.json").read_text()).items():
        assert layouts[name] == layout, name
