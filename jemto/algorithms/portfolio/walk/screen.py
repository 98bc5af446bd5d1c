"""Guessing how a change will alter the cost and the constraints, so that a walk evaluates only likely neighbours.

Each model is a sum of one weight for each gene: by its level, by its successor, or by that link in either direction.
The last, for schedules, has successors too, and a weight for each pair of items by which of them comes first.
They learn from the evaluated changes by normalised least mean squares, and a task believes the one that errs least.
"""

from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.walk.neighbours import MOST_VALUES, Points
from jemto.backend.control import when
from jemto.operators.indexing import pick

_MOST_WEIGHTS, _MOST_OUTPUTS = 2**26, 32
_MOST_PAIRED = 200  # Genes for the last model, whose work grows with their square.
_BEHIND = 1.5  # That model rests while it errs so many times as much as the best.
_RATE = 0.7
_FORGETTING = 0.02  # Of a model's mean error, for each change.


class _Model(IntEnum):
    LEVELS = 0
    SUCCESSORS = 1
    LINKS = 2
    PRECEDENCE = 3


class Screen(NamedTuple):
    """(K, models · D · width, 1 + C) `weights`, and each model's (K, models) mean `error`, in usual changes.

    Attributes:
        pairs: (K, 1 + C, D, D) the weights of one item's coming before another; None without that model.
    """

    weights: Array
    pairs: Array | None
    error: Array


def start(u: Array, outputs: int, with_orders: bool) -> Screen | None:
    """For points like this (K, D) one; None if that would be too large."""
    tasks, genes = u.shape
    size = genes * max(genes * with_orders, MOST_VALUES)
    room = _MOST_WEIGHTS // (tasks * size * outputs)  # In models. The pairs take that of one more.
    paired = with_orders and genes <= _MOST_PAIRED and room > len(_Model)
    last = _Model.PRECEDENCE if paired else _Model.LINKS if with_orders else _Model.LEVELS
    models = last + 1
    if models > room or outputs > _MOST_OUTPUTS:
        return None
    pairs = jnp.zeros((tasks, outputs, genes, genes), u.dtype) if paired else None
    return Screen(jnp.zeros((tasks, models * size, outputs), u.dtype), pairs, jnp.ones((tasks, models), u.dtype))


def _features(screen: Screen, points: Points, model: Array) -> Array:
    """(K, R, m, D) the indices of the weights of (K, R) points, in (K, m) models."""
    levels, model = points.levels[:, :, None], model[:, None, :, None]
    genes = levels.shape[3]
    row, width = jnp.arange(genes, dtype=jnp.int32), screen.weights.shape[1] // (screen.error.shape[1] * genes)
    if points.successors is None:
        return row * width + levels
    column = jnp.where(model == _Model.LEVELS, levels, points.successors[:, :, None])
    turned = (model == _Model.LINKS) & (column < row)
    return (model * genes + jnp.where(turned, column, row)) * width + jnp.where(turned, row, column)


def _changes(screen: Screen, old: Array, new: Array) -> Array:
    def weights(index: Array) -> Array:
        return pick(screen.weights, index.reshape(len(index), -1)).reshape(*index.shape, -1)

    return (weights(new) - weights(old)).sum(3)


def _passed(old: Points, new: Points, dtype: Any) -> Array:
    """(K, R, D, D) for each pair of items: 1 if the first has come before the second, and -1 if after it."""
    assert old.successors is not None
    gene = jnp.arange(old.levels.shape[2], dtype=jnp.int32)
    is_item = old.successors != gene
    before, after = ((own.levels[..., None] < own.levels[:, :, None]).astype(dtype) for own in (old, new))
    return jnp.where(is_item[..., None] & is_item[:, :, None] & (gene[:, None] < gene), after - before, 0)


def _pair_changes(pairs: Array, passed: Array) -> Array:
    return (pairs[:, None] * passed[:, :, None]).sum((3, 4))


