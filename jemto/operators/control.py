"""Control flow that stays cheap under vmap."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def when(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition`, else `value`.

    Under vmap `lax.cond` computes both branches every time. A loop of at most one turn is
    skipped unless some member of the batch needs it.
    """
    return lax.while_loop(lambda c: c[0], lambda c: (jnp.bool_(False), change(c[1])), (condition, value))[1]
