"""Calls that hang or fail, workers that outlive their run, and awkward folders and machines."""

import atexit
import contextlib
import errno
import multiprocessing
import os
import re
import subprocess
import sys
import time
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest
from helpers import assert_same_runs, bowls, solve

import jemto
from jemto import JemtoError, Problem, Task
from jemto.backend import compiler
from jemto.engine import bench, programs
from jemto.evaluation import host
from jemto.storage import locks


def on_host(fn, **options):
    return Task(fn, [-1, -1], 1, host=True, **options)


def sleepy(x):
    time.sleep(20 * (x[0] > 0.8))
    return x @ x


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, 2, "threads"])
def test_a_call_that_takes_too_long_fails(workers):
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="failed"):
        result = solve(
            on_host(sleepy), 40, on_error="skip", call_timeout=1, workers=pool if workers == "threads" else workers
        )
        assert_same_runs(result, solve(on_host(lambda x: None if x[0] > 0.8 else x @ x), 40, on_error="skip"))
    assert result.failures[0] > 0


def test_a_timeout_is_raised_unless_skipped_even_if_the_function_swallows_it():
    def stubborn(x):
        with contextlib.suppress(BaseException):
            return sleepy(x)
        return -1

    with pytest.raises(TimeoutError, match="call_timeout=0.5") as caught:
        solve(on_host(stubborn), call_timeout=0.5)
    assert not caught.value.result.best_f[0] < 0
    with pytest.raises(JemtoError, match="call_timeout is for tasks with host=True"):
        solve(bowls(), call_timeout=1)


@pytest.mark.slow
def test_a_worker_that_is_stuck_in_compiled_code_is_ended():
    def stuck(x):
        return sum(range(10**12)) if x[0] == 1 else x @ x

    with pytest.warns(UserWarning, match="failed"):
        assert solve(on_host(stuck), 20, on_error="skip", call_timeout=1, workers=2, x0=[1, 0]).complete


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the run ended before")
@pytest.mark.parametrize("workers", [None, 2])
def test_the_time_limit_holds_when_a_tasks_first_call_hangs(workers, monkeypatch):
    monkeypatch.setattr(host, "_GRACE_SECONDS", 4 if workers else 0.5)
    problem = Problem.family(lambda x, wait: time.sleep(wait) or x[0], [0, 3600], 0, 1, host=True)
    with pytest.warns(UserWarning, match="given up a call"):
        result = solve(problem, time_limit=0, workers=workers)
    assert result.found.tolist() == [True, False] and not result.complete


@pytest.mark.filterwarnings("ignore:the run ended before")
@pytest.mark.parametrize(("working", "budget"), [(0, 600), (0, 40), (100, 600), (540, 600)])
def test_an_outage_stops_the_run_and_costs_no_budget(working, budget, tmp_path):
    left = [working]

    def remote(x):
        left[0] -= 1
        if left[0] < 0:
            raise ConnectionError("down")
        return x @ x

    with pytest.warns(UserWarning, match="calls in a row failed.*ConnectionError: down"):
        stopped = solve(on_host(remote), budget, on_error="skip", checkpoint=tmp_path)
    assert not stopped.complete and stopped.evaluations == working
    left[0] = np.inf
    assert_same_runs(
        solve(on_host(remote), budget, on_error="skip", checkpoint=tmp_path), solve(on_host(remote), budget)
    )


def test_a_vectorised_function_that_takes_points_as_columns_is_refused():
    centre = np.linspace(-1, 1, 20)
    with pytest.raises(JemtoError, match="first axis must run over the points"):
        solve(Task(lambda x: np.sum((x - centre[:, None]) ** 2, 0), [-1] * 20, 1, host=True, vectorized=True))
    assert solve(Task(lambda x: np.sum((x - centre) ** 2, 1), [-1] * 20, 1, host=True, vectorized=True), 60).complete


SCRIPT = """
import ctypes, os, sys, time, jemto
def cost(x):
    print("python", os.getpid())
    ctypes.CDLL(None).puts(b"c")
    time.sleep(float(sys.argv[1]))
    return x[0]
jemto.minimize(jemto.Task(cost, 0, 1, host=True), "de", budget=100, workers=2)
"""


def script(environment, seconds):
    buffered = {name: value for name, value in environment.items() if name != "PYTHONUNBUFFERED"}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, str(seconds)], stdout=subprocess.PIPE, text=True, env=buffered
    )


@pytest.mark.slow
def test_workers_flush_what_they_print(environment):
    printed = script(environment, 0).communicate(timeout=200)[0]
    assert printed.count("python") == printed.count("c\n") == 100


