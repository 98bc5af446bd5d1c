"""What can be read off a function's traced operations."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# By name, the operations that a CPU hands to LAPACK, and how many axes of the first operand belong to one problem.
# fmt: off
LAPACK = dict.fromkeys([
    "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur",
    "svd", "triangular_solve", "tridiagonal",
], 2) | {"tridiagonal_solve": 1}
# Operations whose derivatives are true wherever they exist. Leaving one out only means that differences are taken.
_SMOOTH = frozenset({
    "abs", "acos", "acosh", "add", "add_any", "asin", "asinh", "atan", "atan2", "atanh", "broadcast_in_dim", "cbrt",
    "clamp", "complex", "concatenate", "cond", "conj", "conv_general_dilated", "convert_element_type", "copy", "cos",
    "cosh", "cumprod", "cumsum", "digamma", "div", "dot_general", "dynamic_slice", "dynamic_update_slice", "erf",
    "erfc", "exp", "exp2", "expm1", "fft", "gather", "imag", "integer_pow", "iota", "jit", "lgamma", "log", "log1p",
    "logistic", "max", "min", "mul", "neg", "pad", "pow", "real", "reduce_max", "reduce_min", "reduce_prod",
    "reduce_sum", "reshape", "rev", "rsqrt", "scan", "scatter", "scatter-add", "select_n", "sin", "sinh", "slice",
    "split", "sqrt", "square", "squeeze", "stack", "sub", "tan", "tanh", "tile", "transpose", "unstack",
})
# fmt: on
_JAX_FOLDER, _OWN_FOLDER = Path(jax.__file__).parent, Path(__file__).parent


def size_of(tree: Any) -> int:
    """Bytes in a pytree of arrays or shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_jaxpr(value: Any) -> bool:
    """Whether `value` is one, closed or not."""
    return isinstance(value, core.ClosedJaxpr | core.Jaxpr)


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr, closed or not, and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def inner_jaxprs(eqn: Any) -> Iterator[Any]:
    """The bodies and branches of an equation."""
    for value in eqn.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple | list) else [value])


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of them, at any depth."""
    for eqn in opened(jaxpr)[0].eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def changed(value: Any, change: Callable[[Any], list[Any]]) -> Any:
    """A jaxpr, or a parameter that holds some, with each equation at any depth replaced by what `change` gives.

    Parts in which nothing changes stay the very same objects, and so keep their places in JAX's caches.
    """
    if isinstance(value, tuple | list):
        items = [changed(item, change) for item in value]
        return value if _same(items, value) else getattr(value, "_make", type(value))(items)
    if not is_jaxpr(value):
        return value
    if (inner := opened(value)[0]) is not value:
        new = changed(inner, change)
        return value if new is inner else value.replace(jaxpr=new)
    eqns = []
    for eqn in value.eqns:
        params = {name: changed(own, change) for name, own in eqn.params.items()}
        eqns += change(eqn if _same(params.values(), eqn.params.values()) else eqn.replace(params=params))
    return value if _same(eqns, value.eqns) else value.replace(eqns=eqns)


def _same(new: Any, old: Any) -> bool:
    return len(new) == len(old) and all(a is b for a, b in zip(new, old, strict=True))


def calls_back(jaxpr: Any) -> bool:
    """Whether it calls Python while it runs."""
    return any("callback" in eqn.primitive.name for eqn in equations(jaxpr))


def is_jaxs_own(jaxpr: Any) -> bool:
    """Whether it is the body of one of JAX's functions."""
    return _stems_from(jaxpr, _JAX_FOLDER)


def _stems_from(jaxpr: Any, folder: Path) -> bool:
    return f"{folder}{os.sep}" in str(opened(jaxpr)[0].debug_info.func_src_info)


def has_inner_functions(jaxpr: Any) -> bool:
    """Whether it has loops, branches or calls that may hold a user's code."""

    def is_foreign(eqn: Any, inner: Any) -> bool:
        if eqn.primitive.name == "custom_jvp_call":
            return not (is_jaxs_own(inner) or _stems_from(inner, _OWN_FOLDER))
        return not (eqn.primitive.name == "jit" and is_jaxs_own(inner))

    return any(is_foreign(eqn, inner) for eqn in equations(jaxpr) for inner in inner_jaxprs(eqn))


