import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

from jemto.algorithms.portfolio.parts import allocation, coordinate
from jemto.backend import fastmath
from jemto.operators import covariance, differential, gaussian, genetic, pareto, random, selection, swarm
from jemto.operators.ordering import argsort
from jemto.operators.population import Population, moments

KEY = jnp.array([7, 11], jnp.uint32)
RNG = np.random.default_rng(0)


@pytest.mark.slow
@pytest.mark.parametrize("key", [[0, 0], [0, 1], [123456789, 987654321]])
def test_random_numbers_are_uniform_and_independent(key):
    key = jnp.array(key, jnp.uint32)
    shape = (40, 100, 50)
    first, second = random.split(key)
    related = [first, second, random.split(first)[1], random.split(second)[0], random.advance(key, jnp.int32(0))]
    u, *others = (np.asarray(random.uniform(own, shape)) for own in [key, *related])
    assert u.min() > 0 and u.max() < 1
    assert stats.kstest(u.ravel(), "uniform").pvalue > 1e-4
    pairs = [(u, np.roll(u, 1, axis)) for axis in range(3)] + list(zip([u, *others], others, strict=False))
    for a, b in pairs:
        assert stats.chisquare(np.histogram2d(a.ravel(), b.ravel(), 16)[0].ravel()).pvalue > 1e-4
    ones = (np.asarray(random.bits(key, shape))[..., None] >> np.arange(32, dtype=np.uint32)) & 1
    assert np.abs(ones.mean((0, 1, 2)) - 0.5).max() < 4.5 * 0.5 / np.sqrt(u.size)


@pytest.mark.slow
def test_random_numbers_do_not_depend_on_the_shape():
    np.testing.assert_array_equal(random.uniform(KEY, (3, 4, 5)), random.uniform(KEY, (9, 8, 7))[:3, :4, :5])


@pytest.mark.slow
def test_other_distributions():
    assert stats.kstest(np.asarray(random.normal(KEY, (100_000,))), "norm").pvalue > 1e-3
    for length in (4, 40):
        weights = np.arange(length) % 4.0
        counts = np.bincount(np.asarray(random.roulette(KEY, jnp.asarray(weights[None]), 50_000))[0], minlength=length)
        assert not counts[weights == 0].any()
        assert stats.chisquare(counts[weights > 0], 50_000 * weights[weights > 0] / weights.sum()).pvalue > 1e-3


@pytest.mark.slow
def test_distinct_rows_are_distinct_and_uniform():
    rows = np.stack([np.tile(np.arange(5), (4000, 1)), *differential.distinct_rows(KEY, (4000, 5), 5, 3)])
    assert (np.diff(np.sort(rows, 0), axis=0) > 0).all() and rows.max() == 4
    assert stats.chisquare(np.bincount(rows[3, :, 0])[1:]).pvalue > 1e-3


@pytest.mark.slow
def test_fast_mathematics_is_accurate(x64):
    x = np.concatenate([RNG.uniform(-50, 50, 5000), 10.0 ** np.arange(-100, 0)])
    np.testing.assert_allclose(fastmath.sinpi(jnp.asarray(x)), np.sin(np.pi * x), atol=5e-14)
    np.testing.assert_allclose(fastmath.sinpi_squared(jnp.asarray(x[-100:])), np.sin(np.pi * x[-100:]) ** 2, rtol=1e-14)
    np.testing.assert_allclose(fastmath.sinpi(jnp.float32(x)), np.sin(np.pi * np.float32(x).astype(float)), atol=3e-7)
    np.testing.assert_allclose(fastmath.power(jnp.abs(x[:5000]), 1 / 3), np.abs(x[:5000]) ** (1 / 3), rtol=1e-6)
    np.testing.assert_allclose(fastmath.total(jnp.asarray(x.reshape(51, 100))), x.reshape(51, 100).sum(1), atol=1e-11)


NEAR_TIES = st.integers(-600, 600).map(lambda n: 1 + n * 2.0**-52)
COSTS = st.one_of(st.floats(allow_nan=False, allow_subnormal=False), NEAR_TIES, NEAR_TIES.map(lambda x: -x))


@pytest.mark.slow
@given(arrays(float, (2, 40), elements=COSTS))
def test_argsort_is_exact_and_stable(cost):
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jax.jit(argsort)(cost), np.argsort(cost, kind="stable"))


