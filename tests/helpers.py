import signal

import jax.numpy as jnp
import numpy as np

import jemto


def solve(problem, budget=1_200, **options):
    """With a small method, which compiles quickly."""
    return jemto.minimize(problem, jemto.get_algorithm("de", population=20), budget=budget, **options)


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def bowls(tasks=3, dim=4, **options):
    centres = np.linspace(0.2, 0.3, tasks * dim).reshape(tasks, dim)
    return jemto.Problem.family(bowl, centres, -np.ones(dim), np.ones(dim), **{"optimum": 0} | options)


def two_bowls(x, centre):
    return jnp.stack([bowl(x, centre), bowl(x, -centre)])


def assert_same_runs(a, b):
    first, second = a._run_arrays(), b._run_arrays()
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)


def stop_at(share, number=signal.SIGINT):
    sent = []

    def progress(done):
        if done > share and not sent:
            sent.append(signal.raise_signal(number))

    return progress
