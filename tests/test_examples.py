import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("path", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_example_runs_and_its_own_checks_pass(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_readmes_example_finds_every_frequency(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code_blocks("README.md")[0], names)
    # The noise alone leaves 60 * 0.02**2 = 0.024, and a wrong frequency over 3.
    assert names["result"].best_f.max() < 0.06
    missed = abs(names["result"].best_x[:, 1] - names["frequency"]) / names["errors"].stderr[:, 1]
    assert 0.9 < (missed < 2).mean() < 1 and (tmp_path / "fits.png").exists()
    exec(code_blocks("README.md")[1], names)
    refitted = names["refit"](names["series"] - names["noise"], names["result"].best_x)
    np.testing.assert_allclose(refitted["frequency"], names["frequency"], rtol=1e-5)


@pytest.mark.slow
def test_the_guides_film_is_tracked():
    exec(code_blocks("docs/guides/inside-jax.md")[0], names := {})
    np.testing.assert_allclose(names["tracks"], names["centres"], atol=1e-5)
    assert names["converged"].all()


@pytest.mark.slow
def test_the_guide_learns_the_weight_of_a_ridge_penalty():
    film, ridge = code_blocks("docs/guides/inside-jax.md")[:2]
    imports = "\n".join(line for line in film.splitlines() if line.startswith("import"))
    exec(f"{imports}\nimport numpy as np\n{ridge}", names := {})
    learned, error = names["log_weight"], names["jax"].jit(names["held_out_error"])
    assert error(learned) < min(error(learned - 1), error(learned + 1))


@pytest.mark.slow
def test_the_guides_wards_have_their_effect_apart_and_together():
    exec("\n".join(code_blocks("docs/guides/fits.md")[1:3]), names := {})
    effects = names["result"].best_x[:, 0]
    assert np.ptp(effects) == 0 and effects[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_the_guides_routes_and_knapsack_beat_the_greedy_ones():
    exec("\n".join(code_blocks("docs/guides/orders.md")), names := {})
    day, route, weights, values = names["minutes"][0], [0], names["weights"], names["values"]
    while len(route) < 30:
        route.append(min({*range(30)} - {*route}, key=day[route[-1]].__getitem__))
    assert names["routes"].best_f[0] < names["duration"](np.array(route), day)
    greedy = np.argsort(weights / values)
    assert names["packed"].best_f[0] >= values[greedy][weights[greedy].cumsum() <= 2000].sum()


def test_links_in_the_docs_lead_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
    links = [(page, link) for page in pages for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text())]
    assert len(links) > 10
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jemto; assert 'jax' not in sys.modules; jemto.minimize; import jax; "
        "assert not jax.config.jax_enable_x64; "
        "assert not {'pandas', 'matplotlib', 'optax', 'orbax', 'pooch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.slow
def test_the_tutorial_runs_draws_its_pictures_and_shows_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(code_blocks("docs/tutorial/README.md")), names)
    assert {path.name for path in tmp_path.glob("*.png")} == {path.name for path in ROOT.glob("docs/tutorial/*.png")}
    together, alone = ((run.best_f - names["solved"].best_f).mean() for run in names["runs"].values())
    assert together < alone / 10


@pytest.mark.slow
def test_the_problems_of_other_tools_are_solved_as_the_page_has_them():
    found = []
    for block in code_blocks("docs/coming-from.md"):
        if "import jemto" in block:
            exec(block, names := {})
            found.append(names["found"])
    disc, tuned, front, centre = found
    np.testing.assert_allclose(disc, [[1, 0], [0.5**0.5] * 2, [0, -1]], atol=1e-4)
    assert tuned["depth"] == 7 and tuned["rate"] == pytest.approx(0.01, rel=0.1)
    assert np.sqrt(front).sum(1) == pytest.approx(2**0.5, rel=0.02) and np.allclose(centre, 1, atol=1e-2)
