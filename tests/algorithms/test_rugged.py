"""The default on staircases, among many minima and among many variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jemto import Problem, Task, minimize, solve
from jemto.algorithms.portfolio.parts import step_size

slow = pytest.mark.slow


def energy(x):
    first, second = np.triu_indices(len(x) // 3, 1)
    sixth = ((x.reshape(-1, 3)[first] - x.reshape(-1, 3)[second]) ** 2).sum(1) ** -3
    return 4 * (sixth * (sixth - 1)).sum()


@slow
def test_a_descent_does_not_crawl_once_it_has_left_a_steep_wall(x64):
    problem = Problem.family(lambda x, _: energy(x), np.zeros(12), [-3] * 72, 3, differentiable=True)
    solution = solve(problem, "local", x0=np.random.default_rng(0).uniform(-2, 2, (12, 72)))
    assert solution.converged.all() and solution.evaluations.mean() < 1300


@slow
@pytest.mark.optimised
def test_descents_hop_to_the_least_cluster_of_thirteen_atoms():
    result = minimize(Task(energy, [-1.65] * 39, 1.65, differentiable=True), budget=30_000, seeds=4)
    assert (result.best_f < -44.32).sum() >= 3


@slow
def test_hops_free_each_of_many_independent_variables_from_its_worse_well():
    task = Task(lambda x: (x**4 - 16 * x**2 + 5 * x).sum() / 2 + 39.166 * len(x), [-5] * 40, 5, differentiable=True)
    assert minimize(task, budget=20_000, seeds=4).best_f.mean() < 15  # A worse well adds 14.1.


@slow
def test_the_trust_region_gives_way_on_a_staircase():
    def turns(steps):
        weights = np.logspace(0, 1, 30)
        task = Task(lambda x: steps(weights * (x - 0.3) ** 2).sum() + 1e-3 * x.sum(), [-5] * 30, 5)
        return minimize(task, budget=4000, seeds=2).history.learned["turns_trust_region"]

    assert turns(jnp.floor)[:, -20:].mean() < 0.1 < turns(lambda x: x)[:, :20].mean()


@slow
def test_a_gaussian_finds_its_step_among_many_variables():
    centre = np.random.default_rng(0).uniform(-2, 2, 500)
    result = minimize(Task(lambda x: jnp.mean((x - centre) ** 2), [-5] * 500, 5), budget=3000, x0=np.zeros(500))
    assert result.best_f[0] < 0.25 * np.mean(centre**2)


@given(st.integers(0, 2**31 - 1), st.floats(-6, 6))
def test_pairs_tell_a_step_that_is_far_off_at_any_scale_of_the_cost(seed, decades):
    noise, centre = np.random.default_rng(seed).normal(size=(12, 1, 400)) * [[1], [-1]], np.ones(400)
    steps = np.array([1e-3, 1])[:, None, None, None]
    costs = 10**decades * (((centre + steps * noise) ** 2).sum(3) - 400)
    grown, shrunk = jax.jit(step_size.correction)(np.zeros(2), costs)
    assert grown > 1 > shrunk
    assert (jax.jit(step_size.correction)(np.zeros(2), costs * np.nan) == 1).all()
