"""Tasks in lanes: their starts, and the steps of their joint descent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.multistart.candidates import Region, at_any_scale
from jemto.backend.control import settled
from jemto.core.starting_points import around_home
from jemto.core.state import State
from jemto.descents import joint
from jemto.descents.chart import Chart
from jemto.descents.damped_step import Model, diagonal
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import where
from jemto.problem import Problem
from jemto.problem.lanes import Lanes
from jemto.space import axes

STARTS = 8  # The points among which a lane chooses its start.
_SCALED_SHARE = 0.25  # Of the points that are drawn, those that may have any scale.
_FEWEST_GRAINS = 10  # In a difference's step, and in a step that counts.


def shared_genes(problem: Problem) -> np.ndarray:
    """(D,) flags."""
    return np.isin(np.arange(problem.dim), problem._shared)


def charge(problem: Problem) -> int:
    """The evaluations that a point counts as, with its curvature."""
    groups = problem._groups
    return 1 + problem.dim * (1 if groups[0].residuals else groups[0].charge) * (2 - all(own.smooth for own in groups))


class Seats(NamedTuple):
    """T lanes, with their tasks' variables and (T,) the signs of their costs."""

    lanes: Lanes
    region: Region
    sign: Array

    @classmethod
    def of(cls, state: State, problem: Problem, tasks: Array | None = None, busy: Array | None = None) -> "Seats":
        """For some (T,) tasks, or for all."""
        lanes, own = (
            Lanes(problem, tasks, busy, repeated=True),
            axes.take(problem.axes_as(state.best.u.dtype), np.s_[:, 0]),
        )
        return cls(lanes, *settled(lanes.of((Region(own, state.memory.guide), state.tasks.sign))))

    @property
    def chart(self) -> Chart:
        return Chart(self.region.axes, self.lanes.problem.kinds)

    def anywhere(self, key: Array, lots: Array) -> Array:
        """(T, P, D) points of the cube from uniform ones. Those without bounds lie some scales from home."""
        far_key, scale_key, kind_key = random.split(key, 3)
        points = lots.astype(self.sign.dtype)
        if self.region.guide is not None:
            far, lost = random.uniform(far_key, lots.shape[:2]), jnp.zeros((len(lots), 1), bool)
            points = around_home(self.region.guide, points, far, lost)
        sized = self.region.guide is not None and self.region.guide.sizes is not None
        scaled = random.uniform(kind_key, lots.shape[:2]) < _SCALED_SHARE * (1 + 2 * sized)
        return where(scaled, at_any_scale(scale_key, settled(points), self.region), points).astype(points.dtype)

    def start(self, key: Array, shared: Array, offered: Array, wanted: Array) -> tuple[Array, Array]:
        """(T, D) the cheapest of some points with these `shared` values, and (T,) its cost.

        They are the (T, STARTS, D) `offered` ones where those are `wanted`, and else lie anywhere.
        """
        problem, (lot_key, point_key) = self.lanes.problem, random.split(key)
        u = where(wanted, offered, self.anywhere(point_key, random.uniform(lot_key, offered.shape)))
        u = settled(jnp.where(shared_genes(problem), shared[:, None], u))
        x = axes.decode(u, axes.take(self.region.axes, np.s_[:, None]), problem.kinds)
        cost = self.sign[:, None] * self.lanes.values(settled(x)).objective
        cost = settled(jnp.where(jnp.isfinite(cost), cost, jnp.inf))
        return pick(u, cost.argmin(1, keepdims=True).astype(jnp.int32))[:, 0], cost.min(1)

    def frame(self, counted: Array, merged: Any, sharing: Any, tolerance: Any) -> joint.Frame:
        """For `joint.updated`."""
        problem, box, dtype = self.lanes.problem, self.chart.box, self.sign.dtype
        tolerance = jnp.maximum(jnp.asarray(tolerance, dtype), _FEWEST_GRAINS * jnp.finfo(dtype).eps)
        shared, fits = shared_genes(problem)[:, None], problem._groups[0].residuals
        return joint.Frame(box.lower.T, box.upper.T, shared, counted, merged, jnp.asarray(sharing), tolerance, fits)

    def stepped(self, descent: joint.State, frame: joint.Frame) -> joint.State:
        """After one evaluation of every lane."""
        chart, point = self.chart, descent.own.next.T
        u = settled(chart.cube(point))
        x, (size, grain), stretch = axes.decode(u, chart.of, chart.kinds), chart.sizes(u), chart.stretch(u)
        step = jnp.maximum(jnp.finfo(u.dtype).eps ** (1 / 3) * size, _FEWEST_GRAINS * grain) * jnp.abs(stretch)
        ends = jnp.stack([jnp.maximum(x - step, chart.of.lower), jnp.minimum(x + step, chart.of.upper)], 1)
        products = self.lanes.curvatures(*settled((x, stretch, ends))).T * self.sign
        finite = jnp.isfinite(products).all((0, 1))
        products = settled(jnp.where(finite, products, 0))
        normal, cost = products[:-1, :-1], jnp.where(finite, products[-1, -1], jnp.inf)
        scale = jnp.abs(diagonal(normal))
        if not frame.convex:  # Where the cost is straight, a step is limited to about the variable's size.
            scale = jnp.maximum(
                scale, jnp.abs(products[-1, :-1]) / (size.T + jnp.minimum(frame.upper - frame.lower, 1))
            )
        found = joint.Reached(Model(point.T, normal, products[-1, :-1], scale, cost), u.T, size.T)
        return joint.updated(descent, found, frame)
