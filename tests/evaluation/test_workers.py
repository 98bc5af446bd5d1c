"""Slow objectives: workers, batches, failures, time limits and callbacks."""

import json
import multiprocessing
import os
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from types import ModuleType

import numpy as np
import pytest
from helpers import assert_same_runs, bowls

import jemto
from jemto import Problem, Task, minimize
from jemto.algorithms import DE
from jemto.study import Study, run_study

SMALL = DE(population=10)


def family(fn=lambda x, c: np.sum((x - c) ** 2, -1), **options):
    return Problem.family(fn, [0.1, 0.2], [-1] * 3, 1, host=True, constraint=lambda x, c: 0.15 - x[..., 0], **options)


def run(problem=None, **options):
    return minimize(problem or family(), SMALL, **{"budget": 100} | options)


@pytest.mark.slow
def test_any_kind_of_worker_gives_the_same_result():
    alone = run()
    assert_same_runs(run(workers=2), alone)
    for pool in (ThreadPoolExecutor(3), ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))):
        with pool:
            assert_same_runs(run(workers=pool), alone)


@pytest.mark.slow
def test_a_dask_cluster_on_loopback_gives_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster) as client:
        assert_same_runs(run(workers=client.get_executor()), run())


def test_calls_really_overlap():
    together = threading.Barrier(4, timeout=30)
    with ThreadPoolExecutor(4) as pool:
        assert run(family(lambda x, c: 0 * together.wait()), workers=pool, budget=20).found.all()


def test_workers_see_a_modules_globals_as_they_are_now(tmp_path, monkeypatch):
    module, path = ModuleType("simulation"), tmp_path / "simulation.py"
    path.write_text("level = 1\ndef cost(x):\n    return level\n")
    module.__file__ = str(path)
    exec(path.read_text(), vars(module))
    monkeypatch.setitem(sys.modules, "simulation", module)
    monkeypatch.syspath_prepend(tmp_path)
    module.level = 2
    assert run(Task(module.cost, 0, 1, host=True), workers=2, budget=10).best_f == 2


def test_a_vectorised_function_gets_each_tasks_batch_at_once():
    shapes = []

    def batched(x, c):
        shapes.append(x.shape)
        return np.sum((x - c) ** 2, -1)

    assert_same_runs(run(family(batched, vectorized=True), budget=95), run(budget=95))
    assert shapes == [(10, 3)] * 18 + [(5, 3)] * 2
    with pytest.raises(jemto.JemtoError, match=r"returned shape \(\) for 10 points"):
        run(family(lambda x, c: x.sum(), vectorized=True))
    space = {"n": jemto.Integer(0, 5), "kind": jemto.Choice(["a", "b"])}
    task = Task(lambda x: x["n"] + (x["kind"] == "a"), space=space, host=True, vectorized=True)
    assert run(task).solution(0) == {"n": 0, "kind": "b"}


class Diverged(ArithmeticError):
    def __init__(self, *, at):
        super().__init__(f"diverged at {at:.1f}")


def fragile(x, c):
    if x[1] > 0.5:
        raise Diverged(at=x[1])
    return np.sum((x - c) ** 2)


def test_failed_calls_are_skipped_counted_and_stored(tmp_path):
    calls = []
    with pytest.warns(UserWarning, match=r"evaluation\(s\) failed.*Diverged: diverged at"):
        result = run(family(lambda x, c: calls.append(x[1]) or fragile(x, c)), on_error="skip", checkpoint=tmp_path)
        assert_same_runs(run(family(fragile), on_error="skip", workers=2), result)
    assert result.failures.sum() == np.sum(np.array(calls) > 0.5) > 0 and (result.evaluations == 100).all()
    np.testing.assert_array_equal(jemto.Result.load(tmp_path / "seed-0.npz").failures, result.failures)
    assert_same_runs(run(family(lambda x, c: np.nan if x[1] > 0.5 else fragile(x, c))), replace(result, failures=None))


def test_an_exception_in_a_worker_keeps_its_type():
    with pytest.raises(Diverged, match="(?s)diverged at.*in fragile.*raised by task") as caught:
        run(family(fragile), workers=2)
    assert not caught.value.result.complete


