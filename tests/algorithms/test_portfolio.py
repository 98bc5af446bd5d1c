"""What the default method promises, and the parts that only it uses."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jemto
from jemto import get_algorithm, minimize
from jemto.algorithms.portfolio.parts import shapes, trend
from jemto.operators import covariance
from jemto.suites import functions
from jemto.suites.shifted import random_rotation
from jemto.transfer import partners

KEY = jnp.array([7, 11], jnp.uint32)


def warped(x, p):
    """Whole numbers, so that scaling and offsetting them is exact."""
    return p["scale"] * jnp.round(functions.sphere(5 * (x - p["centre"])) * 2**20) + p["offset"]


def portfolio_run(centre, scale=1.0, offset=0.0, **settings):
    params = {"centre": centre, "scale": np.full(len(centre), scale), "offset": np.full(len(centre), offset)}
    return minimize(
        jemto.Problem.family(warped, params, [-1] * centre.shape[1], 1),
        get_algorithm("portfolio", **settings),
        budget=4000,
        target=offset + scale * 100,
    )


@pytest.mark.slow
def test_portfolio_ignores_the_scale_and_offset_of_an_objective():
    centre = np.random.default_rng(0).uniform(-0.9, 0.9, (40, 6))
    plain, moved = portfolio_run(centre), portfolio_run(centre, 2.0**-40, -64.0)
    np.testing.assert_array_equal(plain.best_x, moved.best_x)


@pytest.mark.slow
def test_portfolio_is_as_quick_off_centre_and_transfer_is_safe_and_useful():
    """Here and below the tasks are so many or so large that no model solves each before another can help."""
    rng = np.random.default_rng(0)

    def cost(centre, **settings):
        return np.median(portfolio_run(centre, **settings).evaluations)

    unrelated, related = (
        rng.choice([-1, 1], (40, 13)) * rng.uniform(0.5, 0.9, (40, 13)),
        np.tile(rng.uniform(-0.9, 0.9, (2, 13)), (20, 1)),
    )
    alone = cost(unrelated, transfer=False)
    assert alone < 4000 and 0.75 < cost(np.zeros((40, 13)), transfer=False) / alone < 1.33
    assert cost(unrelated) < 1.25 * alone and cost(related) < 0.5 * cost(related, transfer=False)


@pytest.mark.slow
def test_even_two_tasks_with_one_optimum_help_each_other():
    centre = np.repeat(np.random.default_rng(0).uniform(-0.9, 0.9, (1, 37)), 2, 0)
    problem = jemto.Problem.family(lambda x, c: functions.sphere(x - c), centre, [-1] * 37, 1)
    together, alone = (
        np.median(
            minimize(problem, get_algorithm("portfolio", transfer=on), budget=9000, seeds=5, target=1e-6).evaluations
        )
        for on in (True, False)
    )
    assert together < 0.85 * alone


def valley(x, p):
    return functions.elliptic((x - p["centre"]) @ p["turn"])


@pytest.mark.slow
def test_tasks_share_a_common_shape_and_are_not_harmed_by_unlike_ones():
    rng = np.random.default_rng(0)
    centre, turns = rng.uniform(-0.8, 0.8, (48, 12)), np.array([random_rotation(rng, 12) for _ in range(48)])

    def cost(turn, transfer):
        problem = jemto.Problem.family(valley, {"centre": centre, "turn": turn}, [-1] * 12, 1)
        result = minimize(problem, get_algorithm("portfolio", transfer=transfer), budget=10_000, target=0.01)
        return np.median(result.evaluations)

    alone = cost(turns, False)
    assert alone < 8000 and cost(turns, True) < 1.25 * alone
    assert cost(turns[np.zeros(48, int)], True) < 0.8 * alone


@pytest.mark.slow
def test_a_trend_needs_ranks_that_keep_favouring_one_shape():
    rng, dims, count = np.random.default_rng(0), jnp.full(60, 10), jnp.full(60, 40)
    seen = trend.start(jnp.zeros((60, 10, 10)))
    for _ in range(40):
        white = rng.normal(size=(60, 40, 10))
        # Twenty tasks each: a narrow valley, a round bowl, and noise.
        cost = np.concatenate([white[:20, :, 0] ** 2, (white[20:40] ** 2).sum(-1), rng.random((20, 40))])
        seen = trend.observe(seen, jnp.asarray(white), jnp.asarray(cost.argsort(1).argsort(1)), count, dims)
    narrow, bowl, noise = np.asarray(trend.strength(seen, dims)).reshape(3, 20).mean(1)
    assert narrow == 1 and bowl < 0.4 and noise < 0.1


@pytest.mark.slow
def test_kin_agree_in_trend_and_are_learning_alike_and_not_much_wider():
    request = np.diag([-1.0, *[1 / 7] * 7])
    # Task 1 is task 0's twin. The others differ in their trend, their state, their dimension and their width.
    trends = jnp.asarray([request, request, -request, request, request, request])
    learning, dims = jnp.array([1, 1, 1, 0, 1, 1], bool), jnp.array([8, 8, 8, 8, 7, 8])
    variances = np.array([[0.01, *[1] * 7]] * 5 + [[1] * 8])[:, None] * np.eye(8)
    search = covariance.start(jnp.full((6, 8), 0.5), 0.1, False)
    search = search._replace(covariance=jnp.asarray(variances), root=jnp.sqrt(variances))
    accepted = np.zeros((6, 6), bool)
    for seed in range(8):
        kin = shapes.find_kin(KEY + seed, partners.initial(KEY, 6, 6), search, trends, learning, dims)
        accepted[np.arange(6)[:, None], kin.tasks] |= np.asarray(kin.weight) > 0
    assert [row.nonzero()[0].tolist() for row in accepted] == [[1], [0], [], [], [], [0, 1]]
    pooled = shapes.Kin(jnp.zeros((6, 1), int), jnp.eye(6)[:, 5:]).pool(search.covariance)
    np.testing.assert_allclose(pooled, [*variances[:5], (variances[0] + variances[5]) / 2], rtol=1e-6)


@pytest.mark.parametrize("tasks", [[[0, 1, 2]], [[0, 1, 2]] * 3], ids=["panel", "partners"])
def test_a_task_without_a_covariance_does_not_spoil_the_pool(tasks):
    covariances = jnp.asarray([1.0, 3.0, np.nan])[:, None, None] * jnp.eye(2)
    pooled = shapes.Kin(jnp.asarray(tasks), jnp.zeros((3, 3)).at[0, 1].set(1)).pool(covariances)
    np.testing.assert_allclose(pooled[:2], [2 * np.eye(2), 3 * np.eye(2)])


@pytest.mark.slow
@given(arrays(float, (2, 3), elements=st.floats(-5, 5, width=32)))
def test_unmirroring_a_search_keeps_the_points_that_it_samples(mean):
    root = jnp.asarray([np.tril(np.arange(1.0, 10).reshape(3, 3))] * 2) / 10
    white = jnp.asarray(np.random.default_rng(0).normal(size=(2, 5, 3)))
    search = covariance.start(jnp.zeros((2, 3)), 0.3, False)
    search = search._replace(mean=jnp.asarray(mean), root=root, covariance=root @ root.mT)
    moved, signs = covariance.unmirror(search)
    before = covariance.locate(search, white @ root.mT)
    after = covariance.locate(moved, (white * signs[:, None]) @ moved.root.mT)
    np.testing.assert_allclose(covariance.fold(after), covariance.fold(before), atol=1e-5)
    np.testing.assert_allclose(moved.root @ moved.root.mT, moved.covariance, atol=1e-6)
    assert np.abs(moved.mean - 0.5).max() < 0.51
