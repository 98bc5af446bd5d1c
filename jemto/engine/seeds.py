"""Seeds as users give them: numbers, counts, lists and JAX keys."""

import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jemto.errors import JemtoError, whole

_MAX_SEEDS = 100_000
_KEY_WORDS = 2  # Of a key from jax.random.PRNGKey.


def _is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def one_seed(seed: Any) -> int:
    """A whole number for a seed. `jax.random.key(n)` is n, and any other key is hashed."""
    if _is_key(seed):
        if seed.size != 1:
            raise JemtoError(f"a seed is one key, not {seed.size}; pass several as seeds")
        words = np.asarray(jax.random.key_data(seed)).ravel()
    elif getattr(seed, "shape", None) == (_KEY_WORDS,) and seed.dtype == np.uint32:
        words = np.asarray(seed)
    else:
        return whole("a seed", seed, 0, 2**32 - 1)
    if not words[:-1].any():
        return int(words[-1])
    return int.from_bytes(hashlib.sha256(words.astype("<u4").tobytes()).digest()[:4], "little")


def seed_list(seeds: Any) -> list[int]:
    """0 to seeds - 1 for a count, or else the listed seeds."""
    if _is_key(seeds) and not seeds.ndim:
        return [one_seed(seeds)]
    if isinstance(seeds, str) or not isinstance(seeds, Iterable) or getattr(seeds, "ndim", 1) == 0:
        return list(range(whole("seeds", seeds, 1, _MAX_SEEDS)))
    listed = [one_seed(seed) for seed, _ in zip(seeds, range(_MAX_SEEDS + 1), strict=False)]
    if not 0 < len(listed) <= _MAX_SEEDS or len(set(listed)) < len(listed):
        raise JemtoError(f"seeds must list between 1 and {_MAX_SEEDS:,} different seeds")
    return listed
