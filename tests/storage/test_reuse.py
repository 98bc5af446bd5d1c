"""Stored work is reused for the same problem, and only for it."""

import contextlib
import enum
import errno
import itertools
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_runs, bowls, stop_at
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import Problem, Task, minimize
from jemto.algorithms import DE, SMMFEADaS
from jemto.engine.devices import Layout
from jemto.engine.job import Job
from jemto.evaluation import tracing
from jemto.storage import locks
from jemto.study import Study, load_study, run_study, tables

SMALL = DE(population=10)
both_kinds = pytest.mark.parametrize("host", [False, True], ids=["traced", "host"])


def run(fn, folder, host=False, task=None, **options):
    return minimize(
        Task(fn, [-5] * 3, 5, host=host, **task or {}), SMALL, **{"budget": 600} | options, checkpoint=folder
    )


def squares(x, centre):
    return ((x - centre) ** 2).sum()


class Mode(enum.Enum):
    NEAR = 1.0
    FAR = 2.0


def readers(folder):
    """Pairs of an objective and an edit that changes it."""
    config, table, file = SimpleNamespace(mode=Mode.NEAR, weight=1.0), pd.DataFrame({"y": [1.0] * 3}), folder / "y.txt"
    file.write_text("1")
    return {
        "config": (lambda x: squares(x, config.mode.value), lambda: setattr(config, "mode", Mode.FAR)),
        "scale": (lambda x: config.weight * squares(x, 1), lambda: setattr(config, "weight", 1.001)),
        "tiny": (lambda x: 1e-30 * squares(x, config.weight), lambda: setattr(config, "weight", 1 + 1e-7)),
        "table": (lambda x: squares(x, table["y"].to_numpy()), lambda: table.update({"y": [1.0, 1.0, 1.5]})),
        "file": (lambda x: squares(x, float(file.read_text())), lambda: file.write_text("2")),
        "near the optimum": (
            lambda x: squares(x, 1) - config.weight * (squares(x, 1) < 0.01),
            lambda: setattr(config, "weight", 2.0),
        ),
    }


@both_kinds
@pytest.mark.parametrize("name", ["config", "scale", "tiny", "table", "file", "near the optimum"])
def test_a_changed_problem_is_refused(tmp_path, name, host):
    fn, edit = readers(tmp_path)[name]
    first = run(fn, tmp_path / "run", host)
    assert_same_runs(run(fn, tmp_path / "run", host), first)
    edit()
    with pytest.raises(jemto.JemtoError, match="another problem .task 0's objective gives.*verify=False"):
        run(fn, tmp_path / "run", host)
    assert_same_runs(run(fn, tmp_path / "run", host, verify=False), first)


@pytest.mark.slow
@both_kinds
def test_a_loosened_constraint_is_another_problem(tmp_path, host):
    run(lambda x: squares(x, 0), tmp_path, host, {"constraint": lambda x: x[0] - 8})
    with pytest.raises(jemto.JemtoError, match="task 0's constraint"):
        run(lambda x: squares(x, 0), tmp_path, host, {"constraint": lambda x: x[0] - 9})


def test_joined_built_in_problems_are_told_apart(tmp_path):
    first, second = (Problem.concatenate([jemto.get_problem("synthetic", tasks=2, dim=2, seed=s)]) for s in (0, 1))
    minimize(first, SMALL, budget=20, checkpoint=tmp_path)
    with pytest.raises(jemto.JemtoError, match="another problem"):
        minimize(second, SMALL, budget=20, checkpoint=tmp_path)


@both_kinds
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_same_problem_in_other_words_continues(tmp_path, host):
    log, key = [], jax.random.key(0)

    def rewritten(x):
        log.append(key)
        try:
            return sum((x[i] - 1) * (x[i] - 1) for i in (2, 0, 1))
        except ZeroDivisionError:
            return np.inf

    with pytest.raises(jemto.Interrupted):
        run(lambda x: squares(x, 1), tmp_path, host, progress=stop_at(0.5))
    shares = []
    result = run(rewritten, tmp_path, host, {"name": "new", "optimum": 0}, progress=shares.append)
    assert result.complete and shares[0] > 0.5 and len(log) < 300
    assert run(rewritten, tmp_path, host, {"name": "newer"}).names == ("newer",)


@pytest.mark.slow
@both_kinds
def test_a_noisy_task_is_checked_with_its_stored_keys(tmp_path, host):
    def noisy(level):
        return lambda x, key: squares(x, 1) + level * jax.random.normal(key)

    first = run(noisy(0.1), tmp_path, host, {"noisy": True}, budget=100)
    assert_same_runs(run(noisy(0.1), tmp_path, host, {"noisy": True}, budget=100), first)
    with pytest.raises(jemto.JemtoError, match="another problem"):
        run(noisy(0.2), tmp_path, host, {"noisy": True}, budget=100)


