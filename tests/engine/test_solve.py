"""`solve` is `minimize` as a pure function."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import bowl, bowls, two_bowls

import jemto
from jemto import JemtoError, Problem, Real, Task, minimize, solve
from jemto.algorithms import DE

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SMALL, CENTRES = DE(population=12), np.array([[0.2, -0.3], [0.5, 0.1], [-0.6, 0.4]])


def rugged(x, centre):
    return jnp.sum((x - centre) ** 2 - 0.05 * jnp.cos(20 * (x - centre)))


def family(fn=rugged, **options):
    return Problem.family(fn, CENTRES, [-1, -1], 1, **options)


def assert_alike(solution, result, rtol=1e-6):
    for name in ("best_f", "best_x", "evaluations", "violation", "feasible", "converged", "standard_error"):
        ours, theirs = getattr(solution, name), getattr(result, name)
        assert (ours is None) == (theirs is None), name
        if ours is not None:
            np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-7, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sm-mfea-das", "matde", "amtde-pd", "imde", "mfea-oc", "local"])
def test_a_seed_gives_what_minimize_gives(name, x64):
    method = jemto.get_algorithm(name, population=20)
    solution = jax.jit(lambda key: solve(family(), method, key=key, budget=400))(jax.random.key(3))
    assert_alike(solution, minimize(family(), method, seed=3, budget=400))


KINDS = {
    "plain": (family, {"budget": 40}),
    "smooth": (lambda: family(differentiable=True), {"budget": 400, "target": -0.0999}),
    "constrained": (lambda: family(constraint=lambda x, c: 0.3 - x[0], differentiable=True), {"budget": 40}),
    "noisy": (
        lambda: family(lambda x, c, key: bowl(x, c) + 0.01 * jax.random.normal(key), noisy=True),
        {"budget": 300},
    ),
    "fronts": (lambda: family(two_bowls), {"budget": 60}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.optimised
def test_the_default_gives_what_minimize_gives(kind, x64):
    warnings.filterwarnings("ignore", "an end of the front was still moving")  # It is, on so small a budget.
    make, options = KINDS[kind]
    assert_alike(solve(make(), key=3, **options), minimize(make(), seed=3, **options))


@pytest.mark.slow
@pytest.mark.optimised
def test_the_default_fits_what_minimize_fits(x64):
    times = np.linspace(0, 4, 20)
    observed = np.cos(np.array([[2.0], [5.0], [7.0]]) * times) + 0.02 * np.sin(50 * times)

    def pose(observed):
        return Problem.family(lambda x, y: x[0] * jnp.cos(x[1] * times) - y, observed, [0, 0], [3, 9], residuals=True)

    solution = jax.jit(lambda observed: solve(pose(observed), budget=1_000))(observed)
    assert_alike(solution, minimize(pose(observed), budget=1_000))


def test_without_a_budget_it_stops_at_convergence_as_init_does(x64):
    solution, state = solve(family(bowl), SMALL), SMALL.init(jax.random.key(0), family(bowl))
    state = jax.lax.while_loop(lambda state: ~state.done, lambda state: SMALL.step(state, family(bowl)), state)
    assert solution.converged.all() and (solution.evaluations < 10_000).all() and (solution.best_f < 1e-12).all()
    assert state.converged.all() and (state.evaluations == solution.evaluations).all()
    assert not solve(family(bowl), SMALL, budget=60).converged.any()


@pytest.mark.slow
def test_it_goes_under_vmap_and_scan_and_takes_its_own_answer_as_a_start():
    def track(earlier, centres):
        problem = Problem.family(bowl, centres, [-1, -1], 1, differentiable=True)
        solution = solve(problem, "local", x0=earlier)
        return solution, solution.x

    frames = CENTRES * np.linspace(1, -1, 5)[:, None, None]
    first = solve(family(bowl, differentiable=True), "local")
    np.testing.assert_allclose(jax.lax.scan(track, first, frames)[1], frames, atol=1e-5)
    runs = jax.vmap(lambda key: solve(family(bowl), SMALL, key=key, budget=120))(jax.random.split(jax.random.key(0)))
    assert runs.x.shape == (2, 3, 2) and runs.feasible.all() and (runs.best_f[0] != runs.best_f[1]).all()
    np.testing.assert_allclose(solve(family(bowl), SMALL, budget=12, x0=runs).best_f, runs.best_f.min(0), rtol=0.9)


@pytest.mark.slow
def test_a_problem_may_be_an_argument():
    problem = jemto.get_problem("synthetic", tasks=3, dim=2)
    solution = jax.jit(lambda problem: solve(problem, SMALL))(problem)
    assert (solution.evaluations == problem.default_budget).all()
    named = Problem.family(lambda x, c: bowl(x["at"], c), CENTRES, space={"at": Real(-1, 1, shape=2)})
    solution = jax.jit(lambda problem: solve(problem, "local", x0={"at": [0.0, 0.0]}))(named)
    np.testing.assert_allclose(solution.x["at"], CENTRES, atol=1e-4)


def test_changed_globals_are_seen_without_compiling(compilations):
    def cost(x):
        return bowl(x, centre[0])

    centre, task = [0.25], Task(cost, [-1, -1], 1, differentiable=True)
    np.testing.assert_allclose(solve(task, "local").x, 0.25, atol=1e-5)
    centre[0] = -0.5
    compilations.clear()
    found = solve(task, "local")
    assert not compilations
    np.testing.assert_allclose(found.x, -0.5, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: solve(bowls(host=True)), "host=True.*jemto.minimize"),
        (lambda: solve(bowls(), key=0.5), "key must be one JAX key"),
        (lambda: solve(bowls(), key=np.arange(3)), "jax.vmap"),
        (lambda: solve(bowls(), dtype="float64"), "float64 is switched off"),
        (lambda: solve(bowls(), "local", x0=[2, 0, 0, 0]), "outside"),
        (lambda: jax.eval_shape(lambda x0: solve(bowls(), x0=x0), np.zeros((2, 4))), r"x0 has shape \(2, 4\)"),
        (lambda: jax.eval_shape(lambda b: solve(bowls(), budget=b), np.ones(2, int)), "each of the 3 tasks"),
    ],
)
def test_bad_input_is_named_before_compiling(call, text):
    with pytest.raises(JemtoError, match=text):
        call()


def test_a_derivative_is_refused_and_not_taken_of_the_search():
    def best(centres):
        return solve(Problem.family(bowl, centres, [-1, -1], 1), SMALL, budget=24).best_f.sum()

    for transform in (jax.grad, jax.jacfwd):
        with pytest.raises(JemtoError, match="no derivative.*stop_gradient"):
            jax.eval_shape(transform(best), CENTRES)
    assert jax.eval_shape(jax.grad(lambda c: best(jax.lax.stop_gradient(c)) * c.sum()), CENTRES).shape == (3, 2)


def test_an_earlier_result_is_matched_by_its_labels_and_kept_inside_the_bounds():
    def pose(table, upper=1):
        return Problem.family(lambda x, p: bowl(x, jnp.stack([p["a"], p["b"]])), table, [-1, -1], upper)

    table = pd.DataFrame(CENTRES, list("xyz"), ["a", "b"])
    earlier = minimize(pose(table), "local")
    again = minimize(pose(table.iloc[::-1], upper=0.45), "local", x0=earlier, budget=1)
    np.testing.assert_allclose(again.best_x, np.minimum(CENTRES[::-1], 0.45), atol=1e-7)
    with pytest.raises(JemtoError, match="an answer for 3 task.*has 2"):
        minimize(pose(table.iloc[:2]), x0=earlier)


def test_an_answer_in_other_variables_is_no_start():
    def pose(*names):
        return Task(lambda x: sum(x.values()), space={name: Real(0, 1) for name in names})

    with pytest.raises(JemtoError, match="other variables"):
        solve(pose("a", "c"), x0=minimize(pose("a", "b"), SMALL, budget=12))
