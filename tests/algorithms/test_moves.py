"""What the default does for each kind of work, on small cases. The benchmarks hold it against its peers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, bowls

import jemto
from jemto import Choice, Integer, Problem, Real, Task, around, get_algorithm, get_problem, minimize
from jemto.algorithms import Portfolio
from jemto.algorithms.portfolio import selection
from jemto.suites.shifted import random_rotation

slow = pytest.mark.slow
both_kinds = pytest.mark.parametrize("host", [False, pytest.param(True, marks=slow)], ids=["traced", "host"])
GENERAL = ["gaussian", "centres", "coordinate", "borrow"]


@pytest.mark.parametrize(
    ("problem", "budget", "settings", "moves"),
    [
        (bowls(), 3000, {}, [*GENERAL, "trust_region"]),
        (Problem([Task(jnp.sum, [0] * 50, 1)]), 10**5, {}, ["gaussian", "scout", "coordinate"]),
        (bowls(), 3000, {"transfer": False, "evolution": 1}, ["gaussian", "coordinate", "evolution", "trust_region"]),
        (bowls(residuals=True, differentiable=True), 3000, {}, [*GENERAL, "fit"]),
        (bowls(differentiable=True), 3000, {}, [*GENERAL, "sqp"]),
        (bowls(dim=2, differentiable=True), 100, {}, [*GENERAL, "sqp"]),
        (bowls(200, dim=2, differentiable=True), 100, {}, ["neighbours", "sqp"]),
        (bowls(host=True, differentiable=True), 1000, {}, [*GENERAL, "sqp", "surrogate"]),
        (Problem([Task(jnp.sum, [0] * 50, 1, differentiable=True)]), 500, {}, ["gaussian", "coordinate", "lbfgs"]),
        (bowls(host=True), 100, {}, [*GENERAL, "trust_region", "surrogate"]),
        (bowls(200, descriptors=np.arange(200)), 50, {}, ["field", "neighbours"]),
        (bowls(200, descriptors=np.arange(200)), 200, {}, ["field", "neighbours", "trust_region"]),
        (bowls(200), 100, {}, ["neighbours", "trust_region"]),
        (Problem([Task(lambda x, key: x[0], [0] * 100, 1, noisy=True)]), 3000, {}, ["adam"]),
    ],
)
def test_a_problem_gets_only_the_moves_that_it_can_use(problem, budget, settings, moves):
    assert [move.name for move in selection.choose(Portfolio(**settings), problem, budget, 0)[1]] == moves


@pytest.mark.parametrize("dim", [2, 5, 20])
def test_the_trust_region_fades_with_the_tasks_instead_of_ending_at_once(dim):
    def share(tasks):
        problem = Problem.family(bowl, np.zeros(tasks), [-5] * dim, 5)
        moves = selection.choose(Portfolio(), problem, 40 * (dim + 1), 0)[1]
        return sum(1 - move.delay for move in moves if move.name == "trust_region")

    shares = np.array([share(round(tasks)) for tasks in np.geomspace(8, 10_000, 60)])
    assert shares[0] == 1 and shares[-1] == 0
    assert np.all(np.diff(shares) <= 0) and np.diff(shares).min() > -0.25


def test_models_are_weighed_against_the_work_of_the_objective():
    def most_models(rows, budget):
        weights = np.ones((rows, 50))
        problem = Problem.family(lambda x, c: jnp.sum(jnp.sin(weights * x) - c), np.zeros(10), [-5] * 50, 5)
        moves = selection.choose(Portfolio(), problem, budget, 0)[1]
        return [move.most_models for move in moves if move.name == "trust_region"]

    assert 20 < most_models(1, 10_000)[0] < 100 < most_models(100, 10_000)[0]
    assert most_models(1, 11_000) == [] and most_models(10_000, 11_000) == [None]


@slow
def test_the_released_settings_and_history_names_still_work():
    names = {f"share_{name}" for name in ("gaussian", "scout", "coordinate", "de", "sbx", "borrow")}
    plain, evolving = (minimize(bowls(), Portfolio(evolution=on), budget=2000).history.learned for on in (0, 1))
    assert set(plain) == set(evolving) == names | {"restarts", "step", "source", "credit", "turns_trust_region"}
    assert not plain["share_de"].any() and evolving["share_de"].all()
    np.testing.assert_allclose(sum(evolving[name] for name in names), 1)
    sweep = jax.vmap(lambda on: Portfolio(evolution=on).init(jax.random.key(0), bowls(), 2000))
    assert "evolution" in jax.eval_shape(sweep, jnp.array([0.0, 1.0])).memory.of


@slow
def test_x0_steers_into_a_narrow_basin_and_a_poor_one_does_no_harm():
    def two_basins(x, _):
        return jnp.minimum(1 + bowl(x, -2), 1e3 * bowl(x, 3))

    problem = Problem.family(two_basins, np.zeros(3), [-5] * 6, 5)
    result = minimize(problem, Portfolio(transfer=False), budget=2000, x0=[[3.03] * 6, None, [-5, 5] * 3], seeds=3)
    np.testing.assert_allclose(result.best_f, [[0, 1, 1]] * 3, atol=1e-6)


@slow
def test_a_guess_can_be_thousands_of_scales_off():
    target = np.array([5000.0, -3.0, 0.02, 800.0])
    valley = random_rotation(np.random.default_rng(0), 4) * [1, 3, 10, 30]
    task = Task(lambda x: jnp.sum(((x - target) @ valley) ** 2), space=around(np.zeros(4), 1))
    np.testing.assert_allclose(minimize(task, budget=6000, seeds=3).best_x[:, 0], [target] * 3, atol=1e-3)


@slow
@pytest.mark.parametrize(
    "method", [Portfolio(coordinate=0), get_algorithm("cma-es", population=12)], ids=lambda m: m.name
)
def test_integers_do_not_freeze_a_shrinking_gaussian(method):
    def cost(x):
        """The reals matter so much more that the step is far below an integer's cell before the integers count."""
        return 1e8 * jnp.sum(x["real"] ** 2) + jnp.sum((x["whole"] - 1) ** 2)

    task = Task(cost, space={"real": Real(-1, 1, shape=5), "whole": Integer(-3, 3, shape=5)})
    result = minimize(task, method, budget=4000, seeds=6, target=1e-3)
    assert (result.best_f <= 1e-3).all() and not result.history.learned["restarts"].any()


