"""Covariance matrix adaptation (Hansen 2016), stacked over tasks.

It includes the active update, and samples with a Cholesky factor (Krause et al. 2016), so no
eigendecomposition is needed. Each task has its own dimension and number of samples. `dims` is (K,), or
(K, D) which genes are searched if those are not the first ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jemto.backend.control import at_once, settled, transposed
from jemto.backend.fastmath import matmul, total
from jemto.operators import gaussian, learning_rates, random
from jemto.operators.learning_rates import FEWEST_SAMPLES
from jemto.operators.population import used_genes, where

_LEAVING = 0.3  # About this share of samples leaves the centre's cell in some discrete gene.
# Under random ranks mirrored samples partly cancel, which shortens the step. This much of that is made up for.
_MIRROR_CORRECTION = 0.8
_MARGIN = 0.002  # A wider bend curves the narrow valleys that reach a bound, and searches stall in them.


class Search(NamedTuple):
    """A Gaussian search distribution for each task, in the unbounded space that `fold` maps to the cube.

    Attributes:
        mean: (K, D).
        step: (K,) sigma.
        covariance: (K, D, D), or (K, D) if diagonal; its mean variance is kept at 1.
        root: its Cholesky factor.
        age: (K,) updates since the last start.
    """

    mean: Array
    step: Array
    covariance: Array
    root: Array
    step_path: Array
    shape_path: Array
    age: Array


def _reflect(x: Array) -> tuple[Array, Array]:
    """The image of x within the margin of the cube, and whether it is a mirror image."""
    period = 2 + 4 * _MARGIN
    x = x - period * jnp.round((x + _MARGIN) / period)
    return jnp.where(x < -_MARGIN, -2 * _MARGIN - x, x), x < -_MARGIN


def fold(x: Array) -> Array:
    """Map the real line smoothly onto [0, 1]: the identity inside, bending near the bounds, mirrored beyond."""
    x = _reflect(x)[0]
    low, high = (x + _MARGIN) ** 2 / (4 * _MARGIN), 1 - (1 + _MARGIN - x) ** 2 / (4 * _MARGIN)
    return jnp.clip(jnp.where(x < _MARGIN, low, jnp.where(x > 1 - _MARGIN, high, x)), 0, 1)


def unfold(u: Array) -> Array:
    """The x nearest the cube with fold(x) = u."""
    low, high = 2 * jnp.sqrt(_MARGIN * u) - _MARGIN, 1 + _MARGIN - 2 * jnp.sqrt(_MARGIN * (1 - u))
    return jnp.where(u < _MARGIN, low, jnp.where(u > 1 - _MARGIN, high, u))


def start(centre: Array, step: ArrayLike, diagonal: bool) -> Search:
    """Distributions around the (K, D) points `centre` of the cube. `step` is (K,), or (K, D) for each gene."""
    tasks, width = centre.shape
    still = jnp.zeros_like(centre)
    root, step = jnp.ones_like(centre), jnp.asarray(step, centre.dtype)
    if step.ndim == 2:
        typical = jnp.sqrt(jnp.mean(step**2, 1, keepdims=True))
        root, step = root * step / typical, typical[:, 0]
    shape = root if diagonal else root[:, None] * jnp.eye(width, dtype=centre.dtype)
    return Search(unfold(centre), still[:, 0] + step, shape**2, shape, still, still, jnp.zeros(tasks, jnp.int32))


def restart(search: Search, which: Array, centre: Array, step: ArrayLike) -> Search:
    """Start the tasks in `which` (K,) anew."""
    fresh = start(centre, step, search.root.ndim == 2)
    return jax.tree.map(lambda new, old: where(which, new, old), fresh, search)


def like(diagonal: Search, other: Search) -> Search:
    """A diagonal distribution in the same form, full or diagonal, as `other`."""
    if other.root.ndim == 2:
        return diagonal
    identity = jnp.eye(diagonal.root.shape[1], dtype=diagonal.root.dtype)
    return diagonal._replace(covariance=diagonal.covariance[:, None] * identity, root=diagonal.root[:, None] * identity)


def flip(shape: Array, signs: Array) -> Array:
    """A (K, D, D) matrix after the axes are multiplied by (K, D) `signs`. A (K, D) diagonal does not change."""
    return shape if shape.ndim == 2 else shape * signs[:, :, None] * signs[:, None]


def unmirror(search: Search) -> tuple[Search, Array]:
    """The distribution that folds to the same points from a mean next to the cube, and its (K, D) axes' signs."""
    mean, mirrored = _reflect(search.mean)
    signs = settled(jnp.where(mirrored, -1, 1).astype(mean.dtype))
    shape = flip(search.covariance, signs), flip(search.root, signs)
    return Search(mean, search.step, *shape, search.step_path * signs, search.shape_path * signs, search.age), signs


def _used(dims: Array, width: int) -> Array:
    return used_genes(dims, width) if dims.ndim == 1 else dims


def draw(key: Array, search: Search, rows: int, dims: Array) -> tuple[Array, Array]:
    """(K, rows, D) white noise, and the same noise shaped by the covariance."""
    tasks, width = search.mean.shape
    white = random.normal(key, (tasks, rows, width)) * _used(dims, width)[:, None]
    white = settled(white.astype(search.mean.dtype))
    return white, white * search.root[:, None] if search.root.ndim == 2 else matmul(white, transposed(search.root))


def locate(search: Search, shaped: Array) -> Array:
    """The samples that shaped noise stands for, before `fold`."""
    return search.mean[:, None] + search.step[:, None, None] * shaped


