"""Honest results for noisy tasks, whatever the method.

The luckiest evaluation says little about its point. So a few rows beside the method's own hold
trials: some candidates race on common noise, and the winner is then evaluated afresh. It becomes the
task's best point, and the mean of those fresh values its best value. Trials follow each other all
through a run, and the last twentieth of the budget goes to a final one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.core.state import State, Trial
from jemto.operators.indexing import pick
from jemto.operators.population import Population, choose, join, leader, where
from jemto.operators.selection import best_first
from jemto.problem import Problem

OFFERED = 3  # Candidates that a method recommends. The reigning best point joins them.
_CANDIDATES = OFFERED + 1
_FINAL_SHARE = 20  # The final trial gets this part of the budget,
_FEWEST, _MOST = 4 * _CANDIDATES, 800  # within these counts.
_INTERIM_SHARE = 4  # An earlier trial is this many times shorter.
_ROWS_A_TRIAL_ROW = 24
_OWN_DRAWS = 2**20  # Trials number their draws of noise from here, apart from a method's.


class Notes(NamedTuple):
    """A noisy batch's notes: the method's, (K, P) which draw of noise each row gets, and the trial as asked."""

    own: Any
    draws: Array
    trial: Trial
    in_trial: Array


def start(problem: Problem, best: Population) -> Trial | None:
    """No trial yet, if there is to be one; `best` is the unevaluated (K, 1) population."""
    if not problem.declares("noisy") or problem.objectives > 1:
        return None
    tasks, count = problem.num_tasks, jnp.zeros(problem.num_tasks, jnp.int32)
    totals = jnp.zeros((tasks, _CANDIDATES + 1, 3), best.u.dtype)
    noisy = jnp.asarray(problem.by_task(lambda group: group.noisy))
    unknown = jnp.full(tasks, jnp.nan, best.u.dtype)
    return Trial(noisy, best, jnp.repeat(best.u, _CANDIDATES, 1), count, count, noisy & False, totals, unknown, unknown)


def as_method_sees(state: State) -> State:
    """The state with the luckiest point as its best."""
    return state if state.trial is None else state._replace(best=state.trial.lucky)


def usual_candidates(state: State) -> Array:
    """(K, 3, D) the means of the population's best quarter and best half, and its best member."""
    population = state.population
    u, rows = pick(population.u, best_first(population)), population.u.shape[1]
    return jnp.stack([u[:, : max(rows // 4, 1)].mean(1), u[:, : max(rows // 2, 1)].mean(1), u[:, 0]], 1)


def reserve(state: State, first: int) -> Array:
    """(K,) evaluations kept for the final trial, where the `first` population leaves room."""
    assert state.trial is not None
    wanted = jnp.clip(state.tasks.budget // _FINAL_SHARE, _FEWEST, _MOST)
    return jnp.where(state.trial.noisy, jnp.clip(wanted, 0, jnp.maximum(state.tasks.budget - first, 0) // 2), 0)


def _race_length(length: Array) -> Array:
    return length // (2 * _CANDIDATES) * _CANDIDATES


def add_rows(state: State, u: Array, count: Array, draws: Array | None, offered: Array) -> tuple[Array, Array, Notes]:
    """The method's (K, P, D) rows, of which each task would like `count`, with those of the trials after them.

    Returns:
        The points, which of them are active, and notes that lack only the method's own.
    """
    trial, rows = state.trial, u.shape[1]
    assert trial is not None
    left, kept = state.tasks.budget - state.evaluations, reserve(state, state.population.u.shape[1])
    running, ending = trial.noisy & state.started & (count > 0), left <= kept
    anew = running & ((trial.done >= trial.length) | (ending & ~trial.final))
    trial = trial._replace(
        candidates=where(anew, jnp.concatenate([offered.astype(u.dtype), state.best.u], 1), trial.candidates),
        done=jnp.where(anew, 0, trial.done),
        length=jnp.where(anew, jnp.where(ending, left, jnp.maximum(kept // _INTERIM_SHARE, _FEWEST)), trial.length),
        final=trial.final | (anew & ending),
        totals=where(anew, 0, trial.totals),
    )
    extra, race = -(-rows // _ROWS_A_TRIAL_ROW), _race_length(trial.length)
    count = jnp.where(state.started, jnp.clip(left - kept, 0, count), count)
    room = jnp.where(ending, rows + extra, jnp.minimum(left - kept - count, extra))
    # A batch ends with the race, as the winner is only known then.
    wanted = running * jnp.minimum(room, jnp.where(trial.done < race, race, trial.length) - trial.done)

    row = jnp.arange(rows + extra, dtype=jnp.int32)
    place = row - count[:, None]
    in_trial = (place >= 0) & (place < wanted[:, None])
    turn = trial.done[:, None] + place
    racing = turn < race[:, None]
    points = pick(trial.candidates, jnp.where(racing, turn % _CANDIDATES, _winner(trial)[:, None]))
    own_draws = jnp.broadcast_to(row, turn.shape) if draws is None else jnp.pad(draws, [(0, 0), (0, extra)])
    own_draws = jnp.where(state.started[:, None], own_draws, row)
    draws = jnp.where(in_trial, _OWN_DRAWS + jnp.where(racing, turn // _CANDIDATES, turn), own_draws)
    u = where(in_trial, points, jnp.pad(u, [(0, 0), (0, extra), (0, 0)], "edge"))
    return u, in_trial | (place < 0), Notes(None, draws, trial, in_trial)


def method_rows(tree: Any, rows: int) -> Any:
    """(K, `rows`, ...) arrays without the rows that `add_rows` has added."""
    own = rows - -(-rows // (_ROWS_A_TRIAL_ROW + 1))
    return jax.tree.map(lambda values: values[:, :own], tree)


def _winner(trial: Trial) -> Array:
    """(K,) the candidate with the least violation, then the least cost; a failed evaluation counts as violation."""
    count, cost, violation = jnp.moveaxis(trial.totals[:, :_CANDIDATES], -1, 0)
    means = [total / jnp.maximum(count, 1) for total in (cost, violation)]
    return best_first(Population(trial.candidates, *means))[:, 0]


def conclude(state: State, notes: Notes, told: Population, active: Array) -> tuple[Population, Trial]:
    """The next best points and trials, from a whole batch."""
    trial, counted = notes.trial, notes.in_trial & active
    turn = trial.done[:, None] + jnp.cumsum(notes.in_trial, 1, dtype=jnp.int32) - 1
    racing, failed = turn < _race_length(trial.length)[:, None], ~jnp.isfinite(told.cost)
    slot = jnp.where(counted, jnp.where(racing, turn % _CANDIDATES, _CANDIDATES), -1)
    violation = jnp.zeros_like(told.cost) if told.violation is None else told.violation
    entries = jnp.stack([~failed, jnp.where(failed, 0, told.cost), jnp.where(failed, racing, violation)], -1)
    member = slot[:, None] == jnp.arange(_CANDIDATES + 1)[:, None]
    totals = trial.totals + jnp.where(member[..., None], entries[:, None], 0).sum(2)

    # Welford's update for a batch, as squares about zero would cancel when the noise is small.
    count, mean = totals[:, -1, 0], totals[:, -1, 1] / jnp.maximum(totals[:, -1, 0], 1)
    before, earlier = trial.totals[:, -1, 0], trial.totals[:, -1, 1] / jnp.maximum(trial.totals[:, -1, 0], 1)
    squares = jnp.where(before > 0, trial.squares + before * (earlier - mean) ** 2, 0)
    squares += jnp.where(member[:, -1] & ~failed, (told.cost - mean[:, None]) ** 2, 0).sum(1)

    done = trial.done + counted.sum(1, dtype=jnp.int32)
    ended = counted.any(1) & (done >= trial.length) & (count > 0)
    mean_violation = None if told.violation is None else (totals[:, -1, 2] / jnp.maximum(count, 1))[:, None]
    verdict = Population(pick(trial.candidates, _winner(trial)[:, None]), mean[:, None], mean_violation)
    error = jnp.where(count > 1, jnp.sqrt(squares / jnp.maximum(count * (count - 1), 1)), jnp.inf)
    error = jnp.where(ended, error, trial.error)
    lucky = leader(join(trial.lucky, leader(told)))
    best = choose(ended, verdict, choose(jnp.isnan(error), lucky, state.best))
    return best, trial._replace(lucky=lucky, done=done, totals=totals, squares=squares, error=error)
