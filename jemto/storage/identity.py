"""Telling whether a folder's work belongs to a request, in all but how the problem behaves."""

import hashlib
import json
from collections.abc import Collection
from typing import Any

import numpy as np

import jemto
from jemto.core.base import Algorithm
from jemto.core.request import Request, with_solver
from jemto.evaluation import tracing
from jemto.problem import Problem
from jemto.space.stored import to_stored
from jemto.storage import source
from jemto.system.archive import as_text
from jemto.system.versions import VERSIONS

# Settings that a stored description may lack, with the values that do what was done without them.
_BEFORE = {"front_repair": "same", "transfer_cr": "shared"}


def describe(request: Request) -> dict[str, Any]:
    """The description of a run that a checkpoint keeps."""
    algorithm = request.algorithm
    described = {name: source.digest(getattr(request.inputs, name)) for name in ("budget", "x0", "target")} | {
        "dtype": request.dtype.name,
        "early_stop": request.early_stop,
        "problem": outline(request.problem),
        "kinds": sorted(request.problem.kinds),
        "certificate": certificate(request),
        "algorithm": names(algorithm),
        "code": request.code,
        "source": source.of_algorithm(algorithm),
        "settings": algorithm.settings,
        "chosen": sorted(chosen(algorithm)),
        "versions": VERSIONS,
    }
    return _as_json(described)


def _as_json(value: Any) -> Any:
    return json.loads(json.dumps(value, default=as_text))


def outline(problem: Problem) -> str:
    """A hash of all that defines a problem except its functions and their data. Names do not count."""
    arrays = [problem.lower, problem.upper, problem.dims, problem.maximize, problem.start, problem.budget]
    declared = problem.by_task(lambda group: group.differentiable and not group.implied)
    arrays += [
        problem.by_task(lambda g: g.noisy + 2 * g.constrained + 4 * g.residuals + 16 * g.likelihood) + 8 * declared
    ]
    arrays += [problem.tolerance * problem.by_task(lambda group: group.equalities)]
    described, layout = to_stored(problem.spaces)
    # These are computed, and their last bits may differ between machines.
    rounded = [problem.descriptors] if problem.descriptors is not None else []
    rounded += [problem.axes.kind, problem.axes.origin, problem.axes.span] if problem.spaces else []
    state = hashlib.sha256(json.dumps([problem.objectives, [own and own["leaves"] for own in described]]).encode())
    with np.errstate(over="ignore"):
        for array in (*arrays, *layout.values(), *(np.float32(values) for values in rounded)):
            state.update(repr(array.shape).encode() + (np.asarray(array, float) + 0.0).tobytes())
    return state.hexdigest()[:16]


def certificate(request: Request) -> str | None:
    """A hash whose equality proves that the functions and their data are the same, if there can be one."""
    problem, frozen = request.problem, request.inputs.problem
    if problem._origin is not None:
        return f"{problem._origin} of jemto {jemto.__version__}"
    hashes = []
    for part, captured in zip(frozen.parts, frozen._captured, strict=True):
        if part.group.program is None or part.group.program.calls_back:
            return None
        hashes.append(part.group.program.digest((captured[:2], part.params, part.members)))
    return source.digest(hashes)


def names(algorithm: Algorithm) -> list[str]:
    """Of a method, and of its solver."""
    parts = with_solver(algorithm)
    return [part.name if tracing.is_built_in(type(part)) else f"{part.name} by a user" for part in parts]


def chosen(algorithm: Algorithm) -> dict[str, Any]:
    """The settings that are not a built-in method's defaults."""
    try:
        defaults = type(algorithm)().settings if tracing.is_built_in(type(algorithm)) else {}
    except TypeError:  # It has a setting without a default.
        defaults = {}
    return {
        name: value for name, value in algorithm.settings.items() if name not in defaults or defaults[name] != value
    }


def differences(stored: dict[str, Any], now: dict[str, Any], explicit: Collection[str] = ()) -> list[str]:
    """The parts in which two descriptions differ.

    A setting that was left at its default both times does not count, though the default has changed
    since. `explicit` names those that are known to have been given now.
    """
    found = [name for name in ("budget", "x0", "target", "dtype") if stored[name] != now[name]]
    found += ["early_stop"] * (stored.get("early_stop", False) != now["early_stop"])
    if not _same_method(stored, now):
        return [*found, "algorithm"]
    present = now["settings"]
    then = {name: value for name, value in _BEFORE.items() if present.get(name) == value} | stored["settings"]
    given = {*stored["chosen"], *now["chosen"], *explicit}
    new = {*present} - {*then} - {*now["chosen"]}
    return found + [name for name in then | present if name in given - new and then.get(name) != present.get(name)]


def _same_method(stored: dict[str, Any], now: dict[str, Any]) -> bool:
    if stored.get("versions") == now["versions"]:
        return (stored["algorithm"], stored["code"]) == (now["algorithm"], now["code"]) or _only_settings(stored, now)
    # Another version of JAX, or of the parts that a user's method is built from, traces to other operations.
    return stored["source"] == now["source"] or (now["code"] is not None and stored.get("code") == now["code"])


def _only_settings(stored: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether a user's method differs in its settings, which then are the difference to name."""
    return stored["algorithm"] == now["algorithm"] and now["code"] is not None and stored["settings"] != now["settings"]


def retuned(stored: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """The stored values of the defaults that have changed since."""
    return {name: value for name, value in stored["settings"].items() if now["settings"].get(name, value) != value}
