"""For slow functions with small budgets: a Gaussian process on the ranks of all points so far picks the next ones."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.portfolio.move import Block, Claim, Feedback, Lesson, Move, View
from jemto.core import noise, starting_points
from jemto.core.state import State
from jemto.operators import kriging, random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, choose, take, used_genes, where
from jemto.operators.selection import best_first
from jemto.problem import Problem
from jemto.transfer import partners

_CANDIDATES = 384
_ELITE = 0.4  # Candidates are drawn around this share of the points, the best most often,
_WIDEST, _DECADES = 0.3, 2.5  # at distances from this down,
_ANYWHERE = 0.2  # and this share of them anywhere.
_KEPT_GENES = 0.4  # The chance that a candidate keeps a gene of the point that it is drawn around.
_FIRST_LENGTH = 0.5
_DESIGN_SHARE = 0.15  # Of the budget, in which points are drawn anywhere.


class Memory(NamedTuple):
    """(K, capacity) all points so far, (K,) their count, the model's settings, and (K, L) partners."""

    archive: Population
    filled: Array
    kernel: kriging.Kernel
    table: Array


@dataclass(frozen=True)
class Surrogate(Move):
    """Its last row tries a partner's best point. The others maximise the expected improvement, one after another."""

    name = "surrogate"
    capacity: int

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        empty = take(state.best, jnp.zeros((problem.num_tasks, self.capacity), jnp.int32))
        table = settings.partner_table(key, problem) if settings.transfer else partners.own_task(problem.num_tasks)
        kernel = kriging.start(jnp.full_like(state.best_u, _FIRST_LENGTH) * starting_points.gene_reach(state))
        return Memory(empty, jnp.zeros(problem.num_tasks, jnp.int32), kernel, table)

    def claim(self, key: Array, view: View) -> Claim:
        return Claim(weight=1.0)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, None]:
        memory, state, rows = view.memories[self.name], view.state, block.place.shape[1]
        candidate_key, slot_key = random.split(key)
        data = _data(state, memory)
        candidates = _snapped(state, _candidates(candidate_key, state, memory))
        choose_rows = partial(kriging.pick_batch, count=rows)
        chosen = lax.map(lambda own: choose_rows(*own), (memory.kernel, data, candidates))
        points = pick(candidates, chosen)

        usable = partners.usable(memory.table, state.started)
        source = pick(memory.table, random.roulette(slot_key, usable.astype(points.dtype), 1))
        theirs = jnp.where(used_genes(state.tasks.dims, points.shape[2])[source], state.best_u[source], state.best.u)
        theirs = _snapped(state, theirs)
        new = usable.any(1) & ~(data.known & (data.u == theirs).all(-1)).any(1)
        return where((block.place == rows - 1) & new[:, None], theirs, points), None

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, state, block = view.memories[self.name], view.state, feedback.blocks[self.name]
        # An archive that is empty though the task has started belongs to a new task, or to a migrated run.
        first = state.started & (memory.filled == 0)
        memory = _add(memory, state.population, first * state.population.u.shape[1])
        memory = _add(memory, feedback.offspring, block.count)
        kernel = lax.map(lambda own: kriging.refit(*own), (memory.kernel, _data(state, memory)))
        return Lesson({self.name: memory._replace(kernel=kernel)}, feedback.set_record(block))

    def recommended(self, view: View) -> list[Array]:
        memory = view.memories[self.name]
        data = _data(view.state, memory)
        best = lax.map(lambda own: kriging.likeliest(own[0], own[1], noise.OFFERED), (memory.kernel, data))
        return list(jnp.moveaxis(pick(data.u, best), 1, 0))


def _add(memory: Memory, points: Population, count: Array) -> Memory:
    """Append each task's first `count` (K,) points, while there is room."""
    capacity = memory.archive.u.shape[1]
    place = jnp.arange(capacity, dtype=jnp.int32) - memory.filled[:, None]
    incoming = take(points, jnp.clip(place, 0, points.u.shape[1] - 1))
    archive = choose((place >= 0) & (place < count[:, None]), incoming, memory.archive)
    return memory._replace(archive=archive, filled=jnp.minimum(memory.filled + count, capacity))


def _snapped(state: State, u: Array) -> Array:
    """(K, n, D) points with discrete genes in the middle of their cells, and those that are not read at 0."""
    if state.tasks.cells is not None:
        width = state.tasks.cells.width[:, None]
        cell = jnp.floor(jnp.minimum(u, 1 - width / 2) / jnp.where(width > 0, width, 1))
        u = jnp.where(width > 0, (cell + 0.5) * width, u)
    return u * used_genes(state.tasks.dims, u.shape[2])[:, None]


def _data(state: State, memory: Memory) -> kriging.Data:
    archive, cells = memory.archive, state.tasks.cells
    known = jnp.arange(archive.u.shape[1]) < memory.filled[:, None]
    unordered = jnp.zeros(state.best_u.shape, bool) if cells is None else cells.unordered
    return kriging.Data(_snapped(state, archive.u), kriging.scores(archive, known), known, unordered)


def _candidates(key: Array, state: State, memory: Memory) -> Array:
    elite_key, size_key, normal_key, keep_key, kind_key, far_key = random.split(key, 6)
    shape, reach = (len(memory.filled), _CANDIDATES, state.best.u.shape[2]), starting_points.gene_reach(state)[:, None]
    rank = (_ELITE * memory.filled[:, None] * random.uniform(elite_key, shape[:2]) ** 3).astype(jnp.int32)
    parent = pick(memory.archive.u, pick(best_first(memory.archive), rank))
    step = _WIDEST * 10 ** (-_DECADES * random.uniform(size_key, shape[:2]) ** 2)[..., None] * reach
    if state.tasks.cells is not None:
        step = jnp.maximum(step, state.tasks.cells.width[:, None] / 2)
    moved = jnp.clip(parent + step * random.normal(normal_key, shape), 0, 1)
    near = jnp.where(random.uniform(keep_key, shape) < _KEPT_GENES, parent, moved)
    anywhere = parent + (random.uniform(far_key, shape) - parent) * reach
    designing = (state.progress < _DESIGN_SHARE) & (state.tasks.guide is None)
    return where(random.uniform(kind_key, shape[:2]) < jnp.where(designing, 1, _ANYWHERE)[:, None], anywhere, near)
