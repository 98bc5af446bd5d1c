"""`local` reaches the nearest minimum, and says `converged` only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowl, bowls, stop_at
from scipy.optimize import least_squares, lsq_linear

import jemto
from jemto import Integer, JemtoError, Problem, Task, minimize, solve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow, INF, STARTS = pytest.mark.slow, np.inf, 12
LOCAL = jemto.get_algorithm("local")
DECLARED = {
    "fit": {"residuals": True},
    "gradient": {"differentiable": True},
    "nothing": {},
    "constraint": {"differentiable": True, "constraint": lambda x, _: -1 + 0 * x[0]},
}


def posed(residuals, declared, tasks, lower, upper, **options):
    def cost(x, _):
        return residuals(x) if declared == "fit" else (residuals(x) ** 2).sum()

    return Problem.family(cost, np.zeros(tasks), lower, upper, **DECLARED[declared], **options)


def valley(x):
    return jnp.stack([10 * (x[1] - x[0] ** 2), 1 - x[0], 1.0])


def hard_cases():
    """Residuals, bounds, starts, and the least cost."""
    rng = np.random.default_rng(0)
    stiff = np.linalg.qr(rng.normal(size=(4, 4)))[0] * np.logspace(0, 2, 4)
    beyond = 2 * rng.normal(size=4)
    in_box = 2 * lsq_linear(stiff.T, stiff.T @ beyond, (-1, 1), method="bvls", tol=1e-14).cost
    near, tiny = rng.uniform(-3, 3, (STARTS, 2)), 10.0 ** rng.integers(-18, 0, (STARTS, 2))
    return {
        "valley": (valley, [-5] * 2, 5, near, 1),
        "from next to zero": (valley, [-INF] * 2, INF, near * tiny, 1),
        "from its bound": (valley, [0] * 2, INF, np.maximum(near, 0), 1),
        "from the answer": (valley, [-5] * 2, 5, 1 + near * tiny, 1),
        "against bounds": (lambda x: (x - beyond) @ stiff, [-1] * 4, 1, rng.uniform(-1, 1, (STARTS, 4)), in_box),
        "unlike scales": (lambda x: jnp.append((x - 1) * np.array([1e-2, 1e4]), 1), [-5] * 2, 5, near, 1),
        "tiny and huge": (
            lambda x: jnp.append(jnp.log(x * np.array([5e10, 1e-9])), 1),
            *([0] * 2, INF, np.abs(near) / [5e10, 1e-9], 1),
        ),
    }


@slow
@pytest.mark.parametrize("declared", DECLARED)
def test_hard_minima_are_reached_from_any_start(declared, x64):
    cases = hard_cases().values()
    problem = Problem.concatenate([posed(fn, declared, STARTS, lower, upper) for fn, lower, upper, *_ in cases])
    solution = solve(problem, "local", x0=[start for case in cases for start in case[3]])
    np.testing.assert_allclose(solution.best_f, np.repeat([case[4] for case in cases], STARTS), rtol=1e-9)
    assert solution.converged.all() and solution.evaluations.max() < 1_500


@slow
@pytest.mark.parametrize("declared", ["fit", "gradient", "nothing"])
def test_a_kink_a_plateau_and_a_staircase_are_no_minima(declared, x64):
    shapes = [
        lambda x: jnp.sqrt(jnp.stack([5 * jnp.abs(x[0] - x[1]), jnp.abs(x[0] + x[1] - 1)]) + 0.5),
        lambda x: jnp.append(jnp.round(20 * x) / 20 - 1, 1),
        lambda x: jnp.append(jnp.minimum(1e3 * jnp.abs(x - 1).sum(), 1), 1),
    ]
    problem = Problem.concatenate([posed(fn, declared, STARTS, [-50] * 2, 50) for fn in shapes])
    solution = solve(problem, "local", x0=np.random.default_rng(0).uniform(-3, 3, (3 * STARTS, 2)))
    assert (solution.best_f > 1.01).any() and not (solution.converged & (solution.best_f > 1.001)).any()


@pytest.mark.parametrize("host", [False, pytest.param(True, marks=slow)])
def test_a_fit_agrees_with_scipy_and_is_charged_its_calls(host):
    times, calls, xp = np.linspace(0, 4, 15), [], np if host else jnp
    observed = np.array([[2.0], [3.0]]) * np.exp(-0.7 * times) + 0.05 * np.cos(30 * times)

    def misfit(x, y):
        calls.append(1)
        return x[0] * xp.exp(-x[1] * times) - y

    problem = Problem.family(misfit, observed, [0, 0], [2.5, 5], residuals=True, host=host)
    result = minimize(problem, "local", x0=[1, 2])
    assert not host or len(calls) == result.evaluations.sum()
    for task, y in enumerate(observed):
        theirs = least_squares(
            lambda x, y=y: x[0] * np.exp(-x[1] * times) - y, [1, 2], bounds=(0, [2.5, 5]), ftol=1e-15
        )
        np.testing.assert_allclose(result.best_x[task], theirs.x, rtol=1e-6)
    assert result.converged.all() and result.best_x[1, 0] == 2.5 and result.evaluations.max() < 100


@jax.custom_jvp
def reversed_slope(x):
    return x


reversed_slope.defjvp(lambda values, slopes: (values[0], -slopes[0]))


@pytest.mark.parametrize("hiding", [jax.lax.stop_gradient, reversed_slope, lambda x: jnp.where(x > 9, 0, x)])
def test_a_jacobian_that_may_be_false_is_not_used(hiding):
    task = Task(lambda x: jnp.stack([x[0] - 1, hiding(x[0]) - 3]), [0], 5, residuals=True)
    assert not Problem([task]).parts[0].group.smooth
    assert minimize(task, "local").best_x[0, 0] == pytest.approx(2, rel=1e-6)


@slow
@pytest.mark.parametrize("differentiable", [True, False])
def test_hock_and_schittkowskis_71st(differentiable):
    task = Task(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1] * 4,
        5,
        constraint=lambda x: 25 - x.prod(),
        equality=lambda x: x @ x - 40,
        tolerance=1e-8,
        differentiable=differentiable,
    )
    result = minimize(task, "local", x0=[1, 5, 5, 1])
    assert result.feasible.all() and result.converged.all() and result.best_f[0] == pytest.approx(17.0140173)


@slow
@pytest.mark.parametrize(("dim", "declared"), [(3_000, "gradient"), (1_200, "fit"), (150, "fit")])
def test_no_size_loses_its_descent(dim, declared, x64):
    weights = np.logspace(0, 1, dim)
    solution = solve(posed(lambda x: weights * (x - 2 * jnp.cos(np.arange(dim))), declared, 2, [-1] * dim, 3), "local")
    np.testing.assert_allclose(solution.x[1], np.maximum(2 * np.cos(np.arange(dim)), -1), atol=1e-5)
    assert solution.converged.all() and solution.evaluations.max() < 2_000


def test_each_start_gets_a_descent_and_a_share_of_the_budget():
    def wells(x, sign):
        return sign * ((x[0] ** 2 - 1) ** 2 + 0.1 * x[0])

    problem = Problem.family(wells, [1, 1, -1], [-2], 2, maximize=[False, False, True], differentiable=True)
    starts = [[[1.5]], [[1.5], [-1.5]], [[-1.5], [0.5], [1.5]]]
    result = minimize(problem, "local", x0=starts)
    assert np.sign(result.best_x[:, 0]).tolist() == [1, -1, -1] and result.converged.all()
    brief = minimize(problem, "local", x0=starts, budget=3)
    assert brief.evaluations.tolist() == [3] * 3 and brief.best_x[:, 0] == pytest.approx([1.5, -1.5, 0.5])
    assert brief.message == "every task spent its budget"


def test_it_leaves_a_summit_and_a_start_without_a_value():
    costs = [lambda x: jnp.cos(x[0]), lambda x: (x[0] - 1) ** 2 + 0 / x[0], lambda x: -jnp.linalg.norm(x)]
    result = minimize(Problem([Task(cost, [-4], 4, differentiable=True) for cost in costs]), "local", x0=[0])
    assert np.abs(result.best_x[:, 0]) == pytest.approx([np.pi, 1, 4]) and result.converged.all()


def test_ask_and_tell_want_all_that_was_declared(x64):
    problem = bowls(differentiable=True)
    state = LOCAL.init(jax.random.key(0), problem)
    batch, state = LOCAL.ask(state)
    with pytest.raises(JemtoError, match=r"problem.measure\(batch\)"):
        LOCAL.tell(state, batch, problem.evaluate(batch.u))
    while not state.done:
        batch, state = LOCAL.ask(state)
        state = LOCAL.tell(state, batch, problem.measure(batch))
    assert state.converged.all() and (state.best_f < 1e-20).all() and (state.evaluations % 4 == 0).all()


@slow
def test_a_late_task_and_an_added_one_get_their_descents(x64):
    old = bowls(start=[0, 20, 0])
    new = Problem.concatenate(
        [old, Problem([Task(lambda x: bowl(x, 0), [-1] * 5, 1, constraint=lambda x: 0.5 - x[0])])]
    )
    state = LOCAL.step(LOCAL.init(jax.random.key(0), old), old)
    assert state.started.tolist() == [True, False, True]
    state = LOCAL.extend(jax.random.key(1), state, new)
    state = jax.lax.while_loop(lambda state: ~state.done, lambda state: LOCAL.step(state, new), state)
    assert state.converged.all() and state.best_f == pytest.approx([0, 0, 0, 0.25], abs=1e-10)


@slow
def test_a_run_resumes(tmp_path):
    problem, options = posed(valley, "gradient", 3, [-INF] * 2, INF), {"x0": [-1.2, 1], "budget": 400}
    with pytest.raises(jemto.Interrupted):
        minimize(problem, "local", checkpoint=tmp_path, progress=stop_at(0.1), **options)
    assert_same_runs(minimize(problem, "local", checkpoint=tmp_path, **options), minimize(problem, "local", **options))


@pytest.mark.parametrize(
    ("task", "text"),
    [
        (Task(lambda x, key: x[0], [0], 1, noisy=True), "no noisy tasks"),
        (Task(lambda x: x["n"], space={"n": Integer(0, 3)}), "no integers or choices"),
        (Task(lambda x: x, [0, 0], 1), "one objective"),
    ],
)
def test_what_has_no_slope_is_refused(task, text, no_compiling):
    with pytest.raises(JemtoError, match=text):
        minimize(task, "local")
