"""Each of these fails when JAX moves a private name that jemto uses."""

import re
import threading
from pathlib import Path

import jax
import numpy as np
import pytest

import jemto
from jemto.backend import private_jax
from jemto.cli import cache


def test_no_other_module_names_one():
    sources = [path for path in Path(jemto.__file__).parent.rglob("*.py") if path.name != "private_jax.py"]
    assert not [path.name for path in sources if re.search(r"jax\._[a-z]|jax\.config\._|[\"']_trace", path.read_text())]


def test_tracing_goes_through_the_converter():
    original, seen, data = private_jax.converter(), [], np.ones(3)
    private_jax.set_converter(lambda value: seen.append(value) or original(value))
    try:
        jax.make_jaxpr(lambda x: x * data)(1.0)
    finally:
        private_jax.set_converter(original)
    assert any(value is data for value in seen)


def test_an_option_holds_in_its_thread_alone():
    elsewhere = []
    with private_jax.option_in_thread("jax_enable_x64", True):
        thread = threading.Thread(target=lambda: elsewhere.append(jax.config.jax_enable_x64))
        thread.start()
        thread.join()
        assert jax.config.jax_enable_x64 and elsewhere == [False]


def test_there_is_no_cluster_client_outside_a_cluster():
    assert private_jax.cluster_client() is None


@pytest.fixture
def entries(tmp_path):
    """A sound entry of the compilation cache, and one that is cut short."""
    jax.jit(lambda x: x + 1)(1.0)
    folder = Path(jax.config.jax_compilation_cache_dir)
    content = next(folder.glob("jit__lambda-*-cache")).read_bytes()
    (tmp_path / "f-1-cache").write_bytes(content)
    (tmp_path / "f-2-cache").write_bytes(content[:20])
    with private_jax.option_in_thread("jax_compilation_cache_dir", str(tmp_path)):
        yield lambda: sorted(path.name for path in tmp_path.iterdir())


WARNING = "Error reading persistent compilation cache entry for 'f': cut short"


def test_only_a_damaged_entry_is_removed(entries):
    assert cache.heal(WARNING) and entries() == ["f-1-cache"]


def test_no_entry_is_removed_if_the_decompressor_has_moved(entries, monkeypatch):
    monkeypatch.delattr(f"{private_jax.decompressor().__module__}.decompress_executable")
    assert not cache.heal(WARNING) and len(entries()) == 2
