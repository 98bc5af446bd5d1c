"""For slow functions with small budgets: a Gaussian process on the ranks of all points so far picks the next ones."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.move import Block, Feedback, Lesson, Solo, View, Wish
from jemto.algorithms.portfolio.parts import kriging
from jemto.backend.control import for_some
from jemto.core import noise, starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, take, used_genes, where
from jemto.operators.selection import best_first
from jemto.problem import Problem
from jemto.transfer import partners

_CAPACITY = 128  # Points that it keeps.
_NOTED = 16  # The best rows of a generation, which it takes in.
_APART = 0.003  # Of nearer points only the better is kept, or a descent's would crowd out all others.
_EVEN_BUDGET = 400  # It then gets as many evaluations as the team; with less, more by the cube of their ratio.
_PARTNER_CHANCE = 0.5
_CANDIDATES = 256
_ELITE = 0.4  # Candidates are drawn around this share of the points, the best most often,
_WIDEST, _DECADES = 0.3, 2.5  # at distances from this down,
_ANYWHERE = 0.2  # and this share of them anywhere.
_KEPT_GENES = 0.4  # The chance that a candidate keeps a gene of the point that it is drawn around.
_FIRST_LENGTH = 0.5
_DESIGN_SHARE = 0.15  # Of the budget, in which points are drawn anywhere.


class Memory(NamedTuple):
    """(K, capacity) the points so far, (K,) their count, the model's settings, (K, L) partners, and (K,) flags."""

    archive: Population
    filled: Array
    kernel: kriging.Kernel
    table: Array
    noisy: Array


@dataclass(frozen=True)
class Surrogate(Solo):
    """Its `batch` of rows maximise the expected improvement, one after another. The last may try a partner's best."""

    name = "surrogate"
    first_credit = 0.0
    batch: int

    def rows(self, dim: int) -> int:
        return self.batch

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Memory:
        empty = take(state.best, jnp.zeros((problem.num_tasks, _CAPACITY), jnp.int32))
        table = settings.partner_table(key, problem) if settings.transfer else partners.own_task(problem.num_tasks)
        kernel = kriging.start(jnp.full_like(state.best_u, _FIRST_LENGTH) * starting_points.gene_reach(state))
        noisy = jnp.asarray(problem.by_task(lambda group: group.noisy))
        return Memory(discard(empty, per_task(state, False)), per_task(state, 0), kernel, table, noisy)

    def wish(self, view: View) -> Wish:
        return Wish(per_task(view.state, self.batch), (_EVEN_BUDGET / view.state.tasks.budget) ** 3)

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, kriging.Kernel]:
        memory, state = view.memory, view.state
        candidate_key, slot_key, coin_key = random.split(key, 3)
        data, candidates = _data(state, memory), _snapped(state, _candidates(candidate_key, state, memory))

        def choose_rows(kernel: kriging.Kernel, data: kriging.Data, candidates: Array) -> tuple[kriging.Kernel, Array]:
            kernel = kriging.refit(kernel, data)
            return kernel, candidates[kriging.pick_batch(kernel, data, candidates, self.batch)]

        given = memory.kernel, data, candidates
        kernel, points = for_some(lambda own: jax.vmap(choose_rows)(*own), given, block.count > 0, 1)
        points = pick(points, jnp.minimum(block.place, self.batch - 1))

        usable = partners.usable(memory.table, state.started)
        source = pick(memory.table, random.roulette(slot_key, usable.astype(points.dtype), 1))
        theirs = jnp.where(used_genes(state.tasks.dims, points.shape[2])[source], state.best_u[source], state.best.u)
        theirs = _snapped(state, theirs)
        new = usable.any(1) & ~(data.known & (_distances(state, data.u, theirs) < _APART)).any(1)
        new &= random.uniform(coin_key, new.shape) < _PARTNER_CHANCE
        return where((block.place == self.batch - 1) & new[:, None], theirs, points), kernel

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        memory, state = view.memory, view.state
        # An archive that is empty though the task has started belongs to a new task, or to a migrated run.
        first = state.started & (memory.filled == 0)

        def best_of(points: Population) -> Population:
            return take(points, best_first(points)[:, jnp.arange(_NOTED) % points.u.shape[1]])

        points = choose(first, best_of(state.population), best_of(feedback.offspring))
        count = jnp.where(first, jnp.minimum(state.evaluations, state.population.u.shape[1]), feedback.evaluated)
        memory = _noted(state, memory, points, jnp.minimum(count, _NOTED))
        kernel = jax.tree.map(partial(where, feedback.block.count > 0), view.notes, memory.kernel)
        return Lesson(memory._replace(kernel=kernel), feedback.set_record)

    def recommended(self, view: View) -> list[Array]:
        data = _data(view.state, view.memory)
        best = lax.map(lambda own: kriging.likeliest(own[0], own[1], noise.OFFERED), (view.memory.kernel, data))
        return list(jnp.moveaxis(pick(data.u, best), 1, 0))


def _distances(state: State, points: Array, point: Array) -> Array:
    """(K, n) from (K, n, D) points to a (K, 1, D) one, in the gene in which they differ most."""
    return (jnp.abs(points - point) / starting_points.gene_reach(state)[:, None]).max(2)


def _noted(state: State, memory: Memory, points: Population, count: Array) -> Memory:
    """Take in the first `count` (K,) points. In a full archive they replace the worst."""
    place = jnp.arange(_CAPACITY, dtype=jnp.int32)

    def note(row: Array, memory: Memory) -> Memory:
        archive, point = memory.archive, take(points, jnp.full((len(memory.filled), 1), row, jnp.int32))
        distance = _distances(state, _snapped(state, archive.u), _snapped(state, point.u))
        distance = jnp.where(place < memory.filled[:, None], distance, jnp.inf)
        near, room = (distance.min(1) < _APART) & ~memory.noisy, memory.filled < _CAPACITY
        badness = archive.cost if archive.violation is None else jnp.where(archive.violation > 0, jnp.inf, archive.cost)
        slot = jnp.where(near, distance.argmin(1), jnp.where(room, memory.filled, badness.argmax(1)))[:, None]
        kept = (row < count) & (~near | better(point, take(archive, slot.astype(jnp.int32)))[:, 0])
        archive = choose((place == slot) & kept[:, None], point, archive)
        return memory._replace(archive=archive, filled=memory.filled + (kept & ~near & room))

    return jax.lax.fori_loop(0, count.max(), note, memory)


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
