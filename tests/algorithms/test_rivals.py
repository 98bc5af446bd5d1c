"""The rival methods' transfer rules, each against a direct NumPy statement of its formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, bowls
from scipy import stats

import jemto
from jemto.algorithms import DE, MTEAAD
from jemto.algorithms.parts import mating
from jemto.operators import genetic
from jemto.transfer import alignment, crossovers, external_samples, linear_maps, mixture, rates, symbiosis

pytestmark = pytest.mark.usefixtures("x64")
KEY = jnp.array([3, 5], jnp.uint32)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def evaluated(method, problem):
    return method.step(method.init(jax.random.key(0), problem, 1000), problem)


@pytest.mark.slow
def test_lsa_mfea_remembers_a_pairs_lehmer_mean(rng):
    task, rate, gain = np.array([[1, 1, 2], [0, 2, 2], [0, 1, 1]]), rng.random((3, 3)), rng.random((3, 3))
    gain[0, 2] = gain[2, 0] = 0
    r, g = (np.append(own[0, :2], own[1, 0]) for own in (rate, gain))
    mean = rates.successful_mean(task, rate, gain, both_ways=True)
    np.testing.assert_allclose([mean[0, 1], mean[1, 0], mean[0, 2]], [*[(g * r**2).sum() / (g * r).sum()] * 2, 0])
    kept, cursor = rates.remember(jnp.full((3, 3, 2), 0.5), jnp.ones((3, 3), int), mean)
    assert kept[0, 1:].tolist() == [[0.5, mean[0, 1]], [0.5, 0.5]] and cursor[0, 1:].tolist() == [0, 1]
    drawn = rates.draw_around(KEY, jnp.full(20_000, 0.05), positive=True)
    assert stats.kstest(drawn, stats.truncnorm(-0.5, np.inf, 0.05, 0.1).cdf).pvalue > 0.01


def test_eme_bi_moves_directed_rates_and_shares_out_children(rng):
    updated = rates.update_directed(jnp.array([0.3, 0.3, 0.1, 0.99]), jnp.array([0.5, 0, 0, 1]), 0.06)
    np.testing.assert_allclose(updated, [0.33, 0.282, 0.1, 1])
    crossed = rng.random(100_000) < 0.4
    arrived = rng.binomial(2, 0.6 / (0.6 + 0.2), crossed.sum()).sum()
    assert rates.arrival_chance(0.4, 0.6, 0.2) == pytest.approx(arrived / (arrived + (~crossed).sum()), abs=0.01)


def test_mfmp_adapts_its_rmp_only_while_few_children_win():
    wins, sent = np.zeros((2, 4, 10), bool)
    wins[:, 0] = wins[0, 1] = sent[2, :2] = sent[3, 1:3] = True
    updated = rates.update_by_wins(jnp.full(4, 0.5), wins, sent, np.ones((4, 10), bool), 0.2, 0.3)
    np.testing.assert_allclose(updated, [0.5, 0.5 + 0.3 * (1 - 0.1), 0.5 + 0.3 * 0.5, 0.5 - 0.3 * (1 - 0)], rtol=1e-6)


def test_sremto_ability_is_piecewise_linear_in_rank():
    rank = np.arange(1, 36)
    np.testing.assert_allclose(rates.ability(rank, 10, 3, 0.3), np.interp(rank, [1, 10, 30], [1, 0.3, 0]), atol=1e-7)


@pytest.mark.slow
def test_sremto_keeps_evaluating_guests_only_between_related_tasks():
    method = jemto.get_algorithm("sremto", population=20)

    def guests(centre):
        problem = jemto.Problem.family(bowl, np.array([0.7, centre]), [-1] * 6, 1)
        state = jax.lax.fori_loop(0, 15, lambda _, own: method.step(own, problem), evaluated(method, problem))
        return method.ask(state)[0].active[:, 20:].sum()

    assert guests(-0.7) <= 2 and guests(0.7) > 10


def test_points_are_carried_between_tasks(rng):
    (mean, variance), x = rng.random((2, 2, 3)), rng.random((2, 1, 3))
    source, target = jnp.array([[0], [1]]), jnp.array([[1], [0]])
    expected = mean[1] + np.sqrt(variance[1] / variance[0]) * (x[0] - mean[0])
    np.testing.assert_allclose(alignment.affine(mean, variance, x, source, target)[0], expected)
    expected = np.minimum(x[1] * (mean[0] + 1e-10) / (mean[1] + 1e-10), 1)
    np.testing.assert_allclose(alignment.rescale(mean, x, source, target)[1], expected)
    np.testing.assert_allclose(alignment.translation(mean, jnp.array([0.2, 1]), 1.25)[0], 0.05 * (0.5 - mean[0]))


@pytest.mark.slow
def test_one_parent_of_a_mixed_pair_is_carried_to_the_others_task():
    u, task = jnp.zeros((2, 400, 1)).at[1].set(1), jnp.ones((2, 400), jnp.int32).at[1].set(0)
    yes = jnp.ones((2, 400), bool)
    pairs = mating.Pairing(task, 0 * task, yes, yes, ~yes)
    first, second, frame = mating.in_one_frame(
        KEY, u, pairs, lambda x, source, target: x + (target - source)[..., None]
    )
    assert (first == second).all() and (first[..., 0] == frame).all() and 0.4 < frame[0].mean() < 0.6


@pytest.mark.slow
def test_mtga_immigrants_are_shuffled_deviations_around_the_receivers_mean(rng):
    leaders = rng.random((2, 30, 5))
    arrived = np.asarray(alignment.immigrants(KEY, leaders, jnp.array([5, 3]), jnp.array([1, 0])))
    deviations, theirs = arrived - leaders.mean(1, keepdims=True), leaders - leaders.mean(1, keepdims=True)
    np.testing.assert_allclose(np.sort(deviations[1]), np.sort(theirs[0]), atol=1e-12)
    np.testing.assert_allclose(np.sort(deviations[0, :, :3]), np.sort(theirs[1, :, :3]), atol=1e-12)
    assert (
        len({tuple(np.argsort(a)[np.argsort(np.argsort(b))]) for a, b in zip(deviations[1], theirs[0], strict=True)})
        > 3
    )


@pytest.mark.slow
def test_linear_maps_are_those_of_lda_mfea_and_emt_eae(rng):
    a, b = rng.random((2, 1, 40, 4))
    there, back = linear_maps.least_squares(a, b)
    expected = np.linalg.inv(a[0].T @ a[0]) @ a[0].T @ b[0]
    np.testing.assert_allclose(there[0], expected, rtol=1e-8)
    np.testing.assert_allclose(back[0], expected.T @ np.linalg.inv(expected @ expected.T), rtol=1e-5)
    s, t = (np.vstack([own[0].T, np.ones(40)]) for own in (a, b))
    w = (t @ s.T @ np.linalg.inv(s @ s.T + 1e-5 * np.diag([1, 1, 1, 1, 0])))[:-1, :-1]
    np.testing.assert_allclose(a[0] @ linear_maps.encoder(a)[0] @ b[0], a[0] @ w.T, atol=1e-9)


@pytest.mark.slow
def test_mfea_akt_crossovers_and_their_labels():
    x, y, kind = np.full((6, 500, 8), 0.2), np.full((6, 500, 8), 0.6), np.arange(6)[:, None] + np.zeros(500, int)
    two_point, uniform, arithmetic, geometric, blx, sbx = np.asarray(
        crossovers.cross(KEY, kind, x, y, x / 2, (0.25, 0.2, 0.3))
    )
    assert (two_point == 0.6).any(1).all() and (np.diff(two_point, prepend=0.2) > 0).sum(1).max() == 1
    assert set(uniform.ravel()) == {0.2, 0.6} and uniform.mean() == pytest.approx(0.4, abs=0.01)
    np.testing.assert_allclose(
        [arithmetic.max(), geometric.max(), sbx.max()], [0.5, 0.2**0.2 * 0.6**0.8, 0.1], rtol=1e-6
    )
    assert stats.kstest(blx.ravel(), stats.uniform(0.08, 0.64).cdf).pvalue > 0.01

    labels, earlier = np.array([[1, 1, 4]]), jnp.array([-1, -1, -1, 2, 5, 5])
    assert [crossovers.winner(labels, np.array([gain]), earlier) for gain in ([0.3, 0.3, 0.4], [0, 0, 0])] == [4, 5]
    mixed, lost = (np.array(own, bool)[:, None] & np.ones(3000, bool) for own in ([1, 1, 0], [0, 1, 0]))
    inherited = np.asarray(crossovers.inherit(KEY, np.ones((3, 3000), int), mixed, lost, 4))
    assert (inherited[:2].T == [1, 4]).all() and (inherited[2] == 4).mean() == pytest.approx(7 / 12, abs=0.03)


def test_mtes_kg_limits_and_counts_its_external_samples():
    steps = external_samples.toward(jnp.ones((1, 2)), jnp.array([[[4.0, 5], [1.3, 1.4]]]), jnp.ones(1))
    np.testing.assert_allclose(steps[0], [[0.6, 0.8], [0.3, 0.4]])
    count, tried, chosen = jnp.array([[1, 1, 0, 2], [50, 50, 0, 100], [26, 25, 0, 99]])
    assert external_samples.update_count(count, tried, chosen, 2).tolist() == [2, 0, 1, 2]


def test_mfea_ii_compares_densities_on_the_genes_that_both_tasks_read(rng):
    u, dims = rng.random((3, 30, 4)), np.array([4, 2, 3])
    ratio = mixture.log_ratio(u, u.mean(1), u.var(1), dims)
    for i, j in np.ndindex(3, 3):
        theirs, own = (
            stats.norm.logpdf(u[i], u[k].mean(0), u[k].std(0))[:, : min(dims[[i, j]])].sum(1) for k in (j, i)
        )
        np.testing.assert_allclose(ratio[i, j], theirs - own, atol=1e-9)


@pytest.mark.slow
def test_mtea_ad_adds_a_share_of_the_pool_and_counts_those_that_survive():
    assert symbiosis.import_count(jnp.array([0, 0.25, 0.9]), jnp.full(3, 20), 10).tolist() == [1, 5, 10]
    method, problem = MTEAAD(solver=DE(), population=10, transfer_rate=1), bowls(3)
    state = evaluated(method, problem)
    batch, state = method.ask(state._replace(memory=state.memory._replace(share=jnp.full(3, 0.2))))
    assert (batch.active.sum(1) == 10 + 4).all()
    # The first member is the worst. No import survives in task 0, one in task 1, and all in task 2.
    cost = jnp.tile(jnp.arange(10.0).at[0].set(100), (3, 1))
    values = jnp.full((3, 20), 1000.0).at[1, 10].set(50).at[1, 11].set(60).at[2, 10:].set(-1)
    told = method.tell(state._replace(population=state.population._replace(cost=cost)), batch, values)
    assert told.memory.share.tolist() == [0, 0.25, 1]


@pytest.mark.slow
def test_sbx_can_skip_genes_and_mutation_can_be_gaussian():
    weight = np.asarray(genetic.sbx_weight(KEY, (1, 2000, 10), 2.0, skip=True))
    np.testing.assert_allclose([(weight == 0).mean(), (weight > 0.5).mean()], [0.5, 0.25], atol=0.01)
    for rate, share in [(0, 0.1), (0.5, 0.5)]:
        step = np.asarray(genetic.mutate_gaussian(KEY, jnp.full((1, 2000, 10), 0.5), 0.05, rate=rate)) - 0.5
        assert (step != 0).mean() == pytest.approx(share, abs=0.01)
        assert stats.kstest(step[step != 0] / 0.05, "norm").pvalue > 0.01
