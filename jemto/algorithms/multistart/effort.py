"""How much search a task gets: measured on a sample of the tasks, and applied to all."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.multistart.memory import Counts, End, Record
from jemto.core.state import State
from jemto.operators.population import Population

_HEAD_START = 32  # The first tasks begin without others' solutions, so they do not count in the sample.
_JOINING = 4  # Up to this many times the tasks that have a solution may begin, so that most find one to borrow.
_ENDED_SHARE = 0.9  # Of the sample, when it gives its verdict. The rest count with their waits so far.
# Fruitless descents in a row that end a full search: of a lone task, and among many; and the tasks at halfway.
_LONE_PATIENCE, _FAMILY_PATIENCE, _HALFWAY_TASKS = 80, 8, 64
_MARGIN, _MOST_WAITS = 2, 0.98  # It also waits this many times as long as that share of improvements has taken.
_OWN_MARGIN, _MOST_PATIENCE, _OUTLIER_PATIENCE = 4, 400, 40
_MISSED = 0.002  # The share of tasks that may be left with a poorer answer than the full search finds.
_USUAL_SHARE, _LUCKY_SHARE = 0.95, 0.1  # Quantiles of the sample's costs.
_FAR_ABOVE = 1e3  # A fit is hopeless beyond so many times the lucky cost.
_CONTINUATIONS = 200  # A descent that is cut short in the lead goes on this often at most.
_EVOLUTIONS = 2  # That a full search tries before it settles for a best that no other descent has confirmed,
_RUGGED_WAIT = 3  # or if an improvement has taken so many descents.
# A family is rugged if this share of its sample has so many starts that confirm nothing, or if all together have so
# many, of which under this share confirm anything.
_RUGGED_TASKS, _UNCONFIRMED, _UNCONFIRMED_TOGETHER, _CONFIRMING = 0.02, 6, 8, 0.15


class Standing(NamedTuple):
    """What the sample shows.

    Attributes:
        patience: the fruitless descents in a row that end a full search.
        verdict: those that end any other, and the `outlying` cost from then on; NaN until the sample has ended.
        outlying: beyond this cost a task is unlike the others, and so perhaps in a local minimum.
        hopeless: beyond this a fit's minimum is not worth reaching on a tight budget, as others' residuals vanish.
        admitted: how many of the tasks may be worked on.
        rugged: whether descents from random starts seldom end in one place.
    """

    patience: Array
    verdict: Array
    outlying: Array
    hopeless: Array
    admitted: Array
    rugged: Array


def standing(state: State) -> Standing:
    """At the start of a step."""
    memory, tasks = state.memory, len(state.evaluations)
    sample = memory.order[: memory.plan.sample]
    counts, costs = Counts(*memory.counts[sample].T), state.best.cost[sample, 0]
    usual = _FAMILY_PATIENCE + (_LONE_PATIENCE - _FAMILY_PATIENCE) * _HALFWAY_TASKS // (_HALFWAY_TASKS + tasks)
    patience = jnp.clip(_MARGIN * _longest(counts.wait, 1 - _MOST_WAITS), usual, _LONE_PATIENCE)
    outlying, hopeless = unusual_costs(jnp.where(counts.descents > 0, costs, jnp.inf), memory.plan.fits)

    verdict, begun = memory.verdict, (counts.descents > 0) | state.finished[sample]
    admitted = jnp.where(begun.all(), tasks, jnp.maximum(_JOINING * begun.sum(), _HEAD_START))
    if memory.plan.early_stop and tasks > len(sample):
        waits = counts.wait[_HEAD_START:]
        # Where a second start has ever helped, the sample is too small to show the rare long waits.
        found = jnp.stack([_longest(waits, _MISSED) + (waits > 0).any(), outlying]).astype(verdict.dtype)
        verdict = jnp.where(jnp.isnan(verdict) & (state.finished[sample].mean() >= _ENDED_SHARE), found, verdict)
        admitted = jnp.where(jnp.isnan(verdict[0]), jnp.minimum(admitted, len(sample)), tasks)
    outlying = jnp.where(jnp.isnan(verdict[1]), outlying if memory.plan.transfer else jnp.inf, verdict[1])
    hopeless = hopeless if memory.plan.transfer else jnp.full_like(hopeless, jnp.inf)
    return Standing(patience, verdict, outlying, hopeless, admitted, _is_rugged(counts))


def _longest(waits: Array, ignored: float) -> Array:
    """Of the waits, up to a lone task's patience, apart from the share that is `ignored`."""
    longer = (waits[:, None] > np.arange(_LONE_PATIENCE, dtype=np.int32)).sum(0, dtype=jnp.int32)
    return (longer > int(ignored * len(waits))).sum(dtype=jnp.int32)


def unusual_costs(costs: Array, fits: bool) -> tuple[Array, Array]:
    """The outlying and the hopeless cost, from the sample's, which are infinite where they are unknown."""
    if len(costs) < _HEAD_START:
        return (jnp.asarray(jnp.inf, costs.dtype),) * 2
    known = jnp.isfinite(costs).sum()
    places = (np.array([_USUAL_SHARE, _LUCKY_SHARE], np.float32) * (known - 1)).astype(jnp.int32)
    usual, lucky = jnp.where(known >= _HEAD_START, jnp.sort(costs)[places], jnp.inf)
    # It lies as far again above the usual cost as that does above the least, which for a fit is 0.
    return 2 * usual - (0 if fits else jnp.nan_to_num(lucky, posinf=0)), _FAR_ABOVE * lucky


def _is_rugged(counts: Counts) -> Array:
    lost = (counts.tried >= _UNCONFIRMED) & (counts.confirmed == 0)
    tried, confirmed = counts.tried.sum(), counts.confirmed.sum()
    return (lost.mean() >= _RUGGED_TASKS) | ((tried >= _UNCONFIRMED_TOGETHER) & (confirmed < _CONFIRMING * tried))


def is_outlying(best: Population, standing: Standing) -> Array:
    """(T,) whether a task's best point is unlike the others'."""
    return (best.cost[:, 0] > standing.outlying) | (best.violation is not None and best.violation[:, 0] > 0)


def is_patience_spent(record: Record, standing: Standing) -> Array:
    """(T,) that of a full search. It is longer if a task's improvements have been slow or late, or it is outlying."""
    counts = record.counts
    earned = jnp.maximum(_OWN_MARGIN * counts.wait, _MARGIN * (counts.descents - counts.fruitless - 1))
    patience = jnp.clip(earned, standing.patience, _MOST_PATIENCE)
    return counts.fruitless >= jnp.maximum(patience, _OUTLIER_PATIENCE * is_outlying(record.best, standing))


def is_refined(record: Record) -> Array:
    """(T,) whether no descent need go on from the best point."""
    return (record.counts.end >= End.STUCK) | (record.counts.continued >= _CONTINUATIONS) | jnp.isinf(record.cost)


def wants_evolution(record: Record, cost: Array) -> Array:
    """(T,) whether an evolution that has this `cost` in evaluations may find what descents have not."""
    counts = record.counts
    unsure = (counts.confirmed == 0) | (counts.wait >= _RUGGED_WAIT)
    return unsure & (counts.evolved < _EVOLUTIONS) & jnp.isfinite(record.cost) & (record.left >= 2 * cost)


def has_searched(record: Record, standing: Standing, evolution_cost: Array) -> Array:
    """(T,) whether a task has had all the search that it is worth."""
    counts = record.counts
    usual = ~record.sampled & (counts.strayed == 0) & (counts.fruitless >= standing.verdict[0])
    fully = is_patience_spent(record, standing) & ~wants_evolution(record, evolution_cost)
    return (counts.end == End.EXACT) | ((counts.descents >= record.given) & is_refined(record) & (usual | fully))
