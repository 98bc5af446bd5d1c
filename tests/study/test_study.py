import csv
import dataclasses
import errno
import os
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import filelock
import numpy as np
import pytest
from helpers import assert_same_runs, bowls

import jemto
from jemto.algorithms import DE
from jemto.study import Study, load_study, plan, published, run_study, tables
from jemto.study.report import write_report

TEXT = """name = "trial"
seeds = 3
budget = 100000
problems = ["mato10", { name = "arm", tasks = [4, 8] }]

[[methods]]
name = "mfea"
rmp = [0.1, 0.5]
population = 10
"""


def cells(study):
    return [(cell.problem_label, cell.method_label, cell.folder, cell.budget, cell.seeds) for cell in study.cells]


def from_bytes(tmp_path, content):
    (tmp_path / "study.toml").write_bytes(content)
    return Study.from_file(tmp_path / "study.toml")


SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16-be": TEXT.encode("utf-16-be"),
    "exponent": TEXT.replace("100000", "1e5").encode(),
    "grouped": TEXT.replace("100000", "100_000").encode(),
    "upper case": TEXT.upper().encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them_give_the_same_study(tmp_path, form):
    expected = cells(from_bytes(tmp_path, TEXT.encode()))
    assert len(expected) == 6 and cells(from_bytes(tmp_path, SAVED[form])) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", 'did you mean "budget"'),
        ("rmp", "rpm", 'did you mean "rmp"'),
        ("population", "lable", 'did you mean "label"'),
        ("tasks", "task", 'did you mean "tasks"'),
        ("seeds = 3", "seeds = 1e12", "seeds must be between"),
        ("seeds = 3", "seeds = 3\nSeeds = 4", "given twice"),
        ("100000", "1e300", "budget must be between"),
        ("3\nbudget = 100000", "99999\nbudget = 1e9", "evaluations, above the limit"),
        (
            "[0.1, 0.5]",
            f"{[0.5] * 999}\nsbx_index = {[1] * 999}\nmutation_index = {[1] * 999}",
            "cells, above the limit",
        ),
        ("[0.1, 0.5]", "[]", "sweep over rmp is empty"),
        ('"mato10",', '"mato10"', "line 4"),
        ("trial", "d\xe9j\xe0", "line 1.*UTF-8"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, old, new, message, no_compiling):
    with pytest.raises(jemto.JemtoError, match=message):
        from_bytes(tmp_path, TEXT.replace(old, new).encode("latin-1"))


@pytest.fixture(scope="module")
def built_problems():
    return {}


@pytest.fixture
def suites_built_once(monkeypatch, built_problems):
    """The shipped studies name the same problems again and again, and tracing those takes seconds."""
    build = plan.suites.get_problem

    def remembered(name, **options):
        key = name, repr(options)
        if key not in built_problems:
            built_problems[key] = build(name, **options)
        return built_problems[key]

    monkeypatch.setattr(plan.suites, "get_problem", remembered)


@pytest.mark.parametrize("name", plan.shipped())
@pytest.mark.slow
def test_shipped_studies_are_valid(name, official_data, suites_built_once):
    assert len(Study.from_file(name).cells) > 3


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in plan.shipped() if name.endswith("-sweeps")])
def test_a_sweep_starts(name, official_data, suites_built_once, tmp_path):
    study = Study.from_file(name)
    study.cells = [dataclasses.replace(study.cells[-1], budget=300, seeds=[0])]
    (result,) = run_study(study, tmp_path).results.values()
    assert result.found.all() and (result.evaluations == 300).all()


def small(methods=({"name": "de", "population": 20},), **options):
    return Study([bowls()], methods, **{"seeds": 2, "budget": 200} | options)


def answers(results):
    return results.frame.drop(columns=["seconds", "compile_seconds"])


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("seed-*.npz")}


def test_only_what_is_new_runs_and_changed_settings_are_kept_apart(tmp_path):
    def method(scale):
        return {"name": DE(population=20, scale=scale), "label": "mine"}

    first = run_study(small([method(0.5)]), tmp_path).results["family", "mine"]
    assert_same_runs(first, jemto.minimize(bowls(), DE(population=20), budget=200, seeds=2))
    before = stamps(tmp_path)
    grown = run_study(small([method(0.5), DE(population=20, scale=0.7)], seeds=3), tmp_path)
    assert before.items() < stamps(tmp_path).items() and len(stamps(tmp_path)) == 6 and len(grown.frame) == 18
    changed = run_study(small([method(0.9)]), tmp_path)
    assert [result.settings["scale"] for result in changed.results.values()] == [0.9] and len(stamps(tmp_path)) == 8


def test_one_failing_cell_does_not_stop_the_rest(tmp_path):
    broken = jemto.Problem([jemto.Task(lambda x: 1 / 0, 0, 1, host=True)], name="broken")
    run_study(Study([broken, bowls()], [DE(population=20)], seeds=2, budget=200), tmp_path)
    stored = load_study(tmp_path)
    assert stored.problems == ["family"] and "ZeroDivisionError" in stored.failures["broken", "de (population=20)"]


def test_jobs_share_a_study(tmp_path):
    study = small([{"name": "de", "population": 20, "scale": [0.3, 0.4, 0.5, 0.6]}])
    held = tmp_path / "shared/cells" / study.cells[0].folder
    held.mkdir(parents=True)
    with filelock.FileLock(held / ".lock"), ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: run_study(study, tmp_path / "shared"), range(3)))
        stored = load_study(tmp_path / "shared")
    assert len(stored.results) == 3 and len(stored.missing) == 1 and not stored.failures
    assert answers(run_study(study, tmp_path / "shared")).equals(answers(run_study(study, tmp_path / "alone")))


