"""For very many tasks with few evaluations each: a task's neighbours stand in for its population.

A regression of their best points on the descriptors predicts the task's own optimum, and averages
their errors away. What is left over shows in which directions the tasks are still uncertain, and
serves as mutation. All tasks learn together which recipe for a child pays, so even one row a
generation is well spent.

As in `algorithms.portfolio.parts.regression`, arrays with a row for each neighbour have the tasks on their last axis.
"""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, earned
from jemto.algorithms.portfolio.parts import bandit, regression
from jemto.backend.control import settled, transposed
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import of_tasks, pick
from jemto.operators.population import Population, better, choose, discard, leader, where
from jemto.operators.stagnation import costs_only
from jemto.problem import Problem
from jemto.problem.descriptors import NEIGHBOURS, Neighbourhood
from jemto.transfer import partners


class _Base(IntEnum):
    """Where a child starts."""

    OWN = 0
    PREDICTED = 1
    NEIGHBOUR = 2  # The better of two.
    MIXED = 3  # Its own point, with some genes of a neighbour's.
    FIELD = 4  # Its centre in `field`, or else the prediction.


class _Change(IntEnum):
    """What is added to it."""

    DIFFERENCE = 0  # Between two neighbours' residuals.
    GAUSSIAN = 1  # Of the task's own step.
    GENE = 2  # One gene moves, at any scale.
    ANYWHERE = 3


class _Trust(IntEnum):
    """Which neighbours a regression believes. All but the first let it keep to one side of a jump."""

    ALL = 0
    NEAR_OWN = 1
    NEAR_EXAMPLE = 2
    BETTER_HALF = 3


# A recipe is a base, a change, and a factor on that change.
_RECIPES = np.array(
    [
        *[(_Base.PREDICTED, _Change.DIFFERENCE, size) for size in (0, 0.3, 0.7)],
        (_Base.FIELD, _Change.DIFFERENCE, 0),
        (_Base.PREDICTED, _Change.GAUSSIAN, 1),
        *[(_Base.OWN, _Change.DIFFERENCE, size) for size in (0.2, 0.5)],
        (_Base.OWN, _Change.GAUSSIAN, 1),
        *[(_Base.NEIGHBOUR, _Change.DIFFERENCE, size) for size in (0, 0.3)],
        (_Base.MIXED, _Change.DIFFERENCE, 0),
        (_Base.OWN, _Change.GENE, 1),
        (_Base.OWN, _Change.ANYWHERE, 1),
    ]
)
_STANDINGS, _LAGGING = 4, 2  # Among its neighbours a task is in the best third, the middle or the worst, or all tie.
_FIRST_STEP, _GROWTH, _SHRINKING = 0.1, 1.8, 0.8
_STEP_SHARING = 0.3  # How far a step moves toward its neighbours' geometric mean.
_SCALE_RATE = 0.3
_GENE_DECADES = 2
_MIXED_SHARE = 0.3
_GROUP = 3  # A neighbour counts as near if it is within a few times the distance of this nearest one.
_MOST_REWARD = 20


class Memory(NamedTuple):
    """Fields are (K,) unless said.

    Attributes:
        anchor: (K, 1) a point as good as the best. It moves on across a plateau.
        step: of its own Gaussian.
        usual_gain: of a generation, around it.
        recipes, trusts, rings: what all tasks have learned of these choices, by their standing.
    """

    neighbourhood: Neighbourhood | None
    anchor: Population
    step: Array
    usual_gain: Array
    recipes: bandit.Bandit
    trusts: bandit.Bandit
    rings: bandit.Bandit


class _Notes(NamedTuple):
    others: Array  # (n, K) this generation's neighbours.
    standing: Array  # (K,)
    recipe: Array  # (K, P)
    trust: Array  # (K, 1)
    ring: Array  # (K, 1)


