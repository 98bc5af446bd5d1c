"""The benchmarks' runner can fail, and the page of figures is what it writes."""

import importlib.util
import math
import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).parents[1]))

from benchmarks import __main__ as command
from benchmarks import page, runner
from benchmarks.figures import Figure, at_least, at_most, no_higher, no_lower


@pytest.mark.parametrize(
    ("value", "bound", "recorded", "kept"),
    [
        (2, at_most(2), None, True),
        (2.1, at_most(2), None, False),
        (1.9, at_least(2), None, False),
        (math.nan, at_most(2), None, False),
        (9.5, no_lower(0.5), 10, True),
        (9.4, no_lower(0.5), 10, False),
        (21, no_higher(2), 10, False),
        (1, no_higher(2), None, False),
    ],
)
def test_a_figure_is_held_against_its_bound(value, bound, recorded, kept):
    assert runner.judged(Figure("a figure", value, bound), recorded)["kept"] == kept


@pytest.mark.parametrize(("value", "status"), [(1, 0), (3, 1)])
def test_a_missed_bound_sets_the_status(value, status, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(runner, "apart", lambda *_, **__: [["time", value, at_most(2), None, None]])
    assert command.main(["budgets", "--out", str(tmp_path)]) == status
    assert ("missed" in capsys.readouterr().out) == bool(status)
    assert runner.read(tmp_path, "budgets")["figures"][0]["value"] == value


def test_the_page_has_the_published_figures():
    assert all(importlib.util.find_spec(runner.module_of(name)) for name in runner.NAMES)
    assert page.PATH.read_text() == page.text()
