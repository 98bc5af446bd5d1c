"""Replacing the operations of a user's function that would go wrong inside jemto's compiled runs.

jaxlib's batched LAPACK calls wait on the thread pool that they run in, and deadlock when as many run at once as
there are cores. A single matrix is factorised in the calling thread, so a CPU takes them one by one.

A callback runs in one of XLA's threads, where JAX's 64-bit mode is off, and would have its numbers rounded to 32
bits on the way in and out. So they travel as pairs of 32-bit words.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import io_callback

from jemto.backend import jaxprs
from jemto.backend.control import for_accelerator, target

_WIDE = ("float64", "int64", "uint64", "complex128")


def rewritten(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with those operations replaced at any depth. Apply it after any vmap."""
    return partial(transformed, partial(jaxprs.changed, change=_equation), function)


def safe_in_any_form(platform: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """A method's own `function`, for this platform. An accelerator's form has batched factorisations."""

    def change(eqn: Any) -> list[Any]:
        return _equation(eqn) if eqn.primitive.name in jaxprs.LAPACK else [eqn]

    needed = platform == "cpu" and for_accelerator()
    return partial(transformed, partial(jaxprs.changed, change=change), function) if needed else function


def transformed(change: Callable[[Any], Any], function: Callable[..., Any], *arguments: Any) -> Any:
    """What `function` returns once its jaxpr has had a `change`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, constants = jaxprs.opened(closed)
    outputs = jax.core.eval_jaxpr(change(jaxpr), constants, *jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def at_each(program: Any, captured: Any, in_axes: Any = 0) -> Callable[..., Any]:
    """A program, vmapped, in the form that is safe to run."""
    every = jax.vmap(partial(program, captured), in_axes)
    return rewritten(every) if program.needs.rewriting else every


@contextmanager
def quiet_callbacks() -> Iterator[None]:
    """For callbacks whose errors are dealt with. JAX would log each with its traceback."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger(jax.pure_callback.__module__)
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _equation(eqn: Any) -> list[Any]:
    if (replacement := _replacement(eqn)) is None:
        return [eqn]
    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in eqn.invars]
    (call,) = jax.make_jaxpr(jax.jit(replacement))(*shapes).eqns
    return [call.replace(invars=eqn.invars, outvars=eqn.outvars)]


def _replacement(eqn: Any) -> Callable[..., Any] | None:
    name = eqn.primitive.name
    if name in jaxprs.LAPACK and (target.value or jax.default_backend()) == "cpu":
        batch = eqn.invars[0].aval.shape[: -jaxprs.LAPACK[name]]
        return partial(_one_by_one, eqn, batch) if math.prod(batch) > 1 else None
    if name in ("pure_callback", "io_callback") and jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return partial(_in_words, eqn)
    return None


def _one_by_one(eqn: Any, batch: tuple[int, ...], *operands: jax.Array) -> Any:
    flat = [own.reshape(math.prod(batch), *own.shape[len(batch) :]) for own in operands]
    found = lax.map(lambda one: eqn.primitive.bind(*one, **eqn.params), flat)
    return jax.tree.map(lambda own: own.reshape(*batch, *own.shape[1:]), found)


def _in_words(eqn: Any, *operands: jax.Array) -> list[jax.Array]:
    taken, given = [own.dtype for own in operands], [var.aval for var in eqn.outvars]

    def callback(*words: Any) -> list[np.ndarray]:
        with jax.enable_x64(True):
            arguments = [jax.device_put(_joined(np.asarray(own), kind)) for own, kind in zip(words, taken, strict=True)]
            found = [np.asarray(own) for own in eqn.params["callback"](*arguments)]
        return [_split(own, aval.dtype) for own, aval in zip(found, given, strict=True)]

    shapes = [jax.eval_shape(_packed, jax.ShapeDtypeStruct(aval.shape, aval.dtype)) for aval in given]
    if eqn.primitive.name == "io_callback":
        found = io_callback(callback, shapes, *map(_packed, operands), ordered=eqn.params["ordered"])
    else:
        found = jax.pure_callback(callback, shapes, *map(_packed, operands), vmap_method=eqn.params["vmap_method"])
    return [_unpacked(own, aval.dtype) for own, aval in zip(found, given, strict=True)]


def _packed(values: jax.Array) -> jax.Array:
    """Wide numbers with a last axis of words; others as they are."""
    if values.dtype == np.complex128:
        return jnp.concatenate([_packed(values.real), _packed(values.imag)], -1)
    return lax.bitcast_convert_type(values, np.uint32) if str(values.dtype) in _WIDE else values


def _unpacked(words: jax.Array, dtype: Any) -> jax.Array:
    if dtype == np.complex128:
        return lax.complex(_unpacked(words[..., :2], np.dtype(float)), _unpacked(words[..., 2:], np.dtype(float)))
    return lax.bitcast_convert_type(words, dtype) if str(dtype) in _WIDE else words


def _joined(words: np.ndarray, dtype: Any) -> np.ndarray:
    """`_unpacked`, in NumPy."""
    return np.ascontiguousarray(words).view(dtype)[..., 0] if str(dtype) in _WIDE else words


def _split(values: np.ndarray, dtype: Any) -> np.ndarray:
    """`_packed`, in NumPy. A callback that was written for JAX's 32-bit mode may return numbers of either width."""
    if values.dtype.kind == np.dtype(dtype).kind:
        values = values.astype(dtype)
    return np.ascontiguousarray(values[..., None]).view(np.uint32) if str(values.dtype) in _WIDE else values
