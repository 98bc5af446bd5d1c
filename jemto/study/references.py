"""Problems and methods named in text: a built-in name, or `file.py:name`."""

import hashlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from jemto.algorithms import Algorithm, get_algorithm
from jemto.errors import JemtoError, lookup
from jemto.problem import Problem, Task
from jemto.suites import get_problem
from jemto.system.files import USER_MODULE_PREFIX, read_bytes


def is_file_reference(reference: str) -> bool:
    """Whether `reference` points into a Python file."""
    return reference.lower().endswith(".py") or ".py:" in reference.lower()


def _module(path: Path) -> ModuleType:
    content = read_bytes(path)
    name = USER_MODULE_PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise JemtoError(f"{path} is not a Python file")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # So that it can import the files beside it.
    try:
        exec(compile(content, str(path), "exec"), vars(module))
    except JemtoError:
        raise
    except Exception as error:
        raise JemtoError(f"{path} failed to load: {type(error).__name__}: {error}") from error
    return module


class Files:
    """Python files, looked for from a folder. Each is run once for as long as this object lives."""

    def __init__(self, folder: Path = Path()) -> None:
        self._folder, self._modules = folder, dict[Path, ModuleType]()

    def members(self, file: str) -> dict[str, Any]:
        """A file's globals."""
        path = (self._folder / Path(file).expanduser()).resolve()
        if path not in self._modules:
            self._modules[path] = _module(path)
        return vars(self._modules[path])


def _build(reference: str, files: Files | None, kind: type, options: dict[str, Any]) -> Any:
    """The object that `file.py:name` names, or that the function or class of that name returns."""
    file, _, name = reference.rpartition(":")
    if not file.lower().endswith(".py"):
        raise JemtoError(f"say which object in {reference} to use, as in {reference}:name")
    members = (files or Files()).members(file)
    found = members[lookup(f"name in {file}:", name, (n for n in members if not n.startswith("__")))]
    if callable(found):
        try:
            found = found(**options)
        except JemtoError:
            raise
        except Exception as error:
            raise JemtoError(f"{reference} failed: {type(error).__name__}: {error}") from error
    elif options:
        raise JemtoError(f"{reference} takes no options, as it is not a function")
    found = Problem([found], name=name) if kind is Problem and isinstance(found, Task) else found
    if not isinstance(found, kind):
        raise JemtoError(f"{reference} gives a {type(found).__name__}, not a jemto.{kind.__name__}")
    return found


def find_problem(reference: str, options: dict[str, Any], files: Files | None = None) -> Problem:
    """A problem, which a file may also give as a lone task."""
    if not is_file_reference(reference):
        return get_problem(reference, **options)
    return _build(reference, files, Problem, options)


def find_algorithm(reference: str, settings: dict[str, Any], files: Files | None = None) -> Algorithm:
    """A method."""
    method = _build(reference, files, Algorithm, {}) if is_file_reference(reference) else get_algorithm(reference)
    return method.replace(**settings)
