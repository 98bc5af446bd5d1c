"""Options for XLA's CPU compiler. They change between versions of JAX, so each is tried before it is used."""

from functools import cache
from typing import Any

import jax
import numpy as np

# xla_cpu_prefer_vector_width=512 would be faster too, but makes JAX 0.10 compute a wrong arctan.
_ALWAYS: dict[str, Any] = {
    # Keeps the barriers of `operators.control.settled` until after fusion.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # Leaves only matrix products to XLA's library, whose short sums are several times slower than plain loops.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Together these halve the time to compile, and cost about a tenth of the speed.
_HASTY: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


def options(platform: str, hasty: bool) -> dict[str, Any]:
    """For a platform. `hasty` is for a program that will run for less time than it takes to compile."""
    if platform != "cpu":
        return {}
    return dict(_accepted(tuple((_ALWAYS | _HASTY if hasty else _ALWAYS).items())))


@cache
def _accepted(wanted: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    return wanted if _work(dict(wanted)) else tuple(option for option in wanted if _work(dict([option])))


def _work(chosen: dict[str, Any]) -> bool:
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        try:
            jax.jit(jax.lax.optimization_barrier).lower(np.int32(0)).compile(chosen)
        except jax.errors.JaxRuntimeError:
            return False
    return True
