"""The form in which an accelerator runs generations, held against the CPU's."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowls, stop_at

import jemto
from jemto import get_algorithm, minimize
from jemto.backend import control
from jemto.engine import chunks, devices
from jemto.engine.devices import Layout
from jemto.engine.job import Job

SHRINKING = get_algorithm("sm-mfea-das", population=12, final_population=6)


def use_blocks(monkeypatch):
    layout = Layout((jax.devices()[0],), "seeds", 3, 3, in_blocks=True)
    monkeypatch.setattr(Job, "lay_out", lambda *_: (layout, 1))
    return layout


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        SHRINKING,
        pytest.param(get_algorithm("imabc", population=8), marks=pytest.mark.slow),
        pytest.param(get_algorithm("matde", population=8, similarity_interval=3), marks=pytest.mark.slow),
    ],
    ids=lambda method: method.name,
)
def test_blocks_record_what_single_generations_do(method, monkeypatch):
    # The target ends runs at different times, and the late start makes the clock jump.
    problem, options = bowls(start=[0, 0, 150]), {"budget": 500, "seeds": 3, "target": 0.02}
    usual = minimize(problem, method, **options)
    use_blocks(monkeypatch)
    blocked = minimize(problem, method, **options)
    assert len(np.unique(usual.evaluations)) > 3
    np.testing.assert_array_equal(blocked.history.evaluations, usual.history.evaluations)
    np.testing.assert_allclose(blocked.history.best_f, usual.history.best_f, rtol=1e-5)
    for name, values in usual.history.learned.items():
        np.testing.assert_allclose(blocked.history.learned[name], values, rtol=1e-4, atol=1e-9, err_msg=name)


@pytest.mark.slow
def test_the_host_waits_once_in_sixteen_generations_and_a_stop_loses_nothing(monkeypatch, tmp_path):
    calls, chunk = [], chunks.BlockWave._chunk
    monkeypatch.setattr(chunks.BlockWave, "_chunk", lambda *arguments: calls.append(1) or chunk(*arguments))
    use_blocks(monkeypatch)

    def run(**options):
        return minimize(bowls(), get_algorithm("de", population=10), budget=3200, seeds=3, **options)

    whole = run()
    assert len(calls) == 320 / 16 and whole.history.best_f.shape[1] == 64
    with pytest.raises(jemto.Interrupted):
        run(checkpoint=tmp_path, progress=stop_at(0.4))
    assert_same_runs(run(checkpoint=tmp_path), whole)


@pytest.mark.parametrize("name", ["portfolio", "matde", "imde", "mtea-ad", "mt-me"])
@pytest.mark.slow
def test_a_gpus_program_has_no_branch_and_no_loop_of_unknown_length(name, monkeypatch):
    job = Job(jemto.get_problem("arm", tasks=30), name, 5000, None, None, np.dtype("float32"))
    layout = replace(use_blocks(monkeypatch), tasks=30)
    monkeypatch.setattr(devices, "target", lambda _: control.target("gpu"))
    program = layout.lower(job.advancing(layout, job.run)).compile().as_text()
    loops = [line for line in program.splitlines() if " while(" in line]
    assert loops and all("known_trip_count" in line for line in loops) and " conditional(" not in program


@pytest.mark.parametrize("platform", ["cpu", "gpu", None])
def test_every_form_of_control_flow_computes_the_same(platform):
    with control.target(platform):
        changed = jax.vmap(lambda on: control.when(on, lambda x: 2 * x, jnp.ones(2)))(jnp.array([True, False]))
        total = control.repeat(jnp.int32(3), 5, lambda turn, x: x + (turn < 3) * (turn + 1), jnp.int32(0))
    assert changed.tolist() == [[2, 2], [1, 1]] and total == 6


@pytest.mark.slow
def test_local_descends_alike_in_blocks(monkeypatch):
    problem = bowls(start=[0, 0, 15], differentiable=True)
    usual = minimize(problem, "local", seeds=3)
    use_blocks(monkeypatch)
    blocked = minimize(problem, "local", seeds=3)
    assert blocked.converged.all()
    np.testing.assert_allclose(blocked.best_x, usual.best_x, atol=1e-8)
