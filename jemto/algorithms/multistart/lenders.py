"""The tasks whose solutions a lane tries as starts."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.algorithms.multistart.candidates import ROWS, Region
from jemto.algorithms.multistart.memory import Attempt, Counts, Record, Source, is_borrowed
from jemto.backend.control import settled
from jemto.backend.fastmath import matmul
from jemto.core.state import State
from jemto.descents.chart import Chart
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import where
from jemto.problem.lanes import Lanes
from jemto.transfer import adapting

_LIBRARY = 2048  # The first tasks in the order lend their solutions.
_COMPARED, _MANY_TASKS = 256, 4096  # A lane compares so many with its data if there are more tasks than that.
_PARTS, _PARTS_IF_ADAPTING = 3, 8  # The library has so many parts, each of which offers one.
_SEEN_AGAIN = 0.3  # A task that comes back must find others than before, so it sees only this share of them.
_ELSEWHERE = 0.05  # A borrowed start must be this far from the best in some gene.


def borrowed(
    key: Array, state: State, lanes: Lanes, attempt: Attempt, record: Record, points: Array, region: Region
) -> tuple[Array, Array]:
    """The (T, ROWS, D) `points` with others' solutions where a lane borrows, and (T, ROWS) whose they are."""
    alike_key, stranger_key = random.split(key)
    memory, source, shape = state.memory, attempt.source, points.shape[:2]
    library = memory.order[:_LIBRARY]
    known = (Counts(*memory.counts[library].T).descents > 0) & jnp.isfinite(state.best.cost[library, 0])
    # Tasks begin in their order, so those that are known come first.
    lots, count = random.uniform(stranger_key, shape), known.sum(dtype=jnp.int32)
    lenders = strangers = library[(lots * count).astype(jnp.int32)]
    if lanes.problem.neighbourhood is not None:
        near = lanes.of(lanes.problem.neighbours)
        lenders = where(source == Source.NEIGHBOURS, pick(near, (lots * near.shape[1]).astype(jnp.int32)), lenders)
    if memory.signature is not None:
        alike = _alike(alike_key, state, lanes, attempt, record.counts.descents > 0, known)
        lenders = where(source == Source.ALIKE, alike[:, np.arange(ROWS) % alike.shape[1]], lenders)

    lenders = settled(lenders)
    theirs, reach = settled(state.best.u[lenders, 0]), region.reach(record.best.u[:, 0])
    is_new = partial(_is_new, attempt.task, record, reach)
    if memory.models is not None:
        offers = settled(jnp.concatenate([alike, strangers], 1))
        point, lender = _best_adapted(state, lanes, Chart(region.axes, lanes.problem.kinds), offers, is_new)
        theirs, lenders = (where(source == Source.ADAPTED, *pair) for pair in ((point, theirs), (lender, lenders)))
    solved = memory.counts[lenders, Counts._fields.index("descents")] > 0
    useful = settled(is_borrowed(source)[:, None] & solved & is_new(theirs, lenders) & jnp.isfinite(theirs).all(2))
    return where(useful, theirs, points), jnp.where(useful, lenders, attempt.task[:, None])


def _is_new(task: Array, record: Record, reach: Array, points: Array, lenders: Array) -> Array:
    """(T, n) which borrowed points are neither a task's own, nor lie where it has already descended."""
    is_near = (jnp.abs(points - record.best.u) <= _ELSEWHERE * reach[:, None]).all(2)
    return ~(is_near & (record.counts.descents[:, None] > 0)) & (lenders != task[:, None])


def _best_adapted(
    state: State, lanes: Lanes, chart: Chart, offers: Array, is_new: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """Of the (T, n) lenders' adapted solutions, the (T, 1, D) most promising, and (T, 1) whose it is."""
    signature, models = state.memory.signature, jax.tree.map(lambda rows: rows[offers], state.memory.models)
    residuals = settled(models.rows[:, :, -1] + lanes.of(signature)[:, None] - signature[offers])
    points, promise = adapting.adapted(models, residuals, chart.box)
    points = settled(jax.vmap(chart.cube, 1, 1)(points))
    chosen = settled(_places_of_least(jnp.where(is_new(points, offers), promise, jnp.inf), 1))
    return pick(points, chosen), pick(offers, chosen)


def _alike(key: Array, state: State, lanes: Lanes, attempt: Attempt, returning: Array, known: Array) -> Array:
    """(T, parts) from each part of the library, the task whose solution promises the least cost.

    Residuals at one common point differ as the tasks' data do, and so tell how well one's solution fits another.
    """
    shift_key, seen_key = random.split(key)
    memory, size = state.memory, len(known) if len(state.evaluations) <= _MANY_TASKS else _COMPARED
    parts = _PARTS if memory.models is None else _PARTS_IF_ADAPTING
    places = np.arange(-(-size // parts) * parts, dtype=np.int32).reshape(-1, parts).T.ravel()
    count = jnp.maximum(known.sum(dtype=jnp.int32), 1) if size < len(known) else size
    places = (places + random.integers(shift_key, (), count)) % count
    listed = settled(memory.order[places])
    theirs, mine = settled((memory.signature[listed], lanes.of(memory.signature)))
    bias = jnp.where(known[places], (theirs**2).sum(1) + state.best.cost[listed, 0].astype(theirs.dtype), jnp.inf)
    bias, hidden, own = settled((bias, random.uniform(seen_key, listed.shape) > _SEEN_AGAIN, (mine**2).sum(1)))
    promise = jnp.maximum(bias + own[:, None] - 2 * matmul(mine, theirs.T), 0)
    promise = jnp.where((returning[:, None] & hidden) | (listed == attempt.task[:, None]), jnp.inf, promise)
    return listed[_places_of_least(promise, parts)]


def _places_of_least(values: Array, parts: int) -> Array:
    """(T, parts) in each part of the rows. A place takes the last bits of its value, as a CPU's argmin is slow."""
    mask = np.int32(2 ** (values.shape[1] - 1).bit_length() - 1)
    words = lax.bitcast_convert_type(jnp.abs(values), jnp.int32) & ~mask | np.arange(values.shape[1], dtype=np.int32)
    return words.reshape(len(values), parts, -1).min(2) & mask
