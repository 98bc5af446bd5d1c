"""Files written by released versions. They are never regenerated: a failure here calls for a migration."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import jemto
from jemto.algorithms import ALGORITHMS
from jemto.storage import identity
from jemto.study import load_study, run_study

HERE = Path(__file__).parents[1]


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


def test_a_study_opens_and_has_nothing_left_to_run(stored):
    def written():
        return {path: path.stat().st_mtime_ns for path in stored.glob("study/cells/*/s*")}

    before = written()
    frame = load_study(stored / "study").frame
    assert len(frame) == 4 and run_study(stored / "study.toml", stored / "study").frame.equals(frame)
    assert len(before) == 2 and written() == before


@pytest.mark.slow
def test_every_methods_state_has_its_stored_layout_or_a_new_revision(stored):
    layouts = runpy.run_path(str(HERE.parent / "scripts/make_fixtures.py"))["state_layouts"]()
    revisions = json.loads((stored / "revisions.json").read_text()) if (stored / "revisions.json").exists() else {}
    for name, layout in json.loads((stored / "states.json").read_text()).items():
        assert layouts[name] == layout or ALGORITHMS[name].revision > revisions.get(name, 1), name


@pytest.fixture
def own(tmp_path):
    """A user's folders of format 1, and the module with their problems."""
    folder = shutil.copytree(HERE / "fixtures/v1/own", tmp_path / "own")
    return folder, runpy.run_path(str(folder / "problems.py"))


