"""Equalities for methods that only compare: the epsilon level of Takahama and Sakai (2006).

An equality leaves a feasible set too thin to move in. So a method sees a violation below some level
as none, and the level falls to zero as the budget is spent. The state keeps the true violations.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jemto.core.state import State
from jemto.operators.population import Population, join
from jemto.problem import Problem

_FORGIVEN_SHARE = 0.2  # Of the first population, which sets the first level.
_END = 0.8  # The share of the budget after which nothing is forgiven.
_POWER = 6


def unset(problem: Problem, dtype: Any) -> Array:
    """(K,) levels before any evaluation: 1 for the tasks with equalities, and 0 for the others."""
    return jnp.asarray(problem.by_task(lambda group: group.equalities), dtype)


def first(state: State, told: Population) -> Array | None:
    """The state's first levels, with those of the tasks whose first population has just been `told`."""
    if state.slack is None or told.violation is None:
        return None
    level = jnp.sort(told.violation, 1)[:, int(_FORGIVEN_SHARE * state.population.u.shape[1])]
    return jnp.where(~state.started & (state.slack > 0) & jnp.isfinite(level), level, state.slack)


def _level(state: State) -> Array:
    assert state.slack is not None
    return (state.slack * jnp.maximum(1 - state.progress / _END, 0) ** _POWER)[:, None]


def forgiving(state: State) -> Array:
    """(K,) whether some violation still counts as none."""
    return jnp.zeros_like(state.started) if state.slack is None else _level(state)[:, 0] > 0


def forgive(state: State, population: Population) -> Population:
    """The population as the method sees it."""
    if state.slack is None or population.violation is None:
        return population
    return population._replace(violation=jnp.where(population.violation <= _level(state), 0, population.violation))


def relaxed(state: State) -> State:
    """The state as the method sees it."""
    return state._replace(population=forgive(state, state.population), best=forgive(state, state.best))


def recalled(state: State, survivors: Population, offspring: Population) -> Population:
    """The `survivors` with their true violations, looked up among the state's population and the `offspring`."""
    if state.slack is None or survivors.violation is None:
        return survivors
    known = join(state.population, offspring)
    assert known.violation is not None

    def alike(own: Array, theirs: Array) -> Array:
        own, theirs = (values.reshape(*values.shape[:2], -1)[..., 0] for values in (own, theirs))
        return own[:, :, None] == theirs[:, None]

    same = alike(survivors.cost, known.cost) & alike(survivors.u, known.u)
    true = jnp.where(same, known.violation[:, None], 0).max(-1)
    return survivors._replace(violation=jnp.where(survivors.violation == 0, true, survivors.violation))
