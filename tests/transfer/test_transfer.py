"""Each transfer rule against a direct NumPy statement of its formula."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from jemto.algorithms.portfolio.parts import consensus
from jemto.operators import random
from jemto.operators.population import Population
from jemto.transfer import (
    das,
    distribution,
    individual,
    mixture,
    optimal_crossover,
    partners,
    similarity,
    smp,
    symbiosis,
)

pytestmark = pytest.mark.usefixtures("x64")
KEY = jnp.array([3, 5], jnp.uint32)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def costing(cost):
    cost = jnp.asarray(cost, float)
    return Population(cost[..., None], cost)


@pytest.mark.slow
def test_spi_is_equation_6_and_stays_bounded(rng):
    parent, child = rng.random((2, 3, 20)) + 0.01
    np.testing.assert_allclose(
        smp.squared_improvement(costing(parent), costing(child)), np.maximum((parent - child) / parent, 0) ** 2
    )
    parent, child = [0, -1, 1e308, np.inf, 0, 1], [-1, -2, -1e308, 1, 0, np.inf]
    np.testing.assert_allclose(smp.squared_improvement(costing(parent), costing(child)), [1, 0.25, 4, 0, 0, 0])


def test_smp_update_is_algorithm_3(rng):
    old, gain, count = (rng.dirichlet(np.ones(4), 2), rng.random((2, 4)) * [[1], [0]], rng.integers(1, 9, (2, 4)))
    t = gain[0] / count[0]
    expected = (old[0] - 0.2 / 4) * 0.9 + 0.8 * t / t.sum() * 0.1 + 0.2 / 4
    np.testing.assert_allclose(smp.update_smp(old, gain, count, 0.1, 0.2), [expected, old[1]])


@pytest.mark.slow
def test_pcd_is_algorithm_5_with_a_floor(rng):
    mean, deviation = rng.random((3, 8)), rng.uniform(0.01, 0.3, (3, 8))
    source = np.tile(np.arange(3), (3, 1))
    (ma, mb), (sa, sb) = ((v[:, None], v[None]) for v in (mean, deviation))
    kl = np.log(sa / sb) + (sb**2 + (ma - mb) ** 2) / (2 * sa**2) - 0.5
    found = das.crossover_probability(jnp.asarray(mean), jnp.asarray(deviation**2), jnp.asarray(source), 0.05)
    np.testing.assert_allclose(found, np.clip(np.exp(-0.05 * kl), 1 / 8, 1), rtol=1e-5)


@pytest.mark.slow
def test_das_keeps_genes_at_their_probability_and_never_none():
    child, parent = jnp.ones((1, 20_000, 3)), jnp.zeros((1, 20_000, 3))
    np.testing.assert_allclose(
        das.select_genes(KEY, child, parent, jnp.array([1, 0.3, 0])).mean(1)[0], [1, 0.3, 0], atol=0.01
    )
    assert (das.select_genes(KEY, child, parent, jnp.zeros(3)).sum(-1) == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("length", [4, 3])
def test_similarity_is_equations_2_and_3(rng, length):
    dims, mean, roots = np.array([5, 3, 5, 4]), rng.random((4, 5)), rng.random((4, 5, 9))
    covariance, table = roots @ roots.mT, partners.initial(KEY, 4, length)

    def kl(a, b):
        d = min(dims[a], dims[b])
        first, second, gap = covariance[a, :d, :d], covariance[b, :d, :d], (mean[b] - mean[a])[:d]
        inverse = np.linalg.inv(second)
        return (
            np.trace(inverse @ first) + gap @ inverse @ gap - d + np.log(np.linalg.det(second) / np.linalg.det(first))
        ) / 2

    expected = [[(kl(a, b) + kl(b, a)) / 2 for b in row] for a, row in enumerate(np.asarray(table))]
    np.testing.assert_allclose(
        similarity.symmetric_kl(*map(jnp.asarray, (mean, covariance, dims)), table, 3), expected, atol=1e-9
    )


def test_rewards_and_scores():
    reward = jnp.array([[1.0, 1], [1, 1], [1, 1], [1e20, 1]])
    flags = jnp.array([True, True, False, True]), jnp.array([True, False, True, True])
    np.testing.assert_allclose(
        similarity.update_reward(reward, jnp.array([1, 0, 0, 0]), *flags, 0.8), [[1, 1.25], [0.8, 1], [1, 1], [1e20, 1]]
    )
    assert similarity.update_score(2.0, 3.0, 4.0, 0.8) == pytest.approx(1.6 + 3 / (1 + np.log(5)))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_mmd_is_equation_10(rng, kernel):
    u, rank = rng.random((2, 10, 3)), np.stack([rng.permutation(10), rng.permutation(10)])
    clusters = [[u[k][(rank[k] >= a) & (rank[k] < b)] for a, b in [(0, 3), (3, 6), (6, 10)]] for k in range(2)]
    width = ((u[0][:, None] - u[1]) ** 2).sum(-1).mean()

    def k(a, b):
        return (a @ b.T if kernel == "linear" else np.exp(-((a[:, None] - b) ** 2).sum(-1) / width)).mean()

    expected = [
        [k(c, c) - 2 * k(c, clusters[t][0]) + k(clusters[t][0], clusters[t][0]) for c in clusters[1 - t]]
        for t in range(2)
    ]
    weights = distribution.cluster_weights(jnp.asarray(rank), 3)
    np.testing.assert_allclose(
        distribution.squared_mmd(jnp.asarray(u), weights, jnp.array([1, 0]), kernel), expected, atol=1e-6
    )


def test_rmp_follows_algorithm_3():
    found = distribution.update_rmp(jnp.array([0.45, 0.5, 0.95]), jnp.array([True, False, True]), 0.9)
    np.testing.assert_allclose(found, [0.5, 0.45, 0.5])


def test_a_centre_of_one_half_minimises_equation_11(rng):
    p, q, s, t = rng.random((4, 6))
    best = optimize.minimize_scalar(lambda b: ((p + b * (q - p) - s) ** 2).sum() + ((q + b * (p - q) - t) ** 2).sum()).x
    gaps = np.linalg.norm(p - q), np.linalg.norm(s - t)
    cosine = (s - t) @ (p - q) / np.prod(gaps)
    assert optimal_crossover.optimal_weight(*gaps, cosine, 0.5) == pytest.approx(best, abs=1e-6)
    assert optimal_crossover.optimal_weight(*gaps, cosine) == pytest.approx(best - 0.25, abs=1e-6)
    assert optimal_crossover.optimal_weight(0.0, 1.0, 1.0) == 0.25


def test_alignments_follow_equations_15_and_16():
    early, late = (np.asarray(optimal_crossover.draw_alignment(KEY, (20_000,), 10, phase)) for phase in (False, True))
    assert stats.kstest(np.arccos(early), stats.norm(np.pi / 2, 0.1).cdf).pvalue > 1e-3
    assert stats.kstest(late, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_entropy_and_its_switch(rng):
    points = rng.random((3, 30, 10))
    unit = points / np.linalg.norm(points, axis=-1, keepdims=True)
    angles = np.arccos(np.clip(unit @ unit.mT, -1, 1))[:2, *np.triu_indices(30, 1)]
    expected = stats.entropy(np.histogram(np.minimum(angles, 1), 256, (0, 1))[0], base=2)
    assert optimal_crossover.angle_entropy(jnp.asarray(points), jnp.array([True, True, False])) == pytest.approx(
        expected, abs=5e-3
    )
    cases = [([3, 2, 1.0], 9), ([3, 1, 2.0], 9), ([3, 1, 2.0], 2)]
    assert [bool(optimal_crossover.is_late(jnp.array(e), g)) for e, g in cases] == [False, True, False]


def test_fitted_rmp_maximises_the_mixture_likelihood(rng):
    density = rng.normal(size=(3, 3, 60)) + 0.55 * np.eye(3)[..., None]
    density[0, 2] -= 50
    density[2, 0] -= 50

    def likelihood(rmp, i, j):
        return sum(
            np.log((1 - rmp / 3) * np.exp(density[a, a]) + rmp / 3 * np.exp(density[a, b])).sum()
            for a, b in [(i, j), (j, i)]
        )

    fitted = np.asarray(mixture.fit_rmp(jnp.full((3, 3), 0.3), jnp.asarray(density), 60))
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        best = max(np.linspace(0, 1, 501), key=lambda rmp: likelihood(rmp, i, j))  # noqa: B023
        assert fitted[i, j] == fitted[j, i] == pytest.approx(best, abs=0.01)


def test_symbiosis_rules(rng):
    assert symbiosis.pooling_probability(jnp.array([[2.0, 3]]), jnp.array([[100.0, 50]]))[0] == pytest.approx(0.75)
    receiver, source = np.meshgrid([0, 30, 70], [0, 30, 70], indexing="ij")
    positive, counted = symbiosis.classify_imports(receiver, source, 100)
    assert positive.tolist() == [[1, 1, 1], [0, 0, 0], [0, 0, 0]] and counted.tolist() == [
        [1, 1, 1],
        [0, 1, 1],
        [0, 0, 1],
    ]
    own, other = rng.random((1, 30, 3)), rng.random((1, 5, 3))
    gap = other[0] - own[0].mean(0)
    expected = np.diag(gap @ np.linalg.inv(np.cov(own[0].T) + 1e-5 * np.eye(3)) @ gap.T)
    np.testing.assert_allclose(symbiosis.anomaly_scores(jnp.asarray(own), jnp.asarray(other))[0], expected, rtol=1e-6)


@pytest.mark.slow
def test_imto_drafts_the_best_and_replaces_only_the_inferior(rng):
    cost = rng.permutation(20).reshape(2, 1, 10)
    drafted = np.asarray(individual.draft(KEY, costing(cost[0]), costing(cost[1]), 0.3).cost[0])
    assert drafted[:7].tolist() == list(range(7)) and len(set(drafted)) == 10 and drafted[7:].tolist() != [7, 8, 9]
    population, replaced = individual.replace_inferior(costing([[1, 9, 2, 7]]), jnp.array([[3, 1]]), costing([[8, 0]]))
    assert population.u.ravel().tolist() == [1, 0, 2, 7] and replaced.tolist() == [[False, True, False, False]]


def test_imde_adds_half_the_difference_of_two_teachers_to_an_own_point():
    own, teachers = (
        jnp.tile(jnp.array([[[100.0], [200]]]), (200, 1, 1)),
        jnp.tile(jnp.array([[[0.0], [2], [8]]]), (200, 1, 1)),
    )
    donors = individual.borrowed_difference(KEY, own, teachers, 0.5)
    assert set(donors.ravel().tolist()) == {x + gap for x in (100, 200) for gap in (1, -1, 3, -3, 4, -4)}


@pytest.mark.slow
@given(st.sampled_from([(1, 4), (5, 9), (9, 4), (50, 8)]), st.integers(0, 99))
def test_partner_rows_hold_their_own_task_and_no_repeats(size, seed):
    table = np.asarray(partners.initial(KEY + seed, *size))
    assert table.shape == (size[0], min(size)) and all(
        k in row and len(set(row)) == len(row) for k, row in enumerate(table)
    )


@pytest.mark.slow
def test_partner_lists_keep_the_useful_and_find_the_near():
    centre = (np.arange(200) % 10 / 10)[:, None] * np.ones(3)
    table = partners.initial(KEY, 200, 6)
    favourite, seen = np.asarray(table[:, 3]), set()
    for key in random.split(KEY, 40):
        worth = jnp.where(
            table == favourite[:, None], 9.0, 1.0 * (centre[table, 0] == centre[:, :1])
        ) + 0.1 * random.uniform(key, table.shape)
        table, _ = partners.renew(key, table, worth, jnp.asarray(centre), jnp.full(200, 3))
        seen |= set(np.asarray(table[0]))
    table = np.asarray(table)
    assert (table[:, 0] == np.arange(200)).all() and (table[:, 3] == favourite).all()
    assert all(len(set(row)) == 6 for row in table) and len(seen) > 12
    assert (table[:, [1, 2, 4, 5]] % 10 == table[:, :1] % 10).mean() > 0.8


def test_tally(rng):
    slot, values = rng.integers(0, 5, (2, 30)), rng.random((2, 30))
    np.testing.assert_allclose(
        partners.tally(slot, values, 5), [np.bincount(s, v, 5) for s, v in zip(slot, values, strict=True)]
    )


def test_a_jump_leaves_the_part_of_a_move_that_it_has_not_made():
    jumps = jnp.array([[0.5, 9], [0, 1], [3, 0], [-1, 0]])
    assert consensus.share_left(jnp.tile(jnp.array([2.0, 0]), (4, 1)), jumps).tolist() == [0.75, 1, 0, 1]


@pytest.mark.slow
def test_consensus_respects_dimensions(rng):
    centre, dims, table = rng.random((3, 4)), jnp.array([4, 2, 4]), partners.initial(KEY, 3, 3)
    nearness, usable = jnp.tile(jnp.array([2, 0, 1]), (3, 1)), partners.usable(table, jnp.ones(3, bool))
    means = consensus.neighbourhood_means(
        jnp.asarray(centre), dims, table, nearness, usable, jnp.tile(jnp.arange(3), (3, 1))
    )[0]
    expected = [centre[0], [*centre[1, :2], *centre[0, 2:]], [*centre[:, :2].mean(0), *centre[[0, 2], 2:].mean(0)]]
    np.testing.assert_allclose(means, expected)
    borrowed = np.asarray(consensus.borrow_genes(KEY, jnp.zeros((1, 4)), jnp.ones((1, 500, 4)), jnp.full((1, 500), 3)))[
        0
    ]
    assert not borrowed[:, 3].any() and set(borrowed.sum(1)) == {0, 1, 2, 3}
