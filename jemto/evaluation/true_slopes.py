"""Holding JAX's derivatives against the residuals' own change, before a search relies on them.

JAX does not see how a lookup table, a rounding or a stopped gradient depends on x, and it believes a wrong rule.
So the derivatives are added up along a few short paths in each gene. Where they miss the change, the worst step is
looked at more closely, again and again. A smooth function then comes right, however sharp it is, and a jump does not.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.evaluation import tracing
from jemto.evaluation.groups import cast
from jemto.evaluation.rewriting import at_each
from jemto.space import axes
from jemto.space.axes import Axes

_PATHS, _PATH_LENGTH, _STEPS = 8, 0.03, 12  # For each gene; as a share of the cube's side; and along each.
_CLOSER_LOOKS = {"float64": 6, "float32": 2}
_NOTICEABLE = 100  # Roundings.
_UNEXPLAINED = 0.25  # A derivative is false if it misses this share of the change along a path,
_FALSE_PATHS = 2  # on this many paths.
_POLE = 2  # A change that grows so much on a closer look comes from a pole.


class _Steps(NamedTuple):
    """For each step of some paths, the lengths of vectors of residuals.

    Attributes:
        change, missed: how they change, and what the derivatives miss of that.
        size: of the residuals themselves.
        wraps: whether they jump back against their slopes, as an angle does at a full turn.
    """

    change: Any
    missed: Any
    size: Any
    wraps: Any


def are_true(slopes: tuple[tracing.Program, Any], own: Axes, kinds: Any, params: Any, dtype: Any) -> bool:
    """Whether the derivatives add up to the residuals' change.

    Args:
        slopes: what `jacobians.linearised` has returned.
        own: the tasks' (G, D) axes, or (1, D) for all.
    """
    places = np.linspace(0, max(len(leaf) for leaf in jax.tree.leaves((params, own))) - 1, _PATHS).astype(int)
    own, params = axes.take(own, places % len(own.lower)), jax.tree.map(lambda values: values[places], params)
    x, genes = _paths(own, kinds), np.arange(own.lower.shape[1])
    start, along = x[:, 0, 0], x[:, genes, :, genes].swapaxes(0, 1)

    false, first_change = True, None
    for _ in range(1 + _CLOSER_LOOKS[np.dtype(dtype).name]):
        steps = _Steps(*map(np.asarray, _along(*slopes, start.astype(dtype), along.astype(dtype), params)))
        change, worst = steps.change.sum(2), steps.missed.argmax(2)[..., None]
        first_change = change if first_change is None else first_change
        false &= (steps.missed.sum(2) > _UNEXPLAINED * change) & (change <= _POLE * first_change)
        false &= change > _NOTICEABLE * np.finfo(dtype).eps * steps.size.max(2)
        if (false.sum(0) < _FALSE_PATHS).all():
            return True
        before, after = (np.take_along_axis(along, worst + side, 2)[..., 0] for side in (0, 1))
        along = np.linspace(before, after, _STEPS + 1, axis=2)
    one_wrap = np.take_along_axis(steps.wraps, worst, 2)[..., 0] & (steps.wraps.sum(2) == 1)
    return bool(((false & ~one_wrap).sum(0) < _FALSE_PATHS).all())


def _paths(own: Axes, kinds: Any) -> np.ndarray:
    """(n, D, steps + 1, D) points: for each of n tasks, a path along each gene from one start."""
    dim = own.lower.shape[1]
    along = np.linspace(0, _PATH_LENGTH, _STEPS + 1)[:, None] * np.eye(dim)[:, None]
    lots = np.random.default_rng(0).random((_PATHS, 1, 1, dim)) * (1 - _PATH_LENGTH) + along
    u = np.stack([axes.probe_points(own, kinds, path.reshape(-1, dim))[k] for k, path in enumerate(lots)])
    return axes.decode(u, axes.take(own, np.s_[:, None]), kinds, np).reshape(lots.shape)


# It runs a few times, so it is compiled without optimising.
@partial(jax.jit, static_argnums=0, compiler_options={"xla_backend_optimization_level": 0})
def _along(program: tracing.Program, captured: Any, start: Array, along: Array, params: Any) -> _Steps:
    """(n, D, steps) from the (n, D) `start`s, with each gene in turn at its (n, D, steps + 1) values."""
    tasks, dim = start.shape
    params = cast(params, start.dtype)

    def path(index: Array) -> _Steps:
        task, gene = jnp.divmod(index, dim)
        chosen, own = jnp.arange(dim) == gene, jax.tree.map(lambda values: values[task], params)
        points = jnp.where(chosen, along[task, gene, :, None], start[task])
        values, slopes = at_each(program, captured, (0, None, None))(points, own, chosen.astype(start.dtype))
        change = jnp.diff(values, axis=0)
        explained = jnp.diff(along[task, gene])[:, None] * (slopes[1:] + slopes[:-1]) / 2
        length = partial(jnp.linalg.norm, axis=1)
        return _Steps(length(change), length(change - explained), length(values[1:]), (change * explained).sum(1) < 0)

    return jax.tree.map(lambda own: own.reshape(tasks, dim, -1), jax.lax.map(path, jnp.arange(tasks * dim)))
