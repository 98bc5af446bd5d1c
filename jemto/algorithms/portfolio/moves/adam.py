"""An evolution strategy with Adam (Salimans et al. 2017), for noise and many variables.

Mirrored pairs of samples share their noise, so their difference shows the slope alone. A task also
follows its partners' slopes, as far as they have agreed with its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, earned
from jemto.algorithms.portfolio.shared import Shared
from jemto.backend.fastmath import matmul
from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import better, take, used_genes, where
from jemto.problem import Problem
from jemto.transfer import partners

_FIRST_WIDTH, _LAST_WIDTH = 0.3, 0.1  # Of the samples, in units of `starting_points.gene_reach`.
_BOX_WIDTH = 0.4  # Within bounds, they are narrower by this factor.
_RATE = 0.6  # Adam's first step, as a share of that width. It falls to nothing with the budget.
_MOMENTUM, _SCALE_MEMORY = 0.8, 0.99  # Adam's two decays, short as a run has only hundreds of steps.
_CHANCE_AGREEMENT = 0.1  # Over sqrt(D). Partners are trusted until their slopes have disagreed by more than chance.
_AGREEMENT_RATE, _SLOPE_RATE = 0.03, 0.1  # Of running means.
_AVERAGED_PART = 6  # The recommended point is about the mean centre of the last sixth of the steps.
_PAIRS = 2  # The fewest in a generation.


def _adam() -> Any:
    import optax

    return optax.scale_by_adam(b1=_MOMENTUM, b2=_SCALE_MEMORY)


class Memory(NamedTuple):
    """A search.

    Attributes:
        mean, average: (K, D) its centre, and that centre's running mean.
        adam: optax's state.
        table: (K, L) partners.
        recent: (K, D) the running mean of its own slopes.
        agreement: (K, L) the running mean of its new slope's product with each partner's recent ones.
        consistency: (K, 1) the same with its own recent ones.
    """

    mean: Array
    average: Array
    adam: Any
    table: Array
    recent: Array
    agreement: Array
    consistency: Array

    @property
    def trust(self) -> Array:
        """(K, L) the weight of each partner's slope; 1 for its own."""
        chance = _CHANCE_AGREEMENT / self.mean.shape[1] ** 0.5
        ratio = jnp.clip((self.agreement + chance) / (jnp.maximum(self.consistency, 0) + chance), 0, 1)
        return jnp.where(self.table == partners.own_task(len(self.table)), 1, ratio)


class Adam(Move):
    """Its rows are mirrored pairs."""

    name = "adam"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        table = settings.partner_table(key, problem) if settings.transfer else partners.own_task(problem.num_tasks)
        mean, unknown = state.best_u, jnp.zeros(table.shape)
        return Memory(mean, mean, jax.vmap(_adam().init)(mean), table, jnp.zeros_like(mean), unknown, unknown[:, :1])

    def offer(self, view: View) -> Shared:
        return view.shared._replace(predicted=view.memory.average)

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(rows=2 * _PAIRS, weight=earned(view.credit))

    def draws(self, block: Block) -> Array:
        return block.place // 2

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Array]:
        memory, (tasks, rows) = view.memory, block.place.shape
        normal = random.normal(key, (tasks, (rows + 1) // 2, memory.mean.shape[1])).astype(memory.mean.dtype)
        normal *= used_genes(view.state.tasks.dims, normal.shape[2])[:, None]
        place = jnp.clip(block.place, 0, rows - 1)
        offset = pick(normal, place // 2) * (1 - 2 * (place % 2))[..., None] * _width(view.state)[:, None]
        return jnp.clip(memory.mean[:, None] + offset, 0, 1), normal

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, state, block = view.memory, view.state, feedback.block
        slope, learning = _slope(view.notes, feedback, block), block.count >= 2
        rate = _AGREEMENT_RATE * learning[:, None]
        products = matmul(memory.recent[memory.table], slope[..., None])[..., 0]
        memory = memory._replace(
            agreement=memory.agreement + rate * (products - memory.agreement),
            consistency=memory.consistency
            + rate * ((slope * memory.recent).sum(1, keepdims=True) - memory.consistency),
            recent=memory.recent + _SLOPE_RATE * learning[:, None] * (slope - memory.recent),
        )
        pooled = matmul(memory.trust[:, None], slope[memory.table])[:, 0]
        direction, adam = jax.vmap(_adam().update)(
            pooled / jnp.sqrt((memory.trust**2).sum(1, keepdims=True)), memory.adam
        )
        pace = _RATE * _width(state) * (1 - state.progress)[:, None]
        mean = jnp.clip(memory.mean - pace * direction, 0, 1)
        fading = jnp.minimum(_AVERAGED_PART / adam.count, 1)[:, None]
        moved = memory._replace(mean=mean, average=memory.average + fading * (mean - memory.average), adam=adam)
        memory = jax.tree.map(lambda new, old: where(learning, new, old), moved, memory)
        first = starting_points.home(state)  # The luckiest point of the first population would be no better.
        memory = memory._replace(
            mean=where(feedback.born, first, memory.mean), average=where(feedback.born, first, memory.average)
        )
        beaten = view.shared.prediction_beaten
        return Lesson(memory, learning if beaten is None else ~beaten)

    def report(self, view: View) -> dict[str, Array]:
        memory = view.memory
        others = memory.table != partners.own_task(len(memory.table))
        return {"source": memory.table, "credit": memory.trust * others} if view.settings.transfer else {}

    def recommended(self, view: View) -> list[Array]:
        return [view.memory.average, view.memory.mean]


def _width(state: State) -> Array:
    """(K, D) or (K, 1) the samples' deviation."""
    width = _FIRST_WIDTH * (_LAST_WIDTH / _FIRST_WIDTH) ** state.progress[:, None]
    guide, cells = state.tasks.guide, state.tasks.cells
    width = width * (
        _BOX_WIDTH if guide is None else jnp.where(guide.scale > 0, starting_points.gene_reach(state), _BOX_WIDTH)
    )
    return width if cells is None else jnp.maximum(width, cells.width / 3)


def _slope(normal: Array, feedback: Feedback, block: Block) -> Array:
    """(K, D) of about length 1: the pairs' directions, each weighted by the rank of its difference in cost."""
    pairs = jnp.arange(normal.shape[1], dtype=jnp.int32)
    plus, minus = (take(feedback.costs, block.rows(2 * pairs + side)) for side in (0, 1))
    sign = (better(minus, plus).astype(normal.dtype) - better(plus, minus)) * (2 * pairs + 1 < block.count[:, None])
    size = jnp.where(sign != 0, jnp.abs(plus.cost - minus.cost), -1)
    weight = sign * ((size[:, None] <= size[..., None]) & (sign != 0)[:, None]).sum(-1)
    weight /= jnp.sqrt(jnp.maximum((weight**2).sum(1, keepdims=True), 1) * normal.shape[2])
    return matmul(weight[:, None], normal)[:, 0]
