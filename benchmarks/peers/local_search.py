"""The usual local searches among orders and among basins. Each candidate counts as one evaluation."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import basinhopping

import jemto


def iterated_two_opt(distance: np.ndarray, budget: int, seed: int) -> float:
    """Reversals in one shuffled cycle until none helps, and then a double bridge from the best tour."""
    rng, cities, between = np.random.default_rng(seed), len(distance), distance.tolist()
    cuts = [(a, b) for a in range(cities) for b in range(a + 2, cities - (a == 0))]
    cuts, tour = rng.permutation(cuts).tolist(), rng.permutation(cities).tolist()
    best, best_tour, in_vain = np.inf, tour, 0
    for spent in range(budget):
        if in_vain < len(cuts) and spent < budget - 1:
            a, b = cuts[spent % len(cuts)]
            old = between[tour[a - 1]][tour[a]] + between[tour[b - 1]][tour[b]]
            in_vain += 1
            if between[tour[a - 1]][tour[b - 1]] + between[tour[a]][tour[b]] < old - 1e-12:
                tour[a:b], in_vain = reversed(tour[a:b]), 0
            continue
        if (length := distance[tour, np.roll(tour, 1)].sum()) < best:
            best, best_tour = length, tour
        parts = np.split(best_tour, np.sort(rng.choice(cities - 1, 3, replace=False) + 1))
        tour, in_vain = np.concatenate([parts[0], parts[2], parts[1], parts[3]]).tolist(), 0
    return best


@partial(jax.jit, static_argnames=("budget", "inserting"))
def annealing(problem: jemto.Problem, seed: int, hot: float, cold: float, budget: int, inserting: bool) -> jax.Array:
    """(K,) the best values of a walk by swaps or insertions, which cools geometrically from `hot` to `cold`."""
    tasks, items = problem.num_tasks, problem.dim
    keys = jax.random.split(jax.random.key(seed), 4)
    one = jax.random.randint(keys[0], (budget, tasks, 1), 0, items)
    other = (one + jax.random.randint(keys[1], one.shape, 1, items)) % items
    allowed = jnp.geomspace(hot, cold, budget)[:, None] * jax.random.exponential(keys[2], (budget, tasks))

    def step(carry: tuple, drawn: tuple) -> tuple:
        (place, now, best), (a, b, slack) = carry, drawn
        between = (place >= jnp.minimum(a, b)) & (place <= jnp.maximum(a, b))
        others = place + between * jnp.sign(a - b) if inserting else jnp.where(place == b, a, place)
        new = jnp.where(place == a, b, others)
        value = problem.evaluate((new[:, None] + 0.5) / items)[:, 0]
        taken = value < now + slack
        return (jnp.where(taken[:, None], new, place), jnp.where(taken, value, now), jnp.minimum(best, value)), None

    first, unknown = jax.random.uniform(keys[3], (tasks, items)).argsort(1), jnp.full(tasks, jnp.inf)
    return jax.lax.scan(step, (first, unknown, unknown), (one, other, allowed))[0][2]


class _Spent(Exception):
    pass


def basin_hopping(slope: Callable, start: np.ndarray, gradients: int, seed: int) -> float:
    """SciPy's, with L-BFGS-B and the temperature and step of Wales and Doye (1997). `slope` also gives the value."""
    values: list[float] = []

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == gradients:
            raise _Spent
        value, gradient = slope(x)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    descent = {"method": "L-BFGS-B", "jac": True, "options": {"ftol": 1e-7}}
    with suppress(_Spent):
        basinhopping(counted, start, gradients, T=0.8, stepsize=0.4, minimizer_kwargs=descent, rng=seed)
    return min(values)
