"""Starting where the user points: from `x0`, or from the guess of a space without bounds."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.core.start import is_traced
from jemto.core.state import Guide, State
from jemto.data.arrays import floats, unmasked
from jemto.errors import JemtoError
from jemto.operators import random
from jemto.operators.indexing import pick
from jemto.operators.population import discard, leader, used_genes, where
from jemto.operators.selection import best_first
from jemto.problem import Problem
from jemto.space.axes import Kind, scale_length
from jemto.space.structure import Space

# How good x0 is is not known, so its neighbours try every distance between these.
_WIDEST, _NARROWEST = 0.1, 1e-4
WIDE_STEP = 0.3  # A Gaussian of this deviation covers the cube.
_FARTHEST_RESTART = 30.0  # Scales from a guess.


def points(problem: Problem, x0: Any, population: int) -> Any:
    """Starting points as (K, n, D) in the tasks' units, NaN where a gene is left to chance.

    `x0` is one point for all tasks, or one entry a task: a point, several points, or None.
    """
    tasks, width = problem.num_tasks, problem.dim
    if x0 is None:
        return np.zeros((tasks, 0, width))
    if is_traced(x0, problem.lower):
        if isinstance(x0, dict):
            raise JemtoError("under jit, x0 must be flat like best_x: (D,), (K, D) or (K, n, D)")
        x0 = jnp.asarray(x0)
        return jnp.broadcast_to(x0[:, None] if x0.ndim == 2 else x0, (tasks, x0.shape[1] if x0.ndim == 3 else 1, width))
    given = _structured(problem, x0) if problem.spaces else _flat(problem, x0)
    count = max(map(len, given))
    if count > population:
        raise JemtoError(f"x0 gives a task {count} points, more than the population of {population}")
    stacked = np.full((tasks, count, width), np.nan)
    for k, own in enumerate(given):
        stacked[k, : len(own), : own.shape[1]] = own
    lower, upper = np.asarray(problem.lower), np.asarray(problem.upper)
    for k, row, i in np.argwhere((stacked < lower[:, None]) | (stacked > upper[:, None]) | np.isinf(stacked))[:1]:
        name = gene_name(problem, k, i, "x0")
        raise JemtoError(f"task {k}: {name} = {stacked[k, row, i]} is outside [{lower[k, i]}, {upper[k, i]}]")
    return stacked


def gene_name(problem: Problem, task: int, gene: int, point: str) -> str:
    """Such as "x0[3]", or "x0's rate" in a space."""
    space = problem.spaces[task] if problem.spaces else None
    if space is None:
        return f"{point}[{gene}]"
    return f"{point}'s {space.element_names[space.genes.tolist().index(gene)]}"


def _flat(problem: Problem, x0: Any) -> list[np.ndarray]:
    """Each task's (n, d) points, in a problem of boxes."""
    if isinstance(x0, dict):
        raise JemtoError("x0 is a dict, but the tasks have bounds and no space; give a list of numbers")
    x0 = x0 if isinstance(x0, list | tuple) else np.atleast_1d(np.asarray(unmasked(x0)))
    if all(np.isscalar(value) or getattr(value, "ndim", 1) == 0 for value in x0):
        x0 = [x0] * problem.num_tasks
    _check_entries(problem, x0)
    return [_in_box(problem, task, own) for task, own in enumerate(x0)]


def _check_entries(problem: Problem, x0: Any) -> None:
    if len(x0) != problem.num_tasks:
        raise JemtoError(
            f"x0 has {len(x0)} entries; give one point for all tasks, or an entry for each of {problem.num_tasks}"
        )


def _in_box(problem: Problem, task: int, entry: Any) -> np.ndarray:
    dim = int(problem.dims[task])
    own = np.zeros((0, dim)) if entry is None else np.atleast_2d(floats("x0", entry))
    if own.ndim != 2 or own.shape[1] not in (dim, problem.dim):
        raise JemtoError(f"task {task}: x0 has shape {own.shape}, but the task has {dim} variables")
    return own[:, :dim]


def _structured(problem: Problem, x0: Any) -> list[np.ndarray]:
    """Each task's (n, d) points, in a problem with spaces."""
    spaces = problem.spaces
    try:
        if None in spaces:
            raise JemtoError("some tasks have a space and others bounds, so it needs an entry for each")
        shared = {space: space.flatten(x0)[None] for space in set(spaces) if space}
        return [shared[space] for space in spaces if space]
    except JemtoError as error:
        entries = _entries(x0, spaces)
        if entries is None:
            raise JemtoError(f"x0: {error}") from None
    return [
        _in_box(problem, task, entry) if space is None else _in_space(task, space, entry)
        for task, (space, entry) in enumerate(zip(spaces, entries, strict=True))
    ]


def _entries(x0: Any, spaces: tuple[Space | None, ...]) -> list[Any] | None:
    """An entry for each task: from a list, or from one pytree whose leaves have a leading axis K."""
    if isinstance(x0, list | tuple) and not hasattr(x0, "_fields") and len(x0) == len(spaces):
        return list(x0)
    space = spaces[0]
    if space is None or len(set(spaces)) > 1:
        return None
    try:
        columns = list(zip(space.leaves, space.structure.flatten_up_to(x0), strict=True))
        if any(leaf.size and (isinstance(own, str) or len(own) != len(spaces)) for leaf, own in columns):
            return None
    except (ValueError, TypeError):
        return None
    rows = ([own[task] if leaf.size else own for leaf, own in columns] for task in range(len(spaces)))
    return list(map(space.structure.unflatten, rows))


