"""Printing, tables, plots, and the measures of fronts."""

import sys
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowls, solve
from matplotlib.figure import Figure

import jemto
from jemto import Choice, JemtoError, Problem, Real, Task
from jemto.engine.progress import progress_bar
from jemto.study import Study, load_study, run_study

NAME = "<b>$x_\\frac$</b>\n"
SPACE = {"rate": Real(0, 1), "task": Choice(["<i>", "b"])}


def named_problem():
    level = np.linspace(0.1, 0.9, 12)
    names = [NAME, *map(str, range(11))]
    return Problem.family(
        lambda x, p: (x["rate"] - p) ** 2 + x["task"], level, space=SPACE, names=names, descriptors=level
    )


def line(x):
    return jnp.stack([x[0], 10 * (x[0] - x[1])])


TRADE_OFF = Task(line, [0, 0], 1, maximize=[False, True])


@pytest.fixture(scope="module")
def named():
    return solve(named_problem(), seeds=2)


@pytest.fixture(scope="module")
def fronts():
    return solve(TRADE_OFF, budget=4000)


def axes():
    return Figure().add_subplot()


def test_a_result_shows_its_values_variables_and_end(named):
    text = str(named)
    assert "12 tasks, 2 seeds" in text and "every task spent its budget" in text and "the first 5 of 12" in text
    assert f"{named.best_f[0, 1]:.6g}" in text and f"{named.solution(1)['rate'][0]:.6g}" in text and "<i>" in text
    assert len(text.splitlines()) < 16


def test_names_and_options_stay_text_in_a_notebook(named):
    for page in (named._repr_html_(), named_problem()._repr_html_()):
        assert "&lt;b&gt;$x_" in page and "&lt;i&gt;" in page and "<i>" not in page and "mathjax_ignore" in page


@pytest.mark.slow
def test_a_problem_shows_its_sizes_and_bounds_and_survives_jit():
    text = str(bowls(10**6, 20, residuals=True))
    assert "1,000,000 tasks" in text and "residuals" in text and "-1 to 1" in text and len(text) < 900
    jax.eval_shape(lambda problem: str(problem) and None, bowls())


def test_the_reason_for_the_end_is_given_and_stored(tmp_path):
    assert "reached its target" in solve(bowls(), target=1.0).message
    solve(bowls(), callback=lambda _: True).save(tmp_path / "stopped.npz")
    assert "callback" in jemto.Result.load(tmp_path / "stopped.npz").message
    assert "time limit" in solve(bowls(), time_limit=0).message


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_fit_without_a_value_has_reached_no_target():
    counts = np.array([[3, 2, 1.0], [3, 0, 1]])
    result = jemto.minimize(Problem.family(lambda x, y: (x - y) / jnp.sqrt(y), counts, 1, 9, residuals=True))
    assert result.message == "1 converged, 1 found no finite value"


def test_a_frame_has_a_row_for_each_task_and_seed(named):
    frame = named.to_frame()
    assert frame.task.tolist() == 2 * list(named.names) and frame.seed.tolist() == [0] * 12 + [1] * 12
    assert (frame.best_f == named.best_f.ravel()).all() and (frame["x.task"] == "<i>").all()
    assert frame.rate[13] == named.solution(1)["rate"][1]


@pytest.mark.slow
def test_a_frame_leaves_out_the_variables_that_a_task_lacks():
    tasks = [Task(jnp.sum, [1], 2), Task(lambda x: x["a"], space={"a": Real(3, 4)}), Task(jnp.sum, [1, 5], 6)]
    result = solve(Problem(tasks))
    np.testing.assert_allclose(
        result.to_frame()[["x[0]", "x[1]", "a"]], [[1, np.nan, np.nan], [np.nan, np.nan, 3], [1, 5, np.nan]], atol=1e-3
    )
    assert "nan" not in str(result)


@pytest.mark.slow
def test_a_plot_suits_the_result(named, fronts, tmp_path):
    solutions, curves, scatter = (
        named.plot(ax=axes()),
        named.plot("convergence", tasks=[0, 3], ax=axes()),
        fronts.plot(ax=axes()),
    )
    np.testing.assert_allclose(*solutions.collections[0].get_offsets().T, atol=1e-3)
    assert len(curves.lines) == 2 and curves.get_yscale() != "linear"
    np.testing.assert_array_equal(scatter.collections[0].get_offsets(), fronts.front(0)[0])
    curves.figure.savefig(tmp_path / "names that are no formulas.png")
    with pytest.raises(JemtoError, match="does not suit"):
        named.plot("front")


