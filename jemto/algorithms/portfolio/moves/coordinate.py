"""Changing one gene of the best point, at any scale. The next generation tries all successful changes together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View, earned, searched
from jemto.algorithms.portfolio.parts import coordinate
from jemto.algorithms.portfolio.shared import Shared
from jemto.backend.control import settled
from jemto.core import any_size, starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import where
from jemto.problem import Problem
from jemto.transfer import partners

_FIRST_STEP = 0.1
_SUCCEEDING = 0.05  # The credit above which its steps say on what scale there is more to gain.


class Memory(NamedTuple):
    """(K, D) each gene's step, and the last generation's successful values, NaN elsewhere."""

    step: Array
    found: Array

    @property
    def merging(self) -> Array:
        """(K,) whether several genes have just succeeded."""
        return (~jnp.isnan(self.found)).sum(1) > 1


class _Notes(NamedTuple):
    gene: Array  # (K, P)
    value: Array


class Coordinate(Move):
    """For variables that act independently, and for integers and choices."""

    name = "coordinate"

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        return Memory(jnp.full_like(state.best_u, _FIRST_STEP), jnp.full_like(state.best_u, jnp.nan))

    def offer(self, view: View) -> Shared:
        typical = coordinate.typical_step(view.memory.step, view.state.tasks.dims)
        return view.shared._replace(local_step=jnp.where(view.credit > _SUCCEEDING, typical, jnp.nan))

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(view.memory.merging, view.settings.coordinate * earned(view.credit))

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, _Notes]:
        memory, state, best = view.memory, view.state, view.state.best_u
        gene, value = coordinate.propose(key, best, memory.step, block.place.shape[1], searched(state))
        gene, value = settled((gene, _suited(key, state, gene, value)))
        tweaked = jnp.where(jnp.arange(best.shape[1]) == gene[..., None], value[..., None], best[:, None])
        merged = jnp.where(jnp.isnan(memory.found), best, memory.found)[:, None]
        return where(_merges(memory, block), merged, tweaked), _Notes(gene, value)

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, (gene, value), block = view.memory, view.notes, feedback.block
        best, tweaked = view.state.best_u, block.mask & ~_merges(memory, block)
        found = coordinate.winners(gene, value, feedback.rank, tweaked & feedback.record, best.shape[1])
        tries = partners.tally(gene, tweaked.astype(found.dtype), best.shape[1])
        step = coordinate.adapt_step(memory.step, best, found, tries)
        return Lesson(Memory(step, found), feedback.set_record)


def _merges(memory: Memory, block: Block) -> Array:
    return (block.place == 0) & memory.merging[:, None]


def _suited(key: Array, state: State, gene: Array, value: Array) -> Array:
    """(K, P) new values that stay within reach of a guess, and that really change an integer or a choice."""
    old, tasks = pick(state.best_u, gene), state.tasks
    if tasks.guide is not None:
        value = old + (value - old) * pick(starting_points.gene_reach(state), gene)
    if tasks.guide is not None and tasks.guide.sizes is not None:
        value = any_size.rescaled(random.split(key, 5)[4], tasks.guide, state.best_u, gene, value)
    if tasks.cells is None:
        return value
    return coordinate.in_another_cell(old, value, pick(tasks.cells.width, gene))