@pytest.mark.slow
def test_selection_puts_feasible_points_first():
    def members(cost, violation):
        return Population(jnp.array([cost])[..., None], jnp.array([cost]), jnp.array([violation]))

    parents, children = members([5.0, 1.0, 0.0], [0.0, 2.0, 3.0]), members([9.0, 7.0, -1.0], [0.0, 1.0, 4.0])
    assert selection.elitist(parents, children).u.ravel().tolist() == [5, 9, 7]
    assert selection.one_to_one(parents, children).u.ravel().tolist() == [5, 7, 0]


@pytest.mark.slow
def test_sbx_has_debs_spread():
    spread = np.asarray(1 - 2 * genetic.sbx_weight(KEY, (100_000,), 2.0))
    assert stats.kstest(spread, lambda b: np.where(b <= 1, 0.5 * b**3, 1 - 0.5 / b**3)).pvalue > 1e-3
    assert np.mean(np.asarray(genetic.sbx_weight(KEY, (100_000,), 2.0, swap=True)) > 0.5) == pytest.approx(
        0.5, abs=0.01
    )


@pytest.mark.slow
def test_mutation_is_polynomial_at_rate_one_over_d():
    u = jnp.full((1, 40_000, 10), 0.25)
    change = np.asarray(genetic.mutate(KEY, u, 5.0) - u)[0]
    np.testing.assert_allclose((change != 0).mean(0), 0.1, atol=0.006)
    np.testing.assert_allclose(
        np.bincount((change != 0).sum(1))[:5] / 40_000, stats.binom.pmf(range(5), 10, 0.1), atol=0.008
    )
    step = change[change != 0] / np.where(change[change != 0] < 0, 0.25, 0.75)
    assert stats.kstest(step, lambda d: np.where(d < 0, 0.5 * (1 + d) ** 6, 1 - 0.5 * (1 - d) ** 6)).pvalue > 1e-3
    np.testing.assert_array_equal(genetic.mutate(KEY, u, 5.0, jnp.zeros(u.shape[:2], bool)), u)


@pytest.mark.slow
def test_binomial_always_takes_a_gene_that_the_task_reads():
    child = np.asarray(
        differential.binomial(KEY, jnp.zeros((2, 500, 6)), jnp.ones((2, 500, 6)), 0.0, jnp.array([2, 6]))
    )
    assert (child.sum(-1) == 1).all() and not child[0, :, 2:].any() and child[1].any(0).all()


def test_repair():
    child, parent = jnp.array([-1.0, 0.3, 2.0]), jnp.full(3, 0.5)
    assert differential.repair(KEY, child, parent, "midpoint").tolist() == pytest.approx([0.25, 0.3, 0.75])
    assert differential.repair(KEY, child, parent, "clip").tolist() == pytest.approx([0, 0.3, 1])


@pytest.mark.slow
def test_jade_scale_is_a_truncated_cauchy():
    scale = np.asarray(differential.draw_controls(KEY, jnp.full((1, 50_000), 0.3), jnp.full((1, 50_000), 0.5))[0])
    drawn = 0.3 + 0.1 * RNG.standard_cauchy(80_000)
    assert stats.ks_2samp(scale[0], np.minimum(drawn[drawn > 0], 1)).pvalue > 1e-3


@pytest.mark.slow
def test_archive_fills_then_overwrites():
    u, chosen = jnp.arange(1.0, 5).reshape(1, 4, 1), jnp.array([[True, False, True, False]])
    archive, filled = differential.store(KEY, jnp.zeros((1, 3, 1)), jnp.array([0]), u, chosen, 3)
    assert archive.ravel().tolist() == [1, 3, 0] and filled == 2
    archive, filled = differential.store(KEY, archive, filled, u, ~chosen, 3)
    assert 4 in archive.ravel() and 0 not in archive.ravel() and filled == 3


@pytest.mark.slow
def test_swarm_moves():
    here = jnp.full((1, 2000, 3), 0.5)
    position, velocity = swarm.fly(KEY, here, here * 0 + 0.1, 0.5, [(2.0, here + 0.1)], 1.0)
    assert velocity.mean() == pytest.approx(0.15, abs=0.003) and np.allclose(position, here + velocity)
    u = jnp.asarray(RNG.random((1, 50, 6)), jnp.float32)
    moved = np.asarray(swarm.forage(KEY, u, jnp.arange(50)[None], jnp.array([4])) != u)
    assert (moved.sum(-1) == 1).all() and not moved[..., 4:].any()


