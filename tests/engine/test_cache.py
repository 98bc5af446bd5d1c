"""Programs kept on disk and shared between budgets."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowl, bowls

import jemto
from jemto import get_algorithm, minimize
from jemto.algorithms import DE
from jemto.engine import cache, kernels, programs
from jemto.engine.job import Job
from jemto.evaluation import tracing

METHOD = get_algorithm("de", population=8)


@pytest.fixture
def anew(monkeypatch, tmp_path):
    """Runs as a new process would, with a cache on disk. Returns the result, and whether a generation was traced."""
    monkeypatch.setattr(cache, "_folder", tmp_path / "traced")
    traced, loop = [], kernels.lax.while_loop

    def watched(test, body, state):
        traced.append(hasattr(state, "generation"))
        return loop(test, body, state)

    monkeypatch.setattr(kernels.lax, "while_loop", watched)

    def run(problem, method=METHOD, **options):
        traced.clear()
        monkeypatch.setattr(programs, "_cache", type(programs._cache)())
        with tracing.afresh():
            return minimize(problem, method, **{"budget": 400} | options), any(traced)

    return run


def family(function):
    return jemto.Problem.family(function, np.zeros(2), [-1, -1], 1)


@pytest.mark.slow
def test_a_repeat_is_not_traced_and_gives_the_same(anew):
    (first, traced), (second, again) = anew(bowls()), anew(bowls())
    assert traced and not again
    assert_same_runs(first, second)
    assert_same_runs(first, minimize(bowls(), METHOD, budget=400))
    assert not anew(bowls(), METHOD.replace(scale=0.7), budget=900, seed=3)[1]


@pytest.mark.slow
def test_new_data_is_seen_without_tracing_and_new_code_is_traced(anew):
    def inside_a_loop(centre):
        return lambda x, _: jax.lax.fori_loop(0, 2, lambda i, y: y + bowl(x, centre), 0.0)

    for function, optimum, is_new in [
        (lambda x, _: bowl(x, np.array([0.1, 0.2])), [0.1, 0.2], True),
        (lambda x, _: bowl(x, np.array([0.5, 0.6])), [0.5, 0.6], False),
        (lambda x, _: bowl(-x, np.array([0.5, 0.6])), [-0.5, -0.6], True),
        (inside_a_loop(0.3), [0.3, 0.3], True),
        (inside_a_loop(0.3 + 0.4), [0.7, 0.7], True),
    ]:
        result, traced = anew(family(function), get_algorithm("cma-es", population=8))
        assert traced == is_new
        np.testing.assert_allclose(result.best_x, [optimum] * 2, atol=0.05)


@pytest.mark.slow
def test_whatever_shapes_a_program_names_its_entry(anew, monkeypatch):
    def synthetic(function):
        return jemto.get_problem("synthetic", tasks=2, dim=2, functions=function)

    mfea = get_algorithm("mfea", population=8)
    assert anew(synthetic("sphere"), mfea)[1] and not anew(synthetic("sphere"), mfea)[1]
    assert anew(synthetic("ackley"), mfea)[1] and anew(synthetic("sphere"), mfea.replace(das=True))[1]
    assert anew(synthetic("sphere"), mfea, dtype="float32")[1]
    monkeypatch.setattr(cache, "_source", lambda: "edited")
    assert anew(synthetic("sphere"), mfea)[1]


@pytest.mark.slow
def test_what_cannot_be_told_by_its_operations_is_not_kept(anew, tmp_path):
    class Mine(DE):
        pass

    def calling(x, _):
        return jax.pure_callback(np.sum, jnp.zeros((), x.dtype), x, vmap_method="sequential")

    assert anew(bowls(), Mine(population=8))[1] and anew(family(calling), budget=16, dtype="float32")[1]
    assert not (tmp_path / "traced").exists()


@pytest.mark.slow
def test_a_damaged_entry_is_replaced_and_an_unwritable_cache_only_costs_time(anew, tmp_path, monkeypatch):
    first = anew(bowls())[0]
    entries = {path: path.read_bytes() for path in (tmp_path / "traced").iterdir()}
    for (path, content), end in zip(entries.items(), (0, 500, -1), strict=True):
        assert content.startswith(b"jemto-trace 1\n")
        path.write_bytes(content[:end])
    assert anew(bowls())[1] and not anew(bowls())[1]
    monkeypatch.setattr(cache, "_folder", next(iter(entries)) / "below a file")
    assert_same_runs(anew(bowls())[0], first)


@pytest.mark.slow
def test_the_library_keeps_its_programs_after_one_line(tmp_path, environment):
    code = (
        "import jemto; from jemto.engine import kernels; jemto.use_cache('kept'); {}\n"
        "print(jemto.minimize(jemto.Task(lambda x: x @ x, [-1] * 3, 2), 'cma-es', budget=500).best_f)"
    )
    first, second = (
        subprocess.check_output([sys.executable, "-c", code.format(own)], cwd=tmp_path, env=environment)
        for own in ("", "kernels.lax = None")
    )
    assert first == second and list((tmp_path / "kept").glob("*-cache"))


def test_a_cache_needs_a_folder(tmp_path):
    (tmp_path / "file").touch()
    for given, message in ((True, "folder's path"), (tmp_path / "file", "not a writable folder")):
        with pytest.raises(jemto.JemtoError, match=message):
            jemto.use_cache(given)


def test_the_default_needs_few_programs_for_all_budgets(x64):
    jobs = [Job(bowls(), None, budget, None, None, np.dtype(float)) for budget in (100, 3000, 5000, 10**5, 10**7)]
    assert [(job.rows[0], job.traits.brief) for job in jobs] == [(12, True)] * 3 + [(80, True), (80, False)]
    endless = family(lambda x, _: jax.lax.while_loop(lambda y: y < 1, lambda y: y + 1, x[0]))
    assert not Job(endless, None, 100, None, None, np.dtype(float)).traits.brief
