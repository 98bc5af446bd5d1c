"""The step that suits a Gaussian, read from its mirrored pairs.

Among hundreds of variables the path of CMA-ES takes hundreds of generations to correct a step that is ten times off.
A pair's difference shows the slope and its sum the curvature, so one generation tells where their balance lies.
"""

import jax.numpy as jnp
from jax import Array

_BALANCE = 0.4  # For each pair: the best step over the present one, if slope and curvature change the cost alike.
_TOLERATED = 1.1  # The factor within which the step is left to the path.
_PACE, _MOST_CHANGE = 0.3, 1.5


def correction(centre: Array, pairs: Array) -> Array:
    """(K,) a factor on the step, from the (K,) cost at the `centre` and the (K, n, 2) costs of pairs."""
    known = jnp.isfinite(pairs).all(2) & jnp.isfinite(centre)[:, None]
    rises, count = jnp.where(known[..., None], pairs - centre[:, None, None], 0), jnp.maximum(known.sum(1), 1)
    slope = jnp.sqrt((((rises[..., 0] - rises[..., 1]) / 2) ** 2).sum(1) / count)
    curvature = rises.mean(2).sum(1) / count
    # On a rugged landscape the sums scatter as the differences do, and those then show no slope.
    scatter = jnp.sqrt((known * (rises.mean(2) - curvature[:, None]) ** 2).sum(1))
    least, most = (jnp.log(_BALANCE * (count + 1) * slope / (jnp.abs(curvature) + own)) for own in (scatter, 0))
    beyond = jnp.nan_to_num(jnp.maximum(least - jnp.log(_TOLERATED), 0) + jnp.minimum(most + jnp.log(_TOLERATED), 0))
    return jnp.clip(jnp.exp(_PACE * beyond), 1 / _MOST_CHANGE, _MOST_CHANGE)
