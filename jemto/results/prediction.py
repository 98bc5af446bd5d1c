"""From descriptors to solutions: predicting the optimum of a task that was not solved."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from jemto.data.arrays import floats
from jemto.data.tables import as_pandas, is_named
from jemto.errors import JemtoError
from jemto.problem.descriptors import NEIGHBOURS, Scaling
from jemto.space.axes import Kind, is_discrete, is_logarithmic

_CHUNK = 2**22  # Numbers held at a time.
_RIDGE = 1e-3
_REWEIGHTINGS = 4
_OUTLYING = 3.0  # Times the usual residual, beyond which a neighbour hardly counts.
_TYPICAL = 0.3  # Of the median residual, within which one neighbour stands in for the fit.
_ANCHORS = 5  # The fit starts from the most central of this many nearest tasks.


class Predictor(NamedTuple):
    """The tasks' (K, F) descriptors; and (D,) the outermost bounds of each variable, and its `Kind`.

    The descriptors have (F,) `names` if they came as a table.
    """

    descriptors: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    kind: np.ndarray
    names: np.ndarray | None = None

    @classmethod
    def of(cls, problem: Any) -> Self | None:
        """A problem's, if it has descriptors."""
        if problem.descriptors is None:
            return None
        names = None if problem.descriptor_names is None else np.array(problem.descriptor_names)
        return cls(problem.descriptors, problem.lower.min(0), problem.upper.max(0), problem.axes.kind[0], names)

    def _by_name(self, descriptors: Any) -> Any:
        """A table, a Series or a dict as columns in the order of the `names`. Other columns are left out."""
        given = as_pandas(descriptors)
        named = isinstance(given, Mapping) or (is_named(given) and (given.ndim == 2 or len(self.descriptors.T) > 1))
        if self.names is None or not named:
            return given
        if lacking := [name for name in self.names.tolist() if name not in given]:
            raise JemtoError(f"predict: the descriptors were {self.names.tolist()}, and these lack {lacking}")
        return np.stack(np.broadcast_arrays(*(floats(name, given[name]) for name in self.names.tolist())), -1)

    def predict(self, descriptors: Any, best_x: np.ndarray, solved: np.ndarray) -> np.ndarray:
        """(n, D) or (D,) points, from the (K, D) `best_x` of the tasks that are `solved`."""
        from scipy.spatial import KDTree

        asked, width = floats("descriptors", self._by_name(descriptors)), self.descriptors.shape[1]
        single = asked.ndim == 0 or (asked.ndim == 1 and width > 1)
        if not asked.size or asked.size != width * (1 if single else len(asked)) or not np.isfinite(asked).all():
            raise JemtoError(f"descriptors must be finite, with shape (n, {width}); they have shape {asked.shape}")
        if not solved.any():
            raise JemtoError("predict needs solved tasks, and none has found a feasible point")
        scaling, logs = Scaling.of(self.descriptors), is_logarithmic(self.kind)
        known, features = scaling(self.descriptors[solved]), scaling(asked.reshape(-1, width))
        points = np.nan_to_num(best_x[solved].astype(float))
        points[:, logs] = np.log(points[:, logs])
        unit = np.where(points.std(0) > 0, points.std(0), 1)

        count = min(NEIGHBOURS + 2 * known.shape[1], len(known))
        near = KDTree(known).query(features, k=count)[1].reshape(len(features), count)
        x = np.empty((len(features), points.shape[1]))
        for part in np.array_split(np.arange(len(x)), -(-near.size * points.shape[1] * _ANCHORS // _CHUNK)):
            x[part] = unit * _robust_fit(known[near[part]] - features[part, None], points[near[part]] / unit)
        x[:, logs] = np.exp(x[:, logs])
        unordered = np.isin(self.kind, (Kind.CHOICE, Kind.ORDER))
        x = np.where(unordered, points[near[:, 0]], np.where(is_discrete(self.kind), np.round(x), x))
        x = np.where(self.kind == Kind.UNREAD, np.nan, np.clip(x, self.lower, self.upper))
        return x[0] if single else x


def _robust_fit(offsets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n, D) linear fits at offset 0, from (n, k, F) offsets and (n, k, D) points, nearest first.

    Where the optima jump, it keeps to the side of the nearest tasks, as a point between two sides fits neither.
    """
    size = np.sqrt((offsets**2).mean((1, 2), keepdims=True))
    design = np.concatenate([np.ones_like(offsets[..., :1]), offsets / np.where(size > 0, size, 1)], -1)
    closeness = 1 / (0.3 + (design[..., 1:] ** 2).mean(-1))
    gaps = np.linalg.norm(points[:, :_ANCHORS, None] - points[:, None], axis=-1)
    central = (gaps[..., :_ANCHORS] * closeness[:, None, :_ANCHORS] ** 2).sum(-1).argmin(1)
    residual = gaps[np.arange(len(gaps)), central]
    ridge = _RIDGE * np.diag([0.0] + [1.0] * offsets.shape[2])
    for _ in range(_REWEIGHTINGS):
        usual = np.quantile(residual, 0.3, axis=1, keepdims=True) + 1e-12
        weights = closeness / (1 + (residual / (_OUTLYING * usual)) ** 4)
        weighted = (design * (weights / weights.sum(1, keepdims=True))[..., None]).mT
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ points)
        apart = points - design @ coefficients
        residual = np.linalg.norm(apart, axis=-1)
    # Solutions that are strewn along a bent valley have their mean outside it. One of them lies near that mean, though.
    typical = (residual / closeness).argmin(1)
    nearest = np.take_along_axis(apart, typical[:, None, None], 1)[:, 0]
    strewn = np.linalg.norm(nearest, axis=1) < _TYPICAL * np.median(residual, axis=1)
    return coefficients[:, 0] + strewn[:, None] * nearest
