"""A Gaussian process on one task's points, with a Matérn 5/2 kernel and a length for each gene."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.fastmath import matmul
from jemto.operators.population import Population, better

_FIRST_NOISE, _LEAST_NOISE = 0.02, 1e-4  # Variances, of scores whose own is about 1.
_PRIOR_WIDTH = 1.0  # Of the logarithms of lengths around their first values; the noise's is twice this.
_STEPS, _RATE = 3, 0.2  # Of each refit, which starts from the last.
_BOLDNESS = 0.5
_CHOICE_DISTANCE = 0.7  # Between any two options of a choice, in the cube's units.


class Kernel(NamedTuple):
    """(D + 1,) the logarithms of the lengths and of the noise, and the same as they were at first."""

    logs: Array
    prior: Array


class Data(NamedTuple):
    """(n, D) points, their (n,) scores, which of them are known, and (D,) which genes are choices."""

    u: Array
    score: Array
    known: Array
    unordered: Array


def start(lengths: Array) -> Kernel:
    """For (K, D) first lengths."""
    logs = jnp.log(jnp.pad(lengths, [(0, 0), (0, 1)], constant_values=_FIRST_NOISE))
    return Kernel(logs, logs)


def scores(points: Population, known: Array) -> Array:
    """(K, n) the normal quantiles of the `known` points' ranks, so that neither scale nor outliers matter."""
    own, theirs = (jax.tree.map(lambda a, axis=axis: jnp.expand_dims(a, axis), points) for axis in (2, 1))
    ahead, behind = ((better(a, b) & known[:, None]).sum(-1) for a, b in ((theirs, own), (own, theirs)))
    count = jnp.maximum(known.sum(1, keepdims=True), 1)
    return jnp.where(known, jax.scipy.special.ndtri((0.5 + (ahead - behind) / (2 * count)).astype(points.u.dtype)), 0)


def _covariance(logs: Array, a: Array, b: Array, unordered: Array) -> Array:
    gap = a[:, None] - b
    gap = jnp.where(unordered, _CHOICE_DISTANCE * (gap != 0), gap)
    r = jnp.sqrt(5 * matmul(gap**2, jnp.exp(-2 * logs[:-1])) + 1e-12)
    return (1 + r + r**2 / 3) * jnp.exp(-r)


def _noise(logs: Array) -> Array:
    return _LEAST_NOISE + jnp.exp(logs[-1])


def _factor(logs: Array, data: Data) -> Array:
    """The Cholesky factor of the known points' covariance, with the identity for the others."""
    matrix = _covariance(logs, data.u, data.u, data.unordered) * (data.known[:, None] & data.known)
    return jnp.linalg.cholesky(matrix + jnp.diag(jnp.where(data.known, _noise(logs), 1)))


def _whitened(factor: Array, values: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(factor, values, lower=True)


def refit(kernel: Kernel, data: Data) -> Kernel:
    """A few steps toward the most probable lengths and noise."""

    def surprise(logs: Array) -> Array:
        factor = _factor(logs, data)
        misfit = (_whitened(factor, data.score) ** 2).sum() / 2 + jnp.log(jnp.diag(factor)).sum()
        return misfit + ((logs - kernel.prior).at[-1].divide(2) ** 2).sum() / (2 * _PRIOR_WIDTH**2)

    def step(_: int, logs: Array) -> Array:
        return logs - _RATE * jnp.tanh(jnp.nan_to_num(jax.grad(surprise)(logs)) / 2)

    return kernel._replace(logs=lax.fori_loop(0, _STEPS, step, kernel.logs))


def likeliest(kernel: Kernel, data: Data, count: int) -> Array:
    """The `count` known points whose scores are lowest once the noise is taken out."""
    return jnp.argsort(_smoothed(kernel.logs, _factor(kernel.logs, data), data))[:count]


def _smoothed(logs: Array, factor: Array, data: Data) -> Array:
    """(n,) the model's mean at the known points, and inf at the others."""
    solved = jax.scipy.linalg.cho_solve((factor, True), data.score)
    return jnp.where(data.known, data.score - _noise(logs) * solved, jnp.inf)


def pick_batch(kernel: Kernel, data: Data, candidates: Array, count: int) -> Array:
    """`count` of the (m, D) candidates, each of most expected improvement once the earlier count as seen."""
    logs, factor = kernel.logs, _factor(kernel.logs, data)
    across = _covariance(logs, data.u, candidates, data.unordered) * data.known[:, None]
    explained = _whitened(factor, across)
    mean = matmul(_whitened(factor, data.score), explained)
    repeated = ((candidates[:, None] == data.u).all(-1) & data.known).any(1)
    # It aims below the least that the model expects at a known point. If many tie for the best, their score lies far
    # above that of an outright best, and it aims lower still, to leave their plateau.
    outright = jax.scipy.special.ndtri(0.5 / jnp.maximum(data.known.sum(), 1)).astype(mean.dtype)
    best = _smoothed(logs, factor, data).min() - _BOLDNESS * (
        jnp.where(data.known, data.score, jnp.inf).min() - outright
    )

    def choose(carry: tuple[Array, Array, Array], turn: Array) -> tuple[tuple[Array, Array, Array], Array]:
        by_earlier, taken, best = carry
        variance = jnp.maximum(1 - (explained**2).sum(0) - (by_earlier**2).sum(0), 1e-9)
        z = (best - mean) / jnp.sqrt(variance)
        promise = jnp.nan_to_num(jnp.sqrt(variance) * (z * jax.scipy.special.ndtr(z) + jax.scipy.stats.norm.pdf(z)))
        index = jnp.where(taken, -1, promise).argmax()
        shared = _covariance(logs, candidates[index, None], candidates, data.unordered)[0]
        shared -= matmul(explained[:, index], explained) + matmul(by_earlier[:, index], by_earlier)
        by_earlier = by_earlier.at[turn].set(shared / jnp.sqrt(variance[index] + _noise(logs)))
        taken |= (candidates == candidates[index]).all(-1)
        return (by_earlier, taken, jnp.minimum(best, mean[index])), index.astype(jnp.int32)

    return lax.scan(choose, (jnp.zeros((count, len(candidates)), mean.dtype), repeated, best), jnp.arange(count))[1]
