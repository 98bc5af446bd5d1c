import pandas as pd
import pytest
from helpers import bowls

from jemto.study import Study, run_study, tables


def test_the_best_are_bold_and_a_footer_counts_the_signs(tmp_path):
    methods = [
        {"name": "de", "population": 20, "label": "few", "budget": 40},
        {"name": "de", "population": 20, "label": "a_b"},
    ]
    found = tables.study_tables(run_study(Study([bowls()], methods, seeds=5, budget=1_200), tmp_path))
    rows = [
        line.removesuffix(r" \\").split(" & ") for line in tables.to_latex(found["summary"]).splitlines() if "&" in line
    ]
    assert [[cell.startswith(r"\textbf{") for cell in row[3:]] for row in rows[1:-1]] == [[False, True]] * 3
    assert rows[-1] == [r"+/$\approx$/$-$", "", "", "", "3/0/0"]
    assert "2/0/0" in tables.to_latex(found["summary"].iloc[1:])
    assert r"a\_b & \textbf{1} &" in tables.to_latex(found["ranking"]) and r"& \textbf{-" in tables.to_latex(
        found["score"]
    )


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("caf\xe9 \u03b1\u039b", r"café $\alpha$$\Lambda$"),
        ("cafe\u0301", "café"),
        ("a--b", "a-{}-b"),
        ("\u4e2d", "\\ifdefined\\Umathchar \u4e2d\\else{[}U+4E2D{]}\\fi{}"),
    ],
)
def test_any_name_can_be_set(name, written):
    assert written + r" \\" in tables.to_latex(pd.DataFrame({"task": [name]})).splitlines()
