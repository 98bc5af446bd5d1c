"""A task that opens with a descent evaluates only its given points at first, and the rest once the team has a turn.

A first population would cost a small budget more than the descent that solves the task.
"""

import jax.numpy as jnp
from jax import Array

from jemto.core.state import State
from jemto.operators.indexing import pick
from jemto.operators.population import Population, choose, take


def put_off(state: State, opened: Array) -> Array:
    """(K,) how many of the first population's last rows wait, for the tasks that are `opened` by a descent."""
    guide = state.tasks.guide
    given = 1 if guide is None else jnp.maximum((guide.radius == 0).sum(1, dtype=jnp.int32), 1)
    return jnp.where(opened & ~state.started, state.population.u.shape[1] - given, 0)


def rest(state: State, waiting: Array, rows: int) -> Array:
    """(K, rows, D) a generation that begins with the `waiting` (K,) rows."""
    size = state.population.u.shape[1]
    return pick(state.population.u, jnp.minimum(jnp.arange(rows, dtype=jnp.int32) + size - waiting[:, None], size - 1))


def completed(state: State, waiting: Array, evaluated: Population, which: Array) -> Population:
    """The first population of the tasks in `which` (K,), with its `evaluated` rest and the best so far."""
    row = jnp.arange(state.population.u.shape[1], dtype=jnp.int32)
    place = row - (len(row) - waiting[:, None])
    population = choose(which[:, None] & (place >= 0), take(evaluated, jnp.maximum(place, 0)), state.population)
    return choose(which[:, None] & (row == 0), state.best, population)