def on_a_sphere(result, objectives, points):
    front = np.abs(np.random.default_rng(0).normal(size=(1, points, objectives)))
    front /= np.linalg.norm(front, axis=2, keepdims=True)
    arrays = {"front_f": front, "front_x": front[..., :2], "best_f": front.min(1)}
    return replace(result, **arrays, maximize=np.zeros((1, objectives), bool))


@pytest.mark.parametrize("objectives", [4, 10, 40])
def test_the_labels_of_many_objectives_stay_apart(fronts, objectives):
    ax = on_a_sphere(fronts, objectives, 20).plot(ax=axes())
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) >= min(objectives, 10) and not any(a.overlaps(b) for a, b in pairwise(boxes))


def test_a_hypervolume_that_would_take_long_is_estimated_and_says_so(fronts, monkeypatch):
    with pytest.warns(UserWarning, match="estimated"):
        assert 0 < on_a_sphere(fronts, 10, 500).hypervolume([1.5] * 10) < 1.5**10
    few, reference = on_a_sphere(fronts, 10, 35), np.geomspace(1.1, 1e3, 10)
    exact = few.hypervolume(reference)
    monkeypatch.setattr("jemto.results.fronts._EXACT_SECONDS", 0)
    with pytest.warns(UserWarning, match="estimated"):
        assert few.hypervolume(reference) == pytest.approx(exact, rel=0.01)


def test_fronts_are_measured_in_their_own_directions(fronts):
    truth = np.linspace([0, 0], [1, 10], 500)
    assert fronts.hypervolume([1, 0]) == pytest.approx([5], abs=0.5) and fronts.hypervolume([[0, 10]]) == [0]
    assert fronts.igd(truth, plus=True) < fronts.igd(truth) < 0.25
    assert fronts.igd(truth - [0, 5], plus=True) < fronts.igd(truth + [0, 5], plus=True) / 10
    assert fronts.to_frame().shape == (len(fronts.front(0)[0]), 5) and "front size" in str(fronts)


def test_a_compromise_follows_the_weights_and_not_the_scales(fronts):
    values, point = fronts.compromise(0)
    assert values == pytest.approx(line(point)) and values[0] == pytest.approx(0.5, abs=0.06)
    assert fronts.compromise(0, [3, 1])[0][0] == pytest.approx(0.25, abs=0.06)
    assert fronts.compromise(0, [0, 1])[0][1] == fronts.front(0)[0][:, 1].max()


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("has 2 objectives", lambda result: result.hypervolume([1, 2, 3])),
        ("2 entries for 1 task", lambda result: result.hypervolume([[1, 2], [1, 2]])),
        ("must be finite", lambda result: result.hypervolume([1, np.nan])),
        ("is not known", lambda result: result.igd()),
        ("at least 0", lambda result: result.compromise(0, [-1, 1])),
        ("no feasible point", lambda result: replace(result, front_f=np.nan * result.front_f).compromise()),
    ],
)
def test_misuse_of_a_front_is_named(fronts, message, call):
    with pytest.raises(JemtoError, match=message):
        call(fronts)


def test_a_study_compares_fronts_by_the_chosen_indicator(tmp_path):
    methods = [{"name": "de", "population": 20, "budget": budget, "label": str(budget)} for budget in (4000, 20)]
    for indicator, measure in (("igd+", "igd+"), ("hypervolume", "-hypervolume")):
        run_study(Study([TRADE_OFF], methods, seeds=2, indicator=indicator), tmp_path)
        frame = load_study(tmp_path).frame
        assert set(frame.measure) == {measure} and frame.loss[:2].max() < frame.loss[2:].min()


def test_a_notebook_gets_a_bar_without_widgets(monkeypatch):
    shown = []
    handle = SimpleNamespace(update=lambda content, raw: shown.append(content["text/html"]))
    monkeypatch.setattr("IPython.display.display", lambda *_, **__: handle)
    monkeypatch.setattr(sys.modules["IPython"], "get_ipython", lambda: SimpleNamespace(kernel=None))
    with progress_bar("<b>") as bar:
        bar(0.5)
        bar(1)
        bar.note("3 of 3 converged")
    assert '&lt;b&gt; <progress value="1.0000">' in shown[-1] and "3 of 3 converged" in shown[-1]
