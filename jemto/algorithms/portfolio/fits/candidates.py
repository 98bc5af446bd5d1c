"""Points from which a fit's descent may start: drawn at random, borrowed from other tasks, or evolved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jemto.problem import Problem
from jemto.space import axes
from jemto.space.axes import Kind

_DECADES = 4  # How far below the box's size an unknown scale is sought.
_LONGEST_RUN, _SINGLE_CHANCE = 4, 0.4  # Genes that are drawn anew around the best point, and that it is just one.
_FARTHEST = 30.0  # Scales from a guess.
_WIDEST_HOP, _HOP_DECADES = 0.3, 2.5
_ADAPTING_DAMPING = 1e-3
_COMPARED = 2**22  # Distances between signatures that are held at a time.
_GENERATIONS, _SAMPLES, _SAMPLES_PER_DIM, _ELITE_PART, _SMOOTHING = 40, 16, 4, 5, 0.3  # Of an evolution.


class Cube:
    """What is known of the tasks' variables in the unit cube. Its arrays have one row if all tasks share them."""

    def __init__(self, problem: Problem) -> None:
        own, kinds = problem.axes, problem.kinds
        if all((values == values[:1]).all() for values in own[:5]):
            own = axes.Axes(*(values[:1] for values in own[:5]))
        self.dim, endless = problem.dim, axes.is_endless(own.kind)
        self._axes, self._straight, self._kinds = own, axes.straightened(own, np), kinds & axes.ANY_SIZE
        with np.errstate(all="ignore"):
            linear = (self._straight.kind == Kind.LINEAR) & (own.span > 0)
            self._zero = np.where(linear, -self._straight.origin / self._straight.span, np.nan)
            self._home = np.where(endless, axes.home(own, kinds, np), 0.5)
            self._scale = np.where(endless, axes.scale_length(self._home, own, kinds, np), 0)
        self._highest = axes.highest_decade(all(part.group.takes_any_size for part in problem.parts))
        self._read, self.endless = (own.kind != Kind.UNREAD) & (own.span > 0), bool(endless.any())

    def _of(self, values: np.ndarray, tasks: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values if len(values) == 1 else values[tasks], (len(tasks), self.dim))

    def home(self, tasks: np.ndarray) -> np.ndarray:
        """(n, D) the guess, or else the middle of the box."""
        return self._of(self._home, tasks)

    def zero(self, tasks: np.ndarray) -> np.ndarray:
        """(n, D) where each variable is 0 in a descent's coordinates; NaN on a curved axis."""
        return self._of(self._zero, tasks)

    def to_descent(self, tasks: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(n, D) points in a descent's coordinates. Along a variable of any size these are straight, and pass 1."""
        return self._recoded(tasks, u, self._axes, self._straight)

    def from_descent(self, tasks: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The inverse."""
        return np.clip(self._recoded(tasks, points, self._straight, self._axes), 0, 1)

    def _recoded(self, tasks: np.ndarray, points: np.ndarray, old: axes.Axes, new: axes.Axes) -> np.ndarray:
        if not self._kinds:
            return points
        old, new = (axes.Axes(*(self._of(values, tasks) for values in own[:5])) for own in (old, new))
        recoded = axes.encode(axes.decode(points, old, self._kinds, np), new, self._kinds, np)
        return np.where(self._of(axes.is_any_size(self._axes.kind), tasks), recoded, points)

    def is_unusual(self, tasks: np.ndarray, u: np.ndarray) -> Any:
        """(n,) whether a variable of any size is tiny or huge at u, but not on its bound."""
        if not self._kinds:
            return np.zeros(len(tasks), bool)
        scales = np.where(self._of(axes.is_any_size(self._axes.kind), tasks), self.to_descent(tasks, u), 0)
        return ((scales > 0) & (np.abs(np.log10(scales)) > _DECADES)).any(1)

    def reach(self, tasks: np.ndarray, u: np.ndarray) -> np.ndarray:
        """(n, D) what a step of 1 means at u: the cube's side, a few scales without bounds, or 0 for a fixed gene.

        For a tiny value of one sign, it is a few times that value.
        """
        reach = self._of(np.where(self._scale > 0, self._scale / _WIDEST_HOP, self._read), tasks)
        if not self._kinds:
            return reach
        tiny = self._of(self._axes.kind == Kind.ONE_SIGNED, tasks) & (u > 0)
        return np.where(tiny, np.minimum(reach, u / _WIDEST_HOP), reach)

    def anywhere(self, rng: np.random.Generator, tasks: np.ndarray, count: int) -> np.ndarray:
        """(n, count, D) points: uniform within bounds, and some scales from the guess without."""
        points = rng.random((len(tasks), count, self.dim))
        if not self.endless:
            return points
        scale, scales = self._of(self._scale, tasks)[:, None], _FARTHEST ** rng.random((len(tasks), count, 1))
        near = self.home(tasks)[:, None] + 4 * scale * np.arcsinh(scales * (points - 0.5))
        return np.where(scale > 0, np.clip(near, 0, 1), points)

    def any_distance(self, rng: np.random.Generator, tasks: np.ndarray, count: int) -> np.ndarray:
        """As `anywhere`, but without bounds as far from the guess as the cube reaches."""
        points, far = rng.random((len(tasks), count, self.dim)), rng.random((len(tasks), count, 1))
        away = np.clip(self.home(tasks)[:, None] + far * (points - 0.5), 0, 1)
        return np.where(self._of(self._scale, tasks)[:, None] > 0, away, points)

    def any_scale(self, rng: np.random.Generator, tasks: np.ndarray, count: int) -> np.ndarray:
        """As `anywhere`, drawn toward zero by any factor. A variable of any size may also grow by any."""
        points, zero = self.anywhere(rng, tasks, count), np.clip(self.zero(tasks), 0, 1)[:, None]
        shrunk = zero + (points - zero) * 10 ** (-_DECADES * rng.random(points.shape) ** 2)
        shrunk = np.where(np.isnan(shrunk), points, shrunk)
        if not self._kinds:
            return shrunk
        # Variables with the same unit have much the same size, and those without one are near 1.
        decades = rng.uniform(-axes.DECADES, self._highest, (2, *points.shape))
        decades = np.where(rng.random(points.shape) < axes.ALIKE_SIZE, decades[0, ..., :1], decades[1])
        sized = self.from_descent(np.repeat(tasks, count), 10 ** decades.reshape(-1, self.dim)).reshape(points.shape)
        sized = np.where(rng.random(points.shape) < axes.USUAL_SIZE, points, sized)
        return np.where(self._of(axes.is_any_size(self._axes.kind), tasks)[:, None], sized, shrunk)


def some_genes(rng: np.random.Generator, best: np.ndarray, fresh: np.ndarray, dims: np.ndarray) -> np.ndarray:
    """The (n, D) `best` with a run of genes from (n, count, D) `fresh`, as a term's variables stand together."""
    length = rng.integers(1, np.clip(dims - 1, 1, _LONGEST_RUN) + 1)[:, None]
    length[rng.random(len(length)) < _SINGLE_CHANCE] = 1
    redrawn = (np.arange(best.shape[1]) - rng.integers(dims)[:, None]) % dims[:, None] < length
    return np.where(redrawn[:, None], fresh, best[:, None])


def hops(
    rng: np.random.Generator, best: np.ndarray, reach: np.ndarray, count: int, decades: float = _HOP_DECADES
) -> np.ndarray:
    """(n, count, D) points around the (n, D) `best`, at one distance for each task."""
    step = _WIDEST_HOP * 10 ** (-decades * rng.random((len(best), 1)) ** 2) * reach
    return np.clip(best[:, None] + step[:, None] * rng.standard_normal((len(best), count, best.shape[1])), 0, 1)


class Library(NamedTuple):
    """(L,) tasks whose solutions others may borrow, their (L, F) signatures, and their (L,) costs."""

    tasks: np.ndarray
    signatures: np.ndarray
    costs: np.ndarray

    def alike(self, tasks: np.ndarray, signatures: np.ndarray, count: int) -> np.ndarray:
        """(n, count) for some tasks, the one from each of `count` parts whose solution promises the least cost.

        Residuals at one common point differ as the tasks' data do, and so tell how well one's solution fits another.
        """
        size = max(len(self.tasks) // count, 1)
        members = np.arange(count * size) % len(self.tasks)
        theirs = self.signatures[members]
        bias, found = (theirs**2).sum(1) + self.costs[members].astype(theirs.dtype), []
        place = np.full(max(self.tasks.max(), tasks.max()) + 1, -1)
        place[self.tasks[members]] = np.arange(len(members))
        for rows in np.array_split(np.arange(len(tasks)), -(-len(tasks) * len(members) // _COMPARED)):
            promise = signatures[rows] @ (-2 * theirs.T)
            promise += bias
            listed = np.flatnonzero(place[tasks[rows]] >= 0)
            promise[listed, place[tasks[rows[listed]]]] = np.inf  # Its own solution is nothing new.
            found.append(promise.reshape(len(rows), count, size).argmin(2) + size * np.arange(count))
        return self.tasks[members[np.concatenate(found)]]


def adapted(points: np.ndarray, around: np.ndarray, steps: np.ndarray, lent: np.ndarray, shifts: np.ndarray) -> Any:
    """Where one Gauss–Newton step from others' solutions leads, by their Jacobians, which related fits nearly share.

    A solution seldom suits other data as it is, as its offsets and amplitudes are wrong. The step mends those.

    Args:
        points: (L, D) the solutions.
        around: (L, D + 1, F) their signatures after (L, D) `steps` along each gene, and at the points themselves.
        lent: (n, count) which of them each task looks at.
        shifts: (n, count, F) its signature less the lender's.

    Returns:
        (n, count, D) points, and the (n, count) costs that they promise.
    """
    jacobian = np.nan_to_num((around[:, :-1] - around[:, -1:]) / steps[..., None], posinf=0, neginf=0)
    size = np.linalg.norm(jacobian, axis=2, keepdims=True)
    unit = np.nan_to_num(((points > 0) & (points < 1))[..., None] / size, posinf=0)
    scaled = jacobian * unit
    inverse = unit * np.linalg.solve(scaled @ scaled.mT + _ADAPTING_DAMPING * np.eye(points.shape[1]), scaled)
    residuals = around[lent, -1] + shifts
    targets = np.clip(points[lent] - (inverse[lent] @ residuals[..., None])[..., 0], 0, 1)
    left = residuals + ((targets - points[lent])[:, :, None] @ jacobian[lent])[:, :, 0]
    return targets, np.nan_to_num((left**2).sum(-1), nan=np.inf)


def evolution_cost(dim: int) -> int:
    """The evaluations that `evolved` takes for each task."""
    return _GENERATIONS * (_SAMPLES + _SAMPLES_PER_DIM * dim)


def evolved(
    rng: np.random.Generator, costs: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The best (n, D) points of the cross-entropy method, and their costs. `costs` takes (n, count, D) points."""
    count, own = evolution_cost(mean.shape[1]) // _GENERATIONS, np.arange(len(mean))
    best, least = mean, np.full(len(mean), np.inf)
    for _ in range(_GENERATIONS):
        points = np.clip(mean[:, None] + step[:, None] * rng.standard_normal((len(mean), count, mean.shape[1])), 0, 1)
        cost = costs(points)
        order = cost.argsort(1)[:, : count // _ELITE_PART]
        elite, lowest = points[own[:, None], order], cost[own, order[:, 0]]
        best, least = np.where((lowest < least)[:, None], elite[:, 0], best), np.minimum(lowest, least)
        step = step + _SMOOTHING * (np.sqrt(((elite - mean[:, None]) ** 2).mean(1)) - step)
        mean = elite.mean(1)
    return best, least
