"""The solvers that a user of JAX would write or import for a family of fits."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads.fitting import Work

_BATCH = 250
_STEPS = 25


def _in_cube(work: Work, u: jax.Array, y: jax.Array) -> jax.Array:
    return work.residuals(work.lower + u * (work.upper - work.lower), y)


def _step(work: Work, u: jax.Array, y: jax.Array, ridge: Callable[..., Any]) -> tuple[jax.Array, jax.Array]:
    """The cost at u, and the next point, with ridge(cost, the diagonal of J'J) added to that diagonal."""
    jacobian, residuals = jax.jacfwd(lambda u: (_in_cube(work, u, y),) * 2, has_aux=True)(u)
    gradient, cost = residuals @ jacobian, residuals @ residuals
    free = ~(((u <= 0) & (gradient > 0)) | ((u >= 1) & (gradient < 0)))
    normal = (jacobian * free).T @ (jacobian * free)
    rows = list(jnp.column_stack([normal + jnp.diag(ridge(cost, jnp.diag(normal)) + 1e-12), -gradient * free]))
    for pivot in range(len(u)):
        top = rows[pivot] / rows[pivot][pivot]
        rows = [top if place == pivot else row - row[pivot] * top for place, row in enumerate(rows)]
    return cost, jnp.clip(u + jnp.stack([row[-1] for row in rows]), 0, 1)


def plain_baseline(work: Work, starts: int) -> Callable[[np.ndarray], jax.Array]:
    """Levenberg–Marquardt with fixed steps from each of the first few starts. It returns the least costs."""

    def descend(u: jax.Array, y: jax.Array) -> jax.Array:
        def turn(state: tuple[jax.Array, ...], _: None) -> Any:
            u, damping, _ = state
            cost, trial = _step(work, u, y, lambda _, diagonal: damping * diagonal)
            tried = jnp.sum(_in_cube(work, trial, y) ** 2)
            better = tried < cost
            return (jnp.where(better, trial, u), damping * jnp.where(better, 1 / 3, 4), jnp.fmin(tried, cost)), None

        return jax.lax.scan(turn, (u, jnp.full((), 0.01, u.dtype), jnp.full((), jnp.inf, u.dtype)), length=_STEPS)[0][2]

    first = (work.starts[:starts] - work.lower) / (work.upper - work.lower)
    return jax.jit(partial(jax.lax.map, lambda y: jax.vmap(descend, (0, None))(first, y).min(), batch_size=_BATCH))


def damped_least_squares(work: Work, budget: int) -> Callable[[jax.Array, np.ndarray], jax.Array]:
    """The usual solver for poses, from the middle. It restarts after two steps that gain under a fifth."""

    def solve(key: jax.Array, y: jax.Array) -> jax.Array:
        def turn(state: tuple[jax.Array, ...], fresh: jax.Array) -> Any:
            u, last, slow, best, least = state
            cost, onward = _step(work, u, y, lambda cost, _: 0.1 * cost * (work.upper - work.lower) ** 2)
            slow = (slow + 1) * (cost > 0.8 * last)
            best, least, stuck = jnp.where(cost < least, u, best), jnp.minimum(cost, least), slow >= 2
            return (jnp.where(stuck, fresh, onward), jnp.where(stuck, jnp.inf, cost), slow * ~stuck, best, least), None

        draws = jax.random.uniform(key, (budget // (len(work.lower) + 1) + 1, len(work.lower))).at[0].set(0.5)
        best = jax.lax.scan(turn, (draws[0], jnp.inf, 0, draws[0], jnp.inf), draws[1:])[0][3]
        return work.lower + best * (work.upper - work.lower)

    return jax.jit(lambda key, data: jax.vmap(solve)(jax.random.split(key, len(data)), data))
