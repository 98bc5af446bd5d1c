"""Fronts that bend through all variables, and are known: those of rotated bowls of unlike shape and scale."""

from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

import jemto

TASKS = 4


class Bowls(NamedTuple):
    """Each objective is a `power` of the distance from a centre, in axes whose lengths span so many `decades`.

    Attributes:
        cut: whether a plane cuts off the first centre and a part of the front.
    """

    dim: int = 12
    objectives: int = 2
    decades: float = 1.5
    power: float = 1
    cut: bool = False
    seed: int = 0

    def _parts(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rng, shape = np.random.default_rng(self.seed), (self.objectives, self.dim)
        turns = np.linalg.qr(rng.normal(size=(*shape, self.dim)))[0] * np.logspace(0, self.decades, self.dim)
        centres = rng.uniform(-1, 1, shape) + rng.normal(0, 0.1, (TASKS, *shape))
        return turns, centres, 1000.0 ** np.arange(self.objectives)

    def _values(self, x: Any, centres: Any, xp: Any) -> Any:
        turns, _, scales = self._parts()
        squares = (xp.einsum("...md,mde->...me", x[..., None, :] - centres, turns) ** 2).sum(-1)
        return scales * squares ** (self.power / 2)

    @staticmethod
    def _excess(x: Any, centres: Any) -> Any:
        return (x - 0.7 * centres[0] - 0.3 * centres[1]) @ (centres[0] - centres[1])

    def problem(self, **declared: Any) -> jemto.Problem:
        constraint = self._excess if self.cut else None
        return jemto.Problem.family(
            lambda x, p: self._values(x, p, jnp),
            self._parts()[1],
            [-4] * self.dim,
            4,
            constraint=constraint,
            **declared,
        )

    def truth(self, task: int) -> np.ndarray:
        """Evenly spread points of a task's front, from the minima of weighted sums of the squares."""
        turns, centres, _ = self._parts()
        centres, shapes = centres[task], turns @ turns.transpose(0, 2, 1)
        ratios = np.logspace(-6, 6, 6000 if self.objectives == 2 else 200)
        weights = np.array([(1, *own) for own in product(ratios, repeat=self.objectives - 1)])
        inverse = np.linalg.inv(np.tensordot(weights, shapes, 1))
        x = np.einsum("nde,ne->nd", inverse, weights @ np.einsum("mde,me->md", shapes, centres))
        if self.cut:
            back = inverse @ (normal := centres[0] - centres[1])
            x -= back * (np.maximum(self._excess(x, centres), 0) / (back @ normal))[:, None]
        values = self._values(x, centres, np)
        cells = (values - values.min(0)) / np.ptp(values, axis=0) * (500 if self.objectives == 2 else 40)
        return values[np.unique(cells.astype(int), axis=0, return_index=True)[1]]

    def igd(self, result: jemto.Result) -> float:
        """The mean over tasks and seeds, where each objective's range on the true front is 1."""
        found = []
        for task in range(TASKS):
            truth = self.truth(task)
            extent, fronts = np.ptp(truth, axis=0), result.front_f[..., task, :, :]
            for front in fronts.reshape(-1, *fronts.shape[-2:]):
                found.append(KDTree(front[np.isfinite(front[:, 0])] / extent).query(truth / extent)[0].mean())
        return float(np.mean(found))
