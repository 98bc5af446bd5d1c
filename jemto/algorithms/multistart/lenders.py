"""The tasks whose solutions a lane tries as starts."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.algorithms.multistart.candidates import ROWS
from jemto.algorithms.multistart.memory import Attempt, Counts, Record, Source, is_borrowed
from jemto.core.state import State
from jemto.operators import random
from jemto.operators.control import settled
from jemto.operators.fastmath import matmul
from jemto.operators.indexing import pick
from jemto.operators.population import where
from jemto.problem.lanes import Lanes

_LIBRARY = 2048  # The first tasks in the order lend their solutions.
_COMPARED, _MANY_TASKS = 256, 4096  # A lane compares so many with its data if there are more tasks than that.
_ALIKE = 3  # The library has so many parts, each of which offers one.
_SEEN_AGAIN = 0.3  # A task that comes back must find others than before, so it sees only this share of them.
_ELSEWHERE = 0.05  # A borrowed start must be this far from the best in some gene.


def borrowed(
    key: Array, state: State, lanes: Lanes, attempt: Attempt, record: Record, points: Array, reach: Array
) -> tuple[Array, Array]:
    """The (T, ROWS, D) `points` with others' solutions where a lane borrows, and (T, ROWS) whose they are."""
    alike_key, stranger_key = random.split(key)
    memory, source, shape = state.memory, attempt.source, points.shape[:2]
    library = memory.order[:_LIBRARY]
    known = (Counts(*memory.counts[library].T).descents > 0) & jnp.isfinite(state.best.cost[library, 0])
    # Tasks begin in their order, so those that are known come first.
    lots, count = random.uniform(stranger_key, shape), known.sum(dtype=jnp.int32)
    lenders = library[(lots * count).astype(jnp.int32)]
    if lanes.problem.neighbourhood is not None:
        near = lanes.of(lanes.problem.neighbours)
        lenders = where(source == Source.NEIGHBOURS, pick(near, (lots * near.shape[1]).astype(jnp.int32)), lenders)
    if memory.signature is not None:
        alike = _alike(alike_key, state, lanes, attempt, record.counts.descents > 0, known)
        lenders = where(source == Source.ALIKE, alike[:, np.arange(ROWS) % _ALIKE], lenders)

    lenders, returning = settled(lenders), record.counts.descents[:, None] > 0
    theirs = settled(state.best.u[lenders, 0])
    is_near = (jnp.abs(theirs - record.best.u) <= _ELSEWHERE * reach[:, None]).all(2) & returning
    solved = memory.counts[lenders, Counts._fields.index("descents")] > 0
    useful = settled(is_borrowed(source)[:, None] & solved & ~is_near & (lenders != attempt.task[:, None]))
    return where(useful, theirs, points), jnp.where(useful, lenders, attempt.task[:, None])


def _alike(key: Array, state: State, lanes: Lanes, attempt: Attempt, returning: Array, known: Array) -> Array:
    """(T, _ALIKE) from each part of the library, the task whose solution promises the least cost.

    Residuals at one common point differ as the tasks' data do, and so tell how well one's solution fits another.
    """
    shift_key, seen_key = random.split(key)
    memory, size = state.memory, len(known) if len(state.evaluations) <= _MANY_TASKS else _COMPARED
    places = np.arange(-(-size // _ALIKE) * _ALIKE, dtype=np.int32).reshape(-1, _ALIKE).T.ravel()
    count = jnp.maximum(known.sum(dtype=jnp.int32), 1) if size < len(known) else size
    places = (places + random.integers(shift_key, (), count)) % count
    listed = settled(memory.order[places])
    theirs, mine = settled((memory.signature[listed], lanes.of(memory.signature)))
    bias = jnp.where(known[places], (theirs**2).sum(1) + state.best.cost[listed, 0].astype(theirs.dtype), jnp.inf)
    bias, hidden, own = settled((bias, random.uniform(seen_key, listed.shape) > _SEEN_AGAIN, (mine**2).sum(1)))
    promise = jnp.maximum(bias + own[:, None] - 2 * matmul(mine, theirs.T), 0)
    promise = jnp.where((returning[:, None] & hidden) | (listed == attempt.task[:, None]), jnp.inf, promise)
    return listed[_places_of_least(promise)]


def _places_of_least(values: Array) -> Array:
    """(T, _ALIKE) in each part of the rows. A place takes the last bits of its value, as a CPU's argmin is slow."""
    mask = np.int32(2 ** (values.shape[1] - 1).bit_length() - 1)
    words = lax.bitcast_convert_type(jnp.abs(values), jnp.int32) & ~mask | np.arange(values.shape[1], dtype=np.int32)
    return words.reshape(len(values), _ALIKE, -1).min(2) & mask
