"""Guessing how a change will alter the cost and the constraints, so that a walk evaluates only likely neighbours.

Each model is a sum of one weight for each gene: by its level, by its successor, or by that link in either direction.
They learn from the evaluated changes by normalised least mean squares, and a task believes the one that errs least.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.walk.neighbours import MOST_VALUES, Points
from jemto.operators.indexing import pick

_MOST_WEIGHTS, _MOST_OUTPUTS = 2**26, 32
_RATE = 0.7
_FORGETTING = 0.02  # Of a model's mean error, for each change.


class Screen(NamedTuple):
    """(K, models · D · width, 1 + C) `weights`, and each model's (K, models) mean `error`, in usual changes."""

    weights: Array
    error: Array


def start(u: Array, outputs: int, with_orders: bool) -> Screen | None:
    """For points like this (K, D) one; None if that would be too large."""
    (tasks, genes), models = u.shape, 3 if with_orders else 1
    size = models * genes * max(genes * with_orders, MOST_VALUES)
    if tasks * size * outputs > _MOST_WEIGHTS or outputs > _MOST_OUTPUTS:
        return None
    return Screen(jnp.zeros((tasks, size, outputs), u.dtype), jnp.ones((tasks, models), u.dtype))


def _features(screen: Screen, points: Points, model: Array) -> Array:
    """(K, R, m, D) the indices of the weights of (K, R) points, in (K, m) models."""
    levels, model = points.levels[:, :, None], model[:, None, :, None]
    genes = levels.shape[3]
    row, width = jnp.arange(genes, dtype=jnp.int32), screen.weights.shape[1] // (screen.error.shape[1] * genes)
    if points.successors is None:
        return row * width + levels
    column = jnp.where(model == 0, levels, points.successors[:, :, None])
    turned = (model == 2) & (column < row)
    return (model * genes + jnp.where(turned, column, row)) * width + jnp.where(turned, row, column)


def _changes(screen: Screen, old: Array, new: Array) -> Array:
    def weights(index: Array) -> Array:
        return pick(screen.weights, index.reshape(len(index), -1)).reshape(*index.shape, -1)

    return (weights(new) - weights(old)).sum(3)


def guessed(screen: Screen, old: Points, new: Points) -> Array:
    """(K, R, 1 + C) the changes from the (K, 1) `old` points to the `new` ones."""
    believed = screen.error.argmin(1, keepdims=True).astype(jnp.int32)
    return _changes(screen, _features(screen, old, believed), _features(screen, new, believed))[:, :, 0]


def _differences(old: Points, new: Points) -> Array:
    """(K, P, models) how many of the new points' features the old one lacks."""
    differs = [new.levels != old.levels]
    if new.successors is not None and old.successors is not None:
        linked, tasks = new.successors == old.successors, len(new.levels)
        back = pick(old.successors[:, 0], new.successors.reshape(tasks, -1)).reshape(linked.shape)
        differs += [~linked, ~linked & (back != jnp.arange(linked.shape[2]))]
    return jnp.stack(differs, 2).sum(3)


def learned(screen: Screen, old: Points, new: Points, change: Array, counted: Array, usual: Array) -> Screen:
    """From the (K, P, 1 + C) `change` to each new point that is `counted`, and the (K, 1 + C) `usual` size of one."""
    models = jnp.broadcast_to(jnp.arange(screen.error.shape[1], dtype=jnp.int32), screen.error.shape)
    before, after = _features(screen, old, models), _features(screen, new, models)
    missed = jnp.where(counted[..., None, None], change[:, :, None] - _changes(screen, before, after), 0)
    count = counted.sum(1, keepdims=True).astype(change.dtype)
    # Rows that learn at once share many features.
    size = 2 * jnp.maximum(_differences(old, new), 1) * jnp.sqrt(jnp.maximum(count, 1))[..., None]
    step = (_RATE * missed / size[..., None]).astype(change.dtype)
    index, steps = jnp.concatenate([after, before], 1), jnp.concatenate([step, -step.sum(1, keepdims=True)], 1)
    weights = jax.vmap(lambda own, at, by: own.at[at].add(by[:, :, None]))(screen.weights, index, steps)

    error = jnp.abs(missed).sum(1) / jnp.where(usual > 0, usual, jnp.inf)[:, None]
    error = error.sum(2) / jnp.maximum(count * (usual > 0).sum(1, keepdims=True), 1)
    return Screen(weights, screen.error + (1 - (1 - _FORGETTING) ** count) * (error - screen.error))
