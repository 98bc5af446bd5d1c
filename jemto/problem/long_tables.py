"""Tasks from the groups of a long table, which may differ in length."""

from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.data.groups import Grouped
from jemto.data.originals import Objects
from jemto.errors import JemtoError
from jemto.evaluation import inspection
from jemto.evaluation.groups import Group, Precision, cast
from jemto.evaluation.plain_call import sampled
from jemto.evaluation.rewriting import quiet_callbacks
from jemto.space import axes
from jemto.space.axes import Axes, Kind

_POINTS = 3  # At which a padded group is compared with the group itself.
_AGREEMENT = {"float64": 1e-9, "float32": 1e-4}


class Piece(NamedTuple):
    """Tasks that are evaluated together, their stacked data, and by their places some of their own tables."""

    group: Group
    members: np.ndarray
    params: Any
    originals: dict[int, Any]


def pieces(label: str, group: Group, grouped: Grouped, own_axes: Axes, declared: Any) -> tuple[list[Piece], int]:
    """The pieces, and the number of objectives.

    A fit whose residuals go row by row is padded to one length. Any other function is compiled for each length.
    """
    everyone = np.arange(len(grouped.lengths), dtype=np.int32)
    if group.host:
        group, objects, objectives = inspection.inspect(label, group, [Objects(grouped.all_frames())], declared)
        return [Piece(group, everyone, objects, {})], objectives

    def piece(members: np.ndarray) -> tuple[Piece, int]:
        found, params, objectives = inspection.inspect(label, group, [grouped.stacked(members)], declared)
        frames = {place: grouped.frame(members[place]) for place in sampled(len(members))}
        return Piece(found, members, params, frames), objectives

    lengths = np.unique(grouped.lengths)
    if len(lengths) > 1 and group.residuals and not (group.noisy or group.constrained):
        with suppress(JemtoError):
            if _padding_is_idle(padded := piece(everyone)[0], grouped, own_axes):
                return [padded], 1
    found = [piece(everyone[grouped.lengths == length]) for length in lengths]
    if len({objectives for _, objectives in found}) > 1:
        raise JemtoError(f"{label}: the function returns a value for each row of a group; pass residuals=True")
    return [own for own, _ in found], found[0][1]


def _padding_is_idle(padded: Piece, grouped: Grouped, own_axes: Axes) -> bool:
    """Whether the shortest group has the same cost with its padding as without. A mean or a last row would not."""
    group, shortest = padded.group, grouped.lengths.argmin(0, keepdims=True)
    dtype = np.dtype(np.float32 if group.precision == Precision.SINGLE else np.float64)
    own = Axes(*(None if values is None else values[shortest] for values in own_axes))
    own = axes.of_box(own.lower, own.upper) if own.kind is None else own
    kinds = set(map(Kind, np.unique(own.kind)))
    u = axes.probe_points(own, kinds, np.random.default_rng(0).random((_POINTS, group.dim)))[0]
    x = axes.decode(u, own, kinds, np).astype(dtype)

    @jax.jit
    def costs(x: jax.Array, *tables: Any) -> list[jax.Array]:
        every = jax.vmap(group.objective, (0, None, None))
        return [every(x, jax.tree.map(lambda values: values[0], cast(table, dtype)), None) for table in tables]

    with_padding = jax.tree.map(lambda values: values[shortest], padded.params)
    with suppress(Exception), jax.enable_x64(dtype == np.float64), quiet_callbacks():
        ours, theirs = np.array(costs(x, with_padding, grouped.stacked(shortest)))
        return bool(np.isfinite(theirs).any() and np.allclose(ours, theirs, _AGREEMENT[dtype.name], 0, equal_nan=True))
    return False
