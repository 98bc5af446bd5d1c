"""Tasks from the groups of a long table, which may differ in length."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.backend.rewriting import at_each, quiet_callbacks
from jemto.data.groups import Grouped
from jemto.data.originals import Objects
from jemto.errors import JemtoError
from jemto.evaluation import inspection, observations, tracing
from jemto.evaluation.groups import Group, cast
from jemto.evaluation.plain_call import sampled
from jemto.space import axes
from jemto.space.axes import Axes

_POINTS = 3  # At which a padded group is compared with the group itself.
_AGREEMENT = {"float64": 1e-9, "float32": 1e-4}
# Each class of lengths is compiled for itself. One more is made while the padding exceeds the rows, and so many.
_FREE_PADDING = 2**16


class Piece(NamedTuple):
    """Tasks that are evaluated together, their stacked data, and by their places some of their own tables."""

    group: Group
    members: np.ndarray
    params: Any
    originals: dict[int, Any]


def pieces(label: str, group: Group, grouped: Grouped, own_axes: Axes, declared: Any) -> tuple[list[Piece], int]:
    """The pieces, and the number of objectives.

    A fit whose residuals go row by row is padded to a few lengths. Any other function is compiled for each length.
    """
    everyone = np.arange(len(grouped.lengths), dtype=np.int32)
    if group.host:
        group, objects, objectives = inspection.inspect(label, group, [Objects(grouped.all_frames())], declared)
        return [Piece(group, everyone, objects, {})], objectives

    def piece(members: np.ndarray) -> tuple[Piece, int]:
        found, params, objectives = inspection.inspect(label, group, [grouped.stacked(members)], declared)
        params = observations.attached(found, members, params, axes.take(own_axes, members))
        frames = {place: grouped.frame(members[place]) for place in sampled(len(members))}
        return Piece(found, members, params, frames), objectives

    lengths = np.unique(grouped.lengths)
    if len(lengths) > 1 and group.by_observation and not (group.noisy or group.constrained):
        classes = np.searchsorted(padded_lengths(grouped.lengths), grouped.lengths)
        with suppress(JemtoError):
            padded = [piece(everyone[classes == index])[0] for index in range(classes.max() + 1)]
            if all(_padding_is_idle(own, grouped, own_axes) for own in padded):
                return padded, 1
    found = [piece(everyone[grouped.lengths == length]) for length in lengths]
    if len({objectives for _, objectives in found}) > 1:
        raise JemtoError(
            f"{label}: the function returns a value for each row of a group; pass residuals=True or likelihood=True"
        )
    return [own for own, _ in found], found[0][1]


def padded_lengths(lengths: np.ndarray) -> np.ndarray:
    """A few ascending lengths, to the next of which each group is padded."""
    distinct, counts = np.unique(lengths, return_counts=True)
    up_to, chosen = np.cumsum(counts), np.arange(len(distinct)) == len(distinct) - 1
    while True:
        padded = distinct[chosen][np.searchsorted(distinct[chosen], distinct)]
        if counts @ (padded - distinct) <= lengths.sum() + _FREE_PADDING:
            return distinct[chosen]
        in_shorter_classes = np.maximum.accumulate(up_to * chosen)
        saved = (up_to - in_shorter_classes) * (padded - distinct)
        chosen[saved.argmax()] = True


def _padding_is_idle(padded: Piece, grouped: Grouped, own_axes: Axes) -> bool:
    """Whether its shortest group has the same cost with its padding as without. A mean or a last row would not."""
    lengths, dtype = grouped.lengths[padded.members], padded.group.widest_type
    if lengths.min() == lengths.max():
        return True
    place = lengths.argmin(0, keepdims=True)
    x = axes.probe_values(axes.take(own_axes, padded.members[place]), _POINTS)[0].astype(dtype)

    def costs(params: Any) -> np.ndarray:
        program, captured = tracing.trace(padded.group.objective, *padded.group.shapes(params, dtype))
        return np.asarray(_costs(program, captured, x, params))

    with suppress(Exception), jax.enable_x64(dtype == np.float64), quiet_callbacks():
        ours = costs(jax.tree.map(lambda values: values[place], padded.params))
        theirs = costs(grouped.stacked(padded.members[place]))
        return bool(np.isfinite(theirs).any() and np.allclose(ours, theirs, _AGREEMENT[dtype.name], 0, equal_nan=True))
    return False


@partial(jax.jit, static_argnums=0)
def _costs(program: tracing.Program, captured: Any, x: jax.Array, params: Any) -> jax.Array:
    """At each row of x, for the one task of `params`."""
    return at_each(program, captured, (0, None, None))(x, jax.tree.map(lambda own: own[0], cast(params, x.dtype)), None)
