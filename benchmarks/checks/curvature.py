"""Shared variables, and derivatives through a solve.

Curves of 20 points have two amplitudes of their own, and share two rates. The default gets only the bounds. SciPy's
`least_squares` and optimistix's Levenberg–Marquardt take them as one flat fit, from a good start. Times are warm, and
those of whole calls. The gradient is that of all solutions in all data, through 10,000 decays with three variables.
"""

import resource
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy import optimize

import jemto
from benchmarks.figures import Figure, Options, at_least, at_most
from benchmarks.timing import race
from benchmarks.workloads import sharing


def _large(seed: int) -> Iterator[Figure]:
    many, few = (sharing.curves(sharing.decays(tasks)) for tasks in (100_000, 10_000))
    jemto.uncertainty(many, jemto.minimize(many, seed=seed))
    yield Figure(
        "100,000 curves with their errors, peak GB",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        at_most(2),
    )
    problems = many, few, sharing.curves(sharing.decays(100_000), shared=False)
    results, seconds = race([lambda own=own: jemto.minimize(own, seed=seed) for own in problems], 2)
    yield Figure("converged, %", 100 * results[0].converged.mean(), at_least(100))
    yield Figure("their time a task over that of 10,000", seconds[0] / seconds[1] / 10, at_most(1.5))
    yield Figure("their time over that of separate fits", seconds[0] / seconds[2], at_most(5))


def _flat(seed: int) -> Iterator[Figure]:
    problem, start = sharing.curves(data := sharing.decays(100)), np.concatenate([[0.2, 1.0], np.ones(200)])

    def misfit(x: Any, _: Any = None) -> Any:
        return sharing.decay({"rates": x[:2], "amplitudes": x[2:].reshape(-1, 2)}, data).ravel()

    method = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    peer = jax.jit(lambda x: optimistix.least_squares(misfit, method, x, throw=False).value)
    (result, _), seconds = race([lambda: jemto.minimize(problem, seed=seed), lambda: peer(start)], 5)
    yield Figure("100 curves, time over optimistix's", seconds[0] / seconds[1], at_most(1))
    fit = optimize.least_squares(jax.jit(misfit), start, jax.jit(jax.jacfwd(misfit)), xtol=1e-12, ftol=1e-12)
    errors = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)) * 2 * fit.cost / (data.size - len(start)))
    ours, order = jemto.uncertainty(problem, result).stderr, np.argsort(result.best_x[0, 2:])
    gaps = np.concatenate(
        [[result.best_f.sum() / 2 / fit.cost], np.append(ours[0, 2 + order], ours[:, order]) / errors]
    )
    yield Figure(
        "the digits in which their cost and all errors agree with SciPy's",
        -np.log10(np.abs(gaps - 1).max()),
        at_least(4),
    )


def _gradients(seed: int) -> Iterator[Figure]:
    rng = np.random.default_rng(seed)
    truth = rng.uniform([1, 0.3, -1], [3, 2, 1], (10_000, 3)).T[..., None]

    def model(x: Any) -> Any:
        return x[0] * jnp.exp(-x[1] * sharing.TIMES) + x[2]

    def total(method: str | None, data: Any) -> Any:
        problem = jemto.Problem.family(lambda x, y: model(x) - y, data, [0, 0.01, -5], 5, residuals=True)
        return (jemto.solve(problem, method).x ** 2).sum()

    data = model(truth) + rng.normal(0, 0.02, (10_000, 20))
    for label, method in (("the default", None), ("`local`", "local")):
        programs = [jax.jit(own, static_argnums=0) for own in (jax.grad(total, 1), total)]
        seconds = race([lambda own=own, method=method: own(method, data) for own in programs], 5)[1]
        yield Figure(
            f"a solve by {label} with its gradient, time over that without", seconds[0] / seconds[1], at_most(2)
        )


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    yield from _large(options.first_seed)
    yield from _flat(options.first_seed)
    found = [jemto.minimize(sharing.waves(seed), seed=seed).best_x[0, 0] for seed in options.seeds(20)]
    yield Figure(
        "a shared frequency with a hundred local minima is found, in 20 seeds",
        np.isclose(found, sharing.FREQUENCY, atol=0.02).sum(),
        at_least(19),
    )
    yield from _gradients(options.first_seed)
