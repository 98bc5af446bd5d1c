"""What every registered method promises."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quick_compiler import QUICK_TO_COMPILE

import jemto
from jemto.algorithms import ALGORITHMS

BUDGET, STEPS = 1203, 260
KINDS = ["plain", "negative", "constant", "huge", "tiny", "holes", "void", "maximised", "late", "short"]
AWKWARD = {name: k for k, name in enumerate(KINDS)}
QUICK = ("de", "mfea", "sm-mfea-das", "nsga-ii")
SEARCHES = [name for name in ALGORITHMS if name != "local"]  # That one leaves its budget unspent; see test_local.


def marked(names):
    return pytest.mark.parametrize(
        "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]
    )


every_method, every_search = marked(ALGORITHMS), marked(SEARCHES)


def objective(x, kind):
    value = jnp.sum((x - 0.3) ** 2)
    holes = jnp.where(x[0] < -0.5, jnp.nan, jnp.where(x[1] > 0.9, -jnp.inf, jnp.where(x[1] < -0.7, jnp.inf, value)))
    return jnp.stack([value, value - 5, 1.0, value * 1e30, value * 1e-30, holes, jnp.nan, -value, value, value])[kind]


def awkward_problem():
    extra = {"maximised": {"maximize": True}, "late": {"start": 300}, "short": {"budget": 610}}
    dims = [2 if kind == "short" else 3 for kind in KINDS]
    return jemto.Problem(
        [jemto.Task(objective, [-1] * dims[k], 1, params=k, **extra.get(kind, {})) for k, kind in enumerate(KINDS)],
        descriptors=np.arange(len(KINDS)),
    )


def method(name):
    # With DaS on where a method has it, so that its arithmetic meets the awkward values too.
    algorithm = jemto.get_algorithm(name, population=20)
    return algorithm.replace(das=True) if "das" in algorithm.settings and name != "sm-mfea" else algorithm


def run(algorithm, problem, key):
    def step(state, _):
        batch, state = algorithm.ask(state)
        values = problem.evaluate(batch.u)
        # What is told for inactive rows must not matter, however good it looks.
        state = algorithm.tell(state, batch, jnp.where(batch.active, values, -1e9 * state.tasks.sign[:, None]))
        inside = ((batch.u >= 0) & (batch.u <= 1)).all()
        return state, (batch.active.sum(1), inside, state.best_f)

    steps = BUDGET if algorithm.name == "portfolio" else STEPS  # Some of its generations have two points.
    state, trace = jax.lax.scan(step, algorithm.init(key, problem, BUDGET), length=steps)
    at_best = problem.evaluate(state.best_u[:, None])[:, 0]
    return state, trace, at_best, algorithm.report(state)


# Every method runs in float64 further down.
@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, "float64") for name in QUICK]
    + [pytest.param(name, "float32", marks=pytest.mark.slow) for name in SEARCHES],
)
def test_contract(name, dtype):
    problem, algorithm = awkward_problem(), method(name)
    with jax.enable_x64(dtype == "float64"):
        runs = jax.jit(jax.vmap(run, (None, None, 0)), compiler_options=QUICK_TO_COMPILE)
        first, again = (runs(algorithm, problem, jax.vmap(jax.random.key)(jnp.array([0, 1, last]))) for last in (0, 2))
        state, (asked, inside, best), at_best, learned = jax.device_get(first)
    budgets = np.where(problem.budget > 0, problem.budget, BUDGET)
    assert best.dtype == state.population.u.dtype == dtype
    assert (asked.sum(1) == budgets).all() and (state.evaluations == budgets).all()
    assert inside.all()

    first_asked = (asked > 0).argmax(1)
    for spent, first in zip(asked.cumsum(1), first_asked, strict=True):
        assert spent[first[AWKWARD["late"]] - 1, AWKWARD["plain"]] >= 300

    cost = np.nan_to_num(np.where(problem.maximize, -best, best), nan=np.inf, posinf=np.inf)
    assert (cost[:, 1:] <= cost[:, :-1]).all()
    np.testing.assert_allclose(best[:, -1], at_best, rtol=1e-3 if dtype == "float32" else 1e-6, atol=0, equal_nan=True)

    # A key repeats exactly, whatever runs beside it. In another place of the vmap, XLA may round otherwise.
    np.testing.assert_array_equal(state.population.u[:2], again[0].population.u[:2])
    assert not np.array_equal(state.population.u[0], state.population.u[1])

    final = dict(zip(KINDS, cost[:, -1].T.astype(float), strict=True))
    assert np.isnan(best[..., AWKWARD["void"]]).all() and (final["constant"] == 1).all()
    errors = [final["negative"] + 5, final["huge"] / 1e30, final["tiny"] * 1e30]
    errors += [final[kind] for kind in ("plain", "holes", "maximised", "late", "short")]
    # The best of 1,203 random points is about 0.01 in the median.
    assert np.max(np.min(errors, axis=1)) < 3e-3
    assert all(np.isfinite(values).all() and len(values[0]) == len(KINDS) for values in learned.values())


def mixed(x):
    return jnp.log10(x["rate"] / 0.01) ** 2 + (x["depth"] - 7) ** 2 + (x["kind"] != 2)


def people_s_problem():
    space = {"rate": jemto.Real(1e-6, 1, log=True), "depth": jemto.Integer(1, 9), "kind": jemto.Choice(list("abc"))}
    tasks = [
        jemto.Task(mixed, space=space),
        jemto.Task(lambda x: jnp.sum((x["w"] - 1003) ** 2), space=jemto.around({"w": np.full(2, 1000.0)}, 2)),
        jemto.Task(lambda x, key: parabola(x - 0.3) + 0.1 * jax.random.normal(key), [-1] * 2, 1, noisy=True),
        jemto.Task(parabola, [-1] * 2, 1, equality=lambda x: x.sum() - 1, tolerance=0.01),
    ]
    return jemto.Problem(tasks, descriptors=np.arange(4))


@pytest.mark.slow
@every_search
def test_a_mixed_space_a_guess_noise_and_an_equality(name, x64):
    problem, algorithm = people_s_problem(), method(name)

    def solve(key):
        first = algorithm.init(key, problem, 4000)
        return first, jax.lax.while_loop(lambda state: ~state.done, lambda state: algorithm.step(state, problem), first)

    first, state = jax.jit(solve, compiler_options=QUICK_TO_COMPILE)(jax.random.key(0))
    start, x = problem.decode(first.population.u), np.asarray(problem.decode(state.best_u[:, None])[:, 0])
    assert (state.evaluations == 4000).all() and (start[1, 0, :2] == 1000).all() and np.ptp(start[1, :, :2]) < 20
    found = problem.solution(0, x[0])
    assert (found["depth"], found["kind"]) == (7, "c") and state.best_f[0] == pytest.approx(mixed(found | {"kind": 2}))
    assert state.best_f[0] < 0.01 and state.best_f[1] < 0.5
    true, error = parabola(x[2, :2] - 0.3), state.trial.error[2]
    assert true < 0.1 and abs(state.best_f[2] - true) < 4 * error and 0.005 < error < 0.015
    assert abs(x[3, :2].sum() - 1) <= 0.01 and state.best_f[3] < 0.6


@pytest.mark.slow
@every_method
def test_lowers_for_accelerators_without_callbacks(name):
    problem, algorithm = awkward_problem(), method(name)
    exported = jax.export.export(jax.jit(lambda key: run(algorithm, problem, key)[2]), platforms=["cuda", "tpu"])
    module = exported(jax.random.key(0)).mlir_module()
    calls = " ".join(re.findall(r"custom_call @(\w+)", module))
    assert "stablehlo.while" in module and "callback" not in calls and "lapack" not in calls
    assert "stablehlo.send" not in module


def limit(x):
    return 0.5 - x[0]


def parabola(x):
    return jnp.sum(x**2)


@pytest.mark.slow
@every_search
def test_one_constrained_task_of_one_variable(name):
    problem = jemto.Problem([jemto.Task(parabola, [-1], [1], constraint=limit)], descriptors=[0])
    algorithm = jemto.get_algorithm(name, population=12)

    def solve(key):
        state = algorithm.init(key, problem, 600, x0=[0.9])
        return jax.lax.while_loop(lambda state: ~state.done, lambda state: algorithm.step(state, problem), state)

    state = jax.jit(solve, compiler_options=QUICK_TO_COMPILE)(jax.random.key(0))
    x = problem.decode(state.best_u[:, None]).item()
    assert state.best.violation == 0 and state.evaluations == 600 and 0.5 <= x < 0.55
    assert state.best_f[0] == pytest.approx(x**2, rel=1e-5)


@pytest.mark.slow
@every_method
def test_a_task_can_be_added(name):
    """Shapes only: `test_core` follows one such run to its end."""
    algorithm, old = method(name), awkward_problem()
    new = jemto.Problem.concatenate([old, jemto.Problem([jemto.Task(parabola, [-1] * 5, 1)])], descriptors=range(11))

    def extended(key):
        return algorithm.step(algorithm.extend(key, algorithm.init(key, old, BUDGET), new, BUDGET), new)

    assert jax.eval_shape(extended, jax.random.key(0)).best.u.shape == (len(KINDS) + 1, 1, 5)
