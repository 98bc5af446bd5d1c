"""Place a depot near five towns at once: first as five objectives, and then as one, on a ring road."""

import jax
import jax.numpy as jnp
import numpy as np

import jemto

TOWNS = np.array([[0, 0], [4, 0], [5, 3], [2, 5], [-1, 3]])


def distances(x: jax.Array) -> jax.Array:
    return jnp.linalg.norm(x - TOWNS, axis=1)


values, points = jemto.minimize(jemto.Task(distances, [-10, -10], 10, objectives=5), budget=10_000).front(0)
print(f"{len(points)} trade-offs; the nearest that any comes to each town: {values.min(0).round(2)}")
assert len(points) > 50 and (points > TOWNS.min(0) - 0.5).all() and (points < TOWNS.max(0) + 0.5).all()

on_the_ring = jemto.Task(lambda x: distances(x).sum(), [-10, -10], 10, equality=lambda x: x @ x - 49, tolerance=1e-6)
result = jemto.minimize(on_the_ring, budget=3_000)
print(f"on the ring road, the least total is {result.best_f[0]:.3f} at {result.best_x[0].round(3)}")
assert result.feasible[0]