def guessed(screen: Screen, old: Points, new: Points) -> Array:
    """(K, R, 1 + C) the changes from the (K, 1) `old` points to the `new` ones."""
    believed, pairs = screen.error.argmin(1, keepdims=True).astype(jnp.int32), screen.pairs
    change = _changes(screen, _features(screen, old, believed), _features(screen, new, believed))[:, :, 0]
    if pairs is None:
        return change
    paired = believed[..., None] == _Model.PRECEDENCE
    return when(paired.any(), lambda own: own + paired * _pair_changes(pairs, _passed(old, new, own.dtype)), change)


def _differences(old: Points, new: Points) -> Array:
    """(K, P, models) how many of the new points' features the old one lacks."""
    differs = [new.levels != old.levels]
    if new.successors is not None and old.successors is not None:
        linked, tasks = new.successors == old.successors, len(new.levels)
        back = pick(old.successors[:, 0], new.successors.reshape(tasks, -1)).reshape(linked.shape)
        differs += [~linked, ~linked & (back != jnp.arange(linked.shape[2]))]
    return jnp.stack(differs, 2).sum(3)


def _with_pairs(pairs: Array, old: Points, new: Points, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
    """All models' guesses and counts of features `so_far`, with the part of the pairs."""
    passed = _passed(old, new, pairs.dtype)
    more = _pair_changes(pairs, passed), (passed != 0).sum((2, 3))
    return jax.tree.map(lambda own, added: own.at[:, :, _Model.PRECEDENCE].add(added), so_far, more)


def _taught_pairs(old: Points, new: Points, step: Array, pairs: Array) -> Array:
    passed = _passed(old, new, pairs.dtype)
    return pairs + (step[:, :, _Model.PRECEDENCE, :, None, None] * passed[:, :, None]).sum(1)


def learned(screen: Screen, old: Points, new: Points, change: Array, counted: Array, usual: Array) -> Screen:
    """From the (K, P, 1 + C) `change` to each new point that is `counted`, and the (K, 1 + C) `usual` size of one."""
    models = jnp.broadcast_to(jnp.arange(screen.error.shape[1], dtype=jnp.int32), screen.error.shape)
    before, after = _features(screen, old, models), _features(screen, new, models)
    guess, features, pairs = _changes(screen, before, after), 2 * _differences(old, new), screen.pairs
    awake = (models != _Model.PRECEDENCE) | (screen.error < _BEHIND * screen.error.min(1, keepdims=True))
    counted = counted[..., None] & awake[:, None]
    if pairs is not None:
        features = jnp.dstack([features, features[..., _Model.SUCCESSORS]])
        guess, features = when(
            awake[:, _Model.PRECEDENCE].any(), partial(_with_pairs, pairs, old, new), (guess, features)
        )
    missed = jnp.where(counted[..., None], change[:, :, None] - guess, 0)
    count = counted.sum(1).astype(change.dtype)
    # Rows that learn at once share many features.
    size = jnp.maximum(features, 2) * jnp.sqrt(jnp.maximum(count, 1))[:, None]
    step = (_RATE * missed / size[..., None]).astype(change.dtype)
    if pairs is not None:
        pairs = when(awake[:, _Model.PRECEDENCE].any(), partial(_taught_pairs, old, new, step), pairs)
    index, steps = jnp.concatenate([after, before], 1), jnp.concatenate([step, -step.sum(1, keepdims=True)], 1)
    weights = jax.vmap(lambda own, at, by: own.at[at].add(by[:, :, None]))(screen.weights, index, steps)

    error = jnp.abs(missed).sum(1) / jnp.where(usual > 0, usual, jnp.inf)[:, None]
    error = error.sum(2) / jnp.maximum(count * (usual > 0).sum(1, keepdims=True), 1)
    return Screen(weights, pairs, screen.error + (1 - (1 - _FORGETTING) ** count) * (error - screen.error))
