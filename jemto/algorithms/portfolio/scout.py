"""A cheap second Gaussian, which looks for a better basin while the main one refines its own.

Ranks cannot tell the global optimum from a local one, and refining either takes hundreds of
generations but few samples in each. The scout spends the other samples on a second chance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio import gaussian
from jemto.algorithms.portfolio.plan import Move, Plan, within
from jemto.core.state import State
from jemto.operators import covariance, stagnation
from jemto.operators.population import Population, better, choose, discard, leader, where

MANY_ROWS = 40  # With fewer, a Gaussian cannot see through ripples.
_LAST_STEP = 3e-4  # If it has set no record by this step, its basin is no better.


class Scout(NamedTuple):
    """A diagonal distribution, and the (K, 1) best that it has found since it last started."""

    search: covariance.Search
    watch: stagnation.Watch
    best: Population


def start(key: Array, best: Population) -> Scout:
    """A scout anywhere in the cube; `best` is the unevaluated (K, 1) population."""
    return Scout(covariance.start(*gaussian.wide_start(key, best.u[:, 0]), diagonal=True), stagnation.start(best), best)


def wanted(state: State, main: gaussian.Gaussian) -> Array:
    """(K,) whether `main` can spare samples, and enough budget is left to refine a find."""
    idle = (main.search.step < gaussian.REFINING) & (main.urgency < 1)
    return idle & (state.progress < 0.75) & (state.population.u.shape[1] >= MANY_ROWS)


def sample(scout: Scout, white: Array, plan: Plan) -> Array:
    """(K, rows, D) points before `fold`. The first is its centre, which shows a basin's depth soonest."""
    return covariance.locate(scout.search, where(plan.place(Move.SCOUT) == 0, 0, white * scout.search.root[:, None]))


def learn(
    scout: Scout, white: Array, samples: Population, order: Array, own: Array, dims: Array
) -> tuple[Scout, Array]:
    """Adapt to the `own` (K, rows) among the `samples`. Also returns (K,) whether it has run its course."""
    drawn = own & jnp.roll(own, 1, 1)
    count, (order, rank) = drawn.sum(1, dtype=jnp.int32), within(order, drawn)
    search = covariance.adapt(scout.search, (white, white * scout.search.root[:, None]), rank, count, dims)
    watch, stuck = gaussian.watch_over(scout.watch, search, samples, order, count, dims)
    found = leader(discard(samples, own))
    best = choose(better(found, scout.best), found, scout.best)
    return Scout(search, watch, best), stuck | (search.step < _LAST_STEP)


def report_back(
    key: Array, scout: Scout, spent: Array, main: gaussian.Gaussian, record: Population
) -> tuple[Scout, gaussian.Gaussian, Population]:
    """Hand over to `main` where the scout has beaten the (K, 1) `record`; start again there, and where it is `spent`.

    Returns:
        Both, and the (K, 1) best of each scout that has ended, at infinite cost elsewhere.
    """
    promoted = better(scout.best, record)[:, 0]
    main = gaussian.take_over(gaussian.doubt(main, spent), promoted, scout.search, scout.best)
    over = spent | promoted
    search = covariance.restart(scout.search, over, *gaussian.wide_start(key, scout.search.mean))
    return (
        Scout(search, stagnation.reset(scout.watch, over), discard(scout.best, ~over)),
        main,
        discard(scout.best, over),
    )
