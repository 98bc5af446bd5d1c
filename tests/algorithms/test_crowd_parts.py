"""The rules of the methods for very many tasks, and other parts of the default, against direct statements."""

import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowls
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto.algorithms import MONET
from jemto.algorithms.multitask import mt_me
from jemto.algorithms.portfolio.move import Block
from jemto.algorithms.portfolio.moves.gaussian import in_pairs, mirrored
from jemto.algorithms.portfolio.parts import lagrangian, regression, trend
from jemto.descents.base import Box
from jemto.operators import covariance, directions, gaussian
from jemto.problem.lanes import signature_of
from jemto.transfer import adapting

KEY = jnp.array([7, 11], jnp.uint32)


def test_archery_scores_as_published(x64):
    problem = jemto.get_problem("archery", tasks=20)
    aims = np.random.default_rng(0).normal(0, 0.02, (20, 30, 2))
    expected = np.zeros((20, 30))
    for (task, row), _ in np.ndenumerate(expected):
        (yaw, pitch), (distance, wind) = aims[task, row], problem.descriptors[task]
        v = 70 * np.array([-math.sin(yaw), math.cos(yaw) * math.cos(pitch), math.cos(yaw) * math.sin(pitch)])
        t = distance / v[1]
        expected[task, row] = (
            max(0, 10 - math.hypot(wind * t * t / 2 + v[0] * t, -4.9 * t * t + v[2] * t) // 0.061) / 10
        )
    np.testing.assert_allclose(problem.evaluate(problem.encode(aims)), expected)
    assert len(np.unique(expected)) > 8 and problem.descriptors.min(0).tolist() >= [5, -10]


@pytest.mark.parametrize("size", mt_me.TOURNAMENTS)
def test_a_tournament_finds_the_nearest_of_its_entrants(size):
    tasks = 20_000
    memory, population = (
        SimpleNamespace(features=jnp.arange(float(tasks))[:, None]),
        SimpleNamespace(u=np.zeros((tasks, 1, 1))),
    )
    state = SimpleNamespace(memory=memory, population=population, started=jnp.ones(tasks, bool))
    gaps = np.abs(mt_me.nearest_entrant(KEY, state, jnp.int32(size))[:, 0] - np.arange(tasks))
    assert gaps[9000:11000].mean() == pytest.approx(tasks / 2 / (size + 1), rel=0.1)


def test_ucb1():
    assert mt_me.upper_confidence(jnp.array([5.0, 0, 0]), jnp.array([5.0, 0, 1])) == 1
    wins, tries = np.array([30.0, 1, 12]), np.array([50.0, 8, 20])
    assert mt_me.upper_confidence(wins, tries) == np.argmax(wins / tries + np.sqrt(2 * np.log(78) / tries)) == 2


@pytest.mark.slow
def test_monet_crosses_with_the_best_of_the_nearest():
    descriptors = np.random.default_rng(0).random(200)
    problem, method = bowls(200, descriptors=descriptors), MONET(neighbourhood=0.02, individual=0, sbx_index=1e9)
    state = method.step(method.init(jax.random.key(0), problem, 10), problem)
    nearest = np.abs(descriptors[:, None] - descriptors).argsort(1)[:, 1:5]
    mate = state.best_u[nearest[np.arange(200), np.asarray(state.best_f)[nearest].argmin(1)]]
    child = method.ask(state)[0].u[:, 0]
    theirs = np.isclose(child, mate, atol=1e-5)
    assert (theirs | np.isclose(child, state.best_u, atol=1e-5)).all() and 0.4 < theirs.mean() < 0.6


@pytest.mark.parametrize("name", ["mt-me", "monet"])
def test_they_need_descriptors(name, no_compiling):
    with pytest.raises(jemto.JemtoError, match=f"{name} needs descriptors"):
        jemto.minimize(bowls(), name, budget=100)


@pytest.mark.slow
def test_a_local_fit_recovers_a_plane_from_the_neighbours_that_it_believes():
    rng = np.random.default_rng(0)
    offsets, weights = rng.normal(0.1, 1, (5, 16, 2)), np.arange(16) < 12
    points = np.where(weights[:, None], 3 + offsets @ rng.normal(size=(2, 4)), 100)
    fit, gaps = regression.local_linear(jnp.asarray(offsets.T), jnp.tile(weights * 1.0, (5, 1)).T), points.T
    assert np.abs(regression.combine(fit.own[None], gaps) - 3).max() < 0.1
    from_first = np.repeat((np.eye(16) - np.eye(16)[0])[..., None], 5, 2)
    residuals = regression.combine(fit.residual(from_first), gaps)
    assert np.ptp(residuals[:12], 0).max() < 0.5 < np.abs(residuals[12:]).min()


@pytest.mark.slow
@pytest.mark.parametrize("features", [1, 3, 8])
def test_a_local_fit_is_the_ridge_regression(features):
    rng = np.random.default_rng(features)
    offsets, weights, values = rng.normal(0.3, 1, (features, 16)), rng.random(16), rng.normal(size=16)
    design = np.vstack([np.ones(16), offsets])
    weighted, ridge = design * weights / weights.sum(), np.diag([0, *[0.02 * np.mean(offsets**2)] * features])
    expected = np.linalg.solve(weighted @ design.T + ridge, weighted @ values)[0]
    fit = regression.local_linear(jnp.float32(offsets[..., None]), jnp.float32(weights[:, None]))
    assert fit.own[:, 0] @ values == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("width", [3, 20])
def test_solve(width, x64):
    rng = np.random.default_rng(0)
    root, sides = rng.normal(size=(4, width, 2 * width)), rng.normal(size=(4, width, 2))
    found = gaussian.solve(jnp.asarray(root @ root.mT), jnp.asarray(sides))
    np.testing.assert_allclose(found, np.linalg.solve(root @ root.mT, sides), atol=1e-10)


@pytest.mark.slow
@given(st.floats(0, 10), st.floats(0.1, 10), st.floats(-10, 10))
def test_the_merit_is_the_augmented_lagrangian(linear, quadratic, excess):
    multipliers = lagrangian.start(1, 1)._replace(
        linear=jnp.full((1, 1), linear), quadratic=jnp.full((1, 1), quadratic)
    )
    expected = 2 + (max(0, linear + quadratic * excess) ** 2 - linear**2) / (2 * quadratic)
    found = lagrangian.merit(multipliers, jnp.full((1, 1), 2.0), jnp.full((1, 1, 1), excess))
    assert found.item() == pytest.approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.slow
def test_every_direction_keeps_a_member_before_any_keeps_two():
    assert [len(directions.spread(*own)) for own in ((5, 214), (8, 214), (12, 4))] == [210, 156, 12]
    spread = directions.spread(4, 20)
    cost = np.concatenate([1.5 * spread, np.full((1, 4), np.inf), spread[:3] * 1.2, spread])
    order = np.asarray(directions.order(jnp.asarray(cost)[None], None, 20))[0]
    assert set(order[:20]) == set(range(24, 44)) and order[-1] == 20


def test_mirrored_rows_are_the_centre_and_then_pairs_and_their_ranks_come_back_in_pairs():
    first, count = jnp.array([0, 2]), jnp.array([7, 4])
    block, noise = Block(first, count, jnp.arange(7) - first[:, None]), jnp.arange(1.0, 7).reshape(2, 3, 1)
    rows = mirrored(noise, block)[..., 0]
    assert rows[0].tolist() == [0, 1, -1, 2, -2, 3, -3] and rows[1, 2:6].tolist() == [0, 4, -4, 5]
    rank = jnp.array([[6, 5, 4, 3, 2, 1, 0], [3, 4, 5, 2, 0, 1, 6]])
    assert in_pairs(rank, block).tolist() == [[[5, 4], [3, 2], [1, 0]], [[2, 0], [1, 7], [7, 7]]]


@pytest.mark.slow
def test_pairs_move_a_gaussian_and_its_trend_as_their_samples_would_one_by_one(x64):
    rng, count, dims = np.random.default_rng(0), jnp.array([12, 9]), jnp.array([5, 5])
    white, rank = jnp.asarray(rng.normal(size=(2, 6, 5))), jnp.asarray([rng.permutation(12), rng.permutation(12)])
    both = jnp.stack([white, -white], 2).reshape(2, 12, 5)
    search, trends = covariance.start(jnp.full((2, 5), 0.5), 0.1, False), trend.start(jnp.zeros((2, 5, 5)))
    paired = covariance.adapt(search, (white, white), rank.reshape(2, 6, 2), count, dims)
    single = covariance.adapt(search, (both, both), rank, count, dims)
    np.testing.assert_allclose(paired.mean, single.mean)
    np.testing.assert_allclose(paired.covariance, single.covariance)
    np.testing.assert_allclose(
        trend.observe(trends, white, rank.reshape(2, 6, 2), count, dims).mean,
        trend.observe(trends, both, rank, count, dims).mean,
    )


@pytest.mark.slow
@pytest.mark.parametrize("length", [40, 1000])
def test_a_step_from_a_partners_landmark_fits_the_tasks_own_data(length, x64):
    rng = np.random.default_rng(0)
    design, truth, points = rng.normal(size=(3, length)), rng.uniform(0.2, 0.8, (2, 3)), jnp.full((2, 3), 0.5)
    observed = truth @ design + rng.normal(0, 0.05, (2, length))
    residuals, box = jnp.asarray(np.asarray(points) @ design - observed)[:, None], Box(0 * points, 2 * points)
    rows = signature_of(jnp.concatenate([jnp.asarray([design, design]), residuals], 1), min(length, 128))
    first = jax.tree.map(lambda values: values[np.zeros((2, 1), int)], adapting.models_at(points, rows, box))
    target, promise = adapting.adapted(first, rows[:, -1:], box)
    exact, least = np.linalg.lstsq(design.T, observed.T)[:2]
    np.testing.assert_allclose(target[:, 0], exact.T, atol=0.02 if length > 128 else 1e-3)
    np.testing.assert_allclose(promise[:, 0], least, rtol=0.4 if length > 128 else 1e-3)
