"""Chunks, history, stored results, checkpoints and interruptions."""

import errno
import os
import pickle
import runpy
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import assert_same_runs, bowls, solve, stop_at
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import Result, minimize
from jemto.algorithms import SMMFEADaS
from jemto.engine import chunks, memory
from jemto.engine.devices import Layout
from jemto.engine.job import Job
from jemto.engine.programs import Programs
from jemto.system import archive

METHOD = SMMFEADaS(population=12, final_population=10)


def run(**options):
    return minimize(bowls(), METHOD, **{"budget": 3000, "seeds": 3, "batch_size": 2} | options)


@pytest.fixture(scope="module")
def calm():
    return run()


@pytest.mark.slow
def test_chunk_length_never_changes_a_result(calm, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_SECONDS", 0)
    assert_same_runs(run(progress=lambda share: None), calm)


@pytest.mark.slow
def test_a_chunk_passes_many_milestones_unless_a_user_watches(calm, monkeypatch):
    calls, chunk = [], chunks.LoopWave._chunk
    monkeypatch.setattr(chunks.LoopWave, "_chunk", lambda *arguments: calls.append(1) or chunk(*arguments))
    monkeypatch.setattr(chunks, "_UNWATCHED_SECONDS", 60)
    records = calm.history.best_f.shape[1]
    assert_same_runs(run(), calm)
    assert len(calls) < records / 2
    seen = []
    assert_same_runs(run(callback=seen.append), calm)
    assert len(seen) >= 2 * records


def test_a_large_run_takes_longer_chunks_but_saves_on_time(monkeypatch):
    limits, start = [], chunks.LoopWave.__init__
    monkeypatch.setattr(
        chunks.LoopWave, "__init__", lambda *own, unwatched: limits.append(unwatched) or start(*own, unwatched)
    )
    run(seeds=1)
    monkeypatch.setattr(chunks, "_BYTES_PER_SECOND", 1)
    run(seeds=1)
    run(seeds=1, checkpoint_every=1)
    assert limits == [2, 8, 1]


@pytest.mark.slow
def test_the_vmapped_layout_of_accelerators_agrees(calm, x64):
    job = Job(bowls(), METHOD, 3000, None, None, np.dtype(float))
    with ThreadPoolExecutor(2) as pool:
        batch = chunks.LoopWave(Programs(job, Layout((jax.devices()[0],), "seeds", 4, 3), pool), [0, 1, 2])
        batch.start()
        while not batch.done:
            batch.advance()
        result = batch.result(0)
    np.testing.assert_array_equal(result.history.evaluations, calm.history.evaluations)
    np.testing.assert_allclose(result.history.best_f[:, :10], calm.history.best_f[:, :10], rtol=1e-6)


def test_seeds_are_batched_to_fit_memory(monkeypatch, x64):
    job = Job(bowls(3, 500), METHOD, 24, None, None, np.dtype(float))
    monkeypatch.setattr(memory, "available", lambda device: 2**20)
    assert 2**19 < job.bytes_needed() < 2**20 and job.lay_out(2, batch_size=2)[1] == 1


@pytest.mark.parametrize(("tasks", "budget"), [(3, 2 * 10**9), (100_000, 10**6)])
def test_history_is_bounded(tasks, budget, x64):
    job = Job(bowls(tasks), METHOD, budget, None, None, np.dtype(float))
    assert len(job.milestones) <= 100 and job.milestones[-1] == budget and job.result_bytes < 64 * 2**20


def test_results_round_trip(calm, tmp_path):
    calm.save(tmp_path / "new" / "result")
    loaded = Result.load(tmp_path / "new" / "result")
    assert_same_runs(loaded, calm)
    assert (
        loaded.settings == METHOD.settings
        and loaded.seeds.tolist() == [0, 1, 2]
        and loaded.versions["jax"] == jax.__version__
    )


@given(st.floats(0, 1, exclude_max=True), st.booleans())
def test_damage_is_named_or_harmless(calm, tmp_path_factory, where, truncate):
    path = tmp_path_factory.mktemp("damage") / "result.npz"
    calm.save(path)
    content = bytearray(path.read_bytes())
    at = int(where * len(content))
    content[at:] = b"" if truncate else bytes([content[at] ^ 0x55]) + content[at + 1 :]
    path.write_bytes(content)
    try:
        assert_same_runs(Result.load(path), calm)
    except jemto.JemtoError as error:
        assert "result.npz is damaged" in str(error)


def test_pickles_and_newer_formats_are_refused(tmp_path):
    (tmp_path / "a.npz").write_bytes(pickle.dumps([1]))
    np.savez(tmp_path / "b.npz", header=np.array([{}], object))
    archive.write(tmp_path / "c.npz", "result", {"format_version": 99}, {})
    for name, message in (("a", "damaged"), ("b", "allow_pickle"), ("c", "upgrade jemto")):
        with pytest.raises(jemto.JemtoError, match=message):
            Result.load(tmp_path / f"{name}.npz")


def disk_full(_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_full_disk_keeps_the_old_file(calm, tmp_path, monkeypatch):
    calm.save(tmp_path / "result.npz")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(jemto.JemtoError, match="result.npz: No space left"):
        calm.runs()[0].save(tmp_path / "result.npz")
    assert_same_runs(Result.load(tmp_path / "result.npz"), calm)
    assert os.listdir(tmp_path) == ["result.npz"]


@pytest.mark.parametrize(("share", "number"), [(0.2, signal.SIGINT), (0.9, signal.SIGTERM)])
def test_a_signal_keeps_the_best_so_far_and_the_run_resumes(calm, tmp_path, share, number):
    with pytest.raises(jemto.Interrupted) as stop:
        run(checkpoint=tmp_path, progress=stop_at(share, number))
    partial = stop.value.result
    assert (
        stop.value.signal == number
        and not partial.complete
        and partial.found.all()
        and 12 < partial.evaluations.min() < 3000
    )
    shares = []
    assert_same_runs(run(checkpoint=tmp_path, progress=shares.append), calm)
    assert shares[0] >= share


@pytest.mark.parametrize("victim", ["step-*/wave.npz", "step-*/state/**/d/*", "seed-0.npz", "run.npz"])
@pytest.mark.slow
def test_a_truncated_checkpoint_is_named_and_costs_no_result(calm, tmp_path, victim):
    for share in (0.7, 0.8):
        with pytest.raises(jemto.Interrupted):
            run(checkpoint=tmp_path, progress=stop_at(share))
    for path in tmp_path.glob(victim.replace("step-*", "step-1")):
        os.truncate(path, path.stat().st_size // 2)
    with pytest.warns(UserWarning, match="damaged"):
        assert_same_runs(run(checkpoint=tmp_path), calm)


def test_a_checkpoint_is_never_resumed_with_other_settings(tmp_path):
    run(checkpoint=tmp_path, budget=100)
    with pytest.raises(jemto.JemtoError, match="another budget"):
        run(checkpoint=tmp_path, budget=90)
    with pytest.raises(jemto.JemtoError, match="another floor"):
        minimize(bowls(), METHOD.replace(floor=0.2), budget=100, checkpoint=tmp_path)
    with pytest.raises(jemto.JemtoError, match="another problem"):
        minimize(bowls(maximize=True), METHOD, budget=100, checkpoint=tmp_path)


@pytest.mark.parametrize("kind", ["run", "study"])
@pytest.mark.slow
def test_sigkill_at_random_moments_changes_nothing(kind, tmp_path, optimised_environment):
    trial = runpy.run_path(str(Path(__file__).parents[2] / "scripts/kill_test.py"))["trial"]
    assert trial(kind, 2, tmp_path, optimised_environment) == (2, True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits them")
def test_a_process_that_compiles_ever_more_frees_its_mappings(environment):
    code = """
import jax.numpy as jnp, jemto
from jemto.engine import programs
from jemto.system import machine

def used_after(dim):
    task = jemto.Task(jnp.sum, [0] * dim, 1)
    (jemto.minimize if dim % 2 else jemto.solve)(task, "de", budget=100, verify=False)
    return machine.mappings_used()

first, programs._MOST_MAPPINGS = used_after(1), 1
kept = [used_after(dim) for dim in range(2, 6)]
programs._MOST_MAPPINGS = first
freed = [used_after(dim) for dim in range(6, 10)]
assert kept == sorted(kept) and max(freed) < kept[-1], (kept, freed)
"""
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)


def test_a_repeated_call_does_not_ask_xla_for_its_memory_again(monkeypatch):
    first = solve(bowls())
    monkeypatch.setattr("jemto.engine.memory.planned_for", pytest.fail)
    assert solve(bowls()).device_bytes == first.device_bytes > 0
