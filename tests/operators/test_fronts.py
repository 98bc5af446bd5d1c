"""Thinning, SPEA2's survival and the archive, against their definitions written out in NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jemto.backend import control
from jemto.operators import archive, spea2, thinning
from jemto.operators.population import Population


def plainly_thinned(points, size):
    rows = list(range(len(points)))
    while len(rows) > size:
        distances = np.sort(np.linalg.norm(points[rows, None] - points[rows], axis=2), 1)
        del rows[np.lexsort(distances.T[::-1])[0]]
    return rows


def dominates(costs):
    return (costs[:, None] <= costs).all(2) & (costs[:, None] < costs).any(2)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_thinning_drops_the_point_whose_distances_are_lexicographically_least(platform, x64):
    points, present = np.random.default_rng(0).random((20, 30, 3)), np.arange(30) < np.arange(11, 31)[:, None]
    with control.target(platform):
        kept = jax.jit(partial(thinning.thinned, size=12))(list(np.moveaxis(points, 2, 0)), present)
    for own, count, found in zip(points, present.sum(1), kept, strict=True):
        assert np.flatnonzero(found).tolist() == plainly_thinned(own[:count], 12)


@pytest.mark.slow
def test_spea2_keeps_the_fittest_or_thins_the_front(x64):
    rng = np.random.default_rng(0)
    costs = rng.random((20, 24, 2))
    costs[10:, :, 1] = 1 - costs[10:, :, 0] + 0.02 * costs[10:, :, 1]
    halves = (Population(jnp.zeros((20, 12, 1)), jnp.asarray(own)) for own in np.split(costs, 2, 1))
    for own, rows in zip(costs, jax.jit(spea2.survivors)(*halves), strict=True):
        beats = dominates(own)
        raw, distance = beats.sum(1) @ beats, np.sort(np.linalg.norm(own[:, None] - own, axis=2), 1)[:, 4]
        fitness, leading = raw + 1 / (2 + distance), np.flatnonzero(raw == 0)
        expected = leading[plainly_thinned(own[leading], 12)] if len(leading) > 12 else np.argsort(fitness)[:12]
        np.testing.assert_allclose(fitness[np.asarray(rows)], np.sort(fitness[expected]))


@pytest.mark.slow
@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_an_archive_holds_distinct_feasible_undominated_points_at_any_scale(objectives, x64):
    rng, scales = np.random.default_rng(0), np.stack([np.ones(objectives), 2.0 ** (20 * np.arange(objectives) - 30)])
    front = Population(jnp.zeros((2, 15, objectives)), jnp.full((2, 15, objectives), np.inf), jnp.full((2, 15), np.inf))
    for _ in range(8):
        u = rng.dirichlet(np.ones(objectives), 10) * rng.uniform(1, 1.1, (10, 1))
        u, violation = np.tile(np.vstack([u, u[:2]]), (2, 1, 1)), np.tile(np.arange(12.0) == 5, (2, 1)) * 1.0
        u[:, 5] = 0
        front = jax.jit(archive.updated)(front, Population(u, u * scales[:, None], violation))
    u, cost = np.asarray(front.u), np.asarray(front.cost)
    assert np.isfinite(cost).all() and len(np.unique(cost[0], axis=0)) == 15 and not dominates(cost[0]).any()
    np.testing.assert_array_equal(u[0], u[1])
    np.testing.assert_array_equal(cost, u * scales[:, None])
    assert u.sum(2).min() > 0.99
