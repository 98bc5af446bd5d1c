"""Holding JAX's derivatives against the residuals' own change, before a search relies on them.

JAX does not see how a lookup table, a rounding or a stopped gradient depends on x, and it believes a wrong rule.
So the derivatives are added up along a few short paths in each gene. Where they miss the change, the worst step is
looked at more closely, again and again. A smooth function then comes right, however sharp it is, and a jump does not.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.rewriting import rewritten
from jemto.evaluation.groups import Group, cast
from jemto.space import axes
from jemto.space.axes import Axes

_PATHS, _PATH_LENGTH, _STEPS = 8, 0.03, 12  # For each gene; as a share of the cube's side; and along each.
_CLOSER_LOOKS = {"float64": 6, "float32": 2}
_NOTICEABLE = 100  # Roundings.
_UNEXPLAINED = 0.25  # A derivative is false if it misses this share of the change along a path,
_FALSE_PATHS = 2  # on this many paths.
_POLE = 2  # A change that grows so much on a closer look comes from a pole.


class _Steps(NamedTuple):
    """For each step of a path, the lengths of vectors of residuals.

    Attributes:
        change, missed: how they change, and what the derivatives miss of that.
        size: of the residuals themselves.
        wraps: whether they jump back against their slopes, as an angle does at a full turn.
    """

    change: Any
    missed: Any
    size: Any
    wraps: Any


class _Look(NamedTuple):
    """At a path: how many there have been, its gene's values, and whether the derivatives have been `false` in all."""

    turns: Array
    values: Array
    first_change: Array
    false: Array
    wraps_once: Array


def are_true(group: Group, captured: Any, params: Any, own: Axes, kinds: Any) -> Array:
    """Whether the derivatives of a group of fits, with these (G, D) axes, add up to their residuals' change."""
    places, dtype = np.linspace(0, len(own.lower) - 1, _PATHS).astype(int), own.lower.dtype
    own, params = axes.take(own, places[:, None]), cast(jax.tree.map(lambda values: values[places], params), dtype)
    lots = np.random.default_rng(0).random((_PATHS, 1, group.dim)) * (1 - _PATH_LENGTH)
    lots = (lots + np.linspace(0, _PATH_LENGTH, _STEPS + 1)[:, None]).astype(dtype)
    paths = axes.decode(axes.near_guess(own, kinds, lots, jnp), own, kinds)

    def is_false(index: Array) -> Array:
        task, gene = jnp.divmod(index, group.dim)
        chosen, data = jnp.arange(group.dim) == gene, jax.tree.map(lambda values: values[task], params)
        every = jax.vmap(lambda x: group.along(captured, x, data, chosen.astype(dtype)))
        every = rewritten(every) if group.needs.rewriting else every
        return _is_false(lambda values: every(jnp.where(chosen, values[:, None], paths[task, 0])), paths[task, :, gene])

    false = jax.lax.map(is_false, jnp.arange(_PATHS * group.dim, dtype=jnp.int32))
    return (false.reshape(_PATHS, -1).sum(0) < _FALSE_PATHS).all()


def _is_false(at: Callable[[Array], tuple[Array, Array]], values: Array) -> Array:
    """Along one path, where `at` gives the residuals and their derivatives for some `values` of its gene."""

    def closer(look: _Look) -> _Look:
        steps = _steps(look.values, *at(look.values))
        change, worst = steps.change.sum(), steps.missed.argmax()
        first_change = jnp.where(look.turns == 0, change, look.first_change)
        false = (steps.missed.sum() > _UNEXPLAINED * change) & (change <= _POLE * first_change)
        false &= change > _NOTICEABLE * jnp.finfo(values.dtype).eps * steps.size.max()
        within = jnp.linspace(look.values[worst], look.values[worst + 1], _STEPS + 1, dtype=values.dtype)
        return _Look(look.turns + 1, within, first_change, false, steps.wraps[worst] & (steps.wraps.sum() == 1))

    first, most = _Look(jnp.int32(0), values, values[0], jnp.bool_(True), jnp.bool_(False)), _CLOSER_LOOKS
    last = jax.lax.while_loop(lambda look: look.false & (look.turns <= most[values.dtype.name]), closer, first)
    return last.false & ~last.wraps_once


def _steps(values: Array, residuals: Array, slopes: Array) -> _Steps:
    change, length = jnp.diff(residuals, axis=0), partial(jnp.linalg.norm, axis=1)
    explained = jnp.diff(values)[:, None] * (slopes[1:] + slopes[:-1]) / 2
    return _Steps(length(change), length(change - explained), length(residuals[1:]), (change * explained).sum(1) < 0)
