"""The digests by which format 1 knew a problem and a method. They must not change.

They read source code, and so both miss real changes and see idle ones; `identity` does not rely on them alone.
"""

import ast
import dataclasses
import dis
import hashlib
import inspect
import textwrap
from collections.abc import Iterator
from functools import partial
from types import CodeType
from typing import Any

import jax
import numpy as np

from jemto.core.base import Algorithm
from jemto.core.request import with_solver
from jemto.problem import Problem


def digest(*values: Any) -> str:
    """A short hash of numbers, arrays, containers, and users' functions with what they refer to."""
    state = hashlib.sha256()
    for piece in _pieces(values, set(), None):
        state.update(piece + b"\0")
    return state.hexdigest()[:16]


def of_problem(problem: Problem) -> str | None:
    """Built-in functions count by the problem's name alone. None for a problem that format 1 cannot have held."""
    if problem.spaces or any(map(problem.declares, ("equalities", "residuals", "likelihood", "objects"))):
        return None
    own = [
        (group.functions.fn, group.functions.constraint, group.noisy, members, params)
        for group, members, params in problem.parts
        if group.functions and not _is_built_in(group.functions.fn)
    ]
    shape = problem.lower, problem.upper, problem.maximize, problem.start, problem.budget
    try:
        return digest(problem.name, shape, own, problem.neighbours if own else None)
    except Exception:  # It walks through the user's objects, and fails on some, such as JAX keys.
        return None


def of_algorithm(algorithm: Algorithm) -> str:
    """The code of a user's method or solver; the name of a built-in one."""
    parts = with_solver(algorithm)
    return digest([(part.name, [kind for kind in type(part).__mro__[:-1] if not _is_built_in(kind)]) for part in parts])


def _is_built_in(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).partition(".")[0] == "jemto"


def _pieces(value: Any, seen: set[int], home: str | None) -> Iterator[bytes]:
    """`home` is the module of the user's code; functions of other modules count by name."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and np.dtype(value.dtype).kind in "fiubc":
        yield (repr(value.shape).encode() + np.asarray(value, complex if value.dtype.kind == "c" else float).tobytes())
    elif isinstance(value, str | bytes | int | float | None):
        yield repr(value).encode()
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _pieces(item, seen, home)
    elif isinstance(value, dict):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), seen, home)
    elif isinstance(value, partial):
        yield from _pieces((value.func, value.args, value.keywords), seen, home)
    elif dataclasses.is_dataclass(value) and not callable(value):
        yield from _pieces(vars(value), seen, home)
    elif callable(value) and id(value) not in seen:
        seen.add(id(value))
        yield from _code(inspect.unwrap(value), seen, home)


def _code(code: Any, seen: set[int], home: str | None) -> Iterator[bytes]:
    home = home or getattr(code, "__module__", None)
    if inspect.ismethod(code) or not (inspect.isroutine(code) or inspect.isclass(code)):
        owner = getattr(code, "__self__", code)
        yield from _pieces((type(owner), getattr(code, "__name__", ""), getattr(owner, "__dict__", {})), seen, home)
        return
    yield getattr(code, "__name__", "").encode()
    if getattr(code, "__module__", None) != home:
        return
    try:
        # Unparsing drops comments and layout, which change no result.
        yield ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code)))).encode()
    except (OSError, TypeError, SyntaxError):
        if inspect.isfunction(code):
            yield from _pieces((code.__code__.co_code, code.__code__.co_consts), seen, home)
    if inspect.isfunction(code):
        referred = {name: code.__globals__[name] for name in _names(code.__code__) if name in code.__globals__}
        referred |= inspect.getclosurevars(code).nonlocals
        yield from _pieces((referred, code.__defaults__, code.__kwdefaults__), seen, home)


def _names(code: CodeType) -> set[str]:
    """Global names in a function, and in the functions and comprehensions inside it."""
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
