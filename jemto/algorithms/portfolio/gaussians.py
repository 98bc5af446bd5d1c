"""The portfolio's two search distributions.

The main one finds a basin and refines it. Refining needs few samples a generation, so meanwhile
a cheap diagonal scout searches for a better basin, and hands it over if it finds one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.plan import Move, Plan, within
from jemto.algorithms.state import State
from jemto.operators import covariance, random, stagnation
from jemto.operators.population import Population, better, choose, discard, leader, where

_FIRST_STEP = 0.3
_LOCAL_STEP = 1e-3  # Below this a search has settled on its basin.


class Attempt(NamedTuple):
    """A distribution, and what it has found since it last started."""

    search: covariance.Search
    watch: stagnation.Watch
    best: Population


class Gaussians(NamedTuple):
    """`trust` (K,) is the claim of a wide search while it sets no records; it falls with each fruitless one."""

    main: Attempt
    scout: Attempt
    trust: Array
    restarts: Array


class Findings(NamedTuple):
    """What `update` learns from the other moves.

    Attributes:
        own_best: (K, 1) the best of the main distribution's samples and its centre.
        jump, destination: whether to move the main distribution, and to which (K, D) point.
        least_step: how narrow it may become there.
        competitive: whether it has lately kept up with the best.
        local_step: the scale on which single-gene moves are succeeding, or NaN.
    """

    own_best: Population
    jump: Array
    destination: Array
    least_step: Array
    competitive: Array
    local_step: Array


def start(best: Population, diagonal: bool) -> Gaussians:
    """Both distributions, around the unevaluated (K, 1) population `best`."""
    main, scout = (
        Attempt(covariance.start(best.u[:, 0], _FIRST_STEP, own), stagnation.start(best), best)
        for own in (diagonal, True)
    )
    return Gaussians(main, scout, jnp.ones(len(best.u)), jnp.zeros(len(best.u), jnp.int32))


def settled(gaussians: Gaussians) -> Array:
    """(K,) whether the main distribution is refining."""
    return gaussians.main.search.step < _LOCAL_STEP


def sample(key: Array, gaussians: Gaussians, plan: Plan, dims: Array) -> tuple[Array, tuple[Array, Array]]:
    """(K, rows, D) points, from the scout in its block and from the main distribution elsewhere; and their noise."""
    main, scout = gaussians.main.search, gaussians.scout.search
    white, shaped = covariance.draw(key, main, plan.move.shape[1], dims)
    # The scout's first row is its centre, which shows a basin's depth sooner than its samples do.
    scouted = covariance.locate(scout, where(plan.place(Move.SCOUT) == 0, 0, white * scout.root[:, None]))
    return covariance.fold(where(plan.move == Move.SCOUT, scouted, covariance.locate(main, shaped))), (white, shaped)


def _learn(
    attempt: Attempt, noise: tuple[Array, Array], samples: Population, order: Array, own: Array, dims: Array
) -> tuple[Attempt, Array]:
    """Adapt to the `own` (K, rows) samples. Also returns whether the attempt is over."""
    count, (order, rank) = own.sum(1, dtype=jnp.int32), within(order, own)
    search = covariance.adapt(attempt.search, noise, rank, count, dims)
    watch, stuck = stagnation.observe(
        attempt.watch, samples, order, count * (count >= 4), 60 + 30 * dims // jnp.maximum(count, 1)
    )
    return Attempt(search, watch, attempt.best), (count >= 4) & (stuck | covariance.collapsed(search))


def _note(attempt: Attempt, found: Population) -> Attempt:
    return attempt._replace(best=choose(better(found, attempt.best), found, attempt.best))


def _restart(attempt: Attempt, which: Array, centre: Array, step: Array) -> Attempt:
    search = covariance.restart(attempt.search, which, centre, step)
    return Attempt(search, stagnation.reset(attempt.watch, which), discard(attempt.best, ~which))


def update(
    key: Array,
    state: State,
    gaussians: Gaussians,
    noise: tuple[Array, Array],
    samples: Population,
    order: Array,
    moves: Array,
    findings: Findings,
) -> tuple[Gaussians, Population]:
    """Adapt both distributions, and restart those that are over.

    Args:
        order, moves: (K, rows) the samples best first, and each one's move, or -1 if not evaluated.

    Returns:
        The distributions, and the (K, 1) best of an attempt that has just ended, at infinite cost elsewhere.
    """
    (main, scout, trust, restarts), dims, white = gaussians, state.tasks.dims, noise[0]
    scout_noise = white, white * scout.search.root[:, None]
    main, over = _learn(main, noise, samples, order, moves == Move.GAUSSIAN, dims)
    scouting = moves == Move.SCOUT
    scout, scout_over = _learn(scout, scout_noise, samples, order, scouting & jnp.roll(scouting, 1, 1), dims)
    main, scout = _note(main, findings.own_best), _note(scout, leader(discard(samples, scouting)))
    # A better centre means that the spread was wider than the distance left.
    mean = where(findings.jump, covariance.unfold(findings.destination), main.search.mean)
    narrower = jnp.clip(findings.least_step, 0.6 * main.search.step, main.search.step)
    main = main._replace(
        search=main.search._replace(mean=mean, step=jnp.where(findings.jump, narrower, main.search.step))
    )

    behind = better(state.best, main.best)[:, 0]
    over |= behind & ~findings.competitive & (main.search.step < _LOCAL_STEP) & (main.search.age > 30)
    promoted = better(scout.best, state.best)[:, 0]
    scout_over |= promoted | (scout.search.step < _LOCAL_STEP)
    ended = discard(choose(over, main.best, scout.best), over | scout_over)

    main_key, scout_key, coin_key = random.split(key, 3)
    centre, step = _wide_start(main_key, state.best_u)
    # Half of its restarts search around the best point, as do all while single genes still improve that.
    coin, refine = random.uniform(coin_key, step.shape), behind & ~jnp.isnan(findings.local_step)
    centre = where(refine | (coin < 0.5), state.best_u, centre)
    step = jnp.where(refine, findings.local_step, jnp.where(coin < 0.5, 0.2 * 0.01**coin, step))
    # Before its first update it follows the best of the first population.
    unborn = (restarts == 0) & (main.search.age == 0) & (moves < 0).all(1)
    main = _restart(
        main,
        over | unborn,
        where(unborn, leader(state.population).u[:, 0], centre),
        jnp.where(unborn, _FIRST_STEP, step),
    )
    heir = scout._replace(search=covariance.like(scout.search, main.search))
    main = jax.tree.map(lambda new, old: where(promoted, new, old), heir, main)
    scout = _restart(scout, scout_over | unborn, *_wide_start(scout_key, state.best_u))

    fruitless = (over & behind) | scout_over
    trust = jnp.where(promoted, 1, jnp.where(fruitless, jnp.maximum(0.7 * trust, 0.1), trust))
    return Gaussians(main, scout, trust, restarts + over + scout_over), ended


def _wide_start(key: Array, like: Array) -> tuple[Array, Array]:
    """(K, D) centres anywhere in the cube, and (K,) steps."""
    point_key, step_key = random.split(key)
    return random.uniform(point_key, like.shape).astype(like.dtype), _FIRST_STEP * 0.5 ** random.uniform(
        step_key, like.shape[:1]
    )
