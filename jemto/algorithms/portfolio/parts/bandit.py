"""Choices that all tasks learn together, from the rewards of each generation's rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled
from jemto.backend.fastmath import running_total
from jemto.operators import random
from jemto.operators.indexing import of_tasks

_FORGETTING = 0.3  # Each generation, once an arm has been tried often.
_ENOUGH = 100  # Tries that count as often.
_GREED = 2  # Chances follow this power of the mean reward,
_EXPLORING = 0.15  # and this share is spread evenly.


class Bandit(NamedTuple):
    """(contexts, arms) recent tries, and their summed rewards."""

    tries: Array
    rewards: Array


def start(contexts: int, arms: int) -> Bandit:
    """Every arm as good as the others."""
    return Bandit(jnp.ones((contexts, arms)), jnp.ones((contexts, arms)))


def chances(bandit: Bandit) -> Array:
    """(contexts, arms) probabilities."""
    worth = (bandit.rewards / bandit.tries) ** _GREED + jnp.finfo(bandit.tries.dtype).eps ** 2
    return (1 - _EXPLORING) * worth / worth.sum(1, keepdims=True) + _EXPLORING / worth.shape[1]


def draw(key: Array, bandit: Bandit, context: Array, count: int) -> Array:
    """(K, count) arms, for each task's (K,) context."""
    return random.spin(key, of_tasks(running_total(chances(bandit)), context), count)


def update(bandit: Bandit, context: Array, arm: Array, tried: Array, reward: Array) -> Bandit:
    """Learn from the (K, P) rows that were `tried`; `arm` is (K, P), or (K, 1) if a task's rows share one."""
    contexts, arms = bandit.tries.shape
    pulled = (jnp.arange(arms, dtype=jnp.int32)[:, None, None] == arm.T) & tried.T
    where = (context == jnp.arange(contexts, dtype=jnp.int32)[:, None]).astype(jnp.float32)
    by_task = (settled(own.sum(1, dtype=jnp.float32)) for own in (pulled, pulled * reward.T))
    tries, rewards = ((settled(where)[:, None] * own).sum(2).astype(reward.dtype) for own in by_task)
    kept = 1 - _FORGETTING * jnp.minimum(tries.mean(1, keepdims=True) * 10 / _ENOUGH, 1)
    return Bandit(jnp.maximum(kept * bandit.tries + tries, 1), kept * bandit.rewards + rewards)
