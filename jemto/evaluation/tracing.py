"""A user's function as it is now: what it computes, apart from the data that it has captured.

JAX knows a function by its identity, so its caches miss a changed global, attribute or array. A
`Program` is known by its operations instead, and takes the captured data as arguments.
"""

import hashlib
import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jemto.backend import jaxprs
from jemto.backend.control import form
from jemto.backend.jaxprs import opened
from jemto.evaluation import conversions

edition = jax.make_user_context(None)
"""JAX's caches miss while this context has a value that they have not seen."""

_REF = "ref"  # In place of a key's type: the array is the content of a mutable one.
_editions, _FLAT = itertools.count(), "flat"
_last = threading.local()
# Names change nothing. Nor do derivative rules, as a program is differentiated only if it has just JAX's own.
_IDLE_PARAMS = frozenset({"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


def afresh() -> AbstractContextManager[Any]:
    """Trace everything again, even the inner jits and loop bodies that JAX has cached."""
    return edition(next(_editions))


def full_precision() -> AbstractContextManager[Any]:
    """Unless the caller has chosen otherwise, keep accelerators from rounding the inputs of matrix products."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision("highest") if chosen is None else nullcontext()


def is_built_in(code: Any) -> bool:
    """Whether a function or class is jemto's own, and so depends on nothing that can change."""
    module = code.__module__ if isinstance(code, type) else getattr(code, "__globals__", {}).get("__name__")
    return str(module).partition(".")[0] == "jemto"


class Program:
    """Traced operations. Equal programs compute the same from the same data."""

    def __init__(self, jaxpr: Any, outputs: Any, places: list[tuple[str, int | None, Any]]) -> None:
        self.jaxpr, self._outputs, self._places = jaxpr, outputs, places
        self._key: Any = _describe(jaxpr), outputs, tuple(places)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._hash == other._hash and self._key == other._key)

    def __call__(self, data: dict[str, Any], *arguments: Any) -> Any:
        captured = []
        for name, index, key_type in self._places:
            value = data[name] if index is None else data[name][index]
            if key_type == _REF:
                value = jax.new_ref(jnp.asarray(value))
            elif key_type is not None:
                value = jax.random.wrap_key_data(value, impl=key_type)
            captured.append(value)
        return self._outputs.unflatten(jax.core.eval_jaxpr(self.jaxpr, [], *captured, *jax.tree.leaves(arguments)))

    def known(self, data: dict[str, Any]) -> list[Any]:
        """The values of the jaxpr's first inputs, with None for keys and single numbers."""
        return [data[name] if index is None and not key_type else None for name, index, key_type in self._places]

    @cached_property
    def calls_back(self) -> bool:
        """Whether it calls Python while it runs, so that its operations do not tell what it computes."""
        return jaxprs.calls_back(self.jaxpr)

    @cached_property
    def needs(self) -> jaxprs.Needs:
        """What evaluating it takes."""
        return jaxprs.Needs.of(self.jaxpr, self.jaxpr.invars[len(self._places) :])

    def digest(self, data: Any, unread_inputs: bool = True) -> str:
        """A hash of the operations and `data`. It is the same in any process that has this version of JAX."""
        state = hashlib.sha256(repr((self._key[0][0 if unread_inputs else 1 :], self._places)).encode())
        for leaf in jax.tree.leaves(data):
            state.update(repr(_describe(leaf)).encode())
        return state.hexdigest()[:24]


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Program, dict[str, Any]]:
    """The program of `function` for arguments of these shapes, and a copy of the data that it has captured."""
    closed, shapes = _as_it_is_now(function, arguments)
    flat = _Flattener()
    inputs = [core.Var(var.aval) for var in closed.jaxpr.invars]
    outputs = flat.inline(closed, inputs)
    jaxpr = closed.jaxpr.replace(constvars=[], invars=[*flat.inputs, *inputs], outvars=outputs, eqns=flat.eqns)
    data = flat.arrays | {name: np.array(values, name) for name, values in flat.scalars.items()}
    return Program(jaxpr, jax.tree.structure(shapes), flat.places), data