@both_kinds
@slow
def test_a_curved_equality_is_followed(host):
    task = Task(lambda x: x.sum(), [-2] * 4, 2, equality=lambda x: x @ x - 1, tolerance=1e-6, host=host)
    result = minimize(task, budget=4000)
    assert result.feasible[0] and result.best_f[0] == pytest.approx(-2, abs=1e-5)
    assert abs(result.best_x[0] @ result.best_x[0] - 1) <= 1e-6 + 1e-15  # This sum rounds otherwise.


@slow
@pytest.mark.parametrize("host", [False, True])
def test_an_equality_written_as_two_inequalities_warns(host):
    task = Task(lambda x: x @ x, [-2] * 3, 2, constraint=lambda x: [x.sum() - 1, x[0] - 9, 1 - x.sum()], host=host)
    with pytest.warns(UserWarning) as caught:
        minimize(task, "de", budget=100)
    assert any("constraints 0 and 2 are each other's negatives" in str(own.message) for own in caught)


TIMES = np.linspace(0, 3, 25)


def decays(b, xp=jnp):
    return b[0] * xp.exp(-b[1] * TIMES) + b[2] * xp.exp(-b[3] * TIMES)


@slow
@both_kinds
def test_residuals_are_fitted_to_rounding_inside_the_bounds(host):
    truth, upper, calls = np.array([[1, 0.5, 2, 3.0], [1, 0.5, 20, 3.0]]), [10, 1, 10, 10], []

    def residuals(b, y):
        calls.append(b)
        return decays(b, np if host else jnp) - y

    problem = Problem.family(
        residuals, np.stack([decays(b, np) for b in truth]), [0, 0, 0, 1], upper, residuals=True, host=host
    )
    result = minimize(problem, budget=600)
    assert result.best_f[0] < 1e-20 and result.best_x[1, 2] == 10
    if host:
        assert len(calls) == 1200 and (np.min(calls, 0) >= 0).all() and (np.max(calls, 0) <= upper).all()


