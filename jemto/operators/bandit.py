"""Choices that all tasks learn together, from the rewards of each generation's rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jemto.operators import random
from jemto.operators.fastmath import matmul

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
    return random.roulette(key, chances(bandit)[context], count)


def update(bandit: Bandit, context: Array, arm: Array, tried: Array, reward: Array) -> Bandit:
    """Learn from the (K, P) rows that were `tried`; `arm` is (K, P), or (K, 1) if a task's rows share one."""
    contexts, arms = bandit.tries.shape
    pulled = (arm[..., None] == jnp.arange(arms)) & tried[..., None]
    where = (jnp.arange(contexts)[:, None] == context).astype(reward.dtype)
    tries, rewards = (matmul(where, own.sum(1, dtype=reward.dtype)) for own in (pulled, pulled * reward[..., None]))
    kept = 1 - _FORGETTING * jnp.minimum(tries.mean(1, keepdims=True) * 10 / _ENOUGH, 1)
    return Bandit(jnp.maximum(kept * bandit.tries + tries, 1), kept * bandit.rewards + rewards)