class Neighbours(Move):
    """Without descriptors its neighbours are random tasks, and without transfer it is a simple local search."""

    name = "neighbours"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        neighbourhood = problem.neighbourhood if settings.transfer and problem.num_tasks > 2 else None
        zero, rings = jnp.zeros(problem.num_tasks), 1 + (0 if neighbourhood is None else neighbourhood.rings.shape[1])
        choices = (bandit.start(_STANDINGS, arms) for arms in (len(_RECIPES), len(_Trust), rings))
        return Memory(neighbourhood, state.best, zero + _FIRST_STEP, zero, *choices)

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(weight=earned(view.credit))

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, _Notes]:
        memory, state, shape = view.memory, view.state, block.place.shape
        ring_key, others_key, trust_key, recipe_key, base_key, change_key, example_key = random.split(key, 7)
        own = choose(better(state.best, memory.anchor), state.best, memory.anchor).u
        ring = bandit.draw(ring_key, memory.rings, jnp.zeros(shape[0], jnp.int32), 1)
        others = _neighbours(others_key, view, memory, ring)
        gaps, theirs = _gaps(state, own[:, 0], others), settled(of_tasks(_key(state.best), others))
        rank, standing = _ranks(theirs), _standing(_key(state.best), theirs)

        trust = bandit.draw(trust_key, memory.trusts, standing, 1)
        to_example = _gaps(state, own[:, 0], _example(example_key, others, rank, standing))
        weights = settled(_weights(trust[:, 0], gaps, to_example, rank))
        recipe = settled(bandit.draw(recipe_key, memory.recipes, standing, shape[1]))
        base, change, size = settled(tuple(jnp.asarray(column, jnp.float32)[recipe.T] for column in _RECIPES.T))
        if view.shared.predicted is None:
            base = jnp.where(base == _Base.FIELD, _Base.PREDICTED, base)

        fit, pair = _fit(memory, others, weights), _two_of(base_key, weights, shape[1])
        shares = _shares(base, (change == _Change.DIFFERENCE) * size, fit, pair, rank)
        lots = random.uniform(base_key, (shape[1], own.shape[2], shape[0]))
        taken = (base[:, None] != _Base.MIXED) | (lots < _MIXED_SHARE)
        way = taken * regression.combine(shares, gaps) + _own_change(change_key, state, memory, own[:, 0], change)
        child = own + transposed(settled(way).reshape(-1, shape[0])).reshape(*shape, -1)
        if view.shared.predicted is not None:
            child = where(base.T == _Base.FIELD, view.shared.predicted[:, None], child)
        return jnp.clip(child, 0, 1), _Notes(others, standing, recipe, trust, ring)

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, notes, block = view.memory, view.notes, feedback.block
        best, rows, record = view.state.best, block.mask, feedback.record & block.mask
        change = feedback.costs.cost - best.cost
        gain = jnp.where(record & jnp.isfinite(change), jnp.abs(change), 0)
        nearby = (gain.sum(1) + of_tasks(gain.sum(1), notes.others).sum(0)) / (1 + len(notes.others))
        usual = memory.usual_gain + _SCALE_RATE * (nearby - memory.usual_gain)
        reward = jnp.where(gain > 0, jnp.minimum(gain / usual[:, None], _MOST_REWARD), record)

        change_kind = jnp.asarray(_RECIPES[:, 1], jnp.int32)[notes.recipe]
        found = leader(discard(feedback.offspring, rows))
        tie = rows & ~feedback.record & ~better(costs_only(best), feedback.costs)
        own_step = rows & (change_kind == _Change.GAUSSIAN)
        factor = jnp.where(own_step, jnp.where(record | tie, _GROWTH, _SHRINKING), 1).prod(1)
        step = jnp.minimum(memory.step * factor, starting_points.WIDE_STEP)
        logs = jnp.log(step.astype(jnp.float32))
        step *= jnp.exp(_STEP_SHARING * (of_tasks(logs, notes.others).mean(0) - logs))
        step = jnp.maximum(step, jnp.finfo(step.dtype).eps)
        step = jnp.where(feedback.born, jnp.minimum(_first_step(view.state), _FIRST_STEP), step)
        anchor = choose(better(best, memory.anchor), best, memory.anchor)
        anchor = choose(better(found, anchor) | (tie & own_step).any(1, keepdims=True), found, anchor)

        memory = memory._replace(
            anchor=anchor,
            step=step,
            usual_gain=usual,
            recipes=bandit.update(memory.recipes, notes.standing, notes.recipe, rows, reward),
            trusts=bandit.update(memory.trusts, notes.standing, notes.trust, rows, reward),
            rings=bandit.update(memory.rings, 0 * notes.standing, notes.ring, rows, reward),
        )
        return Lesson(memory, feedback.set_record)

    def recommended(self, view: View) -> list[Array]:
        memory, best = view.memory, view.state.best
        own, others = best.u[:, 0], _neighbours(view.state.key, view, memory, jnp.ones((len(best.u), 1), jnp.int32))
        fit = _fit(memory, others, jnp.ones(others.shape, jnp.float32))
        predicted = own + regression.combine(fit.own[None], _gaps(view.state, own, others))[0].T
        return [jnp.clip(predicted, 0, 1), own]


def _first_step(state: State) -> Array:
    """(K,) in units of `starting_points.gene_reach`."""
    return (starting_points.first_search(state)[1] / starting_points.gene_reach(state)).min(1)


def _neighbours(key: Array, view: View, memory: Memory, ring: Array) -> Array:
    """(n, K) other tasks, random ones for ring 0. One that has not started is left out."""
    state, own = view.state, partners.own_task(len(ring))
    count = NEIGHBOURS if memory.neighbourhood is None else memory.neighbourhood.rings.shape[2]
    others = random.other_than(key, (len(ring), count), len(ring), own) if view.settings.transfer else own
    if memory.neighbourhood is not None:
        others = jnp.where(ring > 0, pick(memory.neighbourhood.rings, jnp.maximum(ring - 1, 0))[:, 0], others)
    others = transposed(others)
    return settled(jnp.where(of_tasks(state.started, others), others, own.T))


def _fit(memory: Memory, others: Array, weights: Array) -> regression.Fit:
    if memory.neighbourhood is None:
        return regression.local_linear(jnp.zeros((0, *weights.shape), weights.dtype), weights)
    return regression.local_linear(regression.gaps(memory.neighbourhood.features, others), weights)