@given(arrays(np.float32, (1, 37, 3), elements=st.integers(0, 5)))
def test_fronts_match_the_definition(cost):
    expected, left, level = np.zeros(37), set(range(37)), 0
    while left:
        c = cost[0]
        free = {i for i in left if not any((c[j] <= c[i]).all() and (c[j] < c[i]).any() for j in left)}
        expected[list(free)], left, level = level, left - free, level + 1
    np.testing.assert_array_equal(jax.jit(pareto.fronts)(cost)[0], expected)


@pytest.mark.slow
def test_crowding_and_igd():
    cost = jnp.array([[[0.0, 4], [1, 2], [3, 1], [4, 0], [5, 5]]])
    assert pareto.crowding(cost, pareto.fronts(cost))[0].tolist() == [np.inf, 1.5, 1.25, np.inf, np.inf]
    assert pareto.pareto_order(cost)[0].tolist() == [0, 3, 1, 2, 4]
    assert pareto.igd([[0, 0]], [[3, 4], [0, 1]]) == 3 and pareto.igd(np.zeros((0, 2)), [[0, 1]]) == np.inf


@pytest.mark.slow
def test_moments_and_gaussians(x64):
    u = 0.9 + 1e-11 * RNG.random((2, 30, 4))
    mean, variance = moments(jnp.asarray(u), jnp.array([30, 10]))
    np.testing.assert_allclose(variance[1], (u[1, :10] - 0.9).var(0), rtol=1e-6)
    u = RNG.random((2, 30, 4))
    mean, spread = gaussian.fit(jnp.asarray(u), jnp.array([30, 10]))
    np.testing.assert_allclose(spread[1], np.cov(u[1, :10].T), rtol=1e-6)
    white = gaussian.whitener(spread)
    np.testing.assert_allclose(white.mT @ white, np.linalg.inv(spread), rtol=1e-9)
    expected = stats.norm.logpdf(u[:, None], u.mean(1)[:, None], u.std(1)[:, None]).sum(-1) + 2 * np.log(2 * np.pi)
    np.testing.assert_allclose(gaussian.log_density(u, u.mean(1), u.var(1)), expected, rtol=1e-9)


@given(arrays(float, 8, elements=st.floats(-20, 20)))
def test_fold_maps_onto_the_cube_and_unfold_inverts_it(x):
    with jax.enable_x64(True):
        u = covariance.fold(x)
        assert ((u >= 0) & (u <= 1)).all()
        np.testing.assert_allclose(covariance.fold(covariance.unfold(u)), u, atol=1e-14)
        np.testing.assert_allclose(covariance.fold(x + 1e-6), u, atol=1.01e-6, rtol=0)


@pytest.mark.slow
@given(arrays(np.float32, (3, 5), elements=st.integers(0, 9)), st.integers(0, 200))
def test_apportion_gives_every_row_to_a_move_with_a_claim(weights, rows):
    weights[:, 0] += 1
    counts = np.asarray(allocation.apportion(KEY, jnp.asarray(weights), jnp.full(3, rows)))
    assert (counts.sum(1) == rows).all() and not counts[weights == 0].any()
    assert np.abs(counts - rows * weights / weights.sum(1, keepdims=True)).max() <= 1.001


def test_the_best_successful_value_of_each_gene_wins():
    gene, value = jnp.array([[0, 0, 2, 1]]), jnp.array([[0.1, 0.2, 0.3, 0.4]])
    found = coordinate.winners(gene, value, jnp.array([[1, 0, 2, 3]]), jnp.array([[True, True, True, False]]), 3)
    np.testing.assert_allclose(found[0], [0.2, np.nan, 0.3])


@pytest.mark.slow
def test_no_row_repeats_in_a_draw_for_very_many_tasks():
    rows = np.asarray(random.bits(KEY, (100_000, 50, 2))).view(np.uint64)
    assert len(np.unique(rows)) == rows.size
    np.testing.assert_array_equal(random.bits(KEY, (200, 3, 2))[:60], random.bits(KEY, (60, 3, 2)))
