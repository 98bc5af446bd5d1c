import json
import os
import subprocess
import sys

import pytest

import jemto
from jemto.cli import cluster

SMALL = ["synthetic", "--option", "dim=3", "-a", "GA", "--set", "population=10", "--budget", "1e2"]


@pytest.mark.slow
def test_run_saves_prints_json_and_keeps_a_compilation_cache(command, tmp_path):
    done = command(
        "run",
        *SMALL,
        "--seeds",
        2,
        "--out",
        "r.npz",
        "--json",
        env={"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")},
    )
    assert json.loads(done.stdout)["best_f"] == jemto.Result.load(tmp_path / "r.npz").best_f.tolist()
    cached = set(os.listdir(tmp_path / "cache"))
    again = command("run", *SMALL, "--seed", 7, env={"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")})
    assert cached and set(os.listdir(tmp_path / "cache")) == cached
    assert "of 100 tasks" in again.stdout and len(again.stdout.splitlines()) < 15 and "100%" in again.stderr


@pytest.mark.slow
def test_run_a_users_file(jemto_command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jemto, jax.numpy as jnp\n"
        "def build(size=2):\n"
        "    first = jemto.Task(jnp.sum, [0] * size, 1, name='[bold]a')\n"
        "    return jemto.Problem([first, jemto.Task(lambda x: jnp.nan, 0, 1)])\n"
    )
    status, out, err = jemto_command("run", "mine.py:build", "--option", "size=3", "-a", "de", "--budget", 200)
    assert status == 0 and "[bold]a" in out and "no finite value" in out


def test_list_and_data(jemto_command, monkeypatch):
    content = json.loads(jemto_command("list", "--json")[1])
    assert len(content["algorithms"]) == 49 and "matea" in content["studies"]
    assert "cec17-mtso/1…9" in jemto_command("list")[1] and "das_rate" in jemto_command("list", "mfea")[1]
    monkeypatch.setenv("JEMTO_DATA", "empty")
    assert json.loads(jemto_command("data", "--json")[1])["suites"]["cec17-mtso"] == {"files": 9, "lacking": 9}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run mato1", 'did you mean "mato10"'),
        ("run pv -a gaa", 'did you mean "ga"'),
        ("run pv --set population", "name=value"),
        ("run pv -a mfea --set rmp=2", "between 0 and 1"),
        ("run pv -a ga --budget 5", "under one population"),
        ("run pv --out .", "is a folder"),
        ("run pv --processes 2 --coordinator 127.0.0.1:1", "together"),
        ("run cec17-mtso/1", "jemto data fetch cec17-mtso"),
        ("run absent.py:p", "cannot read"),
        ("data fetch cec17", 'did you mean "cec17-mtso"'),
        ("plot absent.npz", "cannot read"),
        ("report .", "not a study's folder"),
        ("study matae --out s", 'did you mean "matea"'),
    ],
)
def test_bad_input_gives_one_message_and_status_1(jemto_command, monkeypatch, arguments, message, no_compiling):
    monkeypatch.setenv("JEMTO_DATA", "empty")
    status, out, err = jemto_command(*arguments.split())
    assert (status, out) == (1, "") and message in err and len(err.splitlines()) == 1


@pytest.mark.slow
def test_study_report_and_plot(jemto_command, tmp_path):
    (tmp_path / "s.toml").write_text(
        'seeds = 3\nbudget = 100\nproblems = [{name = "synthetic", dim = 3}]\n'
        'methods = [{name = "ga", population = [10, 200], label = "ga"}]\n'
    )
    status, out, err = jemto_command("study", "s.toml", "--out", "s")
    assert status == 1 and "failed: ga (population=200)" in err and "ga (population=10)" in out
    assert jemto_command("report", "s")[0] == 0 and "under one population" in (tmp_path / "s/report.html").read_text()
    assert jemto_command("plot", "s", "--out", "c.svg")[0] == 0 and "<svg" in (tmp_path / "c.svg").read_text()
    assert "records nothing about pairs" in jemto_command("plot", "s", "--kind", "transfer")[2]


@pytest.mark.slow
def test_a_truncated_entry_of_the_compilation_cache_heals(command, tmp_path):
    def run():
        return command("run", *SMALL, env={"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")})

    run()
    victim = max((tmp_path / "cache").glob("*-cache"), key=lambda path: path.stat().st_size)
    size = victim.stat().st_size
    os.truncate(victim, size // 2)
    again = run()
    assert again.returncode == 0 and "warning" not in again.stderr and victim.stat().st_size > 0.9 * size


def test_the_command_says_when_no_point_is_feasible(jemto_command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jemto\ntask = jemto.Task(sum, [0, 0], 1, constraint=lambda x: 3 - x[0])\n"
    )
    line = ["run", "mine.py:task", "-a", "de", "--budget", 200]
    assert "no feasible point was found for 1 of 1" in jemto_command(*line)[1]
    assert json.loads(jemto_command(*line, "--json")[1])["feasible"] == [False]


def test_processes_that_share_a_machine_take_a_gpu_each():
    machines = ["a", "b", "a", "c", "b", "a"]
    assert [cluster.own_gpu(machines, process) for process in range(6)] == [0, 0, 1, None, 1, 2]


UNCLOSED = """
import jemto
log = open("log.txt", "w")
log.write("kept")
task = jemto.Task(lambda x: x @ x, [-1, -1], 1)
"""


@pytest.mark.slow
def test_the_installed_command_ends_early_only_if_nothing_can_be_lost(environment, tmp_path):
    def script(*arguments):
        code = "from jemto.cli import script\ntry: script()\nfinally: print('slowly')"
        line = [sys.executable, "-c", code, "run", *arguments, "-a", "de", "--budget", "200", "--json"]
        buffered = environment | {"PYTHONUNBUFFERED": ""}
        done = subprocess.run(line, capture_output=True, text=True, env=buffered, cwd=tmp_path)
        return done.returncode, done.stdout

    status, out = script("synthetic", "--option", "tasks=2", "--out", "result.npz")
    assert status == 0 and json.loads(out) and jemto.Result.load(tmp_path / "result.npz").complete
    assert script("absent") == (1, "slowly\n")
    (tmp_path / "mine.py").write_text(UNCLOSED)
    status, out = script("mine.py:task")
    assert status == 0 and out.endswith("slowly\n") and (tmp_path / "log.txt").read_text() == "kept"
