"""Candidates for the start of a task's next descent."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.parts import per_task
from jemto.algorithms.portfolio.parts import coordinate
from jemto.core import any_size, starting_points
from jemto.core.state import Cells, State
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import used_genes, where
from jemto.transfer import partners

_STRANGERS = 0.5  # The share of partners' points that come from any task.
_LONGEST_RUN = 4  # Genes that are drawn anew around the best point.
_DECADES = 4  # How far below the box's size an unknown scale is sought.


class Kind(IntEnum):
    """Where the candidates come from."""

    PARTNERS = 0
    ANYWHERE = 1
    ANY_SCALE = 2
    SOME_GENES = 3
    OTHER_CELL = 4  # The best point with another value for one integer or choice.
    HOP = 5  # See `hopping`.


# For each kind: its weight in the lot, and the generations of candidates that it gets.
_CHANCES = (0.0, 0.5, 0.7, 1.5, 10.0)
_ROUNDS = (2, 2, 2, 1, 6, 1)
_LEAST_PARTNERS, _PARTNERS_PER_REPUTE = 1.0, 60.0  # The weight of partners follows their repute instead.


def drawn_kind(key: Array, state: State, others: Array, repute: Array) -> Array:
    """(K,) for tasks with (K, L) partners, whose points have this (K,) `repute` as starts."""
    of_partners = jnp.where(_is_alone(others), 0, _LEAST_PARTNERS + _PARTNERS_PER_REPUTE * repute[:, None])
    chances = jnp.where(jnp.arange(len(_CHANCES)) == Kind.PARTNERS, of_partners, jnp.array(_CHANCES))
    chances = chances.at[:, Kind.OTHER_CELL].multiply(has_cells(state))
    return random.roulette(key, chances, 1)[:, 0]


def has_cells(state: State) -> Array:
    """(K,) whether a task has integers or choices."""
    cells = state.tasks.cells
    return per_task(state, False if cells is None else (cells.width > 0).any(1))


def rounds(kind: Array) -> Array:
    """(K,) the generations of candidates that each kind gets."""
    return jnp.array(_ROUNDS)[kind]


def candidates(
    key: Array, state: State, kind: Array, others: Array, zero: Array, rows: int, offers: Array
) -> tuple[Array, Array]:
    """Points of one (K,) `kind` for each task.

    Args:
        others: (K, L) partners.
        zero: (K, D) where each variable is 0 in the cube.
        offers: (K, D) each task's point for its partners.

    Returns:
        (K, rows, D) the points, and (K, rows) whose offer each is; the task itself for any other point.
    """
    best = state.best_u[:, None]
    source_key, fresh_key, first_key, length_key = random.split(key, 4)
    own, kind, width = partners.own_task(len(best)), kind[:, None], best.shape[2]
    anywhere, any_scale = _fresh_points(fresh_key, state, zero, rows)
    source = jnp.where(kind == Kind.PARTNERS, _sources(source_key, others, rows), own)
    theirs = jnp.where(used_genes(state.tasks.dims, width)[source], offers[source], anywhere)
    # The variables of one term of a model tend to stand together.
    dims, length = state.tasks.dims[:, None], 1 + random.integers(length_key, own.shape, _LONGEST_RUN)
    redrawn = ((jnp.arange(width) - random.integers(first_key, own.shape, dims)) % dims < length)[:, None]
    fresh = where(kind == Kind.SOME_GENES, jnp.where(redrawn, any_scale, best), any_scale)
    fresh = where((kind == Kind.PARTNERS) | (kind == Kind.ANYWHERE), anywhere, fresh)
    if state.tasks.cells is not None:
        fresh = where(kind == Kind.OTHER_CELL, _other_cells(first_key, state.best_u, state.tasks.cells, rows), fresh)
    return where(source == own, fresh, theirs), source


def _other_cells(key: Array, best: Array, cells: Cells, rows: int) -> Array:
    """(K, rows, D) the (K, D) `best` points with one discrete gene changed; an integer mostly by little."""
    gene_key, value_key, share_key = random.split(key, 3)
    gene = random.roulette(gene_key, (cells.width > 0).astype(best.dtype), rows)
    old, width = pick(best, gene), pick(cells.width, gene)
    share = jnp.where(pick(cells.unordered, gene), 1, width ** jnp.sqrt(random.uniform(share_key, gene.shape)))
    value = coordinate.in_another_cell(old, old + share * (random.uniform(value_key, gene.shape) - old), width)
    return jnp.where(jnp.arange(best.shape[1]) == gene[..., None], value[..., None], best[:, None]).astype(best.dtype)


def _fresh_points(key: Array, state: State, zero: Array, rows: int) -> tuple[Array, Array]:
    """(K, rows, D) twice: points anywhere, and the same drawn toward zero by any factor."""
    point_key, size_key, far_key = random.split(key, 3)
    shape = (len(zero), rows, zero.shape[1])
    anywhere, zero = random.uniform(point_key, shape).astype(zero.dtype), jnp.clip(zero, 0, 1)[:, None]
    any_scale = zero + (anywhere - zero) * 10 ** (-_DECADES * random.uniform(size_key, shape) ** 2)
    any_scale = jnp.where(jnp.isnan(any_scale), anywhere, any_scale)
    if (guide := state.tasks.guide) is None:
        return anywhere, any_scale
    near = guide.home[:, None] + (starting_points.anywhere(far_key, state) - guide.home)[:, None] * 2 * (anywhere - 0.5)
    near, unbounded = jnp.clip(near, 0, 1), guide.scale[:, None] > 0
    any_scale = any_size.drawn(size_key, guide, jnp.where(unbounded, near, any_scale), state.best_u)
    return jnp.where(unbounded, near, anywhere), any_scale


def _sources(key: Array, others: Array, rows: int) -> Array:
    """(K, rows) partners and strangers; the task itself if it has no partners."""
    slot_key, mix_key, stranger_key = random.split(key, 3)
    shape, own = (len(others), rows), partners.own_task(len(others))
    source = pick(others, random.integers(slot_key, shape, others.shape[1]))
    strange = (source == own) | (random.uniform(mix_key, shape) < _STRANGERS)
    return jnp.where(strange & ~_is_alone(others), random.integers(stranger_key, shape, len(own)), source)


def _is_alone(others: Array) -> Array:
    """(K, 1) whether a task has no partners."""
    return (others == partners.own_task(len(others))).all(1, keepdims=True)
