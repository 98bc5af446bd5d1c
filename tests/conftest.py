import gc
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from quick_compiler import USERS_FLAGS, optimised_if_marked, quick_compiler  # noqa: F401

from jemto.cli import analysis, main, process, run
from jemto.engine import programs
from jemto.suites import data

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Compiling takes most of the time, so a second run is much quicker. The folder can be deleted at any time.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".pytest_cache" / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


_MOST_MAPPINGS = 45_000  # Linux allows a process 65,530, and each compiled kernel takes a few.


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """One process cannot hold the programs of all tests."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        programs._cache.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def official_data():
    if not all((data.root() / folder).is_dir() for folder in data.FOLDERS.values()):
        pytest.skip("the official data is absent; run `jemto data fetch` or set JEMTO_DATA")


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For child processes: a compilation cache of their own, and no search for accelerators."""
    cache = tmp_path_factory.mktemp("cache")
    return os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "JAX_PLATFORMS": "cpu"}


@pytest.fixture(scope="session")
def optimised_environment(environment):
    """For children that run long, or whose rounding matters."""
    return environment | {"XLA_FLAGS": USERS_FLAGS}


@pytest.fixture
def command(environment, tmp_path):
    """Run `jemto ...` in a child process, in the test's folder."""

    def call(*arguments, env=None, **options):
        line = [sys.executable, "-m", "jemto", *map(str, arguments)]
        options |= {"env": environment | (env or {}), "cwd": tmp_path, "timeout": 300}
        return subprocess.run(line, capture_output=True, text=True, **options)

    return call


@pytest.fixture
def jemto_command(monkeypatch, capsys, tmp_path):
    """Run the command in this process; returns the status and both outputs."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    monkeypatch.setattr(process, "tune", lambda: None)
    for module in (run, analysis):
        monkeypatch.setattr(module, "prepare_jax", lambda *_: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["jemto", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def compilations():
    """A list that grows with each program that is compiled, or fetched from the cache on disk."""
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield compiled
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def no_compiling(compilations):
    """Fail if anything is compiled during the test."""
    yield
    assert not compilations
