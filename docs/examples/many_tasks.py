"""Aim 2,000 throws with 50 trials each, and then aim throws that were never tried."""

import jax
import jax.numpy as jnp
import numpy as np

import jemto


def miss(x: jax.Array, target: jax.Array) -> jax.Array:
    """Metres by which a ball passes a (distance, height) target, plus a little for the effort."""
    (speed, angle), (distance, height) = x, target
    flight = distance / (speed * jnp.cos(angle))
    return jnp.abs(speed * jnp.sin(angle) * flight - 4.9 * flight**2 - height) + 0.01 * speed


rng = np.random.default_rng(0)
targets, unseen = rng.uniform([5, 0], [30, 5], (2000, 2)), rng.uniform([6, 1], [29, 4], (100, 2))
problem = jemto.Problem.family(miss, targets, lower=[5, 0.1], upper=[30, 1.4], descriptors=targets)
result = jemto.minimize(problem, budget=50)

aims = result.predict(unseen)
misses = jax.vmap(miss)(aims, unseen) - 0.01 * aims[:, 0]
print(f"median miss on unseen targets: {np.median(misses):.3f} m")
assert np.median(misses) < 0.05