@slow
def test_a_declared_gradient_pays():
    def hill(x):
        return -((10 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2).sum() + (x[-1] - 1) ** 2)

    best = [
        minimize(Task(hill, [-2] * 60, 2, maximize=True, differentiable=on), budget=2500).best_f[0]
        for on in (True, False)
    ]
    assert best[0] > -1e-9 and best[1] < -1e-5


@slow
def test_gradients_are_charged_and_never_taken_unasked():
    @jax.custom_jvp
    def guarded(x):
        return bowl(x, 0.3)

    guarded.defjvp(lambda *_: pytest.fail("differentiated"))
    algorithm, plain = Portfolio(), Problem([Task(guarded, [0] * 30, 1)])
    jax.eval_shape(lambda key: algorithm.step(algorithm.init(key, plain, 500), plain), jax.random.key(0))
    problem = Problem([Task(lambda x: bowl(x, 0.3), [-1] * 30, 3, differentiable=True)])
    batch, _ = algorithm.ask(algorithm.step(algorithm.init(jax.random.key(0), problem, 500), problem))
    assert batch.active.sum() == 1 + 3 and (batch.u[0, :4] == batch.u[0, 0]).all()
    np.testing.assert_allclose(problem.measure(batch).gradient, 8 * (problem.decode(batch.u[:, :1]) - 0.3), rtol=1e-4)


@slow
def test_told_only_values_the_default_does_without_residuals():
    problem, algorithm = Problem([Task(lambda x: x - 0.3, [0] * 3, 1, residuals=True)]), Portfolio()
    state = algorithm.init(jax.random.key(0), problem, 1000)
    while not state.done:
        batch, state = algorithm.ask(state)
        state = algorithm.tell(state, batch, problem.evaluate(batch.u))
    assert state.best_f[0] < 1e-8


@pytest.mark.parametrize("dim", [3, pytest.param(80, marks=slow)])
@slow
def test_noisy_tasks_report_what_their_point_is_worth(dim):
    def cost(x, centre, key):
        return jnp.mean((x - centre - 0.3 * jax.random.normal(key, x.shape)) ** 2)

    centres = np.random.default_rng(0).normal(0.5, 0.02, (8, dim))
    result = minimize(Problem.family(cost, centres, [-2] * dim, 2, noisy=True), budget=3000, seeds=3)
    excess = ((result.best_x - centres) ** 2).mean(-1)
    deviations = (result.best_f - excess - 0.09) / result.standard_error
    assert excess.mean() < 0.02 and abs(deviations.mean()) < 0.7 and 0.6 < deviations.std() < 1.6
    assert (result.evaluations == 3000).all()


@slow
def test_a_noisy_run_too_short_to_check_its_point_warns():
    with pytest.warns(UserWarning, match="one lucky value"):
        minimize(Task(lambda x, key: jax.random.normal(key), 0, 1, noisy=True), "de", budget=100)


@slow
def test_a_surrogate_finds_named_settings_in_few_calls():
    space = {"rate": Real(1e-6, 1, log=True), "depth": Integer(1, 12), "kind": Choice(list("abcd")), "idle": Real(0, 1)}

    def cost(x):
        return np.log10(x["rate"] / 1e-3) ** 2 + abs(x["depth"] - 7) / 3 + (x["kind"] != "c")

    assert np.median(minimize(Task(cost, space=space, host=True), budget=72, seeds=5).best_f) < 0.01

    def harder(x):
        """The other moves do not solve this one."""
        return cost(x) + ((x["width"] - 13) / 10) ** 2 + 0.5 * (x["rule"] != "b")

    wider = space | {"width": Integer(1, 40), "rule": Choice(list("abc"))}
    assert minimize(Task(harder, space=wider, host=True), budget=150, seeds=8).best_f.mean() < 0.05


@slow
def test_a_noisy_narrow_valley_is_followed_to_its_end():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]

    def valley(x):
        return (np.logspace(0, 3, 8) * (rotation @ (x - 1)) ** 2).sum()

    task = Task(lambda x, key: valley(x) * jnp.exp(0.1 * jax.random.normal(key)), [-5] * 8, 5, noisy=True)
    assert np.median([valley(x[0]) for x in minimize(task, budget=3000, seeds=4).best_x]) < 0.05