def margin(search: Search, cells: Array) -> Array:
    """(K, D) factors of at least 1 on shaped noise, so that some samples leave each discrete gene's cell.

    Without them a shrinking search freezes such a gene at whatever value it has (Hamano et al. 2022).

    Args:
        cells: (K, D) the width of one value, 0 for a real gene.
    """
    variance = search.covariance if search.root.ndim == 2 else jnp.diagonal(search.covariance, axis1=1, axis2=2)
    count = jnp.maximum((cells > 0).sum(1, keepdims=True), 2).astype(cells.dtype)
    least = 0.5 * cells / jax.scipy.special.ndtri(1 - _LEAVING / (2 * count))
    return jnp.maximum(least / (search.step[:, None] * jnp.sqrt(variance)), 1)


def adapt(
    search: Search,
    noise: tuple[Array, Array],
    rank: Array,
    count: Array,
    dims: Array,
    *,
    shape_pace: Array | None = None,
    step_pace: ArrayLike = 1,
    pool: Callable[[Array], Array] | None = None,
    stretch: ArrayLike = 1,
    active: bool = True,
) -> Search:
    """One update; Hansen's unless a keyword is given. A task with under `FEWEST_SAMPLES` is left as it is.

    Args:
        noise: from `draw`.
        rank: (K, rows) places of the samples, 0 for the best. Those from `count` (K,) on are ignored.
            It is (K, rows, 2) if each row of noise was also used with its sign changed.
        shape_pace, step_pace: (K,) factors, of at least 1, on the rates at which the covariance and the step change.
        pool: applied to the new covariances, before they are factorised.
        stretch: the `margin` by which the shaped noise was multiplied for sampling.
        active: let the worse half of the samples narrow the covariance.
    """
    white, shaped = noise
    dtype, diagonal = white.dtype, search.root.ndim == 2
    n, used = (dims if dims.ndim == 1 else dims.sum(1)).astype(dtype), _used(dims, white.shape[2])
    size = jnp.maximum(count, FEWEST_SAMPLES)
    own = learning_rates.weights(rank.reshape(len(rank), -1), size, dtype)
    rate = learning_rates.rates(own, n, diagonal, shape_pace, active)
    pull, good, bad, cancelled = own.good, own.good, own.bad, jnp.zeros((), dtype)
    if rank.ndim == 3:
        pull, good, bad = good[:, ::2] - good[:, 1::2], good[:, ::2] + good[:, 1::2], bad[:, ::2] + bad[:, 1::2]
        cancelled = _MIRROR_CORRECTION * (own.mass - 1) / (size - 1)
    step_gain, usual_length, longest = at_once(
        rate.step_gain / jnp.sqrt(1 - cancelled),
        jnp.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2)),
        (1.4 + 2 / (n + 1)) * jnp.sqrt(1 - (1 - rate.step) ** (2 * search.age + 2)),
    )

    move, white_move = (matmul(pull[:, None], part)[:, 0] for part in (shaped, white))
    step_path = (1 - rate.step)[:, None] * search.step_path + step_gain[:, None] * white_move
    length = jnp.linalg.norm(step_path, axis=1) / usual_length
    steady = length < longest
    shape_path = (1 - rate.path)[:, None] * search.shape_path + (rate.path_gain * steady)[:, None] * move

    weights = rate.many[:, None] * (good - bad * (rate.bad * n)[:, None] / (total(white**2) + 1e-12))
    kept = 1 + rate.one * ~steady * rate.path * (2 - rate.path) - rate.one - rate.many * (1 - rate.bad)
    if diagonal:
        covariance = (
            kept[:, None] * search.covariance
            + rate.one[:, None] * shape_path**2
            + matmul(weights[:, None], shaped**2)[:, 0]
        )
    else:
        covariance = kept[:, None, None] * search.covariance + matmul(transposed(weights[..., None] * shaped), shaped)
        covariance += rate.one[:, None, None] * shape_path[:, :, None] * shape_path[:, None]
    covariance = covariance if pool is None else pool(covariance)
    variance = covariance if diagonal else jnp.diagonal(covariance, axis1=1, axis2=2)

    # The overall scale moves into the step, so neither can drift out of range.
    scale = (variance * used).sum(1) / n
    growth = jnp.exp(jnp.minimum(step_pace * rate.damped * (length - 1), 1))
    shrink, root_shrink, step = at_once(1 / scale, lax.rsqrt(scale), search.step * jnp.sqrt(scale) * growth)
    variance = jnp.where(used, variance * shrink[:, None] * (1 + 4 * jnp.finfo(dtype).eps), 1)
    if diagonal:
        covariance, root = variance, jnp.sqrt(variance)
    else:
        on_diagonal = jnp.eye(used.shape[1], dtype=bool)
        covariance = jnp.where(on_diagonal, variance[:, None], covariance * shrink[:, None, None])
        root = gaussian.cholesky(covariance)
    mean = search.mean + search.step[:, None] * (stretch * move)
    new = Search(
        mean, jnp.minimum(step, 0.5), covariance, root, step_path, shape_path * root_shrink[:, None], search.age + 1
    )
    return jax.tree.map(lambda a, b: where(count >= FEWEST_SAMPLES, a, b), new, search)


def collapsed(search: Search) -> Array:
    """(K,) whether a distribution has shrunk to rounding error or lost positive definiteness."""
    last = search.root.min(1) if search.root.ndim == 2 else search.root[:, -1, -1]
    return ~((search.step > jnp.finfo(search.step.dtype).eps / 2) & (last > 0))


def is_diagonal(choice: str, tasks: int, width: int) -> bool:
    """Resolve "auto": full covariances up to 200 genes and 2**25 numbers in all."""
    return choice == "diagonal" or (choice == "auto" and (width > 200 or tasks * width**2 > 2**25))
