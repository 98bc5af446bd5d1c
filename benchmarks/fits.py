"""A two-step logistic curve for each country's fertility: real fits with local minima, beside SciPy and optimistix.

pip install statsmodels optimistix
python benchmarks/fits.py

The data are the World Bank's, as statsmodels ships them. A fit is solved within 0.1% of the best that any method finds.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import arguments, show
from scipy.optimize import least_squares
from statsmodels.datasets import fertility

import jemto

RATES = fertility.load_pandas().data.loc[:, "1960":"2011"].dropna().to_numpy()
YEARS = np.arange(RATES.shape[1], dtype=float)
# The first level, then each step's size, middle and width.
LOWER, UPPER = np.array([0, *[-8, -10, 0.5] * 2]), np.array([10, *[8, 60, 20] * 2])


def residuals(b: Any, rates: Any, m: Any = jnp) -> Any:
    return b[0] - sum(b[i] / (1 + m.exp((b[i + 1] - YEARS) / b[i + 2])) for i in (1, 4)) - rates


def scipy_round(rng: np.random.Generator, deadline: float) -> np.ndarray:
    """One random start for each country, for as long as there is time."""
    values = np.full(len(RATES), np.inf)
    for k in rng.permutation(len(RATES)):
        if time.perf_counter() < deadline:
            start = rng.uniform(LOWER, UPPER)
            values[k] = 2 * least_squares(residuals, start, bounds=(LOWER, UPPER), args=(RATES[k], np)).cost
    return values


@jax.jit
@jax.vmap
def optimistix_fit(start: jax.Array, rates: jax.Array) -> jax.Array:
    """It has no bounds, so a sine keeps it in the box."""

    def inside(z: jax.Array, _: Any) -> jax.Array:
        return residuals(LOWER + (UPPER - LOWER) * (1 + jnp.sin(z)) / 2, rates)

    found = optimistix.least_squares(
        inside, optimistix.LevenbergMarquardt(1e-6, 1e-6), start, max_steps=100, throw=False
    )
    return jnp.sum(inside(found.value, None) ** 2)


def optimistix_round(rng: np.random.Generator, deadline: float) -> np.ndarray:
    return np.asarray(optimistix_fit(np.arcsin(rng.uniform(-1, 1, (len(RATES), len(LOWER)))), RATES))


def best_within(one_round: Callable[..., np.ndarray], seconds: float, seed: int) -> np.ndarray:
    """A round that has begun in time counts."""
    rng, deadline, best = np.random.default_rng(seed), time.perf_counter() + seconds, np.full(len(RATES), np.inf)
    while time.perf_counter() < deadline:
        best = np.fmin(best, one_round(rng, deadline))
    return best


def main() -> None:
    options = arguments(__doc__, 5)
    problem = jemto.Problem.family(residuals, RATES, LOWER, UPPER, residuals=True)
    described = jemto.Problem.family(residuals, RATES, LOWER, UPPER, residuals=True, descriptors=RATES)
    ours = {
        "jemto": (problem, "portfolio"),
        "jemto, the data as descriptors": (described, "portfolio"),
        "jemto, transfer=False": (problem, jemto.get_algorithm("portfolio", transfer=False)),
    }
    found, seconds = {}, {}
    for name, (posed, method) in ours.items():
        jemto.minimize(posed, method, budget=2000, time_limit=0)
        began = time.perf_counter()
        found[name] = [jemto.minimize(posed, method, budget=2000, seed=seed).best_f for seed in options.seeds]
        seconds[name] = (time.perf_counter() - began) / len(options.seeds)
    began = time.perf_counter()
    found["jemto, no budget"] = [jemto.minimize(problem, seed=seed).best_f for seed in options.seeds]
    seconds["jemto, no budget"] = (time.perf_counter() - began) / len(options.seeds)
    optimistix_round(np.random.default_rng(0), 0)
    for name, one_round in (("SciPy's least_squares", scipy_round), ("optimistix, vmapped", optimistix_round)):
        found[name], seconds[name] = (
            [best_within(one_round, seconds["jemto"], seed) for seed in options.seeds],
            seconds["jemto"],
        )
    longer = jemto.minimize(problem, budget=20_000, seeds=options.seeds[:2]).best_f
    best = np.min([*longer, *(values for own in found.values() for values in own)], 0)
    rows = [
        [name, f"{np.mean(np.array(own) <= 1.001 * best):.1%}", f"{seconds[name] / seconds['jemto']:.2f}"]
        for name, own in found.items()
    ]
    show(["method", f"solved, of {len(RATES)}", f"warm time, over {seconds['jemto']:.1f} s"], rows)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
