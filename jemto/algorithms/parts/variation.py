"""The crossover and mutation of genetic algorithms, in the forms that published codes have."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.core.settings import Settings, setting
from jemto.operators import differential, genetic, random
from jemto.operators.indexing import pick


class Variation(Settings):
    """SBX and mutation.

    Args:
        sbx_index: the distribution index of the crossover; larger keeps children nearer their parents.
        mutation_index: the distribution index of polynomial mutation; larger gives smaller steps.
        swap: a child takes each gene from either side of the SBX pair.
        skip: SBX leaves half of the genes uncrossed and puts the others on either side, as in MToP since 2024.
        mutation: "polynomial" or "gaussian".
        mutation_spread: the deviation of Gaussian mutation, as a share of the box.
        mutation_rate: the chance that a gene mutates; 0 stands for 1/D.
    """

    sbx_index: float = setting(2.0)
    mutation_index: float = setting(5.0)
    swap: bool = False
    skip: bool = False
    mutation: str = setting("polynomial", choices=("polynomial", "gaussian"))
    mutation_spread: float = setting(0.1, 0, 1)
    mutation_rate: float = setting(0.0, 0, 1, static=True)

    def replace(self, **changes: Any) -> Self:
        """A copy with other settings. A `mutation_index` asks for polynomial mutation, unless another is named."""
        implied = {"mutation": "polynomial"} if "mutation_index" in changes else {}
        return super().replace(**implied | changes)

    def sbx_weight(self, key: Array, shape: random.Shape, swapping: ArrayLike = False) -> Array:
        """(K, N, D) weights of the mate. The (K, N) `swapping` children swap genes whatever the setting."""
        return genetic.sbx_weight(key, shape, self.sbx_index, jnp.asarray(swapping)[..., None] | self.swap, self.skip)

    def mutate(self, key: Array, u: Array, where: ArrayLike = True) -> Array:
        """Mutate the (K, N) rows in `where`."""
        if self.mutation == "gaussian":
            return genetic.mutate_gaussian(key, u, self.mutation_spread, where, self.mutation_rate)
        return genetic.mutate(key, u, self.mutation_index, where, self.mutation_rate)

    def breed(self, key: Array, pool: Array) -> Array:
        """A mutated child of each (K, N, D) member of the `pool` and a random other one."""
        mate_key, sbx_key, mutation_key = random.split(key, 3)
        (mate,) = differential.distinct_rows(mate_key, pool.shape[:2], pool.shape[1], 1)
        return self.mutate(mutation_key, blend(pool, pick(pool, mate), self.sbx_weight(sbx_key, pool.shape)))


def blend(first: Array, second: Array, weight: Array) -> Array:
    """first + weight (second - first), clipped to the cube."""
    return jnp.clip(first + weight * (second - first), 0, 1)


class FieldVariation(Variation):
    """The settings that are usual with several objectives, as in MToP."""

    sbx_index: float = setting(20.0)
    mutation_index: float = setting(15.0)
    skip: bool = True