@pytest.mark.slow
def test_workers_end_with_their_parent(environment):
    run, workers = script(environment, 0.5), set()
    while len(workers) < 2:
        workers |= set(map(int, re.findall(r"\d+", next(run.stdout))))
    processes = list(map(psutil.Process, workers))
    run.kill()
    run.communicate(timeout=60)  # The pipe closes when its last writer has gone.
    assert all(own.status() == psutil.STATUS_ZOMBIE for own in psutil.wait_procs(processes, 2)[1])


@pytest.mark.slow
@pytest.mark.parametrize("hangs", [False, True])
def test_workers_close_their_files(hangs, tmp_path):
    def logged(x):
        if not hasattr(sys, "log"):
            sys.log = (tmp_path / f"{os.getpid()}.log").open("w")
            atexit.register(sys.log.close)
        sys.log.write("called\n")
        (tmp_path / f"{uuid.uuid4()}.call").touch()
        time.sleep(60 * hangs)
        return x @ x

    with contextlib.suppress(JemtoError), warnings.catch_warnings(action="ignore"):
        solve(on_host(logged), 60, workers=2, time_limit=10 if hangs else None)
    lines = sum(path.read_text().count("\n") for path in tmp_path.glob("*.log"))
    assert lines == len(list(tmp_path.glob("*.call"))) >= (1 if hangs else 60)


FULL_DISK = """
import resource, signal, sys, warnings
import numpy as np, jemto
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
warnings.simplefilter("always", UserWarning)
shares = []
def fill(share):
    shares.append(share)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5_000 if len(shares) == 2 else -1, -1))
problem = jemto.Problem.family(lambda x, y: x**2 - y, np.ones((2_000, 2)), [0, 0], 5, residuals=True)
assert jemto.minimize(problem, budget=30, checkpoint=sys.argv[1], checkpoint_every=0, progress=fill).complete
"""


@pytest.mark.slow
def test_a_save_that_fails_gives_one_warning(environment, tmp_path):
    line = [sys.executable, "-c", FULL_DISK, tmp_path]
    said = subprocess.run(line, capture_output=True, text=True, env=environment, check=True).stderr
    assert said.count("cannot write the checkpoint") == 1 and said.count("\n") <= 2


def test_workers_start_inside_a_daemon_process(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert solve(on_host(np.sum), 20, workers=2).complete and multiprocessing.current_process().daemon


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["~/plain", "~/a [b=1]/*?"])
def test_a_path_may_hold_a_tilde_brackets_and_spaces(name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    shares = []
    solve(bowls(), 200, checkpoint=name, callback=lambda so_far: so_far.evaluations.min() > 100)
    solve(bowls(), 200, checkpoint=name, progress=shares.append).save(f"{name}.npz")
    assert shares[0] > 0.5 and jemto.Result.load(f"{name}.npz").complete and not os.path.exists("~")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_step_that_was_left_in_its_parts_under_such_a_path_is_read(tmp_path):
    folder, shares = tmp_path / "[a]", []
    solve(bowls(), 200, checkpoint=folder, callback=lambda so_far: so_far.evaluations.min() > 100)
    (folder / "step-0/state/manifest.ocdbt").unlink()
    solve(bowls(), 200, checkpoint=folder, progress=shares.append)
    assert shares[0] > 0.5


def test_a_finished_run_is_read_from_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    def denied(folder):
        raise OSError(errno.EROFS, "Read-only file system")

    first = solve(bowls(), 40, checkpoint=tmp_path)
    monkeypatch.setattr(locks, "_acquire", denied)
    assert_same_runs(solve(bowls(), 40, checkpoint=tmp_path), first)
    with pytest.raises(JemtoError, match="Read-only"):
        solve(bowls(), 40, checkpoint=tmp_path, seed=1)


@pytest.mark.slow
def test_only_the_bench_needs_a_cpu_backend(monkeypatch, tmp_path):
    def without_cpu(real):
        def listing(*arguments, **options):
            if "cpu" in (*arguments, options.get("backend")):
                raise RuntimeError("Unknown backend cpu")
            return real(*arguments, **options)

        return listing

    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, without_cpu(getattr(jax, name)))
    monkeypatch.setattr(compiler, "options", lambda *_: {})
    monkeypatch.setattr(programs, "_cache", type(programs._cache)())
    assert solve(bowls(), 40, dtype="float32", checkpoint=tmp_path).complete and solve(on_host(np.sum), 20).complete
    with pytest.raises(JemtoError, match="JAX_PLATFORMS"):
        next(bench.rows(bench.KINDS, "float32", print))
