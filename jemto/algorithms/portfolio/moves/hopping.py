"""Basin hopping (Wales and Doye 1997): a descent starts from a minimum whose variables have all been shaken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.core import starting_points
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.population import where

_FIRST_SIZE, _LARGEST_SIZE = 0.08, 0.4  # The most that a gene moves, as a share of its reach.
_WIDER, _NARROWER = 1.06, 0.96  # After a hop that has come back, and after one that was refused.
_BACK = 0.5  # It has come back if no gene is further off than this share of the size, or if the cost is the same.
_LOOSENESS, _LOOSENING = (0.4, 2.5), 0.15  # Its range, and the weight of one hop in it.
_STILL = 0.03  # A gene has not moved if it ends within this share of the size.
_SAME, _SAME_IN_RISES = 1e-4, 0.01
_ROUGH = 0.003  # A hop that sets no record ends once a stretch of it gains less than so many usual rises.
_WARMTH = 0.3  # The temperature, in usual rises.
_FIRST_REPUTE, _FORGETTING = 0.2, 0.1
_CHANCE_PER_REPUTE, _LEAST_CHANCE, _MOST_CHANCE = 10.0, 0.2, 0.95


class Hopper(NamedTuple):
    """The (K, D) minimum from which it hops. The other fields are (K,) unless said.

    Attributes:
        looseness: (K, D) a factor on each gene's shake. It follows how far that gene has gone to other minima.
        rise: how much worse the next minimum usually is.
        repute: how often a hop has lately led to another minimum that was accepted.
    """

    point: Array
    cost: Array
    size: Array
    looseness: Array
    rise: Array
    repute: Array

    @property
    def chance(self) -> Array:
        """(K,) that the next descent is a hop."""
        chance = jnp.clip(_CHANCE_PER_REPUTE * self.repute, _LEAST_CHANCE, _MOST_CHANCE)
        return chance * jnp.isfinite(self.cost)


def start(point: Array) -> Hopper:
    """For points like this (K, D) one."""
    zero = jnp.zeros_like(point[:, 0])
    return Hopper(point, zero + jnp.inf, zero + _FIRST_SIZE, jnp.ones_like(point), zero, zero + _FIRST_REPUTE)


def least_gain(hopper: Hopper, cost: Array, share: float) -> Array:
    """(K,) over a stretch, for a hop to go on: this `share` of the way to a cost that may be accepted."""
    return jnp.maximum(share * (cost - hopper.cost - _WARMTH * hopper.rise), _ROUGH * hopper.rise)


def is_back(state: State, hopper: Hopper, point: Array) -> Array:
    """(K,) whether a (K, D) point is so near the minimum that a descent would end there again."""
    return (_moved(state, hopper, point) <= _BACK * hopper.size[:, None]).all(1)


def _moved(state: State, hopper: Hopper, point: Array) -> Array:
    return jnp.abs(point - hopper.point) / starting_points.gene_reach(state)


def _looseness(state: State, hopper: Hopper, point: Array) -> Array:
    """(K, D) as one hop shows it. If most genes stay, they act alone, and one that has moved would only move back."""
    moved = _moved(state, hopper, point)
    share = moved * (moved > 0).sum(1, keepdims=True) / moved.sum(1, keepdims=True)
    coupled = 2 * (moved > _STILL * hopper.size[:, None]).sum(1) > state.tasks.dims
    return jnp.where(coupled[:, None], jnp.clip(share, *_LOOSENESS), 1)


def shaken(key: Array, state: State, hopper: Hopper, free: Array, rows: int) -> Array:
    """(K, rows, D) starts, in which the (K, D) `free` genes have moved."""
    size = hopper.size[:, None] * hopper.looseness * starting_points.gene_reach(state) * free
    lots = 2 * random.uniform(key, (len(size), rows, size.shape[1])) - 1
    return jnp.clip(hopper.point[:, None] + size[:, None] * lots, 0, 1)


def learned(key: Array, state: State, hopper: Hopper, point: Array, cost: Array, ended: Array, hopped: Array) -> Hopper:
    """From the descents that have `ended` (K,) at a (K, D) point. Only one that has `hopped` may be worse, and stay."""
    rise, hopped = cost - hopper.cost, ended & hopped
    same = jnp.abs(rise) <= jnp.where(hopper.rise > 0, _SAME_IN_RISES * hopper.rise, _SAME * jnp.abs(cost))
    back = is_back(state, hopper, point) | same
    allowed = -_WARMTH * hopper.rise * jnp.log(random.uniform(key, rise.shape)) * (hopped & ~back)
    taken, uphill = ended & (rise < allowed), hopped & ~back & (rise > 0) & jnp.isfinite(rise)
    usual = hopper.rise ** (1 - _FORGETTING) * rise**_FORGETTING  # One huge rise must not set the temperature.
    factor = jnp.where(back, _WIDER, jnp.where(taken, 1, _NARROWER))
    looseness = hopper.looseness + _LOOSENING * (_looseness(state, hopper, point) - hopper.looseness)
    return Hopper(
        point=where(taken, point, hopper.point),
        cost=jnp.where(taken, cost, hopper.cost),
        size=jnp.where(hopped, jnp.minimum(hopper.size * factor, _LARGEST_SIZE), hopper.size),
        looseness=where(hopped & ~back, looseness, hopper.looseness),
        rise=jnp.where(uphill, jnp.where(hopper.rise > 0, usual, rise), hopper.rise),
        repute=hopper.repute + _FORGETTING * (hopped & ~back) * (taken - hopper.repute),
    )
