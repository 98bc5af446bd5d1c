"""The pure functions that the engine compiles. Each maps (shared inputs, one run's state) to (state, readings)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.core.base import begin
from jemto.core.earlier import Earlier
from jemto.core.request import Inputs
from jemto.core.state import State
from jemto.operators.pareto import fronts
from jemto.operators.population import where
from jemto.space.axes import Kind

Readings = dict[str, Array]


def start(dtype: Any, inputs: Inputs, seed: Array) -> tuple[State, Readings]:
    """The state that `init` gives for jax.random.key(seed)."""
    return begin(inputs.algorithm, jax.random.key(seed), *inputs[1:], dtype), {}


def go_on(dtype: Any, inputs: Inputs, given: tuple[Array, Earlier]) -> tuple[State, Readings]:
    """The same, after an earlier part of that seed's run."""
    return begin(inputs.algorithm, jax.random.key(given[0]), *inputs[1:], dtype, given[1]), {}


def advance(shared: tuple[Inputs, Array], state: State) -> tuple[State, Readings]:
    """Step until the clock reaches each of limits[:-1] in turn, but at most limits[-1] times in all.

    The readings at each are stacked. The limits are traced, so one program serves every budget and every chunk length.
    """
    (inputs, limits), first = shared, state.generation

    def reach(state: State, until: Array) -> tuple[State, Readings]:
        state = lax.while_loop(
            lambda state: (state.clock < until) & (state.generation - first < limits[-1]),
            lambda state: inputs.algorithm.step(state, inputs.problem),
            state,
        )
        return state, observe(inputs, state) | {"generation": state.generation}

    return lax.scan(reach, state, limits[:-1])


def observe(inputs: Inputs, state: State) -> Readings:
    """The clock, and everything that the history may record, under its stored name."""
    readings = {"clock": state.clock, "history.evaluations": state.evaluations, "history.best_f": state.best_f}
    if state.best.violation is not None:
        readings["history.violation"] = state.best.violation[:, 0]
    if state.convergence is not None or state.ending is not None:
        readings["converged"] = state.converged
    if state.ending is not None:
        readings["progress"] = state.progress.mean()  # Its tasks take turns, so the clock says little.
    if state.ending is not None and state.ending.hands_over is not None:
        readings["hands_over"] = state.ending.hands_over
    if inputs.problem.objectives > 1:
        values = _objectives(state)
        dropped = max(inputs.algorithm.population - values.shape[1], 0) * (state.front is None)
        readings["learned.objectives"] = jnp.pad(values, [(0, 0), (0, dropped), (0, 0)], constant_values=jnp.nan)
    return readings | {f"learned.{name}": values for name, values in inputs.algorithm.report(state).items()}


def _objectives(state: State) -> Array:
    """(K, N, M) the members' values; NaN for one that is infeasible or invalid, and for an objective that is absent."""
    _, cost, violation = state.members
    kept = jnp.isfinite(cost).all(-1) & (True if violation is None else violation == 0)
    return jnp.where(
        kept[..., None] & state.has_objective[:, None], cost * state.tasks.sign.reshape(len(cost), 1, -1), jnp.nan
    )


def shrink(rows: int, inputs: Inputs, state: State) -> tuple[State, Readings]:
    """Drop the population's unused rows."""
    return inputs.algorithm.shrink(state, rows), {}


def finish(inputs: Inputs, state: State) -> tuple[None, Readings]:
    """The best points in the tasks' units, and the fronts."""
    problem, population = inputs.problem, state.members

    def decode(u: Array, cost: Array) -> Array:
        valid = jnp.isfinite(cost).reshape(*u.shape[:2], -1).all(-1)
        return jnp.where(valid[..., None] & (problem.axes.kind != Kind.UNREAD)[:, None], problem.decode(u), jnp.nan)

    best_x = decode(state.best.u, state.best.cost)
    if problem.objectives == 1:
        error = {} if state.trial is None else {"standard_error": jnp.where(state.trial.noisy, state.trial.error, 0)}
        return None, {"best_x": best_x[:, 0]} | error
    values = where(fronts(population.cost, population.violation, 1) != 0, jnp.nan, _objectives(state))
    best_x = where(~state.has_objective, jnp.nan, best_x)
    return None, {"best_x": best_x, "front_f": values, "front_x": decode(population.u, values[..., 0])}
