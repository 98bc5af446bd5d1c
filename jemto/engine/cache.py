"""Traced programs on disk, beside JAX's cache of compiled ones, so that a new process repeats neither step.

An entry is named by a hash of all that shapes its program. A user's functions count by the operations
that they lower to now; their data are arguments of the program, and so never stale.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import platformdirs

import jemto
from jemto.core.request import Inputs, Request
from jemto.errors import JemtoError
from jemto.evaluation.groups import Group
from jemto.problem import Problem
from jemto.system import files
from jemto.system.versions import VERSIONS

_FORMAT = b"jemto-trace 1\n"
_MOST_ENTRIES = 2000
_CODE_FIELDS = {"functions", "space", "objects", "originals", "stamp", "program", "gradient_program", "slopes_program"}
# JAX does not promise that its other versions can read this, but an entry serves only the one that wrote it.
_UNCHECKED = [jax.export.DisabledSafetyCheck.custom_call("LayoutConstraint")]
_folder: Path | None = None


def use_cache(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep traced and compiled programs on disk, so that a repeat in a new process starts at once.

    It switches on JAX's compilation cache for the whole process. Call it before anything is compiled.

    Args:
        folder: by default the one that JAX has been given, or else `jemto/compiled` in the user's cache folder.

    Examples:
        >>> jemto.use_cache("compiled")
    """
    global _folder
    if folder is not None and not isinstance(folder, str | os.PathLike):
        raise JemtoError(f"use_cache takes a folder's path, not {folder!r}")
    default = jax.config.jax_compilation_cache_dir or platformdirs.user_cache_path("jemto") / "compiled"  # type: ignore[attr-defined]
    chosen = os.path.expanduser(folder or default)
    if folder is not None:
        files.check_writable(Path(chosen, "entry"))
    jax.config.update("jax_compilation_cache_dir", chosen)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _folder = None if "://" in chosen else Path(chosen).absolute() / "traced"


class Traces:
    """The entries for one request. Use it in the request's context."""

    def __init__(self, request: Request, inputs: Inputs, rows: int) -> None:
        self._request, self._inputs, self._rows = request, inputs, rows
        self._functions = request.problem._origin  # A built-in problem's follow from its name and jemto's source.

    @property
    def kept(self) -> bool:
        """Whether the cache is on, and can tell all that the request computes."""
        programs = [part.group.program for part in self._request.inputs.problem.parts]
        return _folder is not None and not self._request.classes and not any(own and own.calls_back for own in programs)

    def stand_in(self, function: Callable[..., Any], about: Any, device: Any, shapes: Any) -> Callable[..., Any]:
        """What `function` computes from arrays of these shapes, without tracing it if an entry has that.

        Args:
            function: takes and returns arrays in plain lists and dicts.
            about: what else tells it apart.
        """
        assert _folder is not None
        try:
            path = _folder / self._name((about, device.platform, device.device_kind, str(shapes)))
            exported = _read(path)
            if exported is None:
                export = jax.export.export(
                    jax.jit(function), platforms=[_lowering_name(device)], disabled_checks=_UNCHECKED
                )
                exported = export(*shapes)
                _write(path, bytes(exported.serialize()))
        except (ValueError, NotImplementedError, TypeError):  # JAX cannot store every program.
            return function
        return _without_lapack(exported).call

    def _name(self, about: Any) -> str:
        inputs = self._inputs
        self._functions = self._functions or _lowered_functions(inputs.problem, self._rows, self._request.dtype)
        settings = {name: str(value) for name, value in sorted(jax.config.values.items())}
        parts = _source(), VERSIONS, settings, self._functions, _statics(jax.tree.structure(inputs)), about
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def _without_lapack(exported: jax.export.Exported) -> jax.export.Exported:
    """Lowering a call that is marked for the CPU waits for SciPy to be imported. `Programs` does that meanwhile."""
    if exported.platforms != ("cpu",):
        return exported
    unchecked = (*exported.disabled_safety_checks, jax.export.DisabledSafetyCheck.platform())
    return dataclasses.replace(exported, platforms=("host",), disabled_safety_checks=unchecked)


def _lowering_name(device: Any) -> str:
    if device.platform != "gpu":
        return device.platform
    return "rocm" if "rocm" in device.client.platform_version else "cuda"


@cache
def _source() -> str:
    """A hash of jemto's own code, which an edited clone changes under the same version."""
    paths = sorted(Path(jemto.__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()


def _lowered_functions(problem: Problem, rows: int, dtype: Any) -> str:
    def measure(problem: Problem, u: jax.Array, key: jax.Array) -> Any:
        return problem.measure_traced(u, problem.noise_keys(key, rows), gradient=True)

    u = jax.ShapeDtypeStruct((problem.num_tasks, rows, problem.dim), dtype)
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    slopes = [part.group.slopes_program.digest(None) for part in problem.parts if part.group.slopes_program]
    return jax.jit(measure, keep_unused=True).lower(problem, u, key).as_text() + str(slopes)


def _statics(value: Any) -> Any:
    """A tree's structure, or something static in it, as plain values. Raises TypeError for what has no such form."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _statics(value.node_data()), _statics(value.children())
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    if dataclasses.is_dataclass(value):
        names = {field.name for field in dataclasses.fields(value)} - (_CODE_FIELDS if type(value) is Group else set())
        return _statics(type(value)), [(name, _statics(getattr(value, name))) for name in sorted(names)]
    if isinstance(value, tuple | list | frozenset):
        return list(map(_statics, sorted(value) if isinstance(value, frozenset) else value))
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{type(value).__name__} has no plain form")


def _read(path: Path) -> Any:
    """None for an entry that is missing or damaged, which is then written anew."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    payload = content[len(_FORMAT) + hashlib.sha256().digest_size :]
    return jax.export.deserialize(bytearray(payload)) if content == _sealed(payload) else None


def _write(path: Path, payload: bytes) -> None:
    with suppress(JemtoError, OSError):  # A cache that cannot be written only costs time.
        files.write_atomically(path, _sealed(payload))
        if len(entries := list(path.parent.iterdir())) > _MOST_ENTRIES:
            for entry in sorted(entries, key=os.path.getmtime)[: _MOST_ENTRIES // 2]:
                entry.unlink()


def _sealed(payload: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(payload).digest() + payload
