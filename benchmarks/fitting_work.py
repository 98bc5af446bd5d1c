"""Families of fits, and the solvers that a user of JAX would write or import for them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_BATCH = 250
_STEPS = 25


class Work(NamedTuple):
    """residuals(x, data[k]) within a box, and the starts that a user would choose."""

    residuals: Callable[..., Any]
    data: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    starts: np.ndarray


B_VALUES = np.array([0, 10, 20, 30, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1000.0])


def ivim(x: Any, m: Any = jnp) -> Any:
    """The intravoxel incoherent motion model of diffusion MRI."""
    return x[0] * (x[1] * m.exp(-B_VALUES * x[3]) + (1 - x[1]) * m.exp(-B_VALUES * x[2]))


def voxels(count: int, seed: int) -> Work:
    """With Rician noise."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.8, 0.05, 5e-4, 0.01], [1.2, 0.4, 2e-3, 0.1], (count, 4))
    signal = ivim(truth.T[..., None], np)
    signal = np.hypot(signal + rng.normal(0, 1 / 30, signal.shape), rng.normal(0, 1 / 30, signal.shape))
    starts = [[1, 0.15, 1e-3, 0.03], [1, 0.3, 7e-4, 0.01], [1, 0.1, 1.5e-3, 0.2], [1, 0.05, 1e-3, 0.07]]
    box = np.array([[0.5, 0, 1e-4, 5e-3], [1.5, 0.7, 3e-3, 0.3]])
    return Work(lambda x, y: ivim(x) - y, signal, *box, np.array(starts))


def decays(count: int, seed: int) -> Work:
    """An exponential decay to an offset, which one start solves."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 4, 32)
    height, rate, offset = rng.uniform([0.5, 0.5, 0], [2, 2.5, 0.5], (count, 3)).T[..., None]
    data = height * np.exp(-rate * t) + offset + rng.normal(0, 0.02, (count, len(t)))
    box = np.array([[0, 0.05, -1], [4, 6, 1.0]])
    return Work(lambda x, y: x[0] * jnp.exp(-x[1] * t) + x[2] - y, data, *box, np.array([[1, 1.5, 0.2]]))


def oscillations(count: int, seed: int) -> Work:
    """The README's example, which has a local minimum for every period."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 5, 60)
    data = np.exp(-0.3 * t) * np.cos(rng.uniform(4, 8, (count, 1)) * t) + rng.normal(0, 0.02, (count, 60))
    box, starts = np.array([[1e-3, 0], [10, 20]]), np.array([[0.5, frequency] for frequency in (3, 5, 7, 9)])
    return Work(lambda x, y: jnp.exp(-x[0] * t) * jnp.cos(x[1] * t) - y, data, *box, starts)


# The Franka Panda's modified Denavit–Hartenberg values: a, d, and alpha in right angles.
_LINKS = [(0, 0.333, 0), (0, 0, -1), (0, 0.316, 1), (0.0825, 0, 1), (-0.0825, 0.384, -1), (0, 0, 1), (0.088, 0.107, 1)]
_AXIS_WEIGHT = 0.2


def hand(angles: Any) -> Any:
    """The hand's position, and its three axes times their weight."""
    (x, y, z), place = jnp.eye(3), jnp.zeros(3)
    for angle, (a, d, turn) in zip(angles, _LINKS, strict=True):
        place = place + a * x
        y, z = (y, z) if turn == 0 else (turn * z, -turn * y)
        x, y = jnp.cos(angle) * x + jnp.sin(angle) * y, jnp.cos(angle) * y - jnp.sin(angle) * x
        place = place + d * z
    return jnp.concatenate([place, _AXIS_WEIGHT * x, _AXIS_WEIGHT * y, _AXIS_WEIGHT * z])


def poses(count: int, seed: int) -> Work:
    """Inverse kinematics, for poses of uniformly drawn joint angles."""
    lower = np.array([-2.8973, -1.7628, -2.8973, -3.0718, -2.8973, -0.0175, -2.8973])
    upper = np.array([2.8973, 1.7628, 2.8973, -0.0698, 2.8973, 3.7525, 2.8973])
    with jax.enable_x64(True):
        data = np.asarray(jax.jit(jax.vmap(hand))(np.random.default_rng(seed).uniform(lower, upper, (count, 7))))
    return Work(lambda x, pose: hand(x) - pose, data, lower, upper, (lower + upper)[None] / 2)


def poses_reached(work: Work, x: np.ndarray) -> np.ndarray:
    """Within 1 mm and 0.01 rad."""
    with jax.enable_x64(True):
        gap = np.asarray(jax.jit(jax.vmap(work.residuals))(np.asarray(x, float), work.data))
    angle = np.linalg.norm(gap[:, 3:], axis=1) / _AXIS_WEIGHT / np.sqrt(2)
    return (np.linalg.norm(gap[:, :3], axis=1) < 1e-3) & (angle < 0.01)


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


def with_optimistix(work: Work) -> Callable[[np.ndarray], jax.Array]:
    """Its Levenberg–Marquardt under vmap, from every start. It has no bounds, so a sine keeps it in the box."""
    import optimistix

    def inside(z: jax.Array, y: jax.Array) -> jax.Array:
        return _in_cube(work, (1 + jnp.sin(z)) / 2, y)

    def fit(start: jax.Array, y: jax.Array) -> jax.Array:
        solver = optimistix.LevenbergMarquardt(1e-6, 1e-6)
        return jnp.sum(
            inside(optimistix.least_squares(inside, solver, start, y, max_steps=50, throw=False).value, y) ** 2
        )

    first = np.arcsin(2 * (work.starts - work.lower) / (work.upper - work.lower) - 1)
    return jax.jit(jax.vmap(lambda y: jax.vmap(fit, (0, None))(first, y).min()))
