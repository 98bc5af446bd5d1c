"""The default among orders, bits and small integers. The benchmarks hold it against its peers."""

from itertools import permutations

import jax.numpy as jnp
import numpy as np
import pytest

from jemto import Choice, Integer, JemtoError, Permutation, Problem, Real, Task, get_algorithm, get_problem, minimize
from jemto.algorithms import Portfolio
from jemto.algorithms.portfolio import selection
from jemto.suites import applications

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("space", "walks", "samples"),
    [
        (Permutation(20), True, False),
        (Integer(0, 1, shape=(50,)), True, False),
        ([Choice(["a", "b", "c"]), Integer(0, 9)], True, False),
        ([Permutation(5), Real(0, 1)], True, True),
        ([Integer(0, 1, shape=(20,)), Real(0, 1)], True, True),
        ([Integer(0, 1), Real(0, 1)], False, True),
        (Integer(0, 1000, shape=(3,)), False, True),
    ],
)
def test_a_gaussian_is_compiled_only_where_it_has_something_to_sample(space, walks, samples):
    names = [
        move.name for move in selection.choose(Portfolio(), Problem([Task(lambda x: 0.0, space=space)]), 9000, 0)[1]
    ]
    assert ("walk" in names, "gaussian" in names) == (walks, samples)


def round_trips(scale=1.0, offset=0.0):
    """Forty cities on each of four ellipses, in one shuffled order; and the lengths of the best tours."""
    angle = np.random.default_rng(0).permutation(np.linspace(0, 2 * np.pi, 40, endpoint=False))
    cities = np.stack([np.cos(angle), np.sin(angle)], 1) * np.array([[[1, 1 + task / 10]] for task in range(4)])

    def cost(tour, own):
        return scale * applications._length(tour, own) + offset

    best = np.array([cost(np.argsort(angle), own) for own in cities])
    return Problem.family(cost, cities, space=Permutation(40)), best


@slow
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, -1e10)])
def test_the_temperature_follows_the_costs(scale, offset):
    problem, best = round_trips(scale, offset)
    np.testing.assert_allclose(minimize(problem, budget=8000).best_f, best, rtol=1e-5)


@slow
def test_a_walk_learns_which_item_should_come_first():
    rng = np.random.default_rng(0)
    rank = rng.permutation(30)
    loss = jnp.asarray(rng.uniform(0, 1, (30, 30)) * (rank[:, None] > rank))
    task = Task(lambda order: jnp.triu(loss[order][:, order]).sum(), space=Permutation(30))
    assert minimize(task, budget=800, seeds=6).best_f.mean() < 0.5


@slow
def test_related_tours_help_each_other():
    problem = get_problem("tours", cities=40, similarity=0.98)
    together, alone = (
        minimize(problem, get_algorithm("portfolio", transfer=transfer), budget=1500, seeds=4).best_f.mean()
        for transfer in (True, False)
    )
    assert together < 0.99 * alone


@slow
def test_order_crossover_serves_mfea_better_than_keys_serve_a_ga():
    problem = get_problem("tours", cities=30)
    crossed, keyed = (minimize(problem, name, budget=20_000).best_f.mean() for name in ("mfea", "ga"))
    assert crossed < keyed


@slow
def test_a_knapsack_with_its_constraint_declared_is_nearly_filled_at_best():
    rng = np.random.default_rng(0)
    weight = rng.integers(10, 100, 80)
    value, best = weight + rng.integers(-9, 20, 80), np.zeros(weight.sum() // 3 + 1)
    for size, worth in zip(weight, value, strict=True):
        best[size:] = np.maximum(best[size:], best[:-size] + worth)
    bits, room = Integer(0, 1, shape=(80,)), len(best) - 1
    task = Task(lambda x: x @ value * 1.0, space=bits, maximize=True, constraint=lambda x: x @ weight - room * 1.0)
    result = minimize(task, budget=6000, seeds=3)
    assert result.feasible.all() and (result.best_f <= best[-1]).all() and result.best_f.mean() > 0.99 * best[-1]


@slow
def test_a_walk_leaves_points_without_a_value_and_keeps_a_count():
    worth = np.arange(30.0)

    def cost(x):
        return jnp.where(x[:3].any(), jnp.nan, x @ worth)

    task = Task(cost, space=Integer(0, 1, shape=(30,)), equality=lambda x: x.sum() - 5.0)
    result = minimize(task, budget=6000)
    assert result.feasible.all() and result.best_f[0] == worth[3:8].sum()


def test_a_flow_shop_takes_as_long_as_its_schedule():
    times = np.random.default_rng(0).uniform(1, 99, (4, 3)).astype("float32")
    for order in permutations(range(4)):
        free = np.zeros(3)
        for job in order:
            for machine in range(3):
                free[machine] = max(free[: machine + 1]) + times[job, machine]
        assert applications._makespan(np.array(order), jnp.asarray(times)) == pytest.approx(free[-1], rel=1e-6)


def test_twenty_five_sensors_in_the_centre_cover_240_targets(x64):
    problem = get_problem("sensors")
    assert problem.dims.tolist() == [3 * count for count in range(25, 36)]
    assert applications._coverage_cost(jnp.tile(jnp.array([0, 0, 0.175]), 25)) == pytest.approx(1008.65625, abs=1e-9)


@pytest.mark.parametrize("name", ["tours", "flow-shops"])
def test_a_similarity_lies_between_unrelated_tasks_and_equal_ones(name):
    def spread(similarity):
        problem = get_problem(name, similarity=similarity)
        return np.ptp(problem.evaluate(jnp.broadcast_to(jnp.linspace(0, 1, problem.dim), (6, 1, problem.dim))))

    assert spread(1) == 0 < spread(0.9) < spread(0)
    with pytest.raises(JemtoError, match="similarity"):
        spread(2)
