"""Calling a function in a process of its own, with this checkout's jemto or with the release's."""

import importlib
import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).absolute().parents[1]
RELEASE = "0eb76e0"
# No process has a cache of programs, and each has its bytecode, as an installed package does.
_UNSET = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")


@cache
def _release() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    packed = subprocess.run(["git", "archive", RELEASE, "jemto"], cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extractall(folder.name, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder.name], check=True)
    return folder


def apart(function: Callable[..., Any] | str, *arguments: Any, release: bool = False, python: str = "") -> Any:
    """What a function of this package, or one named "module:function", returns. All that passes is JSON."""
    name = function if isinstance(function, str) else f"{function.__module__}:{function.__name__}"
    environment = {key: value for key, value in os.environ.items() if key not in _UNSET}
    paths = [_release().name if release else "", environment.get("PYTHONPATH"), str(ROOT)]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    line = [python or sys.executable, "-P", "-m", __name__, name, json.dumps(arguments)]
    printed = subprocess.run(line, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed.splitlines()[-1])


def peak_gigabytes() -> float:
    """Of this process so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def _call(name: str, arguments: str) -> None:
    warnings.simplefilter("ignore")
    module, function = name.split(":")
    found = getattr(importlib.import_module(module), function)(*json.loads(arguments))
    print(json.dumps(list(found) if isinstance(found, Iterator) else found, default=lambda array: array.tolist()))


if __name__ == "__main__":
    _call(*sys.argv[1:])