def test_undeclared_noise_is_not_taken_for_a_change(tmp_path):
    rng = np.random.default_rng(0)
    run(lambda x: squares(x, 1) + 0.01 * rng.normal(), tmp_path, True)
    with pytest.warns(UserWarning, match="different values at one point"):
        assert run(lambda x: squares(x, 1) + 0.01 * rng.normal(), tmp_path, True).complete
        with pytest.raises(jemto.JemtoError, match="another problem"):
            run(lambda x: squares(x, -4) + 0.01 * rng.normal(), tmp_path, True)


def test_a_folder_without_work_is_free(tmp_path):
    with pytest.raises(jemto.JemtoError, match="under one population"):
        run(jnp.sum, tmp_path, budget=5)
    assert run(jnp.sum, tmp_path).complete


@pytest.mark.slow
@given(
    st.booleans(), st.lists(st.sampled_from(["edit", "undo", "run", "interrupt", "other seed"]), min_size=3, max_size=7)
)
def test_best_f_is_the_present_objective_or_the_run_is_refused(tmp_path_factory, host, actions):
    centre, folder, stored = np.ones(3), tmp_path_factory.mktemp("mix"), None
    for action in actions:
        if action in ("edit", "undo"):
            centre[1] = centre[1] + 1e-3 if action == "edit" else 1
            continue
        options = {"progress": stop_at(0.3)} if action == "interrupt" else {"seed": int(action == "other seed")}
        try:
            result = run(lambda x: squares(x, centre), folder, host, budget=200, **options)
        except jemto.Interrupted as stop:
            result = stop.result
        except jemto.JemtoError:
            assert stored not in (None, centre[1])
            continue
        stored = centre[1]
        assert result.best_f[0] == pytest.approx(squares(result.best_x[0], centre), rel=1e-12)


class Diverged(Exception):
    def __init__(self, step, *, size):
        super().__init__(f"step {step}, size {size}")


@pytest.mark.parametrize("error", [Diverged(3, size=1), StopIteration(), KeyboardInterrupt()], ids=repr)
@pytest.mark.parametrize("at", [4, 335])
def test_an_exception_keeps_its_type_the_best_so_far_and_every_call(tmp_path, error, at):
    calls, count = [], itertools.count(1)

    def simulate(x):
        if next(count) == at:
            raise error
        calls.append(squares(x, 1))
        return calls[-1]

    with pytest.raises(type(error)) as caught:
        run(simulate, tmp_path, True)
    so_far = caught.value.result
    assert so_far.evaluations == at - 1 and so_far.best_f == min(calls) and not so_far.complete
    resumed = run(simulate, tmp_path, True, verify=False)
    assert len(calls) == 600
    assert_same_runs(resumed, run(simulate, None, True))


def test_exceptions_can_be_pickled():
    with pytest.raises(jemto.Interrupted) as caught:
        run(jnp.sum, None, progress=stop_at(0.5))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert_same_runs(copy.result, caught.value.result)
    assert copy.signal == caught.value.signal and str(pickle.loads(pickle.dumps(locks.Busy("held")))) == "held"


@pytest.mark.parametrize(("before", "after"), [(4, 1), (1, 4), (3, 2)])
@pytest.mark.slow
def test_a_run_resumes_whatever_the_width_and_the_number_of_seeds(tmp_path, monkeypatch, before, after):
    method = SMMFEADaS(population=12, final_population=6)

    def solve(width, seeds, **options):
        """In an accelerator's layout, which vmaps the seeds of a wave."""
        monkeypatch.setattr(Job, "lay_out", lambda *_: (Layout((jax.devices()[0],), "seeds", width, 3), 1))
        return minimize(bowls(), method, budget=600, seeds=seeds, checkpoint=tmp_path, **options)

    with pytest.raises(jemto.Interrupted) as stop:
        solve(before, before, progress=stop_at(0.7))
    begun = stop.value.result.history
    solve(after, [7])
    for seeds in (1, 5):
        history = solve(after, seeds).history
    passed = (begun.evaluations[0, :, 0] < begun.evaluations[0, -1, 0]).sum()
    np.testing.assert_array_equal(history.best_f[:before, :passed], begun.best_f[:, :passed])
    assert passed > 3 and (history.evaluations[:, -1] == 600).all() and not list(tmp_path.glob("step-*"))


