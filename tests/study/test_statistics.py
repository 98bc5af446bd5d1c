import numpy as np
import pandas as pd
import pytest
from helpers import bowls
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

import jemto
from jemto.study import Study, plots, run_study, statistics, tables

RNG = np.random.default_rng(0)


def frame(**losses):
    """From a (tasks, seeds) array for each method."""
    rows = [
        ("p", method, task, f"T{task}", seed, "error", loss)
        for method, own in losses.items()
        for (task, seed), loss in np.ndenumerate(np.array(own, float))
    ]
    return pd.DataFrame(rows, columns=["problem", "method", "task", "task_name", "seed", "measure", "loss"])


def test_summary():
    row = statistics.summarise(frame(a=[[1, 2, 6]])).iloc[0]
    assert (row.runs, row["mean"], row["std"], row["median"]) == (3, 3, pytest.approx(7**0.5), 2)
    assert statistics.summarise(frame(a=[[np.inf, 1, 2]]))["mean"][0] == np.inf


@pytest.mark.parametrize(("test", "reference"), [("rank-sum", stats.mannwhitneyu), ("signed-rank", stats.wilcoxon)])
def test_tests_agree_with_scipy_and_handle_ties(test, reference):
    a, b = RNG.random((2, 20))
    control, other = (
        [a, a, a, 0 * a, 1e-12 * a, a, a + np.inf],
        [b - 1, b, b + 1, 0 * a, 1e-10 + 0 * a, a + np.inf, a + np.inf],
    )
    found = statistics.compare(frame(control=control, other=other), "control", test=test)
    assert found.outcome.tolist() == ["better", "tie", "worse", "tie", "tie", "worse", "tie"]
    assert found.p[1] == pytest.approx(reference(b, a).pvalue)
    assert statistics.count_outcomes(found).loc["other"].tolist() == [1, 4, 2]


def test_corrections():
    assert statistics.adjust([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])
    assert statistics.adjust([0.04, 0.01, 0.5], "bonferroni") == pytest.approx([0.12, 0.03, 1])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_lies_between_no_correction_and_bonferroni(p):
    assert (p <= statistics.adjust(p)).all() and (statistics.adjust(p) <= statistics.adjust(p, "bonferroni")).all()


def test_friedman():
    ranks, p = statistics.friedman(frame(a=[[1], [1], [0]], b=[[2], [3], [0]], c=[[3], [2], [5]]))
    assert ranks.tolist() == pytest.approx([3.5 / 3, 6.5 / 3, 8 / 3])
    assert p == pytest.approx(stats.friedmanchisquare([1, 1, 0], [2, 3, 0], [3, 2, 5]).pvalue)
    ranks, p = statistics.friedman(frame(a=[[0]], b=[[0]], c=[[0]]))
    assert ranks.tolist() == [2, 2, 2] and p == 1


def test_multitask_score_is_equation_17():
    losses = RNG.random((2, 3, 5))
    expected = ((losses - losses.mean((0, 2), keepdims=True)) / losses.std((0, 2), ddof=1, keepdims=True)).sum((1, 2))
    a, b = np.concatenate([losses, np.full((2, 1, 5), 0.1)], axis=1)
    assert statistics.multitask_score(frame(a=a, b=b)).loc["p"].tolist() == pytest.approx(expected)
    assert statistics.count_means(frame(a=[[1], [2], [1e-9]], b=[[2], [1], [0]]), "a", "b") == (1, 1, 1)


def test_evaluations_to_target_agree_with_stopping_there():
    method = jemto.get_algorithm("de", population=20)
    read = statistics.evaluations_to_target(jemto.minimize(bowls(), method, budget=2000, seeds=2), [1e-2, 1e-3, -1])
    stopped = jemto.minimize(bowls(), method, budget=2000, seeds=2, target=[1e-2, 1e-3, -1]).evaluations
    assert (
        np.isinf(read[:, 2]).all() and ((read - stopped)[:, :2] >= 0).all() and ((read - stopped)[:, :2] <= 120).all()
    )


@pytest.mark.parametrize(("test", "rivals", "enough"), [("rank-sum", 1, 4), ("rank-sum", 2, 5), ("signed-rank", 2, 7)])
def test_a_tie_for_lack_of_seeds_names_the_number_that_would_do(test, rivals, enough, recwarn):
    def compared(seeds):
        own = 1.0 + np.arange(seeds)[None]
        return statistics.compare(frame(a=own, **{f"b{n}": 1e6 * own for n in range(rivals)}), "a", test=test)

    assert set(compared(enough).outcome) == {"worse"} and not recwarn
    with pytest.warns(UserWarning, match=f"{enough} seeds would do"):
        assert set(compared(enough - 1).outcome) == {"tie"}


@pytest.mark.slow
def test_a_small_study_marks_its_table_and_its_plots_ask_for_one_problem(tmp_path):
    results = run_study(
        Study([{"name": "synthetic", "tasks": 2, "dim": 2}], ["de", "ga"], seeds=2, budget=200), tmp_path
    )
    with pytest.warns(UserWarning, match="4 seeds"):
        found = tables.study_tables(results)
    assert found["summary"].ga.str.endswith("?").all() and set(found["ranking"]["seeds needed"]) == {4}
    for plot in plots.KINDS.values():
        with pytest.raises(jemto.JemtoError, match=r"results\.on\('synthetic"):
            plot(results)


def test_holm_and_nemenyi_give_the_example_of_demsar():
    """Demšar (2006), Table 6 and Section 3.2.2: four forms of C4.5 on 14 data sets."""
    plain = [4, 1, 4, 4, 4, 1, 3, 2.5, 4, 2.5, 4, 3, 4, 3]
    m = [3, 2, 1, 1, 2, 2.5, 2, 2.5, 3, 2.5, 2.5, 2, 1, 1]
    cf = [2, 3, 2, 3, 3, 4, 4, 4, 2, 2.5, 1, 4, 2, 4]
    ranks = {"plain": plain, "m": m, "cf": cf, "both": 10 - np.sum([plain, m, cf], 0)}
    losses = frame(**{name: np.reshape(own, (-1, 1)) for name, own in ranks.items()})
    found = statistics.post_hoc(losses, "plain")
    assert (-found.z).tolist() == pytest.approx([2.342, 0.512, 2.416], abs=1e-3)
    assert found.p.tolist() == pytest.approx([0.019, 0.607, 0.016], abs=2e-3)
    assert (found.adjusted_p < 0.05).tolist() == [True, False, True]
    assert found.adjusted_p.tolist() == pytest.approx(multipletests(found.p, method="holm")[1])
    assert statistics.critical_difference(losses, 0, "tasks", 0.05) == pytest.approx(1.25, abs=5e-3)
    assert "both" not in statistics.post_hoc(losses).index


def test_problems_can_weigh_alike():
    large, small = frame(a=np.ones((30, 1)), b=np.zeros((30, 1))), frame(a=[[0]], b=[[1]])
    losses = pd.concat([large, small.assign(problem="q"), small.assign(problem="r")])
    assert statistics.friedman(losses)[0].idxmin() == "b"
    assert statistics.friedman(losses, weigh="problems")[0].tolist() == pytest.approx([4 / 3, 5 / 3])
