"""Landscapes that are rugged, or large for their budget."""

import jax.numpy as jnp
import numpy as np

import jemto

CLUSTERS = {13: -44.326801, 19: -72.659782, 26: -108.315616, 31: -133.586422}  # Wales and Doye (1997).
SENSORS = (25, 28, 31, 34)


def energy(x: jnp.ndarray) -> jnp.ndarray:
    """Lennard-Jones's."""
    atoms = x.reshape(-1, 3)
    itself = jnp.eye(len(atoms))
    sixth = (((atoms[:, None] - atoms) ** 2).sum(-1) + itself) ** -3
    return 2 * ((1 - itself) * sixth * (sixth - 1)).sum()


def radius(atoms: int) -> float:
    return 0.7 * atoms ** (1 / 3)


def clusters() -> jemto.Problem:
    return jemto.Problem([jemto.Task(energy, [-radius(n)] * 3 * n, radius(n), differentiable=True) for n in CLUSTERS])


def sensors(seed: int) -> list[jemto.Task]:
    """As the built-in problem, on 500 random targets: a staircase."""
    targets = np.random.default_rng(seed).uniform(-1, 1, (2, 500))

    def cost(x: jnp.ndarray) -> jnp.ndarray:
        across, up, size = x.reshape(-1, 3).T[..., None]
        covered = ((targets[0] - across) ** 2 + (targets[1] - up) ** 2 <= size**2).any(0)
        return 1000 * (1 - covered.sum() / len(covered)) + len(size) + 10 * (size**2).sum()

    return [jemto.Task(cost, np.tile([-1, -1, 0.1], n), np.tile([1, 1, 0.25], n)) for n in SENSORS]


def chain(x: jnp.ndarray, centre: jnp.ndarray) -> jnp.ndarray:
    """A smooth bowl whose variables have unlike weights, and are coupled to their neighbours."""
    off = x - centre
    return (np.logspace(0, 2, len(x)) * off**2 + 0.1 * off**4).mean() + 10 * (jnp.diff(off) ** 2).mean()


def centres(seed: int, dim: int) -> np.ndarray:
    """Of eight related `chain`s."""
    rng = np.random.default_rng(seed)
    return rng.uniform(-2, 2, dim) + rng.normal(0, 0.3, (8, dim))
