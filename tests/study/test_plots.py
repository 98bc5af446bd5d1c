import io

import numpy as np
import pytest
from helpers import bowls, two_bowls
from scipy import sparse

import jemto
from jemto.operators.pareto import igd
from jemto.study import clusters, frames, plots


def drawn(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    assert max(figure.get_size_inches()) < 16
    return figure


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("tasks", [2, 50, 2000])
@pytest.mark.slow
def test_plots_stay_small_and_show_exact_zeros(tasks):
    method = jemto.get_algorithm("sm-mfea-das", population=8)
    result = jemto.minimize(bowls(tasks), method, budget=80, seeds=2)
    result.history.best_f[:, -2:] = 0
    panel = drawn(plots.convergence(result)).axes[0]
    assert panel.lines[0].get_ydata()[-1] == 0 and panel.get_ylim()[0] < 0 and 0 in panel.get_yticks()
    image = drawn(plots.transfer(result)).axes[0].images[0].get_array()
    assert image.shape == (min(tasks, 100),) * 2
    if tasks == 2:
        assert image[0, 1] == pytest.approx(result.history.learned["smp"][:, :, 0, 1].mean())
    assert len(drawn(plots.smp(result)).axes) == min(tasks, 6)
    pcd = drawn(plots.pcd(result, [1])).axes[0].images[0].get_array()
    assert pcd.shape == (min(tasks, 12), 4) and np.all((pcd >= 0.25) & (pcd <= 1))


@pytest.mark.slow
def test_fronts():
    problem = jemto.Problem.family(two_bowls, [[0.5, 0.0], [0.0, 0.5]], [-1, -1], 1)
    result = jemto.minimize(problem, jemto.get_algorithm("mfea", population=30), budget=300)
    np.testing.assert_array_equal(drawn(plots.front(result)).axes[1].collections[0].get_offsets(), result.front(1)[0])
    with pytest.raises(jemto.JemtoError, match="plot their fronts"):
        plots.convergence(result)
    distances = frames.igd_over_time(result, 1, reference := [[0, 1], [0.25, 0.25], [1, 0]])[0]
    assert distances[-1] == pytest.approx(igd(result.front(1)[0], reference)) and distances[-1] < distances[0]
    curve = drawn(plots.igd(result)).axes[1].lines[0].get_ydata()
    assert len(curve) == len(distances) and curve[-1] == 0 < curve[0] and not result.history.pairwise


@pytest.mark.parametrize(("tasks", "count"), [(3_000, 5), (600, 2), (5_000, 25)])
def test_tasks_that_learn_from_each_other_come_together(tasks, count):
    rng = np.random.default_rng(0)
    cluster, rows = rng.permutation(tasks) % count, np.repeat(np.arange(tasks), 15)
    members = np.argsort(cluster, kind="stable").reshape(count, -1)
    sources = members[cluster[rows], rng.integers(members.shape[1], size=len(rows))]
    sources = np.where(rng.random(len(rows)) < 0.85, sources, rng.integers(tasks, size=len(rows)))
    ordered = cluster[clusters.order(sparse.csr_array((rng.exponential(size=len(rows)), (rows, sources))))]
    assert (np.diff(ordered) != 0).sum() < count + 0.01 * tasks


def test_whatever_a_method_reports_can_be_drawn():
    result = jemto.minimize(bowls(), jemto.get_algorithm("mfea-oc", population=8, das=True), budget=80)
    learned = result.history.learned
    curve = drawn(plots.learned(result, [2], quantity="entropy")).axes[0].lines[0]
    np.testing.assert_array_equal(curve.get_ydata(), learned["entropy"][:, 2])
    assert len(plots.learned(result, quantity="variance").axes[0].lines) == 4
    with pytest.raises(jemto.JemtoError, match="choose a quantity: .*phase"):
        plots.learned(result)