def _as_it_is_now(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    """Its jaxpr, and the shapes of what it returns.

    JAX keeps all that it traces in an edition, so a new one is taken only for a function with inner functions, which
    JAX may have cached. Most often that is so if it was for the last one, which spares tracing it twice.
    """

    def attempt(context: AbstractContextManager[Any]) -> tuple[Any, Any]:
        with context, full_precision(), conversions.anew(), form(None):  # Its digest holds on any device.
            closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        _last.had_inner_functions = jaxprs.has_inner_functions(closed)
        return closed, shapes

    if not getattr(_last, "had_inner_functions", False):
        with suppress(Exception):  # What JAX has cached may be the cause. If not, the next attempt raises too.
            found = attempt(edition(_FLAT))
            if not _last.had_inner_functions:
                return found
    return attempt(afresh())


class _Flattener:
    """Opens the user's inner jits, and turns constants and real literals into inputs."""

    def __init__(self) -> None:
        self.eqns: list[Any] = []
        self.inputs: list[Any] = []
        self.places: list[tuple[str, int | None, Any]] = []
        self.arrays: dict[str, Any] = {}
        self.scalars: dict[str, list[Any]] = {}
        self._seen: dict[int, Any] = {}

    def inline(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr, constants = opened(closed)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {var: self._array(value, var.aval) for var, value in zip(jaxpr.constvars, constants, strict=True)}

        def read(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else known[atom]

        for eqn in jaxpr.eqns:
            inputs = [read(atom) for atom in eqn.invars]
            if eqn.primitive.name == "jit" and _is_users(eqn.params["jaxpr"]):
                outputs = self.inline(eqn.params["jaxpr"], inputs)
            else:
                # A constant exponent lets XLA multiply, which is many times quicker.
                kept = 1 if eqn.primitive.name == "pow" else None
                inputs = [atom if place == kept else self._lifted(atom) for place, atom in enumerate(inputs)]
                outputs = [core.Var(var.aval) for var in eqn.outvars]
                self.eqns.append(eqn.replace(invars=inputs, outvars=outputs))
            known |= zip(eqn.outvars, outputs, strict=True)
        return [self._lifted(read(atom)) for atom in jaxpr.outvars]

    def _lifted(self, atom: Any) -> Any:
        if not isinstance(atom, core.Literal):
            return atom
        aval: Any = atom.aval
        if aval.shape:
            return self._array(atom.val, aval)
        if aval.dtype not in (np.float32, np.float64):
            return atom
        values = self.scalars.setdefault(aval.dtype.name, [])
        values.append(atom.val)
        return self._input(aval, (aval.dtype.name, len(values) - 1, None))

    def _array(self, value: Any, aval: Any) -> Any:
        if id(value) not in self._seen:
            name, is_key = f"array {len(self.arrays)}", jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)
            is_ref = isinstance(value, jax.Ref)
            if isinstance(value, jax.core.Tracer):
                self.arrays[name] = value[...] if is_ref else value
            elif is_ref:
                self.arrays[name] = np.array(value[...])
            else:
                self.arrays[name] = np.array(jax.random.key_data(value)) if is_key else np.array(value, aval.dtype)
            key_type = str(jax.random.key_impl(value)) if is_key else _REF if is_ref else None
            self._seen[id(value)] = self._input(aval, (name, None, key_type))
        return self._seen[id(value)]

    def _input(self, aval: Any, place: tuple[str, int | None, Any]) -> Any:
        self.inputs.append(core.Var(aval))
        self.places.append(place)
        return self.inputs[-1]


def _is_users(closed: Any) -> bool:
    return len(opened(closed)[1]) > 0 or not jaxprs.is_jaxs_own(closed)


def _describe(value: Any) -> Hashable:
    """A jaxpr, or a parameter of one of its equations, in a form that compares by content."""
    if jaxprs.is_jaxpr(value):
        return _describe_jaxpr(*opened(value))
    if isinstance(value, jax.core.Tracer):
        return str(value.aval)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _describe(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, float | complex):
        return repr(value)  # NaN is unequal to itself, and -0.0 equals 0.0.
    return value if isinstance(value, Hashable) else object()


def _describe_jaxpr(jaxpr: Any, constants: Sequence[Any]) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return str(atom.aval), _describe(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers))

    def equation(eqn: Any) -> Hashable:
        params = tuple((name, _describe(own)) for name, own in sorted(eqn.params.items()) if name not in _IDLE_PARAMS)
        return eqn.primitive, tuple(map(atom, eqn.invars)), tuple(map(atom, eqn.outvars)), params, repr(eqn.ctx)

    equations, outputs = tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
    inputs = [(numbers.get(var), str(var.aval)) for var in (*jaxpr.constvars, *jaxpr.invars)]
    return tuple(inputs), tuple(own for own in inputs if own[0] is not None), _describe(constants), equations, outputs
