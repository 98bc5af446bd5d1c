"""The methods for several objectives, and the default there."""

import jax.numpy as jnp
import numpy as np
import pytest

import jemto
from jemto import Problem, Task, get_algorithm, minimize
from jemto.operators.pareto import igd
from jemto.suites.trade_offs import Shape, octant

slow = pytest.mark.slow
RIVALS = ["mtde-mkta", "mtea-dck", "mo-mfea", "mo-mfea-ii", "emt-et", "mtead-dn", "nsga-ii", "moead-de"]


def curve(x, scale=1.0):
    q = 1 + jnp.sum((x[1:] - 0.4) ** 2)
    return jnp.stack([x[0], -scale * (q - jnp.sqrt(q * x[0]))])


def shell(x):
    return (1 + jnp.sum((x[2:] - 0.4) ** 2)) * octant(x)


def unlike_tasks(**options):
    """Two objectives of which one is maximised, under a constraint that cuts the front; and three."""
    limited = Task(curve, [0] * 5, 1, maximize=[False, True], constraint=lambda x: x[0] - 0.5, **options)
    return Problem([limited, Task(shell, [0] * 6, 1)])


def errors(result):
    half = Shape.CONVEX.points()[:5000:10] * [1, -1]
    return result.igd([half, Shape.OCTANT.points()[::10]])


@slow
@pytest.mark.parametrize("name", [*RIVALS, "portfolio"])
def test_a_method_finds_the_fronts_of_tasks_with_unlike_objectives(name):
    result = minimize(unlike_tasks(), name if name == "portfolio" else get_algorithm(name, population=40), budget=6010)
    assert (result.evaluations == 6010).all() and result.feasible.all()
    assert (errors(result) < ([0.004, 0.06] if name == "portfolio" else [0.03, 0.2])).all()
    for task, function in enumerate((curve, shell)):
        values, points = result.front(task)
        np.testing.assert_allclose(values, list(map(function, points)), atol=1e-5)
    assert np.isnan(result.best_f[0, 2]) and np.isnan(result.best_x[0, 2]).all()


@slow
def test_a_host_task_may_have_fewer_objectives_and_an_archive_any_size():
    problem = unlike_tasks(host=True)
    result = minimize(problem, get_algorithm("de", population=10, front_size=60), budget=600)
    assert result.front(0)[0].shape[1] == 2 and len(result.front(1)[0]) == 60


@slow
def test_the_default_ignores_the_scales_of_the_objectives():
    def front(scale):
        problem = Problem.family(curve, np.full(2, scale), [0] * 5, 1, maximize=[[False, True]] * 2)
        return minimize(problem, budget=5000).front(0)[0] / [1, -scale]

    for scale in (1e-9, 1.0, 1e9):
        assert igd(front(scale), Shape.CONVEX.points()) < 0.005


GAIN = np.linspace(0, 1, 8)


def risk_and_loss(w, _):
    return jnp.stack([w @ w, -GAIN @ w])


@slow
def test_the_default_follows_a_flat_and_a_curved_equality():
    def gap(w, curved):
        return jnp.where(curved, (w + 1) @ (w + 1) - 11, w.sum() - 1)

    result = minimize(Problem.family(risk_and_loss, [False, True], [0] * 8, 1, equality=gap), budget=20_000)
    weights = np.maximum(GAIN - np.r_[-np.geomspace(50, 0.1, 20), np.linspace(0, 0.85, 30)][:, None], 0)
    exact = [risk_and_loss(own / own.sum(), None) for own in weights]
    assert igd(result.front(0)[0], exact) < 0.01
    values, points = result.front(1)
    assert len(values) > 80 and np.abs(((points + 1) ** 2).sum(1) - 11).max() <= 1e-4 and values[:, 1].min() < -1.05


@slow
@pytest.mark.parametrize("name", ["matde", "portfolio"])
def test_a_front_does_not_collapse_to_one_end(name):
    assert minimize(jemto.get_problem("cec17-mtmo/4"), name, seeds=2).igd()[:, 0].max() < 0.01


TURNS = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 8, 8)))[0] * np.logspace(0, 1.5, 8)
CENTRES = np.random.default_rng(1).uniform(-1, 1, (2, 8))


def bent(x):
    """The distances from the centres of two rotated bowls, of which the second is far steeper."""
    return jnp.linalg.norm(jnp.einsum("md,mde->me", x - CENTRES, TURNS), axis=1) * np.array([1, 1000])


@slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("host", "dtype"), [(False, "float32"), (True, "float64")])
def test_a_front_that_bends_through_all_variables_is_followed_to_its_ends(host, dtype):
    shapes = TURNS @ TURNS.transpose(0, 2, 1)
    first, second = (shape @ centre for shape, centre in zip(shapes, CENTRES, strict=True))
    ratios = np.logspace(-4, 4, 400)
    exact = np.array([bent(np.linalg.solve(shapes[0] + own * shapes[1], first + own * second)) for own in ratios])
    result = minimize(Task(bent, [-4] * 8, 4, host=host, objectives=2), budget=6000, dtype=dtype)
    extent = np.ptp(exact, axis=0)
    assert igd(result.front(0)[0] / extent, exact / extent) < 0.01 and (result.best_f < 0.01 * extent).all()


@slow
def test_an_end_that_is_still_moving_warns():
    with pytest.warns(UserWarning, match="an end of the front was still moving"):
        minimize(Task(bent, [-4] * 8, 4), get_algorithm("nsga-ii", population=20), budget=400, seeds=3)


@slow
def test_a_front_of_one_point_warns():
    with pytest.warns(UserWarning, match="front has shrunk to one point"):
        minimize(Task(lambda x: jnp.stack([x[0], 2 * x[0]]), [0], 1), "de", budget=300)


def test_the_settings_of_the_earlier_default_still_select_it():
    from jemto.compat.earlier_calls import default_algorithm

    assert default_algorithm(unlike_tasks(), settings=["population"]) == "portfolio"
    assert default_algorithm(unlike_tasks(), settings=["Transfer-Rate"]) == "matde"
