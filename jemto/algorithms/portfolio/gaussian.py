"""The portfolio's main Gaussian: how fast it learns, when it gives up, and where it starts again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.portfolio.plan import within
from jemto.core.state import State
from jemto.operators import covariance, random, stagnation, trend
from jemto.operators.population import Population, better, choose, discard, leader, where
from jemto.transfer import shapes

_FIRST_STEP = 0.3
REFINING = 1e-3  # Below this step a search has chosen its basin, and may shrink faster.
_SETTLED = 1e-4  # Below this one it has shown how deep the basin is.


class Gaussian(NamedTuple):
    """A distribution, and how it has fared since it last started.

    Attributes:
        trend: see `operators.trend`; a diagonal distribution leaves it at zero.
        urgency: (K,) how strong that trend is, from 0 to 1.
        stride: (K, D) the last move of its centre, in the cube.
        best: (K, 1) the best of its own samples and centres.
        trust: (K,) its claim while it sets no records; this falls with each fruitless search.
    """

    search: covariance.Search
    trend: trend.Trend
    urgency: Array
    stride: Array
    watch: stagnation.Watch
    best: Population
    trust: Array
    restarts: Array

    @property
    def centre(self) -> Array:
        """(K, D) its mean, in the cube."""
        return covariance.fold(self.search.mean)


def start(best: Population, diagonal: bool) -> Gaussian:
    """A distribution around the unevaluated (K, 1) population `best`."""
    search, tasks = covariance.start(best.u[:, 0], _FIRST_STEP, diagonal), len(best.u)
    still = trend.start(search.root), jnp.zeros(tasks), jnp.zeros_like(search.mean)
    return Gaussian(search, *still, stagnation.start(best), best, jnp.ones(tasks), jnp.zeros(tasks, jnp.int32))


def _adapt(
    key: Array, gaussian: Gaussian, noise: tuple[Array, Array], rank: Array, count: Array, dims: Array, table: Array
) -> Gaussian:
    """CMA-ES's update, faster while there is a trend to follow, and faster still with kin to average out the noise."""
    search, trends, urgency, pace, pool = gaussian.search, gaussian.trend, gaussian.urgency, None, None
    if search.root.ndim == 3:
        trends = trend.observe(trends, noise[0], rank, count, dims)
        urgency = trend.strength(trends, dims)
        pace = 1 + jnp.minimum(dims / 7.5, 3) * urgency
        if table.shape[1] > 1:
            kin = shapes.find_kin(key, table, search, trends.mean, count >= covariance.FEWEST_SAMPLES, dims)
            pace, pool = pace * (1 + 0.6 * kin.weight.sum(1)), kin.pool
    haste = jnp.where(search.step < REFINING, 1.5, 1)
    search = covariance.adapt(search, noise, rank, count, dims, shape_pace=pace, step_pace=haste, pool=pool)
    # Tasks can exchange centres and shapes only if none of them works in a mirror image of the cube.
    search, signs = covariance.unmirror(search)
    stride = covariance.fold(search.mean) - gaussian.centre
    trends = trends._replace(mean=covariance.flip(trends.mean, signs))
    return gaussian._replace(search=search, trend=trends, urgency=urgency, stride=stride)


def learn(
    key: Array,
    gaussian: Gaussian,
    noise: tuple[Array, Array],
    samples: Population,
    order: Array,
    own: Array,
    dims: Array,
    table: Array,
) -> tuple[Gaussian, Array]:
    """Adapt to the `own` (K, rows) among the `samples`, which `order` ranks, and to the partners in `table`.

    Returns:
        The distributions, and (K,) which are stuck.
    """
    count, (order, rank) = own.sum(1, dtype=jnp.int32), within(order, own)
    gaussian = _adapt(key, gaussian, noise, rank, count, dims, table)
    watch, stuck = watch_over(gaussian.watch, gaussian.search, samples, order, count, dims)
    return gaussian._replace(watch=watch), stuck


