"""Which of a fit's residuals are observations. The cost and the degrees of freedom both go by this.

The masks and the lengths of the data say which entries are missing. To see which residuals belong to those, the
function is evaluated with the gaps and with the gaps filled. That is done once, and each task has its own answer.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.backend.rewriting import at_each, quiet_callbacks
from jemto.data.arrays import has_gaps
from jemto.data.series import Gapped, Observed, Padded
from jemto.errors import JemtoError
from jemto.evaluation import tracing
from jemto.evaluation.groups import Group, cast, holds_gaps
from jemto.space import axes
from jemto.space.axes import Axes

_POINTS = 3  # At which the function is evaluated, in case its model is zero or NaN at one.
_BYTES = 2**26  # Of working memory at a time.


def attached(group: Group, members: np.ndarray, params: Any, own: Axes) -> Any:
    """A traced group's parameters, as `Observed` if they have gaps. `own` are its (G, D) axes."""
    if not holds_gaps(params):
        return params
    mask = of_traced(group, params, own)
    dropped, size = (~mask).reshape(len(mask), -1).sum(1), mask[0].size
    gaps = _gaps(params)
    if group.likelihood and size == 1 and dropped.any():
        raise JemtoError(
            f"task {members[dropped.argmax()]}: a masked value makes the sum of the likelihood NaN. Return a term for "
            "each observation, and those that are masked are left out"
        )
    allowed = sum(gap.reshape(len(gap), -1).sum(1) * max(size // gap[0].size, 1) for gap in gaps)
    for place in np.flatnonzero(dropped > allowed)[:1]:
        raise JemtoError(
            f"task {members[place]}: {sum(gap[place].sum() for gap in gaps)} masked value(s) would take "
            f"{dropped[place]} of the {size} residuals out of the fit. The function mixes observations, as a "
            "whitening, a running total, a difference or a mean does. Drop the missing ones before they are mixed: "
            "give each task only its observed rows, with any matrix made for those. Or deal with the NaN in the "
            "function, by jnp.nanmean or jnp.where"
        )
    mask[dropped == size] = True  # A task without any observation has no cost, rather than one of zero.
    return Observed(params, mask)


def of_traced(group: Group, params: Any, own: Axes) -> np.ndarray:
    """(G, ...) a mask in the shape of the residuals; or (G, 1), all true, if the data lack nothing."""
    if isinstance(params, Observed):
        return params.mask
    count, dtype = len(own.lower), group.widest_type
    if not _gaps(params):
        return np.ones((count, 1), bool)
    with jax.enable_x64(dtype == np.float64), quiet_callbacks():
        program, captured = tracing.trace(partial(group.values, "objective"), *group.shapes(params, dtype))
        captured, params = jax.tree.map(_known, (captured, params))
        size = int(np.clip(_BYTES // (_POINTS * max(program.needs.point_bytes, 1)), 1, count))
        masks = []
        for first in range(0, count, size):
            rows = np.minimum(np.arange(first, first + size), count - 1)  # One shape serves all calls.
            x = axes.probe_values(axes.take(own, rows), _POINTS).astype(dtype)
            some = jax.tree.map(lambda leaf, rows=rows: leaf[rows], params)
            with jax.ensure_compile_time_eval():
                key = jax.random.key(0, impl="threefry2x32") if group.noisy else None
                given, complete = (_values(program, captured, x, data, key) for data in (some, _filled(some, 1)))
            masks.append(_observed(np.asarray(given), np.asarray(complete), _gaps(some)))
    return np.concatenate(masks)[:count]


def of_host(residuals: np.ndarray, masked: np.ndarray | None, params: Any, call: Any) -> np.ndarray:
    """A mask of one task's `residuals`, of which it has returned some as `masked`. `call` takes other parameters."""
    if masked is not None:
        return ~masked
    gaps = [gap[None] for gap in _gaps(params)]
    if not gaps or residuals.all():
        return np.ones(residuals.shape, bool)
    complete = call(_filled(params, 0))
    if complete.shape != residuals.shape:  # The function returns none for the gaps.
        return np.ones(residuals.shape, bool)
    return _observed(residuals[None, None], complete[None, None], gaps)[0]


def _observed(given: np.ndarray, complete: np.ndarray, gaps: list[np.ndarray]) -> np.ndarray:
    """(G, ...) from the (G, P, ...) residuals with the gaps and without.

    A residual is left out if it is blank, and that is due to a gap. A reading of zero that is fitted by zero is not.
    """
    blank = (np.isnan(given) | (given == 0)).all(1)
    due_to_gap = (~np.isnan(complete) & (given != complete)).any(1)
    undecided = (np.isnan(complete) | (complete == 0)).all(1)
    for gap in gaps:
        if gap.shape == blank.shape[: gap.ndim]:
            due_to_gap |= undecided & gap.reshape(gap.shape + (1,) * (blank.ndim - gap.ndim))
    return ~(blank & due_to_gap)


def _is_series(node: Any) -> bool:
    return isinstance(node, Gapped | Padded)


def _gaps(params: Any) -> list[np.ndarray]:
    """Where entries are missing, in one array for each shape."""
    try:
        nodes = jax.tree.leaves(params, is_leaf=_is_series)
    except ValueError:  # A dict whose keys have no order.
        return []
    by_shape: dict[tuple[int, ...], np.ndarray] = {}
    for node in nodes:
        if _is_series(node) or has_gaps(node):
            gap = ~np.asarray(node.mask) if isinstance(node, Padded) else node.mask if has_gaps(node) else node.missing
            by_shape[gap.shape] = gap | by_shape.get(gap.shape, False)
    return [gap for gap in by_shape.values() if gap.any()]


def _filled(params: Any, task_axes: int) -> Any:
    """The parameters as if nothing were missing. Each gap gets its task's largest entry, which is seldom a blank."""

    def fill(values: np.ndarray, gap: np.ndarray) -> np.ndarray:
        gap = np.broadcast_to(gap.reshape(gap.shape + (1,) * (values.ndim - gap.ndim)), values.shape)
        rows = np.where(gap, 0, values).astype(values.dtype).reshape(math.prod(values.shape[:task_axes]), -1)
        largest = np.take_along_axis(rows, np.abs(rows).argmax(1, keepdims=True), 1)
        return np.where(gap.reshape(rows.shape), largest, rows).reshape(values.shape)

    def one(node: Any) -> Any:
        if isinstance(node, Padded):
            return Padded(fill(node.values, ~node.mask), np.ones_like(node.mask))
        if isinstance(node, Gapped):
            return Gapped(fill(*node), np.zeros_like(node.missing))
        return np.ma.masked_array(fill(node.data, node.mask), False) if has_gaps(node) else node

    return jax.tree.map(one, params, is_leaf=_is_series)


def _known(leaf: Any) -> Any:
    """A problem may be built under jit. Ones then stand in for its traced data."""
    return np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf


@partial(jax.jit, static_argnums=0)
def _values(program: tracing.Program, captured: Any, x: jax.Array, params: Any, key: Any) -> jax.Array:
    """(G, P, ...) at (G, P, D) points."""
    every = at_each(program, captured, (0, 0, None))
    return jnp.swapaxes(jax.lax.map(lambda one: every(one, cast(params, x.dtype), key), x.swapaxes(0, 1)), 0, 1)