def _in_space(task: int, space: Space, entry: Any) -> np.ndarray:
    if entry is None:
        return np.zeros((0, space.dim))
    try:
        return space.flatten(entry)[None]
    except JemtoError as error:
        fault = error
    try:
        if isinstance(entry, list | tuple | np.ndarray) and np.ndim(entry[:0]) and len(entry):
            return np.stack([space.flatten(point) for point in entry])
    except JemtoError as error:
        fault = error if isinstance(entry, list) and isinstance(entry[0], dict) else fault
    raise JemtoError(f"task {task}: x0: {fault}")


def first_points(
    key: Array, problem: Problem, x0: Any, rows: int, dtype: Any, near_share: float = 0.5
) -> tuple[Array, Guide | None]:
    """The (K, rows, D) first population: the points from `points`, neighbours up to `near_share`, and others.

    Those are drawn anywhere, in case x0 misleads.
    """
    anywhere = random.uniform(key, (problem.num_tasks, rows, problem.dim)).astype(dtype)
    if not x0.shape[1] and Kind.UNBOUNDED not in problem.kinds:
        return anywhere, None
    # An empty x0 counts as one point left to chance.
    x0 = jnp.pad(jnp.asarray(x0, dtype), [(0, 0), (0, x0.shape[1] == 0), (0, 0)], constant_values=jnp.nan)
    given = problem.encode(x0)
    given = jnp.where(jnp.isfinite(given), jnp.clip(given, 0, 1), jnp.nan)
    count = jnp.where(jnp.isfinite(x0).any(-1), 1 + jnp.arange(x0.shape[1], dtype=jnp.int32), 0).max(1, keepdims=True)
    unbounded = jnp.asarray(problem.axes.kind == Kind.UNBOUNDED)[:, None]
    given = jnp.where(unbounded & jnp.isnan(given), 0.5, given)
    count = jnp.maximum(count, unbounded.any(-1))

    row = jnp.arange(rows, dtype=jnp.int32)
    centre = pick(given, row % jnp.maximum(count, 1))
    near = jnp.maximum(round(near_share * rows) - count, 0)
    radius = _WIDEST * (_NARROWEST / _WIDEST) ** ((row - count) / jnp.maximum(near - 1, 1)).astype(dtype)
    radius = jnp.where(row < count, 0, jnp.where((row < count + near) & (count > 0), radius, jnp.nan))
    scale = jnp.where(unbounded, scale_length(centre), 0)
    deviation = jnp.where(unbounded, scale * (radius != 0)[..., None], radius[..., None])
    drawn = centre + deviation * random.normal(random.split(key)[0], anywhere.shape)
    u = jnp.where(jnp.isnan(drawn), anywhere, jnp.clip(drawn, 0, 1))
    return u, Guide(given[:, 0], scale[:, 0], radius)


def first_search(state: State, step: Any = WIDE_STEP) -> tuple[Array, Array]:
    """Where a Gaussian starts once the first population has its costs: (K, D) centres, and deviations.

    These are (K, 1), or (K, D) with a guide. Without one it is the best point, and `step`. Otherwise it is
    the best point near home, and the distance at which its neighbours have done best.
    """
    population, guide = state.population, state.tasks.guide
    best = leader(population).u[:, 0]
    if guide is None:
        return best, jnp.full_like(best[:, :1], step)
    bounded = ~jnp.isnan(guide.home) & (guide.scale == 0) & used_genes(state.tasks.dims, best.shape[1])
    near = leader(discard(population, ~jnp.isnan(guide.radius)))
    steered = bounded.any(1) & jnp.isfinite(near.cost[:, 0])
    radius = pick(guide.radius, best_first(discard(population, guide.radius > 0))[:, :1])
    radius = jnp.where(radius > 0, radius, _WIDEST)
    deviation = jnp.where(guide.scale > 0, guide.scale, jnp.where(bounded & steered[:, None], radius, step))
    return where(steered, near.u[:, 0], best), deviation


def home(state: State) -> Array:
    """(K, D) where the user points, or else the middle of the box."""
    guide = state.tasks.guide
    return jnp.full_like(state.best.u[:, 0], 0.5) if guide is None else jnp.nan_to_num(guide.home, nan=0.5)


def gene_reach(state: State) -> Array:
    """What a step of 1 means in each gene, (K, D) or (K, 1): the cube's side, or a few scales without bounds."""
    guide = state.tasks.guide
    if guide is None:
        return jnp.ones_like(state.best.u[:, 0, :1])
    return jnp.where(guide.scale > 0, guide.scale / WIDE_STEP, 1)


def anywhere(key: Array, state: State) -> Array:
    """(K, D) points to start again from: uniform within bounds, and some scales from home without."""
    guide, like = state.tasks.guide, state.best.u[:, 0]
    point = random.uniform(key, like.shape).astype(like.dtype)
    if guide is None:
        return point
    scales = _FARTHEST_RESTART ** random.uniform(random.split(key)[0], (len(like), 1))
    away = guide.scale * jnp.arcsinh(scales * (point - 0.5)) * 4
    return jnp.where(guide.scale > 0, jnp.clip(guide.home + away, 0, 1), point)