def _gaps(state: State, points: Array, others: Array) -> Array:
    """(D, n, K) from each task's point to its neighbours'; 0 in the genes that these do not read."""
    genes = jnp.arange(points.shape[1], dtype=jnp.int32)[:, None, None]
    return settled(jnp.where(genes < settled(of_tasks(state.tasks.dims, others)), regression.gaps(points, others), 0))


def _key(best: Population) -> Array:
    """(K,) a number that orders the tasks' best points: their cost if all are feasible."""
    if best.violation is None:
        return best.cost[:, 0]
    return jnp.where(best.violation[:, 0] > 0, jnp.inf, best.cost[:, 0])


def _ranks(theirs: Array) -> Array:
    """(n, K) how many of a task's neighbours are better than each. Near tasks' costs are roughly comparable."""
    theirs = settled(theirs)
    return settled((theirs[:, None] < theirs).sum(0, dtype=jnp.int32))


def _standing(own: Array, theirs: Array) -> Array:
    third = jnp.minimum(3 * (theirs < own).sum(0, dtype=jnp.int32) // len(theirs), _LAGGING)
    return jnp.where((theirs == own).all(0), _STANDINGS - 1, third)


def _example(key: Array, others: Array, rank: Array, standing: Array) -> Array:
    """(1, K) the best neighbour. A task that lags takes any, as the best may lie across a jump."""
    place = jnp.arange(len(rank), dtype=jnp.int32)[:, None]
    best = jnp.where(rank == 0, place, len(rank)).min(0)
    chosen = jnp.where(standing == _LAGGING, random.integers(key, best.shape, len(rank)), best)
    return settled(jnp.where(place == chosen, others, 0).sum(0, keepdims=True, dtype=jnp.int32))


def _weights(trust: Array, gaps: Array, to_example: Array, rank: Array) -> Array:
    """(n, K) for the neighbours, whose points lie at (D, n, K) `gaps`, and the example's at (D, 1, K)."""
    distance = settled(((gaps - jnp.where(trust == _Trust.NEAR_OWN, 0, to_example)) ** 2).sum(0))
    reach = 2 * jnp.where(_ranks(distance) <= _GROUP, distance, 0).max(0)
    near = 1 / (1 + (distance / jnp.where(reach > 0, reach, jnp.finfo(reach.dtype).tiny)) ** 2)
    good = 2 * rank < len(rank)
    return jnp.where(trust == _Trust.ALL, 1, jnp.where(trust == _Trust.BETTER_HALF, good, near)) + 1e-12


def _only(neighbour: Array, count: int) -> Array:
    """(P, n, K) shares that take (P, K) neighbours alone."""
    return (neighbour[:, None] == jnp.arange(count, dtype=jnp.int32)[:, None]).astype(jnp.float32)


def _two_of(key: Array, weights: Array, rows: int) -> tuple[Array, Array]:
    """(rows, K) twice, neighbours drawn by their (n, K) weights."""
    both = random.roulette(random.split(key)[0], transposed(weights), 2 * rows).T
    first, second = both[:rows], both[rows:]
    return settled((first, jnp.where(first == second, (second + 1) % len(weights), second)))


def _shares(base: Array, difference: Array, fit: regression.Fit, pair: tuple[Array, Array], rank: Array) -> Array:
    """(P, n, K) whatever the (P, K) recipes take from the neighbours, which is one sum over them."""
    first, second = (_only(own, len(rank)) for own in pair)
    winner = settled(jnp.where(((first - second) * rank).sum(1) < 0, *pair))
    copying = (base == _Base.NEIGHBOUR) | (base == _Base.MIXED)
    shares = copying[:, None] * _only(winner, len(rank)) + (base == _Base.PREDICTED)[:, None] * fit.own
    return shares + difference[:, None] * fit.residual(first - second)


def _own_change(key: Array, state: State, memory: Memory, own: Array, change: Array) -> Array:
    """(P, D, K) for the (P, K) kinds of change that need no neighbours; 0 for the others."""
    normal_key, gene_key, size_key, far_key = random.split(key, 4)
    (rows, tasks), width, step = change.shape, own.shape[1], memory.step
    step = step if state.tasks.cells is None else jnp.maximum(step, state.tasks.cells.width.T / 3)
    gene = random.integers(gene_key, change.shape, state.tasks.dims)
    length = starting_points.WIDE_STEP * jnp.exp(-_GENE_DECADES * math.log(10) * random.uniform(size_key, change.shape))
    gene, length = settled((gene[:, None], (length * (change == _Change.GENE))[:, None]))
    change, shape = change[:, None], (rows, width, tasks)
    spread = (change == _Change.GAUSSIAN) * step + (gene == jnp.arange(width, dtype=jnp.int32)[:, None]) * length
    normal = random.normal(normal_key, (rows * width, tasks)).reshape(shape)
    anywhere = (change == _Change.ANYWHERE) * (random.uniform(far_key, shape) - transposed(own))
    return (spread * normal + anywhere) * starting_points.gene_reach(state).T
