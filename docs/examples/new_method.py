"""A new method from the parts: DE whose base vector sometimes comes from another task, filtered by DaS."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jemto
from jemto.algorithms import Outcome, Proposal, State, setting
from jemto.operators import differential, random, selection
from jemto.operators.indexing import pick
from jemto.operators.population import Population, moments
from jemto.transfer import das, partners


class BorrowingDE(jemto.Algorithm):
    name = "borrowing-de"
    rate: float = setting(0.2, 0, 1)

    def propose(self, key: Array, state: State) -> Proposal:
        u = state.population.u
        tasks, size = shape = u.shape[:2]
        chance_key, task_key, row_key, cross_key, das_key = random.split(key, 5)
        borrowing = random.uniform(chance_key, shape) < self.rate
        source = jnp.where(borrowing, partners.any_other(task_key, shape, state.started), partners.own_task(tasks))
        base, plus, minus = differential.distinct_rows(row_key, shape, size, 3)
        donor = pick(u, base, source) + 0.5 * (pick(u, plus) - pick(u, minus))
        child = jnp.clip(differential.binomial(cross_key, u, donor, 0.9, state.tasks.dims), 0, 1)
        return Proposal(das.select_genes(das_key, child, u, das.crossover_probability(*moments(u), source, 1e-3)))

    def update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, None]:
        return selection.one_to_one(state.population, outcome.offspring), None


problem = jemto.get_problem("synthetic", tasks=10, dim=10, clusters=1, similarity=1, functions="rastrigin")
# The rate is traced, so the second run compiles nothing.
errors = [
    np.median(jemto.minimize(problem, BorrowingDE(population=20, rate=rate), budget=10_000).error) for rate in (0, 0.2)
]
print(f"median error alone {errors[0]:.3g}, borrowing {errors[1]:.3g}")
assert errors[1] < errors[0]
