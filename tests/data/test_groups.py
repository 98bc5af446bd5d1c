"""The groups of a long table as tasks: their rows, their keys and their lengths."""

import datetime
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import solve
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from jemto import JemtoError, Problem, Result, minimize
from jemto.core.state import Batch
from jemto.data import groupings, stored_labels
from jemto.problem.long_tables import padded_lengths

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LONG = pd.DataFrame({"who": list("bab" * 3 + "cc"), "t": np.arange(11), "note": "x"})
LONG["y"] = LONG.t * LONG.who.map({"a": 1.0, "b": 2.0, "c": 3.0}) + 0.1 * np.cos(LONG.t)
BY_GROUP = {
    "row by row": (lambda x, g: x[0] * g["t"] - g["y"], 1),
    "centred": (lambda x, g: x[0] * (g.t - g.t.mean()) - g.y + g.y.mean(), 3),
    "by length": (lambda x, g: (x[0] * g["t"] - g["y"]) / len(g["t"]), 3),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BY_GROUP)
def test_a_long_table_gives_a_task_for_each_group(name):
    residuals, programs = BY_GROUP[name]
    problem = Problem.family(residuals, LONG.groupby("who"), 0, 5, residuals=True)
    result = minimize(problem)
    assert result.names == ("a", "b", "c") and len(problem.parts) == programs
    plain = [np.sum(residuals(result.solution(k), own) ** 2) for k, (_, own) in enumerate(LONG.groupby("who"))]
    np.testing.assert_allclose(result.best_f, plain, rtol=1e-8, atol=1e-20)
    np.testing.assert_allclose(result.best_x[:, 0], [1, 2, 3], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_other_groupings_give_their_groups_in_order(host):
    gappy = LONG.assign(who=pd.Categorical(LONG.who.where(LONG.t != 0), list("zabc"))).set_axis([0] * 11)
    for grouped, names in [
        (LONG.groupby("who", sort=False), ("b", "a", "c")),
        (LONG.groupby(["who", "note"], as_index=False)[["t", "y"]], ("a, x", "b, x", "c, x")),
        (gappy.groupby("who", observed=False), ("a", "b", "c")),
        (pl.DataFrame(LONG.to_dict("list")).group_by("who"), ("a", "b", "c")),
    ]:
        problem = Problem.family(lambda x, g: g["y"].sum() / g["t"].sum() + x[0], grouped, 0, 5, host=host)
        assert problem.names == names
        np.testing.assert_allclose(
            problem.evaluate(np.zeros((3, 1, 1)))[:, 0], [" abc".index(n[0]) for n in names], atol=0.1
        )


KEYS = {
    "text": lambda codes: pd.Series(np.array(list("cab"))[codes]),
    "numbers": lambda codes: pd.Series(np.array([10, 2, 7])[codes]),
    "categories": lambda codes: pd.Series(pd.Categorical.from_codes(codes, list("zyxw"))),
    "with gaps": lambda codes: pd.Series(np.array([0.5, np.nan, -1])[codes]),
    "dates": lambda codes: pd.Series(pd.to_datetime(["2021-03-01", "2020-01-01", "2020-06-01"])[codes]),
}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@given(st.lists(st.sampled_from(list(KEYS)), min_size=1, max_size=3), st.booleans(), st.booleans(), st.integers(0, 99))
def test_each_group_has_the_rows_of_its_key(kinds, sort, observed, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({f"k{at}": KEYS[kind](rng.integers(0, 3, 30)) for at, kind in enumerate(kinds)})
    keys, table["row"] = list(table.columns), np.arange(30)
    grouped = groupings.read("family", table.groupby(keys, sort=sort, observed=observed))
    assert grouped.keys.names == keys and grouped.keys.is_unique
    assert grouped.lengths.sum() == len(table.dropna())
    for place, key in enumerate(grouped.keys):
        own = (table[keys] == pd.Series(key if len(keys) > 1 else [key], keys)).all(axis=1)
        assert grouped.frame(place)["row"].tolist() == table.row[own].tolist()


def level(x, group):
    return x[0] - group["y"]


def test_unsorted_groups_with_a_categorical_key_keep_their_rows():
    table = pd.DataFrame({"site": pd.Categorical(list("abbaaab")), "day": [1, 2, 2, 2, 2, 2, 1]})
    table["y"] = [1.0, 2, 2, 3, 3, 3, 4]
    grouped = table.groupby(["site", "day"], sort=False, observed=False)
    problem = Problem.family(lambda x, group: group["y"].mean(), grouped, 0, 5, host=True)
    means = dict(zip(problem.names, problem.evaluate(np.zeros((4, 1, 1))).ravel().tolist(), strict=True))
    assert means == {"a, 1": 1, "b, 2": 2, "a, 2": 3, "b, 1": 4}


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_stored_results_table_joins_to_the_data(library, tmp_path):
    columns = {"subject": [10, 10, 2, 2], "task": list("xxyy"), "y": [1.0, 2, 3, 4]}
    grouped = (pd.DataFrame(columns).groupby if library == "pandas" else pl.DataFrame(columns).group_by)(
        ["subject", "task"]
    )
    solve(Problem.family(level, grouped, 0, 9, residuals=True), seeds=2).save(tmp_path / "result.npz")
    frame = Result.load(tmp_path / "result.npz").to_frame()
    assert frame["task"].tolist() == ["2, y", "10, x"] * 2 and frame["key.task"].tolist() == ["y", "x"] * 2
    joined = pd.DataFrame(columns).merge(frame[frame.seed == 1], on="subject")
    np.testing.assert_allclose(joined["x[0]"], [1.5, 1.5, 3.5, 3.5], atol=1e-3)


DAYS = pd.DatetimeIndex(["2020-03-28", "2020-03-29", "2020-03-30"], name="day")
LABELS = {
    "whole numbers": pd.Index([7, 2], "int16", name="n"),
    "text": pd.Index(["007", None], name=3),
    "nullable": pd.Index([1, None], "Int64"),
    "categories": pd.CategoricalIndex(list("ba"), list("cba"), ordered=True),
    "bins": pd.Index(pd.cut([1, 8], [0, 5, 10])),
    "moments": DAYS.tz_localize("Europe/Oslo"),
    "months": DAYS.to_period("M"),
    "durations": DAYS - DAYS[0],
    "objects": pd.Index([datetime.date(2020, 1, 2), Decimal("1.10"), ("a", 1)], object, tupleize_cols=False),
    "levels": pd.MultiIndex.from_arrays([DAYS, [True, False, True]], names=["day", "dry"]),
}


@pytest.mark.parametrize("name", LABELS)
def test_keys_are_stored_with_their_types_and_without_pickles(name):
    described, arrays = stored_labels.to_stored(LABELS[name])
    assert all(array.dtype != object for array in arrays.values())
    pd.testing.assert_index_equal(stored_labels.from_stored(described, arrays), LABELS[name], exact=True)


TIMED = pd.DataFrame({"day": DAYS[[0, 0, 2, 2]], "site": list("abab"), "y": [1, 3, 5, 7.0]})


@pytest.mark.parametrize("grouped", [TIMED.resample("D", on="day"), TIMED.groupby(pd.Grouper(key="day", freq="D"))])
def test_resampling_gives_a_task_for_each_period_that_has_rows(grouped):
    problem = Problem.family(lambda x, group: group["y"].mean() + x[0], grouped, 0, 9)
    assert problem.labels.tolist() == [DAYS[0], DAYS[2]] and problem.labels.name == "day"
    np.testing.assert_allclose(problem.evaluate(np.zeros((2, 1, 1))).ravel(), [2, 6])


PLAIN = TIMED[["site", "y"]].to_dict("list")
REFUSED = {
    "collect": lambda: pl.LazyFrame(PLAIN).group_by("site"),
    "xarray.*to_dataframe": lambda: xr.Dataset({"y": ("row", TIMED.y)}, {"site": ("row", PLAIN["site"])}).groupby(
        "site"
    ),
    "pyarrow.*to_pandas": lambda: pa.table(PLAIN).group_by("site"),
    "pd.Grouper": lambda: TIMED.groupby("site").resample("D", on="day"),
    "moving window": lambda: TIMED.groupby("site").rolling(2),
    "no groups": lambda: TIMED[:0].groupby("site"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_grouping_that_cannot_be_read_is_refused_with_the_way_out(message, no_compiling):
    with pytest.raises(JemtoError, match=message):
        Problem.family(level, REFUSED[message](), 0, 9, residuals=True)


@given(st.integers(0, 999), st.floats(0.1, 3))
def test_a_few_classes_of_length_hold_about_twice_the_rows_at_most(seed, spread):
    lengths = np.ceil(np.random.default_rng(seed).lognormal(4, spread, 20_000)).astype(int)
    classes = padded_lengths(lengths)
    assert len(classes) <= 12 and classes[np.searchsorted(classes, lengths)].sum() <= 2.1 * lengths.sum()


@pytest.mark.slow
def test_one_long_group_does_not_lengthen_the_others():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(1_001), [*rng.integers(15, 21, 1_000), 20_000])
    t = rng.uniform(0, 5, len(subject))
    table = pd.DataFrame({"subject": subject, "t": t, "y": 2 * np.exp(-0.7 * t) + rng.normal(0, 1e-3, len(t))})
    problem = Problem.family(
        lambda x, g: x[0] * jnp.exp(-x[1] * g.t) - g.y, table.groupby("subject"), [0, 0], 5, residuals=True
    )
    held = sum(leaf.nbytes for part in problem.parts for leaf in jax.tree.leaves(part.params))
    assert len(problem.parts) == 2 and held < 2 * table.memory_usage().sum()
    result = minimize(problem)
    assert result.converged.all() and np.abs(result.best_x - [2, 0.7]).max() < 0.05


def uneven_table(groups, longest):
    who = np.repeat(np.arange(groups + 1), [4] * groups + [longest])
    t = np.random.default_rng(0).uniform(0, 3, len(who))
    return pd.DataFrame({"who": who, "t": t, "y": 2 * np.exp(-0.7 * t) + 0.05 * np.cos(50 * t)})


@pytest.mark.parametrize("host", [False, True])
def test_one_long_group_does_not_widen_the_residuals_of_all(host, x64):
    table, xp = uneven_table(40, 9_000), np if host else jnp
    problem = Problem.family(
        lambda x, g: xp.log(x[0]) * xp.asarray(g["t"]) - g["y"], table.groupby("who"), -1, 3, residuals=True, host=host
    )
    x = np.array([-0.5, 0.5, 1.0, 2.0])
    with np.errstate(invalid="ignore"):
        found = problem.measure(Batch(np.tile((x[:, None] + 1) / 4, (41, 1, 1)), np.ones((41, 4), bool), None, None))
    assert found.residuals[:, 0].size < 5 * len(table) + 2**16 < 41 * 9_000
    for task in (0, 40):
        own = table[table.who == task]
        plain = np.log(x[1:, None]) * own.t.to_numpy() - own.y.to_numpy()
        np.testing.assert_allclose(found.residuals[task, 1:] @ found.residuals[task, 1:].T, plain @ plain.T, rtol=1e-12)
        assert np.isnan(found.residuals[task, 0]).any()


@pytest.mark.slow
def test_a_long_group_on_the_host_keeps_its_descent_and_its_calls(tmp_path):
    table, calls = uneven_table(20, 9_000), []

    def residuals(x, g):
        calls.append(len(g))
        if len(calls) == stop:
            raise RuntimeError("outage")
        return x[0] * np.exp(-x[1] * g.t.to_numpy()) - g.y.to_numpy()

    problem, stop = Problem.family(residuals, table.groupby("who"), [0, 0], 5, residuals=True, host=True), 0
    whole = minimize(problem, budget=60)
    own = table[table.who == 20]
    expected = curve_fit(lambda t, a, b: a * np.exp(-b * t), own.t, own.y)[0]
    np.testing.assert_allclose(whole.best_x[20], expected, rtol=1e-6)
    stop = len(calls) + 21 * 20
    with pytest.raises(RuntimeError, match="outage"):
        minimize(problem, budget=60, checkpoint=tmp_path)
    np.testing.assert_array_equal(minimize(problem, budget=60, checkpoint=tmp_path).best_x, whole.best_x)
