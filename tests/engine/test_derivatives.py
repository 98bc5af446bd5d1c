import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl

import jemto
from jemto import Integer, JemtoError, Problem, Real, solve

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
RNG = np.random.default_rng(0)
DESIGN, T = RNG.normal(size=(8, 3)), np.linspace(0, 3, 12)


def agree(function, expected, *at, modes=(jax.jacfwd, jax.jacrev)):
    """The derivatives of a solve, and those of its closed form."""
    places = tuple(range(len(at)))
    wanted = jax.tree.leaves(jax.jit(jax.jacfwd(expected, places))(*at))
    for mode in modes:
        for own, theirs in zip(jax.tree.leaves(jax.jit(mode(function, places))(*at)), wanted, strict=True):
            np.testing.assert_allclose(own, theirs, rtol=1e-6, atol=1e-7)


def test_ridge_regressions_follow_their_data_and_a_captured_weight_to_second_order():
    def solved(y, weight):
        def cost(x, y):
            return jnp.sum((DESIGN @ x - y) ** 2) + weight * x @ x

        solution = solve(Problem.family(cost, y, [-np.inf] * 3, np.inf, differentiable=True), "local")
        return solution.x, solution.best_f

    def closed(y, weight):
        x = jnp.linalg.solve(DESIGN.T @ DESIGN + weight * np.eye(3), DESIGN.T @ y.T).T
        return x, ((x @ DESIGN.T - y) ** 2).sum(1) + weight * (x**2).sum(1)

    y = RNG.normal(size=(2, 8))
    agree(solved, closed, y, 0.7)
    agree(*(jax.jacfwd(lambda weight, own=own: own(y, weight)) for own in (solved, closed)), 0.7, modes=[jax.jacfwd])


def test_bounds_logarithms_integers_and_a_maximum_with_any_method():
    def solved(centre, top):
        space = {"a": Real(0, top), "b": Real(1e-6, 1e3, log=True), "n": Integer(0, 5)}

        def worth(x, c):
            return -((x["a"] - c[0]) ** 2) - (jnp.log(x["b"] / c[1]) - x["a"]) ** 2 - (x["n"] - c[0]) ** 2

        problem = Problem.family(worth, centre, space=space, differentiable=True, maximize=True)
        solution = solve(
            problem, jemto.get_algorithm("de", population=20), budget=1_500, x0={"a": top / 2, "b": 1, "n": 1}
        )
        return solution.best_x, solution.best_f

    def closed(centre, top):
        a, n = jnp.minimum(centre[:, 0], top), jnp.round(centre[:, 0])
        return jnp.stack([a, centre[:, 1] * jnp.exp(a), n], 1), -((a - centre[:, 0]) ** 2) - (n - centre[:, 0]) ** 2

    agree(solved, closed, np.array([[0.3, 1e-4], [2.2, 3.0]]), 1.0)


def test_active_constraints_and_an_equality():
    def solved(centre, radius):
        limits = {
            "constraint": lambda x, c: jnp.stack([x[:2] @ x[:2] - radius**2, x[0] - 9]),
            "equality": lambda x, c: x[2] - c[0] ** 2,
        }
        problem = Problem.family(bowl, centre, [-5] * 3, 5, differentiable=True, tolerance=1e-9, **limits)
        solution = solve(problem, "local")
        return solution.x, solution.best_f

    def closed(centre, radius):
        shrunk = centre[:, :2] * jnp.minimum(radius / jnp.linalg.norm(centre[:, :2], axis=1, keepdims=True), 1)
        x = jnp.concatenate([shrunk, centre[:, :1] ** 2], 1)
        return x, ((x - centre) ** 2).sum(1)

    agree(solved, closed, np.array([[1.5, 2.0, 0.0], [0.2, 0.1, 1.0]]), 1.0)


def test_the_corner_of_a_linear_program_follows_its_constraints():
    def solved(room):
        def limits(x, room):
            return jnp.stack([x[0] + 2 * x[1] - room[0], 3 * x[0] + x[1] - room[1], 2 * (x[0] + 2 * x[1] - room[0])])

        return solve(
            Problem.family(lambda x, _: -x.sum(), room, [0, 0], 9, constraint=limits, differentiable=True), "local"
        ).x

    agree(solved, lambda room: room @ np.linalg.inv([[1, 2], [3, 1]]).T, np.array([[4.0, 6.0]]), modes=[jax.jacrev])


