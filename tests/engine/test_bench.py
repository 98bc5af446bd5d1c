"""`jemto bench`."""

import json
from dataclasses import replace

import numpy as np
import pytest

from jemto import minimize
from jemto.engine import bench
from jemto.suites.kinds import KINDS, valleys


@pytest.mark.slow
def test_bench_prints_a_table_and_fails_on_wrong_answers(jemto_command, monkeypatch):
    status, out, _ = jemto_command("bench", "-a", "de", "--tasks", 3)
    assert status == 0 and "| de | 3 |" in out and "agree" in out
    problem = bench.spheres(3)
    right, other = (minimize(problem, "de", budget=bench.BUDGET, seed=seed) for seed in (0, 1))
    assert bench.faults(problem, other, right) == ["the first population's values differ"]
    assert bench.faults(problem, replace(right, best_f=right.best_f * np.nan), right)[1] == "the final errors differ"

    monkeypatch.setattr(bench, "minimize", lambda *_, **__: replace(right, best_x=other.best_x))
    status, out, _ = jemto_command("bench", "-a", "de", "--tasks", 3, "--json")
    assert status == 1 and json.loads(out)["rows"][0]["faults"] == ["best_f is not the value of best_x"]


@pytest.mark.slow
def test_a_failing_row_does_not_stop_the_others(jemto_command, monkeypatch, tmp_path):
    def failing(problem, method, **options):
        if method == "portfolio":
            raise RuntimeError("out of memory\nand much more")
        return minimize(problem, method, **options)

    monkeypatch.setattr(bench, "minimize", failing)
    status, out, _ = jemto_command("bench", "--kind", "smooth-constrained", "--tasks", 3, "--out", "rows.json")
    failed, passed = json.loads((tmp_path / "rows.json").read_text())["rows"]
    assert status == 1 and "| RuntimeError: out of memory |" in out and failed["seconds"] is None
    assert passed["faults"] == [] and passed["seconds"] > 0 and passed["bytes"] > 3 * 10 * 10 * 8


def test_rows_for_which_no_time_is_left_say_so(jemto_command, monkeypatch, no_compiling):
    monkeypatch.setattr(bench, "SECONDS", -1)
    out = jemto_command("bench")[1]
    assert out.count("not run, for lack of time") == len(bench.KINDS) + 2 * len(bench.METHODS)
    assert all(f"| {kind} |" in out for kind in KINDS)


@pytest.mark.parametrize(
    ("words", "message"),
    [(["-a", "nobody"], "unknown"), (["--kind", "fit"], "fits"), (["--tasks", 0], "tasks"), (["--out", "."], "folder")],
)
def test_bad_input_is_refused_at_once(words, message, jemto_command, no_compiling):
    status, _, error = jemto_command("bench", *words)
    assert status == 1 and message in error


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fronts", "constrained"])
def test_answers_of_other_kinds_are_checked_too(kind):
    problem = valleys(kind, 3, 3)
    right = minimize(problem, "nsga-ii" if kind == "fronts" else "de", budget=500)
    assert bench.faults(problem, right, right) == []
    assert bench.faults(problem, replace(right, best_x=right.best_x / 2), right) == [
        "best_f is not the value of best_x"
    ]