def has_own_rules(jaxpr: Any) -> bool:
    """Whether it has a rule of derivatives that is not JAX's."""
    custom = (eqn for eqn in equations(jaxpr) if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")))
    return not all(is_jaxs_own(inner) for eqn in custom for inner in inner_jaxprs(eqn))


def is_smooth(jaxpr: Any) -> bool:
    """Whether its derivatives are sure to be true: no real number is rounded, compared, or given a rule of its own."""

    def is_real(atom: Any) -> bool:
        return jnp.issubdtype(getattr(atom.aval, "dtype", bool), np.inexact)

    def holds(eqn: Any) -> bool:
        name, inner = eqn.primitive.name, list(inner_jaxprs(eqn))
        if name == "custom_jvp_call":
            return all(map(is_jaxs_own, inner))
        if not inner and not any(map(is_real, eqn.invars)):
            return True
        return name in _SMOOTH and all(map(is_smooth, inner)) and (bool(inner) or all(map(is_real, eqn.outvars)))

    return all(map(holds, opened(jaxpr)[0].eqns))


def draws_wide(jaxpr: Any) -> bool:
    """Whether it draws 64 random bits at a time, which gives other numbers than 32 would."""
    return any(eqn.primitive.name == "random_bits" and eqn.params["bit_width"] == 64 for eqn in equations(jaxpr))


def scans(jaxpr: Any) -> bool:
    """Whether it steps a state through a loop, as an environment or a simulation does."""
    return any(eqn.primitive.name == "scan" for eqn in equations(jaxpr))


def rounding(jaxpr: Any) -> float:
    """The precision of the coarsest float type that it reads or computes in."""
    types = {getattr(var.aval, "dtype", None) for eqn in equations(jaxpr) for var in (*eqn.invars, *eqn.outvars)}
    inexact = [kind for kind in types if kind is not None and jnp.issubdtype(kind, np.inexact)]
    return max((float(jnp.finfo(kind).eps) for kind in inexact), default=0.0)


def work(jaxpr: Any) -> float:
    """Roughly how many operations on single numbers it takes; inf if that depends on the data."""

    def of(eqn: Any) -> float:
        if eqn.primitive.name == "while":
            return math.inf
        if inner := [work(own) for own in inner_jaxprs(eqn)]:
            return sum(inner) * max(eqn.params.get("length", 1), 1)
        return max((getattr(var.aval, "size", 0) for var in (*eqn.invars, *eqn.outvars)), default=0)

    return sum(map(of, opened(jaxpr)[0].eqns))


def peak_bytes(jaxpr: Any, varying: Sequence[Any] | None = None) -> int:
    """The most that it holds at once of values that depend on the `varying` inputs; by default on any."""
    jaxpr = opened(jaxpr)[0]
    last_use = {id(atom): place for place, eqn in enumerate(jaxpr.eqns) for atom in eqn.invars}
    last_use |= {id(atom): len(jaxpr.eqns) for atom in jaxpr.outvars}
    live = dict.fromkeys(map(id, jaxpr.invars if varying is None else varying), 0)
    held = peak = 0
    for place, eqn in enumerate(jaxpr.eqns):
        if not any(id(atom) in live for atom in eqn.invars):
            continue
        made = {id(var): _bytes(var.aval) for var in eqn.outvars}
        inside = max(map(peak_bytes, inner_jaxprs(eqn)), default=0)
        peak = max(peak, held + max(inside, sum(made.values())))
        live |= made
        held += sum(made.values())
        for done in {id(atom) for atom in (*eqn.invars, *eqn.outvars) if last_use.get(id(atom), place) == place}:
            held -= live.pop(done, 0)
    return peak


def _bytes(aval: Any) -> int:
    return getattr(aval, "size", 0) * getattr(getattr(aval, "dtype", None), "itemsize", 8)


class Needs(NamedTuple):
    """What evaluating a function takes.

    Attributes:
        point_bytes: working memory for each point.
        rewriting: whether it has operations that `backend.rewriting` must replace.
        work: see `work`.
    """

    point_bytes: int = 0
    rewriting: bool = False
    work: float = 0

    @classmethod
    def of(cls, jaxpr: Any, varying: Sequence[Any]) -> "Needs":
        """For a jaxpr whose `varying` inputs differ between points."""
        lapack = any(eqn.primitive.name in LAPACK for eqn in equations(jaxpr))
        calls = calls_back(jaxpr)
        return cls(peak_bytes(jaxpr, varying), lapack or calls, math.inf if calls else work(jaxpr))

    @property
    def open_ended(self) -> bool:
        """Whether its time may depend on x, as a solver's does."""
        return self.work == math.inf

    def joined(self, other: "Needs") -> "Needs":
        """Those of two functions, one after the other."""
        return Needs._make(map(max, self, other))