def test_the_global_minimum_of_a_rugged_function():
    def rugged(x, centre):
        return jnp.sum((x - centre) ** 2 - 3 * jnp.cos(6 * (x - centre)))

    def solved(centre):
        return solve(Problem.family(rugged, centre**2, [-5, -5], 5, differentiable=True), "de", budget=6_000).x

    agree(solved, jnp.square, np.array([[1.3, 0.4]]), modes=[jax.jacrev])


def test_masked_data_and_a_dose_of_zero_spread_no_nan():
    def curve(x, t):
        return x[0] * jnp.exp(-((t / x[1]) ** x[2]))

    seen = np.ma.masked_array(
        curve(np.array([2, 1.5, 0.7]), T) + RNG.normal(0, 0.02, (2, 12)), RNG.random((2, 12)) < 0.2
    )

    @jax.jit
    def solved(gain):
        problem = Problem.family(lambda x, y: curve(x, T) - y**gain, seen, [0.1] * 3, 5, residuals=True, loss="soft_l1")
        return solve(problem, "local", x0=np.ones(3)).x

    wanted = (solved(1.1 + 1e-4) - solved(1.1 - 1e-4)) / 2e-4
    np.testing.assert_allclose(jax.jacrev(solved)(1.1), wanted, rtol=1e-4)


def test_a_singular_or_lost_task_gets_zeros_and_spoils_no_other():
    def pose(data, gain):
        return Problem.family(
            lambda x, p: jnp.stack([x[0] + x[1] - gain * p[0], p[1] * x[1]]), data, [-5, -5], 5, residuals=True
        )

    data = jnp.array([[1.0, 1.0], [1.0, 0.0], [jnp.nan, 1.0]])
    by_data, by_gain = jax.grad(lambda *given: solve(pose(*given), "local").x.sum(), (0, 1))(data, 2.0)
    np.testing.assert_allclose(by_data, [[2, 0], [0, 0], [0, 0]], atol=1e-9)
    assert by_gain == pytest.approx(1) and solve(pose(data, 2.0), "local").has_derivative(pose(data, 2.0)).tolist() == [
        True,
        False,
        False,
    ]


def test_float32_under_vmap_and_scan():
    def follow(centres):
        def step(start, centre):
            x = solve(Problem.family(lambda x, c: x**3 - c, centre, [0.1], 5, residuals=True), "local", x0=start).x
            return x, x

        return jax.lax.scan(step, jnp.ones((2, 1)), centres)[1].sum()

    with jax.enable_x64(False):
        centres = jnp.array(RNG.uniform(1, 8, (3, 4, 2, 1)))
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(follow)))(centres), centres ** (-2 / 3) / 3, rtol=1e-3)


def test_shared_variables_have_the_derivatives_of_the_flat_problem():
    space = {"level": Real(-9, 9), "slope": jemto.shared(Real(-9, 9))}

    def solved(y):
        return solve(
            Problem.family(lambda x, y: x["level"] + x["slope"] ** 3 * T - y, y, space=space, residuals=True),
            "local",
            x0={"level": 0, "slope": 1},
        ).best_x

    def closed(y):
        slope = ((T - T.mean()) * y).sum() / (len(y) * ((T - T.mean()) ** 2).sum())
        return jnp.stack([y.mean(1) - slope * T.mean(), jnp.full(len(y), jnp.cbrt(slope))], 1)

    agree(solved, closed, 2 * T + RNG.normal(size=(3, 12)), modes=[jax.jacrev])


def test_a_function_without_second_derivatives_is_refused():
    def halved(x, c):
        return jax.lax.while_loop(lambda own: own[0] < 2, lambda own: (own[0] + 1, own[1] / 2), (0, x))[1] - c

    with pytest.raises(JemtoError, match="second derivatives.*while_loop"):
        jax.eval_shape(
            jax.grad(lambda c: solve(Problem.family(halved, c, [0], 9, residuals=True), "local").x.sum()),
            jnp.ones((2, 1)),
        )
