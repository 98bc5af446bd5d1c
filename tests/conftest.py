import os
import signal
import subprocess
import sys

import jax
import pytest
from hypothesis import settings

from jemto.suites import data

# A shell starts background jobs with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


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


@pytest.fixture
def command(environment, tmp_path):
    """Run `jemto ...` in a child process, in the test's folder."""

    def run(*arguments, env=None, **options):
        line = [sys.executable, "-m", "jemto", *map(str, arguments)]
        options |= {"env": environment | (env or {}), "cwd": tmp_path, "timeout": 300}
        return subprocess.run(line, capture_output=True, text=True, **options)

    return run


@pytest.fixture
def no_compiling():
    """Fail if anything is compiled during the test."""
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled
