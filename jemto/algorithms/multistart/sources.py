"""Choosing where a task's next descent starts, and learning from where it has ended."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.multistart import effort
from jemto.algorithms.multistart.effort import Standing
from jemto.algorithms.multistart.memory import Attempt, Counts, End, Memory, Record, Source, is_borrowed
from jemto.algorithms.multistart.plan import TIGHT_STEPS
from jemto.operators.population import Population, better

# By source, its wins for each thousand evaluations before any have been seen. That belief is worth one win.
_FIRST_RATES = np.array([3, 2, 2, 1.5, 1, 1, 1.2, 1.5, 0.6, 0.1], np.float32) / 1000
_GREED, _EXPLORING = 3, 0.2  # Chances follow this power of the rates, apart from a share that is spread evenly.
_ANY_SCALE_IF_UNUSUAL = 0.5  # Its share of the starts at least, once a best point shows that sizes are unknown.
_EVOLVING_AFTER = 8  # Fruitless descents.
_CLOSING_SHARE, _LAST_STEPS = 0.1, 4  # With this share of its budget left a task finishes its best; if hopeless, these.
_SIGNIFICANT, _SIGNIFICANT_IF_TIGHT = 1e-5, 5e-3  # A fit improves by this share of its cost at least,
_ROUNDINGS = 3000  # and by so many of those.
_AGREEING = 0.02  # A fit's descent that ends within this share of the best cost confirms it.
_SAME, _SAME_ROUNDINGS = 1e-8, 300  # Costs within this share of each other, or these, belong to one minimum.
_SAME_PLACE = 1e-3  # So do points within this share of each variable's reach.


def is_tight(record: Record) -> Array:
    """(T,) whether a budget is."""
    return record.budget <= TIGHT_STEPS * (record.dims + 1)


def is_closing(record: Record, standing: Standing) -> Array:
    """(T,) whether a task's search is near its end."""
    waited = record.counts.fruitless >= jnp.fmin(standing.patience, standing.verdict[0])
    return waited | (record.left < _CLOSING_SHARE * record.budget)


def chances(memory: Memory, offered: Array) -> Array:
    """By source, how often to draw it: as it has improved tasks for each evaluation."""
    cheap = offered & (np.arange(len(offered)) != Source.EVOLVED)  # An evolution is too costly to be drawn on trust.
    rates = (memory.wins + 1) / (memory.spent + 1 / _FIRST_RATES)
    rates = jnp.where(cheap | (memory.wins > 0), rates / _FIRST_RATES.max(), 0) ** _GREED
    return (1 - _EXPLORING) * rates / rates.sum() + _EXPLORING * cheap / cheap.sum()


def chosen(
    record: Record,
    standing: Standing,
    drawn: Array,
    first: Array,
    astray: Array,
    alone: Array,
    charges: tuple[Array, Array],
    fits: bool,
) -> Array:
    """(T,) each task's next `Source`. Later rules override earlier ones.

    Args:
        drawn, first: the source that it has drawn, and that of a first descent.
        astray: a uniform number where its best point has unusual sizes, and else 1.
        alone: whether its best point owes nothing to other tasks.
        charges: the evaluations that a descent's step and an evolution take.
    """
    counts, (step, evolution) = record.counts, charges
    too_soon = (counts.fruitless < _EVOLVING_AFTER) | (record.left < 2 * evolution)
    hopeless = is_tight(record) & (record.cost > standing.hopeless) & fits
    promising = (counts.end == End.CUT_SHORT) & ~effort.is_outlying(record.best, standing) & ~hopeless
    closing = is_closing(record, standing) & (~hopeless | (record.left <= _LAST_STEPS * step))
    rules = [
        (Source.ANY_SCALE, astray < _ANY_SCALE_IF_UNUSUAL),
        (Source.SCREENED, (drawn == Source.EVOLVED) & too_soon),
        (Source.EVOLVED, effort.wants_evolution(record, evolution) & effort.is_patience_spent(record, standing)),
        (
            Source.ANYWHERE,
            (counts.end == End.EXACT) | (not fits and (counts.confirmed == 0) & (counts.fruitless % 2 == 0)),
        ),
        (Source.ONWARD, ~effort.is_refined(record) & (promising | closing)),
        (first, (counts.descents == 0) | (not fits and (counts.descents == 1) & alone & is_borrowed(first))),
        (Source.GIVEN, counts.descents < record.given),
        (Source.HOP, record.left <= step),
    ]
    for source, holds in rules:
        drawn = jnp.where(holds, jnp.int32(source), drawn)
    return drawn


def _is_same(point: Population, best: Population, share: float | Array) -> Array:
    """(T,) whether their costs and violations lie within a `share` of each other."""
    mine, theirs = (jnp.concatenate(jax.tree.leaves((side.cost, side.violation)), 1) for side in (point, best))
    return (jnp.abs(mine - theirs) <= jnp.reshape(share, (-1, 1)) * jnp.abs(theirs)).all(1)


def noted(attempt: Attempt, counts: Counts) -> Counts:
    """With the `end` and the `lender` of the best point. One that is better only by rounding is as converged."""
    reached, before = attempt.reached, attempt.before
    share = max(_SAME, _SAME_ROUNDINGS * float(jnp.finfo(reached.cost.dtype).eps))
    same = (_is_same(reached, before, share) & jnp.isfinite(before.cost[:, 0])) | (counts.end == End.EXACT)
    leads = better(reached, before)[:, 0]
    end = jnp.where(same, jnp.maximum(attempt.end, counts.end), jnp.where(leads, attempt.end, counts.end))
    return counts._replace(end=end, lender=jnp.where(leads, attempt.lender, counts.lender))


def learned(attempt: Attempt, record: Record, was_exact: Array, reach: Array, fits: bool) -> tuple[Counts, Array]:
    """The counts once an attempt has ended, and (T,) whether it has improved on an earlier one."""
    reached, before, counts, source = attempt.reached, attempt.before, record.counts, attempt.source
    eps, known = float(jnp.finfo(reached.cost.dtype).eps), jnp.isfinite(before.cost[:, 0])
    if fits:
        least = jnp.where(is_tight(record), _SIGNIFICANT_IF_TIGHT, max(_SIGNIFICANT, _ROUNDINGS * eps))
        same, agrees = _is_same(reached, before, least), _is_same(reached, before, _AGREEING)
    else:
        # Such a cost has no natural zero, so it may also be judged by how far it has fallen.
        same = _is_same(reached, before, max(_SAME, _SAME_ROUNDINGS * eps))
        same |= jnp.abs(reached.cost - before.cost)[:, 0] <= eps * (attempt.height - reached.cost[:, 0])
        same = agrees = same | (jnp.abs(reached.u - before.u)[:, 0] <= _SAME_PLACE * reach).all(1)
    fresh = source != Source.ONWARD
    again = fresh & (counts.descents > 0)
    improved = fresh & better(reached, before)[:, 0] & ~(same & known) & ~was_exact
    independent = again & (source != Source.SOME_GENES) & (source != Source.HOP) & (fits | ~is_borrowed(source))

    def since(count: Array, step: Array) -> Array:
        return jnp.where(improved, 0, count + step)

    counts = counts._replace(
        descents=counts.descents + fresh,
        fruitless=since(counts.fruitless, again),
        wait=jnp.maximum(counts.wait, (again & improved) * (counts.fruitless + 1)),
        continued=since(counts.continued, ~fresh),
        evolved=since(counts.evolved, source == Source.EVOLVED),
        tried=counts.tried + independent,
        confirmed=since(counts.confirmed, independent & agrees & known),
    )
    return counts, again & improved
