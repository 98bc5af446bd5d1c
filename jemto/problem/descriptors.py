"""What descriptors say of which tasks are near each other."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jemto.data.labels import UNKNOWN, Known, in_order
from jemto.data.tables import as_pandas, is_named
from jemto.data.traced import is_traced, joined, module_for, reals
from jemto.errors import JemtoError

NEIGHBOURS = 16
_FEATURES = 8  # A tree in more dimensions degrades to comparing all pairs.
_THINNING = (8, 64)
_PAIRS_AT_ONCE = 2**20  # Of traced descriptors.


class Scaling(NamedTuple):
    """The affine map from descriptors to features: standardised, and at most the eight main directions."""

    mean: np.ndarray
    matrix: np.ndarray

    @classmethod
    def of(cls, descriptors: np.ndarray) -> "Scaling":
        """Fitted to (K, F) descriptors."""
        xp = module_for(descriptors)
        mean, deviation = descriptors.mean(0), xp.where(descriptors.std(0) > 0, descriptors.std(0), 1)
        if len(mean) <= _FEATURES:
            return cls(mean, xp.diag(1 / deviation))
        sample = (descriptors[:: -(-len(descriptors) // 2000)] - mean) / deviation
        return cls(mean, xp.linalg.svd(sample, full_matrices=False)[2][:_FEATURES].T / deviation[:, None])

    def __call__(self, descriptors: np.ndarray) -> np.ndarray:
        return (descriptors - self.mean) @ self.matrix


class Neighbourhood(NamedTuple):
    """(K, F) features, and (K, rings, n) other tasks, nearest first.

    The first ring holds the nearest of all. The others hold the nearest of every eighth and every
    64th task, and so reach further.
    """

    features: Any
    rings: Any


def checked_descriptors(values: Any, tasks: int, known: Known = UNKNOWN) -> np.ndarray | None:
    """(tasks, F) finite descriptors, in the order of the tasks."""
    if values is None:
        return None
    points = reals("descriptors", in_order("descriptors", as_pandas(values), known))
    if points.shape[:1] != (tasks,) or points.size == 0 or not (is_traced(points) or np.isfinite(points).all()):
        raise JemtoError(f"descriptors must be finite, with shape ({tasks}, F); they have shape {points.shape}")
    return points.reshape(tasks, -1)


def column_names(descriptors: Any) -> tuple[str, ...] | None:
    """Those of a table of descriptors."""
    table = as_pandas(descriptors)
    return tuple(table.columns) if is_named(table) and table.ndim == 2 else None


def neighbourhood_of(descriptors: np.ndarray | None) -> Neighbourhood | None:
    """From checked descriptors."""
    if descriptors is None:
        return None
    features, tasks = Scaling.of(descriptors)(descriptors), len(descriptors)
    rings = [_nearest(features)]
    order = np.random.default_rng(0).permutation(tasks)
    for parts in (parts for parts in _THINNING if tasks // parts > NEIGHBOURS):
        ring = [module_for(features).take(own, _nearest(features[own])) for own in np.array_split(order, parts)]
        rings.append(joined(ring)[np.argsort(order)].astype(np.int32))
    return Neighbourhood(features, module_for(features).stack(rings, 1))


def _nearest_of_all_pairs(points: jax.Array) -> jax.Array:
    """For traced points, which cannot be put in a tree."""
    tasks = jnp.arange(len(points))

    def of_task(task: jax.Array) -> jax.Array:
        distance = jnp.where(tasks == task, jnp.inf, ((points - points[task]) ** 2).sum(1))
        return jax.lax.top_k(-distance, min(NEIGHBOURS, len(points) - 1))[1]

    return jax.lax.map(of_task, tasks, batch_size=max(_PAIRS_AT_ONCE // len(points), 1))


def _nearest(points: Any) -> Any:
    if is_traced(points):
        return _nearest_of_all_pairs(points) if len(points) > 1 else np.zeros((1, 0), np.int32)
    from scipy.spatial import KDTree

    tasks, count = len(points), min(NEIGHBOURS + 1, len(points))
    found = KDTree(points).query(points, k=count)[1].reshape(tasks, count)
    others_first = np.argsort(found == np.arange(tasks)[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, others_first, 1)[:, :-1].astype(np.int32)