METHODS = {"traced": "portfolio", "limited": "portfolio", "host": jemto.get_algorithm("de", population=12)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this result holds stored work", "ignore:.*under earlier defaults")
@pytest.mark.parametrize("name", METHODS)
def test_a_users_run_of_format_1_continues_unless_its_data_has_changed(own, name):
    folder, module = own

    def resume(**options):
        return jemto.minimize(module[name](), METHODS[name], budget=600, checkpoint=folder / name, **options)

    module["config"].centre = 0.5  # Format 1's digest does not see this.
    with pytest.raises(jemto.JemtoError, match="another problem"):
        resume()
    module["config"].centre, shares = 0.25, []
    result, begun = resume(progress=shares.append), jemto.Result.load(folder / f"{name}.npz")
    assert shares[0] > 0.5 and (result.evaluations == 600).all() and (result.best_f < begun.best_f).all()
    np.testing.assert_array_equal(result.history.best_f[:5], begun.history.best_f[:5])
    assert begun.history.learned.keys() <= result.history.learned.keys()
    np.testing.assert_array_equal(resume().best_f, result.best_f)


def test_format_1_takes_a_rewritten_function_but_no_other_bounds(own):
    def resume(upper):
        task = jemto.Task(lambda x: (x - 0.25) @ (x - 0.25), [-1] * 3, upper, host=True)
        return jemto.minimize(task, METHODS["host"], budget=600, checkpoint=own[0] / "host")

    with pytest.raises(jemto.JemtoError, match="another problem"):
        resume(2)
    assert resume(1).complete


@pytest.mark.filterwarnings("ignore:this result holds stored work", "ignore:.*under earlier defaults")
@pytest.mark.slow
def test_a_users_study_of_format_1_is_kept_until_its_data_changes(own):
    folder, stored = own[0], load_study(own[0] / "study").frame
    assert run_study(folder / "study.toml", folder / "study").frame.equals(stored)
    source = folder / "problems.py"
    source.write_text(source.read_text().replace("centre=0.25", "centre=-0.5"))
    for result in run_study(folder / "study.toml", folder / "study").results.values():
        assert result.best_x.max() < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("release", ["v2", "0eb76e0"])
def test_a_folder_with_every_optional_part_continues(release, tmp_path):
    folder = shutil.copytree(HERE / "fixtures" / release / "named", tmp_path / "named")
    stored = jemto.Result.load(folder / "seed-0.npz")
    assert stored.solution(1)["kind"] == stored.predict([0.15])["kind"][0] == "b" and (stored.standard_error > 0).all()
    problem = runpy.run_path(str(HERE.parent / "scripts/make_fixtures.py"))["named_problem"]()
    result = jemto.minimize(problem, jemto.get_algorithm("de", population=6), budget=120, checkpoint=folder, seeds=2)
    assert (result.best_f[0] == stored.best_f).all() and (result.evaluations == 120).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this result holds stored work", "ignore:.*as it began", "ignore:.*fixed key")
@pytest.mark.parametrize("name", ["fit", "tiny", "network", "drawn", "host", "fronts", "smooth", "amtde"])
def test_a_users_run_of_format_2_continues_under_the_same_call(name, tmp_path):
    folder = shutil.copytree(HERE / "fixtures/fe36b0e/own", tmp_path / "own")
    make, method, budget = runpy.run_path(str(folder / "problems.py"))["RUNS"][name]
    begun, shares = jemto.Result.load(folder / f"{name}.npz"), []
    result = jemto.minimize(make(), method, budget=budget, checkpoint=folder / name, progress=shares.append)
    assert shares[0] >= 0.5 and (result.evaluations == budget).all() and (result.best_f <= begun.best_f).all()
    np.testing.assert_array_equal(result.history.best_f[:2], begun.history.best_f[:2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this result holds stored work")
@pytest.mark.parametrize("release", ["v3", "v4"])
def test_fits_continue(release, tmp_path):
    folder, shares = shutil.copytree(HERE / "fixtures" / release / "fits", tmp_path / "fits"), []
    problem = runpy.run_path(str(HERE.parent / "scripts/make_fixtures.py"))["fits"]()
    result = jemto.minimize(problem, budget=400, checkpoint=folder, progress=shares.append)
    assert shares[0] > 0.5 and (result.evaluations == 400).all()
    np.testing.assert_allclose(result.best_x[:, 1], [4, 5, 7], atol=0.01)


@pytest.mark.slow
def test_a_local_run_of_format_4_continues_and_a_result_keeps_its_keys(tmp_path):
    folder, shares = shutil.copytree(HERE / "fixtures/v4/local", tmp_path / "local"), []
    problem = runpy.run_path(str(HERE.parent / "scripts/make_fixtures.py"))["fits"]()
    result = jemto.minimize(problem, "local", budget=30, checkpoint=folder, progress=shares.append)
    assert shares[0] > 0.5
    np.testing.assert_allclose(result.best_f, jemto.minimize(problem, "local", budget=30).best_f, rtol=1e-6)
    stored = jemto.Result.load(HERE / "fixtures/v4/labelled.npz")
    assert stored.to_frame().day.dt.day.tolist() == [1, 2] and stored.target.tolist() == [0.1, 0.1]


@pytest.mark.slow
def test_a_run_of_format_4_continues_in_its_second_phase(tmp_path):
    folder, shares = shutil.copytree(HERE / "fixtures/v4/handed", tmp_path / "handed"), []
    problem = runpy.run_path(str(HERE.parent / "scripts/make_fixtures.py"))["rugged"]()
    first = jemto.Result.load(folder / "earlier-0.npz")
    result = jemto.minimize(problem, budget=3_000, checkpoint=folder, progress=shares.append)
    assert shares[0] > 0.5 and (result.evaluations == 3_000).all() and result.best_f.sum() <= first.best_f.sum()


FORMAT_3 = runpy.run_path(str(HERE / "fixtures/0eb76e0/own/problems.py"))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore:this result holds stored work")
@pytest.mark.parametrize("name", FORMAT_3["RUNS"])
def test_a_users_run_of_format_3_continues_under_the_same_call(name, tmp_path):
    folder = shutil.copytree(HERE / "fixtures/0eb76e0/own" / name, tmp_path / name)
    (make, options), shares = FORMAT_3["RUNS"][name], []
    begun = jemto.Result.load(HERE / f"fixtures/0eb76e0/own/{name}.npz")
    result = jemto.minimize(make(), checkpoint=folder, progress=shares.append, **options)
    assert shares[0] >= 0.5 and (result.evaluations == options["budget"]).all()
    assert (result.best_f <= begun.best_f).all()
    np.testing.assert_array_equal(result.history.best_f[0], begun.history.best_f[0])
    np.testing.assert_array_equal(jemto.minimize(make(), checkpoint=folder, **options).best_x, result.best_x)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning", "ignore:this result holds stored work")
@pytest.mark.parametrize("name", ["groups", "logarithmic"])
def test_a_finished_fit_of_format_3_is_kept_and_takes_another_seed(name, tmp_path):
    folder = shutil.copytree(HERE / f"fixtures/0eb76e0/own/finished_{name}", tmp_path / name)
    stored, result = (
        jemto.Result.load(folder / "seed-0.npz"),
        jemto.minimize(FORMAT_3[name](), checkpoint=folder, seeds=2),
    )
    np.testing.assert_array_equal(result.best_x[0], stored.best_x)
    np.testing.assert_allclose(result.best_x[1], stored.best_x, rtol=1e-5)


def test_a_setting_that_is_new_does_not_part_stored_work_from_the_same_call():
    def described(method, without=None):
        settings = {name: value for name, value in method.settings.items() if name != without}
        common = dict.fromkeys(["budget", "x0", "target", "dtype", "versions", "algorithm", "code"]) | {
            "early_stop": False
        }
        return common | {"settings": settings, "chosen": settings.keys() & identity.chosen(method)}

    between = jemto.get_algorithm("matde", repair="between")
    stored = described(between, without="front_repair")
    assert between.settings["front_repair"] == "same" and not identity.differences(stored, described(between))
    assert identity.differences(stored, described(between.replace(front_repair="clip"))) == ["front_repair"]
