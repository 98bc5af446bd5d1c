"""Whose turn a generation is: a solo move's, or the team's. Each earns turns by its records for an evaluation."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.move import Wish
from jemto.backend.fastmath import running_total
from jemto.core.state import State
from jemto.operators import random

TEAM = "team"
_REMEMBERED = 10  # Evaluations for each variable, over which a rate of records is averaged.
_CHANCE_RATE = 0.003  # Records an evaluation, below which rates count as equal.
_LEAST_FACTOR, _MOST_FACTOR = 0.05, 3.0  # On a solo's odds, for its rate over the team's.
# A generation takes about as long whatever its rows, so a turn counts as at least this share of the population.
_SMALLEST_TURN = 1 / 6


def odds(wishes: Sequence[Wish], rates: Sequence[Array], team_rate: Array) -> list[Array]:
    """For each solo, (K,) its evaluations for each one of the team's. It competes with all that come after it."""
    found: list[Array] = []
    others, their_rate = jnp.ones_like(team_rate), team_rate
    for wish, rate in reversed(list(zip(wishes, rates, strict=True))):
        factor = jnp.clip((rate + _CHANCE_RATE) / (their_rate + _CHANCE_RATE), _LEAST_FACTOR, _MOST_FACTOR)
        own = others * jnp.maximum(wish.odds * factor, wish.least)
        found, their_rate = [own, *found], (others * their_rate + own * rate) / (others + own)
        others += own
    return found


def drawn(key: Array, state: State, rows: Sequence[Array], odds: Sequence[Array]) -> Array:
    """(K,) the place of the solo whose turn it is, or their number for the team.

    All tasks draw one lot. Those in the same position then take the same turn, and the other moves need not run.
    """
    size = state.population.u.shape[1]
    weights = [own / jnp.maximum(count / size, _SMALLEST_TURN) for count, own in zip(rows, odds, strict=True)]
    edges = running_total(jnp.stack(weights, 1))
    return (edges <= random.uniform(key, (1, 1)) * (edges[:, -1:] + 1)).sum(1, dtype=jnp.int32)


def credited(rate: Array, state: State, evaluated: Array, success: Array) -> Array:
    """(K,) a rate of records, after a turn of so many evaluations; unchanged where there were none."""
    weight = 1 - jnp.exp(-evaluated / (_REMEMBERED * (state.tasks.dims + 1)))
    return rate + weight * (success / jnp.maximum(evaluated, 1) - rate)