def crowd(tasks, seed, jump=0.0):
    descriptors = np.random.default_rng(seed).random((tasks, 2))
    optima = 0.5 * np.sin(descriptors @ [[1, 2, -1, 3], [2, -1, 1, 0]]) + jump * np.sign(descriptors[:, :1] - 0.5)
    return Problem.family(bowl, optima, [-1] * 4, 1, descriptors=descriptors), optima


@slow
def test_a_crowd_is_solved_across_a_jump_and_unseen_tasks_are_predicted(tmp_path):
    (problem, _), (unseen, optima) = crowd(1000, 0, 0.4), crowd(200, 1, 0.4)
    result = minimize(problem, budget=50)
    assert np.quantile(result.best_f, 0.9) < 1e-3 and (result.evaluations == 50).all()
    result.save(tmp_path / "crowd.npz")
    predicted = jemto.Result.load(tmp_path / "crowd.npz").predict(unseen.descriptors)
    others = [minimize(problem, budget=50, seed=seed).predict(unseen.descriptors) for seed in range(1, 5)]
    assert np.quantile(np.abs(np.array([predicted, *others]) - optima).max(2), 0.9) < 0.02
    np.testing.assert_array_equal(result.predict(unseen.descriptors[3]), predicted[3])
    with pytest.raises(jemto.JemtoError, match=r"shape \(n, 2\)"):
        result.predict(np.zeros((4, 3)))


@slow
def test_useless_descriptors_cost_little():
    def pyramid(x, centre):
        """A quadratic model would solve a bowl without any other task."""
        return jnp.abs(x - centre).max() ** 2

    optima, useless = crowd(1000, 0)[1], np.random.default_rng(5).random((1000, 2))
    blind, misled = (
        minimize(Problem.family(pyramid, optima, [-1] * 4, 1, descriptors=own), budget=100) for own in (None, useless)
    )
    assert misled.best_f.mean() < 3 * blind.best_f.mean() < 0.01
    share = misled.history.learned["share_field"].mean(1)
    # It comes back now and then to try again, so one record says little.
    assert share[0] > 0.8 and share[2 : 2 * len(share) // 3].mean() < share[0] / 2


@slow
def test_predict_keeps_to_the_space():
    space = {"rate": Real(1e-6, 1, log=True), "depth": Integer(0, 9), "kind": Choice(["a", "b"])}
    level = np.linspace(0, 1, 40)
    x0 = {"rate": 10 ** (-6 * level), "depth": np.round(9 * level), "kind": np.where(level > 0.5, "b", "a")}
    problem = Problem.family(lambda x, p: 0.0, level, space=space, descriptors=level)
    found = minimize(problem, get_algorithm("de", population=4), budget=4, x0=x0).predict([0.22, 2.0])
    assert found["rate"] == pytest.approx([10**-1.32, 1e-6], rel=0.1) and found["kind"].tolist() == ["a", "b"]
    assert found["depth"].tolist() == [2, 9]
    with pytest.raises(jemto.JemtoError, match="given descriptors"):
        minimize(bowls(), "de", budget=100).predict([0])


@slow
@pytest.mark.parametrize("name", ["portfolio", "mt-me", "monet"])
def test_archery_crosses_its_plateaus(name):
    assert minimize(get_problem("archery", tasks=1000), name).best_f.mean() > 0.97


def dtlz2(x):
    angle, one = x[:7] * jnp.pi / 2, jnp.ones(1)
    direction = jnp.concatenate([one, jnp.cumprod(jnp.cos(angle))]) * jnp.concatenate([jnp.sin(angle), one])
    return (1 + jnp.sum((x[7:] - 0.5) ** 2)) * direction * 10.0 ** jnp.arange(8)


@slow
def test_eight_objectives_of_unlike_scale_reach_and_cover_their_front():
    with warnings.catch_warnings(action="error", category=UserWarning):
        front = minimize(Task(dtlz2, [0] * 17, 1, objectives=8), budget=30_000).front(0)[0] / 10.0 ** np.arange(8)
    assert (
        np.median(np.linalg.norm(front, axis=1)) < 1.05
        and (front.max(0) > 0.9).all()
        and front.mean(0).min() > 0.15
        and len(front) > 120
    )
