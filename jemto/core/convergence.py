"""Stopping a task once its best has stood still for long, whatever the method."""

import jax.numpy as jnp
from jax import Array

from jemto.core import epsilon_level
from jemto.core.state import Convergence, State

_RELATIVE, _ABSOLUTE = 1e-8, 1e-12  # Less is no improvement. The second shrinks with a function whose values are tiny.
_FRONT_SHARE = 2e-3  # With several objectives: of the front's extent.
# It waits for so many evaluations a variable: alone, and among many tasks, which vouch for each other; with the
# number of tasks at halfway.
_LONE_PER_DIM, _CROWD_PER_DIM, _HALFWAY_TASKS = 5000, 500, 8
_BUDGET_PART = 4  # Or for this part of its budget,
_LEAST_PER_DIM, _LEAST_GENERATIONS = 100, 30  # but at least for these.
_WAIT_MARGIN = 3  # It waits this many times as long as improvements have taken,
_AGE_SHARE = 0.5  # and this share of the time up to its last.


def watched(state: State) -> State:
    """A first state whose tasks stop once they have converged."""
    counts, unknown = jnp.zeros_like(state.evaluations), jnp.full_like(_scores(state)[0], jnp.inf)
    watch = Convergence(unknown, unknown[:, 0], counts, counts, counts > 0)
    return state._replace(convergence=watch)


def _scores(state: State) -> tuple[Array, Array]:
    """(K, n) numbers that fall as a task makes progress, and by how much each must fall to count."""
    best, watch = state.best, state.convergence
    relative = max(_RELATIVE, 8 * float(jnp.finfo(best.u.dtype).eps))
    if best.cost.ndim == 3:
        costs = jnp.where(jnp.isfinite(state.members.cost), state.members.cost, jnp.nan)
        scores = jnp.concatenate([jnp.diagonal(best.cost, axis1=1, axis2=2), jnp.nanmean(costs, 1)], 1)
        margin = jnp.tile(_FRONT_SHARE * (jnp.nanmax(costs, 1) - jnp.nanmin(costs, 1)), 2) + relative * jnp.abs(scores)
    else:
        size = 0 if watch is None else jnp.minimum(jnp.abs(watch.first), 1)[:, None]
        scores, margin = best.cost, relative * jnp.abs(best.cost) + _ABSOLUTE * size
        if state.trial is not None:
            margin += jnp.nan_to_num(state.trial.error, posinf=0)[:, None]
            scores = jnp.where((state.trial.noisy & jnp.isnan(state.trial.error))[:, None], jnp.inf, scores)
    if best.violation is None:
        return scores, margin
    violation = best.violation[:, :1]
    scores = jnp.concatenate([jnp.where(violation > 0, jnp.inf, scores), violation], 1)
    return scores, jnp.concatenate([margin, relative * violation], 1)


def observe(state: State) -> State:
    """After a generation."""
    watch = state.convergence
    if watch is None:
        return state
    scores, margin = _scores(state)
    fallen = scores + margin < watch.records
    improved, waited = fallen.any(1), state.evaluations - watch.improved_at
    longest = jnp.where(improved & (watch.improved_at > 0), jnp.maximum(watch.longest, waited), watch.longest)
    improved_at = jnp.where(improved, state.evaluations, watch.improved_at)

    # What the other tasks have needed counts too: if theirs have left local minima, this one's may.
    usual = jnp.maximum(longest, jnp.sqrt((longest.astype(jnp.float32) ** 2).mean()))
    dims, rows = state.tasks.dims, state.population.u.shape[1]
    per_dim = _CROWD_PER_DIM + (_LONE_PER_DIM - _CROWD_PER_DIM) * _HALFWAY_TASKS // (_HALFWAY_TASKS + len(dims))
    least = jnp.minimum(per_dim * dims, state.tasks.budget // _BUDGET_PART)
    least = jnp.maximum(least, jnp.maximum(_LEAST_PER_DIM * dims, _LEAST_GENERATIONS * rows))
    patience = jnp.maximum(jnp.maximum(_WAIT_MARGIN * usual, _AGE_SHARE * improved_at), least)
    still = state.started & (state.evaluations - improved_at >= patience) & ~epsilon_level.forgiving(state)
    if state.trial is not None:
        still &= ~(state.trial.noisy & jnp.isnan(state.trial.error))
    first = jnp.where(jnp.isfinite(watch.first), watch.first, scores[:, 0])
    records = jnp.where(fallen, scores, watch.records)
    return state._replace(convergence=Convergence(records, first, improved_at, longest, watch.stopped | still))
