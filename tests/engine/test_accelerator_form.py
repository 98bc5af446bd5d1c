"""Whole runs in the form that an accelerator takes, held against the CPU's own."""

from contextlib import contextmanager
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowls, stop_at
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import get_algorithm, minimize
from jemto.backend import control
from jemto.engine import devices, memory, wave
from jemto.engine.programs import Programs
from jemto.operators import differential, random, thinning
from jemto.suites.kinds import valleys

SMALL = get_algorithm("de", population=10)


@contextmanager
def as_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JEMTO_AS_ACCELERATOR", "1")
        yield


def in_both_forms(*arguments, run=minimize, **options):
    usual = run(*arguments, **options)
    with as_accelerator():
        return usual, run(*arguments, **options)


@pytest.fixture
def widths(monkeypatch):
    """The runs side by side in each wave."""
    seen, start = [], wave.Wave.start
    monkeypatch.setattr(wave.Wave, "start", lambda own: seen.append(own.programs.layout.width) or start(own))
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        get_algorithm("sm-mfea-das", population=12, final_population=6),
        get_algorithm("imabc", population=8),
        get_algorithm("matde", population=8, similarity_interval=3, archive_size=12),
        get_algorithm("amtde-pd", population=8),
        get_algorithm("mfea-oc", population=8),
    ],
    ids=lambda method: method.name,
)
def test_the_papers_methods_record_the_same(method, widths):
    # The target ends runs at different times, and the late start makes the clock jump.
    usual, other = in_both_forms(bowls(start=[0, 0, 150]), method, budget=500, seeds=3, target=0.02)
    assert len(np.unique(usual.evaluations)) > 2 and widths[0] == 1 and widths[-1] == 3
    np.testing.assert_array_equal(other.history.evaluations, usual.history.evaluations)
    np.testing.assert_allclose(other.history.best_f, usual.history.best_f, rtol=1e-4)
    for name, values in usual.history.learned.items():
        np.testing.assert_allclose(other.history.learned[name], values, rtol=1e-3, atol=1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method", "tasks", "options", "gap"),
    [
        ("fits", None, 40, {"seeds": 2, "dtype": "float32"}, 1e-8),  # In float32, such residuals count as zero.
        ("smooth-constrained", None, 20, {}, 1e-7),
        ("smooth-constrained", "local", 3, {"seeds": 2}, 1e-7),
        ("constrained", None, 3, {"budget": 200, "seeds": 2}, 1e-5),
        ("described", None, 120, {"budget": 100, "dtype": "float32"}, 1e-2),
        ("noisy", None, 3, {"budget": 1500}, 3e-2),
        ("host", None, 2, {"budget": 60}, 1e-3),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_kind_of_problem_is_solved_alike(kind, method, tasks, options, gap):
    usual, other = in_both_forms(valleys(kind, tasks, 3), method, **options)
    assert other.feasible.all() and (other.converged == usual.converged).all()
    np.testing.assert_allclose(other.best_f, usual.best_f, rtol=0, atol=gap)


@pytest.mark.slow
def test_fronts_are_found_alike():
    problem = valleys("fronts", 2, 3)
    usual, other = in_both_forms(problem, get_algorithm("portfolio", front_size=20), budget=1000)
    reference = np.nanmax(usual.front_f, 1)
    assert np.isfinite(other.front_f).all()
    np.testing.assert_allclose(other.hypervolume(reference), usual.hypervolume(reference), rtol=0.03)


@pytest.mark.slow
def test_orders_are_found_alike():
    usual, other = in_both_forms(jemto.get_problem("tours", tasks=2, cities=12), budget=3000, seeds=2)
    np.testing.assert_allclose(other.best_f, usual.best_f, rtol=1e-9)


@pytest.mark.slow
def test_solve_takes_the_same_switch(x64):
    usual, other = in_both_forms(valleys("smooth-constrained", 3, 3), "local", run=jemto.solve)
    assert other.converged.all()
    np.testing.assert_allclose(other.best_x, usual.best_x, atol=1e-6)


@pytest.mark.slow
def test_a_stop_loses_nothing_and_a_callback_sees_the_run(tmp_path):
    def run(**options):
        return minimize(bowls(), SMALL, budget=3200, seeds=3, **options)

    seen = []
    with as_accelerator():
        whole = run(callback=lambda so_far: seen.append(so_far.evaluations.min()))
        with pytest.raises(jemto.Interrupted):
            run(checkpoint=tmp_path, progress=stop_at(0.4))
        assert_same_runs(run(checkpoint=tmp_path), whole)
    assert len(seen) > 20 and seen == sorted(seen)


@pytest.mark.slow
def test_fits_go_on_in_the_other_form(tmp_path):
    problem, options = valleys("fits", 40, 3), {"seeds": 2, "dtype": "float32", "checkpoint": tmp_path}
    with as_accelerator(), pytest.raises(jemto.Interrupted) as stop:
        minimize(problem, progress=stop_at(0.2), **options)
    before, result = stop.value.result, minimize(problem, **options)
    assert not before.converged.all() and result.converged.all()
    assert (result.evaluations >= before.evaluations).all() and result.best_f.max() < 1e-8


@pytest.mark.slow
def test_a_run_that_ends_early_makes_no_further_call(monkeypatch):
    calls, call = [], wave.Wave._call
    monkeypatch.setattr(wave.Wave, "_call", lambda *arguments: calls.append(1) or call(*arguments))
    result = minimize(bowls(), SMALL, budget=100_000, target=0.02, callback=lambda _: None)
    assert len(calls) <= 4 and len(result.history.best_f) == 100 and (result.history.best_f[-1] <= 0.02).all()


@pytest.mark.slow
def test_xlas_own_plan_batches_the_seeds_and_refuses_a_run(widths, monkeypatch):
    def run(planned_for_a_seed):
        monkeypatch.setattr(Programs, "bytes_planned", lambda own: own.layout.width * planned_for_a_seed)
        return minimize(bowls(), SMALL, budget=3200, seeds=3)

    monkeypatch.setattr(memory, "SLIGHT", 0)
    monkeypatch.setattr(memory, "available", lambda _: 2**30)
    with as_accelerator():
        together, apart = run(2**20), run(2**29)
        with pytest.raises(jemto.JemtoError, match="needs about .* is free"):
            run(2**30)
    assert widths == [3, 1, 1, 1]
    np.testing.assert_allclose(apart.best_f, together.best_f, atol=1e-12)


def test_xlas_plan_counts_a_programs_working_memory():
    compiled = jax.jit(lambda x: jnp.sort(x[:, None] * x, 1)[0]).lower(np.ones(500, np.float32)).compile()
    assert 4 * 500**2 <= memory.planned_for(compiled) <= 3 * 4 * 500**2


@pytest.mark.parametrize(("design", "slow"), [("8.9", 1), ("7.5", 1), ("gfx1100", 1), ("9.0", 0), ("gfx90a", 0)])
def test_a_card_that_is_slow_in_float64_gets_one_warning(design, slow, recwarn, monkeypatch):
    monkeypatch.setattr(devices, "_warned", set())
    card = SimpleNamespace(platform="gpu", device_kind="a card", compute_capability=design)
    devices.warn_of_float64(card, np.dtype("float32"))
    assert not recwarn
    for _ in range(2):
        devices.warn_of_float64(card, np.dtype("float64"))
    assert len(recwarn) == slow


@pytest.mark.parametrize("platform", ["cpu", "gpu", None])
def test_every_form_of_control_flow_computes_the_same(platform):
    with control.target(platform):
        doubled = jax.vmap(lambda on: control.when(on, lambda x: 2 * x, jnp.ones(2)))
        assert doubled(jnp.array([True, False])).tolist() == [[2, 2], [1, 1]]
        assert doubled(jnp.array([False, False])).tolist() == [[1, 1], [1, 1]]


@jax.jit
def thinned_and_stored(points, present, key):
    filled, archive = present.sum(1, dtype=jnp.int32) % 7, jnp.zeros((len(present), 6, 2))
    return thinning.thinned(list(points), present, 5), differential.store(
        random.from_jax(key), archive, filled, jnp.moveaxis(points, 0, 2), present, 6
    )


@given(st.integers(0, 2**31 - 1), st.sampled_from([2, 8, 1024]))
def test_the_operators_that_have_two_forms_agree_also_on_ties(seed, grid):
    rng = np.random.default_rng(seed)
    given = (rng.integers(grid, size=(2, 10, 24)) / grid).astype("float32"), rng.random((10, 24)) < rng.random((10, 1))
    with control.target("gpu"):
        other = thinned_and_stored(*given, jax.random.key(seed))
    jax.tree.map(np.testing.assert_array_equal, other, thinned_and_stored(*given, jax.random.key(seed)))