def watch_over(
    watch: stagnation.Watch, search: covariance.Search, samples: Population, order: Array, count: Array, dims: Array
) -> tuple[stagnation.Watch, Array]:
    """`stagnation.observe` for a search that may have had too few samples to count, or have collapsed."""
    enough = count >= covariance.FEWEST_SAMPLES
    watch, stuck = stagnation.observe(watch, samples, order, count * enough, 60 + 30 * dims // jnp.maximum(count, 1))
    return watch, enough & (stuck | covariance.collapsed(search))


def note(gaussian: Gaussian, found: Population) -> Gaussian:
    """Keep the (K, 1) `found` where it is the best of this search."""
    return gaussian._replace(best=choose(better(found, gaussian.best), found, gaussian.best))


def jump(gaussian: Gaussian, which: Array, centre: Array, step: Array) -> Gaussian:
    """Move the tasks in `which` (K,) to a (K, D) `centre`, with a (K,) `step`."""
    search = gaussian.search
    mean = where(which, covariance.unfold(centre), search.mean)
    return gaussian._replace(search=search._replace(mean=mean, step=jnp.where(which, step, search.step)))


def renew(
    key: Array, state: State, gaussian: Gaussian, stuck: Array, competitive: Array, local_step: Array
) -> tuple[Gaussian, Population]:
    """Restart the searches that are `stuck`, or have settled on a basin worse than the best.

    Args:
        competitive: (K,) whether a search has lately kept up with the best.
        local_step: (K,) the scale on which single-gene moves are succeeding, or NaN.

    Returns:
        The distributions, and the (K, 1) best of each search that has just ended, at infinite cost elsewhere.
    """
    search, behind = gaussian.search, better(state.best, gaussian.best)[:, 0]
    over = stuck | (behind & ~competitive & (search.step < _SETTLED) & (search.age > 30))
    # A search that got stuck while still wide has found no basin worth refining.
    centre, step = _next_start(key, state.best_u, jnp.where(behind & (search.step < 0.1), local_step, jnp.nan))
    # Until its first update it follows the best of the first population.
    unborn = (gaussian.restarts == 0) & (search.age == 0)
    centre, step = where(unborn, leader(state.population).u[:, 0], centre), jnp.where(unborn, _FIRST_STEP, step)
    anew = over | unborn
    renewed = Gaussian(
        covariance.restart(search, anew, centre, step),
        trend.Trend(*(where(anew, 0, part) for part in gaussian.trend)),
        where(anew, 0, gaussian.urgency),
        where(anew, 0, gaussian.stride),
        stagnation.reset(gaussian.watch, anew),
        discard(gaussian.best, ~anew),
        jnp.where(over & ~behind, 1, gaussian.trust),
        gaussian.restarts + over,
    )
    return doubt(renewed, over & behind), discard(gaussian.best, over)


def take_over(gaussian: Gaussian, which: Array, search: covariance.Search, best: Population) -> Gaussian:
    """Let the tasks in `which` (K,) go on from another, diagonal `search` that has found the (K, 1) `best`."""
    heir = start(best, gaussian.search.root.ndim == 2)
    heir = heir._replace(search=covariance.like(search, gaussian.search), restarts=gaussian.restarts + 1)
    return jax.tree.map(lambda new, old: where(which, new, old), heir, gaussian)


def doubt(gaussian: Gaussian, which: Array) -> Gaussian:
    """Lower the trust of the tasks in `which` (K,), whose search has been fruitless."""
    return gaussian._replace(trust=jnp.where(which, jnp.maximum(0.7 * gaussian.trust, 0.4), gaussian.trust))


def wide_start(key: Array, like: Array) -> tuple[Array, Array]:
    """(K, D) centres anywhere in the cube, and (K,) steps."""
    point_key, step_key = random.split(key)
    step = _FIRST_STEP * 0.5 ** random.uniform(step_key, like.shape[:1])
    return random.uniform(point_key, like.shape).astype(like.dtype), step


def _next_start(key: Array, best: Array, local_step: Array) -> tuple[Array, Array]:
    """(K, D) centres and (K,) steps: anywhere or around `best` by lot, but always there if `local_step` is a number."""
    wide_key, coin_key = random.split(key)
    (centre, step), lot = wide_start(wide_key, best), random.uniform(coin_key, local_step.shape) / 0.4
    near, refine = lot < 1, ~jnp.isnan(local_step)
    return where(refine | near, best, centre), jnp.where(refine, local_step, jnp.where(near, 0.2 * 0.1**lot, step))