def test_without_flock_a_lock_does_not_outlive_its_holder(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.0)
    killed = f"import filelock, os; lock = filelock.SoftFileLease({str(tmp_path / '.lease')!r}, lease_duration=1.0)"
    subprocess.run([sys.executable, "-c", killed + "; lock.acquire(); os._exit(0)"], check=True)
    assert (tmp_path / ".lease").exists()
    with locks.held(tmp_path), ThreadPoolExecutor() as pool, pytest.raises(locks.Busy):
        pool.submit(lambda: locks.held(tmp_path).__enter__()).result()


def study_of(problems, folder, method="de", seeds=2, **options):
    return run_study(Study(problems, [method], seeds=seeds, budget=400), folder, **options)


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("seed-*.npz")}


@both_kinds
def test_a_study_keeps_each_version_of_a_problem_apart(tmp_path, host):
    def centred(*centres):
        problems = [Problem([Task(lambda x, c=c: squares(x, c), [-5] * 3, 5, host=host)]) for c in centres]
        entries = [{"name": problem, "label": f"P{i}"} for i, problem in enumerate(problems)]
        for centre, result in zip(centres, study_of(entries, tmp_path, SMALL).results.values(), strict=True):
            assert result.best_f[0, 0] == pytest.approx(squares(result.best_x[0, 0], centre))
        return stamps(tmp_path)

    first = centred(1.0, 2.0)
    assert len(first) == 4 and len(centred(3.0, 2.0)) == 6
    assert centred(2.0, 1.0).items() > first.items() and len(stamps(tmp_path)) == 6


@contextlib.contextmanager
def interrupted(monkeypatch):
    stop = stop_at(0.5)
    with monkeypatch.context() as patch, pytest.raises(jemto.Interrupted):
        patch.setattr("jemto.engine.progress.Bar.part", lambda *_: stop)
        yield


def test_a_revision_keeps_finished_cells_and_adds_no_seeds_to_them(tmp_path, monkeypatch):
    old = study_of([bowls()], tmp_path).results["family", "de"]
    monkeypatch.setattr(DE, "revision", DE.revision + 1)
    with pytest.warns(UserWarning, match="revision"):
        kept = study_of([bowls()], tmp_path)
    assert_same_runs(kept.results["family", "de"], old)
    written = tables.write_tables(load_study(tmp_path), tmp_path / "tables")
    assert "older revision" in written["revisions"].iloc[0, 2] and written["summary"].iloc[0, -1].endswith("*")
    assert "older revision" in (tmp_path / "tables/summary.csv").read_text()
    with pytest.warns(UserWarning, match="All run anew"):
        grown = study_of([bowls()], tmp_path, seeds=3)
    assert grown.results["family", "de"].revisions == (DE.revision,) and not grown.older and len(stamps(tmp_path)) == 5


@pytest.mark.slow
def test_a_run_under_way_survives_a_revision_with_another_state(tmp_path, monkeypatch):
    with interrupted(monkeypatch):
        study_of([bowls()], tmp_path, SMALL, seeds=1)
    update = DE.update
    monkeypatch.setattr(DE, "revision", DE.revision + 1)
    monkeypatch.setattr(DE, "setup", lambda self, key, state, problem: {"age": jnp.zeros(3)})
    monkeypatch.setattr(DE, "update", lambda *a: (update(*a)[0], {"age": a[2].memory["age"] + 1}))
    monkeypatch.setattr(DE, "report", lambda self, state: state.memory)
    with warnings.catch_warnings(action="ignore"), monkeypatch.context() as patch:
        patch.setattr(
            "jemto.core.request.Request.context", lambda _: tracing.edition("revised")
        )  # A release would be a new process.
        study = study_of([bowls()], tmp_path, SMALL, seeds=1)
    (result,) = study.results.values()
    assert (result.evaluations == 400).all() and 10 < result.history.learned["age"].max() < 20
    assert "mixed" in next(iter(study.older.values())) and (np.diff(result.history.best_f, axis=1) <= 0).all()


def test_a_retuned_default_keeps_the_settings_that_a_cell_ran_with(tmp_path, monkeypatch):
    study_of([bowls()], tmp_path)
    monkeypatch.setitem(DE.__init__.__kwdefaults__, "scale", 0.8)
    with pytest.warns(UserWarning, match="earlier defaults: scale=0.5"):
        grown = study_of([bowls()], tmp_path, seeds=3)
    assert_same_runs(grown.results["family", "de"], minimize(bowls(), DE(scale=0.5), budget=400, seeds=3))
    assert grown.older == {("family", "de"): "older defaults: scale=0.5"} and len(stamps(tmp_path)) == 3
    named = study_of([bowls()], tmp_path, {"name": "de", "scale": 0.8, "label": "de"})
    assert named.results["family", "de"].settings["scale"] == 0.8