def test_a_full_disk_or_a_truncated_file_loses_no_finished_work(tmp_path, monkeypatch):
    whole = answers(run_study(small(seeds=3), tmp_path))
    victim, *others = sorted(stamps(tmp_path))
    os.truncate(victim, 100)

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="seed-0.npz is damaged"):
        patch.setattr(os, "fsync", full)
        starved = run_study(small(seeds=3), tmp_path)
    assert "No space left" in str(starved.failures) and set(starved.frame.seed) == {1, 2}
    (tmp_path / "study.json").write_text('{"form')
    with pytest.raises(jemto.JemtoError, match="study.json is damaged"):
        load_study(tmp_path)
    with pytest.warns(UserWarning, match="damaged"):
        assert answers(run_study(small(seeds=3), tmp_path)).equals(whole)


def test_names_stay_text(tmp_path):
    names = ["<script>alert(1)</script>", "=cmd|'/c calc'", r"../../a_b 5% $x^$ \input"]
    problem = bowls(name=names[2], names=names)
    methods = [{"name": "de", "population": 20, "scale": 0.3 + i / 10, "label": name} for i, name in enumerate(names)]
    out = tmp_path / "a/b/out"
    stored = run_study(Study([problem], methods, name=names[0], seeds=2, budget=200), out)
    tables.write_tables(stored, out)
    write_report(stored, out / "report.html")
    assert all(path.is_relative_to(out) for path in tmp_path.rglob("*") if path.is_file())

    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (
        lambda tag, attributes: tags.append((tag, dict(attributes))),
        texts.append,
    )
    parser.feed((out / "report.html").read_text())
    assert "script" not in dict(tags) and set(names) <= set(texts)
    assert all(own.get("src", own.get("href", "data:")).startswith("data:") for _, own in tags)
    for path in out.glob("*.csv"):
        fields = {field for row in csv.reader(path.read_text().splitlines()) for field in row}
        assert names[1] not in fields and f"'{names[1]}" in fields
    assert r"../../a\_b 5\% \$x\textasciicircum{}\$ \textbackslash{}input" in (out / "summary.tex").read_text()
    assert "<script>" not in (out / "summary.md").read_text() and r"=cmd\|" in (out / "summary.md").read_text()


@pytest.mark.parametrize(
    ("ours", "theirs", "options", "expected"),
    [
        *[(ours, 1, {}, said) for ours, said in [(2, "matches"), (2.1, "worse"), (0.5, "matches"), (0.4, "better")]],
        *[(ours, 0.5, {}, said) for ours, said in [(4.9, "matches"), (5.1, "worse"), (0.04, "better")]],
        *[(ours, 0, {}, said) for ours, said in [(9e-7, "matches"), (2e-6, "worse"), (np.nan, "worse")]],
        (603, 601, {"optimum": 600}, "worse"),
        (700.004, 700, {"optimum": 700}, "worse"),
        (700.004, 700, {"optimum": 700, "digits": 5}, "matches"),
    ],
)
def test_a_row_matches_in_both_directions(ours, theirs, options, expected):
    assert published.verdict(ours, theirs, **options) == expected


def test_published_rows_use_the_papers_statistic_and_have_controls(tmp_path):
    method = "de (population=20)"
    table = {"table": "1", "method": method, "values": {"family": [1.0, 0.0, np.nan]}}
    tables = [table, table | {"table": "2", "statistic": "median", "control": method}]
    study = run_study(small(seeds=3, published=[*tables, table | {"method": "lost", "not_run": "no source"}]), tmp_path)
    best = study.results["family", method].best_f
    best[:, 1] = 0
    best[0, 1] = 1  # One stalled run.
    rows = published.rows(study)
    np.testing.assert_allclose(rows.ours[:4], [*best.mean(0)[:2], *np.median(best, 0)[:2]])
    assert rows.verdict.tolist() == ["better", "worse", "better", "matches", *["not run: no source"] * 2]
    assert published.summary(rows).to_numpy()[:2, 2:].tolist() == [[2, 0, 1, 1, ""], [2, 1, 1, 0, "1"]]


def test_a_measure_that_was_not_recorded_gets_no_verdict(tmp_path):
    table = {"table": "IV", "method": "de (population=20)", "measure": "successes", "values": {"family": [1, 2, 3]}}
    rows = published.rows(run_study(small(seeds=2, published=[table]), tmp_path))
    assert rows.verdict.tolist() == ["not recorded"] * 3 and not rows.holds.any()


def test_published_counts_match_by_the_tests_decision(tmp_path):
    methods = [{"name": "de", "population": 20}, {"name": "de", "label": "idle", "population": 20, "scale": 0.0}]
    claim = {"method": "de (population=20)", "against": "idle", "counts": [12, 0, 0]}
    methods[1]["budget"] = 500
    claims = [claim, claim | {"decision": "similar"}, claim | {"method": "idle", "against": claim["method"]}]
    study = run_study(Study([bowls(12)], methods, seeds=2, budget=1000, published=claims), tmp_path)
    counts = published.counts(study)
    assert [result.evaluations.max() for result in study.results.values()] == [1000, 500]
    assert counts.ours[0] == "12/0/0" and counts.verdict.tolist() == ["matches", "better", "worse"]


def test_without_an_optimum_errors_may_count_from_the_best_that_was_found(tmp_path):
    problem = jemto.Problem.family(lambda x, level: level + (x**2).sum(), [1000.0, 2000.0], [-1, -1], 1)
    table = {"method": "de (population=20)", "values": {"family": [1000.0, 2003.0]}, "digits": 4}
    claims = [table, table | {"origin": "best"}]
    study = Study([problem], [{"name": "de", "population": 20}], seeds=2, budget=600, published=claims)
    assert published.rows(run_study(study, tmp_path)).verdict.tolist() == ["matches", "matches", "matches", "better"]
