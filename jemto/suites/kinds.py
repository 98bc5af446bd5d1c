"""One family of curved valleys, posed as each kind of problem, for checking and timing a device."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.errors import lookup
from jemto.problem import Problem


def _misfit(x: Any, centre: Any) -> Any:
    offset = x - centre
    return jnp.concatenate([offset, 0.3**0.5 * (offset[1:] - offset[:-1] ** 2)])


def _valley(x: Any, centre: Any) -> Any:
    offset = x - centre
    return (offset**2).sum() + 0.3 * ((offset[1:] - offset[:-1] ** 2) ** 2).sum()


def _limits(x: Any, centre: Any) -> Any:
    return jnp.array([(x - centre).sum() + 0.5, (x**2).sum() - 30, x[0] - x[1] - 1])


def _noisy(x: Any, centre: Any, key: Any) -> Any:
    return _valley(x, centre) + jax.random.uniform(key, (), x.dtype) / 10


def _both_ways(x: Any, centre: Any) -> Any:
    return jnp.array([_valley(x, centre), _valley(x, -centre)])


KINDS: dict[str, tuple[Any, dict[str, Any]]] = {
    "plain": (_valley, {}),
    "fits": (_misfit, {"residuals": True}),
    "smooth": (_valley, {"differentiable": True}),
    "constrained": (_valley, {"constraint": _limits}),
    "smooth-constrained": (_valley, {"constraint": _limits, "differentiable": True}),
    "described": (_valley, {}),
    "noisy": (_noisy, {"noisy": True}),
    "fronts": (_both_ways, {}),
    "host": (_valley, {"host": True}),
}


def valleys(kind: str, tasks: int, dim: int = 10) -> Problem:
    """Their centres vary smoothly with three descriptors. No value is below 0."""
    kind, rng = lookup("kind", kind, KINDS), np.random.default_rng(0)
    (function, declared), descriptors = KINDS[kind], rng.uniform(-1, 1, (tasks, 3))
    declared = declared | {"descriptors": descriptors if kind == "described" else None}
    # As a partial it counts as a user's function, and takes the same path.
    return Problem.family(
        partial(function), np.tanh(descriptors @ rng.normal(size=(3, dim))), [-5] * dim, 5, **declared
    )