@pytest.mark.slow
def test_a_dead_worker_is_named_and_no_finished_call_is_repeated(tmp_path):
    log, armed = tmp_path / "log", tmp_path / "armed"

    def crashing(x, c):
        if armed.exists() and log.exists() and len(log.read_text().splitlines()) >= 75:
            os._exit(3)
        with log.open("a") as file:
            file.write(f"{x.tolist()}{c}\n")
        return np.sum((x - c) ** 2)

    armed.touch()
    with pytest.raises(jemto.JemtoError, match=r"a worker died while it ran task \d at x = .*EXIT\(3\)") as caught:
        run(family(crashing), workers=2, checkpoint=tmp_path / "run")
    made, kept = len(log.read_text().splitlines()), caught.value.result.evaluations.sum()
    armed.unlink()
    assert_same_runs(run(family(crashing), workers=2, checkpoint=tmp_path / "run", verify=False), run())
    assert kept >= made - 1 and len(log.read_text().splitlines()) == made + 200 - kept


@pytest.mark.slow
def test_a_point_that_kills_its_worker_can_be_skipped():
    def fatal(x, c):
        return os._exit(1) if x[1] > 0.8 else np.sum((x - c) ** 2)

    with pytest.warns(UserWarning, match="failed"):
        result = run(family(fatal), workers=2, on_error="skip", budget=20)
        raised = run(family(lambda x, c: 1 / 0 if x[1] > 0.8 else fatal(x, c)), on_error="skip", budget=20)
    assert_same_runs(result, raised)


def test_a_time_limit_ends_with_a_result_that_can_be_continued(tmp_path):
    calls = []
    problem = family(lambda x, c: calls.append(0) or np.sum((x - c) ** 2))
    early = run(problem, time_limit=0, checkpoint=tmp_path)
    assert not early.complete and early.found.all() and early.evaluations.tolist() == [1, 1]
    assert_same_runs(run(problem, checkpoint=tmp_path, verify=False), run())
    assert len(calls) == 200
    endless = run(bowls(), budget=2e9, time_limit=0.5)
    assert not endless.complete and endless.found.all() and (endless.history.best_f[-1] == endless.best_f).all()


@pytest.mark.slow
def test_a_time_limit_does_not_wait_for_a_call_that_hangs():
    def hanging(x, c):
        time.sleep(3600 * (x[1] > 0.8))
        return 0.0

    assert not run(family(hanging), workers=4, time_limit=5).complete


@pytest.mark.slow
@pytest.mark.parametrize("problem", [family(), bowls()], ids=["host", "traced"])
def test_a_callback_sees_the_result_so_far_and_can_end_the_run(problem):
    seen = []
    assert_same_runs(run(problem, callback=lambda so_far: seen.append(so_far) or "not True"), run(problem))
    assert [own.evaluations[0] for own in seen] == list(range(10, 101, 10))
    ended = run(problem, callback=lambda so_far: so_far.evaluations.min() >= 40)
    assert_same_runs(ended, seen[3])
    assert_same_runs(run(problem, callback=lambda _: next(iter(()))), seen[0])
    assert not ended.complete


def test_a_study_ends_on_time_and_continues(tmp_path):
    study = Study([family(), bowls(name="traced")], [SMALL], seeds=1, budget=100)
    assert len(run_study(study, tmp_path, callback=lambda so_far: so_far.evaluations.min() > 30).missing) == 2
    assert len(run_study(study, tmp_path, time_limit=0).missing) == 2
    finished = run_study(study, tmp_path, workers=2)
    assert_same_runs(finished.results["family", "de (population=10)"], run(seeds=1))
    assert not finished.missing


@pytest.mark.slow
def test_the_command_has_workers_and_a_time_limit(jemto_command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import os, jemto\ndef cost(x):\n    return os.getpid()\ntask = jemto.Task(cost, 0, 1, host=True)\n"
    )
    line = ["run", "mine.py:task", "-a", "de", "--budget", 1e9, "--workers", 2, "--time-limit", 0, "--json"]
    status, out, err = jemto_command(*line)
    assert status == 0 and "out of time" in err and json.loads(out)["best_f"][0] not in (os.getpid(), None)


def unpicklable():
    lock = threading.Lock()
    return family(lambda x, c: lock.locked())


BAD = {
    "task 0: the function cannot be sent to a worker.*lock": lambda: run(unpicklable(), workers=2),
    "workers call tasks with host=True": lambda: run(bowls(), workers=2),
    "workers must be between": lambda: run(workers=0),
    'did you mean "skip"': lambda: run(on_error="skp"),
    "time_limit must be at least 0": lambda: run(time_limit=-1),
    "callback must be a function": lambda: run(callback=3),
}


@pytest.mark.parametrize("message", BAD)
def test_misuse_is_named_before_any_compiling(message, no_compiling):
    with pytest.raises(jemto.JemtoError, match=message):
        BAD[message]()
