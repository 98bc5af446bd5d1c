import io
import json

import numpy as np
import pandas as pd
import pytest
from helpers import bowl, bowls, solve
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto.study import Study, load_study, plots, run_study, scaling, tables, to_frame
from jemto.study.report import write_report

pytestmark = pytest.mark.filterwarnings("ignore:.*seeds would do")
PROBLEM = {"name": "synthetic", "tasks": [64, 4, 10**9], "dim": 2}
METHODS = [{"name": "de", "population": 20, "scale": [0.3, 0.6]}, {"name": "de", "population": 20, "label": "usual"}]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scaling")
    run_study(Study([PROBLEM], METHODS, seeds=2, budget=200), folder)
    return folder


def test_the_frame_has_each_runs_size_cost_and_swept_values(folder):
    results = load_study(folder)
    frame = results.frame
    assert list(frame)[-6:] == ["tasks", "dim", "seconds", "compile_seconds", "bytes", "scale"]
    assert frame.groupby("method").scale.first().tolist() == [0.3, 0.6, 0.5] and set(frame.dim) == {2}
    needed = frame.groupby("tasks")["bytes"].unique()
    assert len(needed[4]) == len(needed[64]) == 1 and 8 < needed[64][0] / needed[4][0] <= 16
    assert needed[64][0] > 64 * 20 * 2 * 8 and (frame.seconds > 0).all()
    for (problem, method), result in results.results.items():
        own = frame[(frame.problem == problem) & (frame.method == method)].groupby("seed").seconds.first()
        assert tuple(own) == result.own_seconds and result.seconds / 2 <= own.max() <= result.seconds


def test_a_cell_that_cannot_fit_is_marked_and_the_rest_go_on(folder):
    results = load_study(folder)
    times = tables.cost_tables(results)["times"]
    assert (
        len(results.results) == 6 and times.failure.str.contains("above the limit").tolist() == [False] * 6 + [True] * 3
    )
    marks = [line for line in plots.scaling(results).axes[1].lines if line.get_marker() == "x"]
    assert [line.get_xdata().tolist() for line in marks] == [[1e9]] * 3
    with pytest.raises(jemto.JemtoError, match="above the limit"):
        Study([PROBLEM | {"tasks": 10**9}], METHODS)


def test_a_run_that_cannot_fit_is_marked_too(tmp_path):
    study = Study(
        [{"name": "synthetic", "tasks": 2_000, "dim": 500}],
        [{"name": "de", "population": 10**6}],
        seeds=1,
        budget=10**6,
    )
    (row,) = tables.cost_tables(run_study(study, tmp_path))["times"].itertuples()
    assert row.tasks == 2_000 and "needs about" in row.failure


def test_scaling_draws_against_any_sweep(folder):
    results = load_study(folder)
    figure = plots.scaling(results)
    line, needed = figure.axes[2].lines[0], results.frame.groupby("tasks")["bytes"].first()
    assert line.get_xdata()[:2].tolist() == [4, 64] and line.get_ydata()[:2].tolist() == needed.tolist()
    assert {panel.get_xscale() for panel in figure.axes} == {"log"} == {panel.get_yscale() for panel in figure.axes}
    assert figure.axes[2].get_legend().texts[0].get_text() == f"{np.log(needed[64] / needed[4]) / np.log(16):.2f}"
    assert len({(line.get_linestyle(), line.get_marker()) for line in figure.axes[0].lines[:6:2]}) == 3
    assert plots.scaling(results, over="scale").axes[0].lines[0].get_xdata().tolist() == [0.3, 0.6]
    with pytest.raises(jemto.JemtoError, match="scale"):
        plots.scaling(results, over="rmp")
    with pytest.raises(jemto.JemtoError, match="whole study"):
        plots.scaling(next(iter(results.results.values())))


@pytest.mark.slow
def test_the_report_and_the_command_show_it(folder, tmp_path, command):
    results = load_study(folder)
    assert tables.study_tables(results)["summary"].task.tolist() == ["mean of 64", "mean of 4"]
    assert len(tables.study_tables(results, weigh="tasks")["summary"]) == 5
    write_report(results, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(
        words in page
        for words in ("against tasks", "against scale", "all problems alike", "<h2>times", "Average ranks;")
    )
    for kind in ("scaling", "ranks"):
        command("plot", folder, "--kind", kind, "--out", tmp_path / f"{kind}.svg")
        assert (tmp_path / f"{kind}.svg").stat().st_size > 5_000


def test_names_and_switches_can_be_swept_and_keep_apart_from_other_columns(tmp_path):
    problem = {"name": "synthetic", "tasks": 4, "dim": 2, "seed": [0, 1], "rotate": [False, True]}
    results = run_study(Study([problem], METHODS[1:], seeds=[7], budget=200), tmp_path)
    assert set(results.frame.seed) == {7} and set(results.frame["problem.seed"]) == {0, 1}
    for over, scale in (("rotate", "linear"), ("problem.seed", "linear")):
        figure = plots.scaling(results, over)
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [2, 2] and figure.axes[
            0
        ].get_xscale() == scale


def test_a_variable_keeps_its_column():
    space = {"dim": jemto.Real(5, 6), "seconds": jemto.Real(5, 6)}
    frame = to_frame(solve(jemto.Task(lambda x: bowl(x["dim"], x["seconds"]), space=space), 200))
    assert frame.dim[0] >= 5 and frame["run.dim"][0] == 2 and frame.tasks[0] == 1


def test_runs_of_an_earlier_release_have_no_cost_and_stack_with_new_ones(tmp_path):
    solve(bowls(), 200).save(tmp_path / "run.npz")
    arrays = dict(np.load(tmp_path / "run.npz"))
    header = json.loads(arrays["header"].tobytes())
    header = {name: value for name, value in header.items() if name not in ("own_seconds", "device_bytes")}
    np.savez(tmp_path / "old.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    frame = to_frame(jemto.Result.stack([jemto.Result.load(tmp_path / "old.npz"), solve(bowls(), 200, seed=1)]))
    assert frame.seconds.isna().tolist() == frame["bytes"].isna().tolist() == [True] * 3 + [False] * 3


@given(st.floats(-2, 3), st.floats(1e-3, 1e3))
def test_an_exponent_leaves_out_the_overhead_of_small_sizes(power, factor):
    x = pd.Series([10, 100, 1_000, 10_000, 100_000])
    y = (factor * x**power).mask(x < 1_000, 1.0)
    assert scaling.exponent(x, y) == pytest.approx((power, 1_000), abs=1e-9)
