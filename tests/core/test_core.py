"""Tasks, problems and the functional core, as a library user meets them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowl, bowls, two_bowls
from quick_compiler import USUAL

import jemto
from jemto import Problem, Task, minimize
from jemto.algorithms import DE, GA, IMDE, MFEA, MaTDE, SMMFEADaS
from jemto.operators.pareto import igd

SMALL = DE(population=20)


def finish(algorithm, problem, state, options=None):
    def to_end(state):
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: algorithm.step(s, problem), state)

    return jax.jit(to_end, compiler_options=options)(state)


@pytest.mark.slow
def test_unlike_tasks_are_solved_in_their_own_units():
    problem = Problem(
        [
            Task(bowl, [10, 20], [30, 40], params=[12.0, 35.0]),
            Task(lambda x: 3 - bowl(x, 1), [-5] * 3, 5, maximize=True, optimum=3, name="hill"),
            Task(jnp.sum, [-2, -2], [2, 2], constraint=lambda x: jnp.stack([bowl(x, 0) - 2, -3 - x[0]])),
            Task(lambda x, key: bowl(x, 0.5) + 1e-4 * jax.random.normal(key), [0], [1], noisy=True),
            Task(jnp.sum, [0, 7], [1, 7], constraint=lambda x: 2 - x[0]),
        ]
    )
    with pytest.warns(UserWarning, match="no feasible point was found for 1 task.*T5"):
        result = minimize(problem, SMALL, budget=4000)
    assert result.feasible.tolist() == [True] * 4 + [False]
    for task, expected in enumerate([[12, 35], [1, 1, 1], [-1, -1], [0.5], [1, 7]]):
        np.testing.assert_allclose(result.solution(task), expected, atol=0.02)
    assert result.best_f.dtype == np.float64 and not jax.config.jax_enable_x64
    assert 0 <= result.error[1] < 1e-8 and abs(result.best_f[3]) < 1e-4 and result.names[1] == "hill"
    assert result.violation.tolist() == pytest.approx([0, 0, 0, 0, 1]) and np.isnan(result.best_x[0, 2])


def test_the_compiled_loop_computes_what_numpy_does():
    def wavy(x, xp=jnp):
        return xp.sum(xp.arctan(x) ** 2 + xp.tanh(x) * xp.exp(-(x**2)))

    result = minimize(Problem([Task(wavy, [-3] * 64, 3)]), SMALL, budget=40, dtype="float32")
    assert result.best_f[0] == pytest.approx(wavy(result.best_x[0], np), rel=1e-5)


@pytest.mark.slow
def test_a_host_function_sees_exactly_the_budget():
    calls = []

    def simulator(x):
        calls.append(x)
        return float(np.sum(np.square(x - 0.25)))

    problem = Problem([Task(simulator, [0, 0], 1, host=True), Task(bowl, [0] * 3, 1, params=0.5)])
    result = minimize(problem, IMDE(population=10), budget=555)
    assert len(calls) == 555 and type(calls[0]) is np.ndarray and calls[0].shape == (2,)
    assert result.best_f[0] == min(np.sum(np.square(x - 0.25)) for x in calls) < 1e-4
    calls.clear()
    finish(SMALL, problem, SMALL.init(jax.random.key(0), problem, 50)).best_f.block_until_ready()
    assert len(calls) == 50


def test_a_host_function_of_the_wrong_shape_or_that_raises_is_named():
    with pytest.raises(jemto.JemtoError, match=r"task 0.*shape \(2,\)"):
        minimize(Problem([Task(lambda x: x, [0, 0], 1, host=True)]), SMALL, budget=40)
    with pytest.raises(ZeroDivisionError, match="raised by task 0"):
        minimize(Problem([Task(lambda x: 1 / 0, [0, 0], 1, host=True)]), SMALL, budget=40)


def test_starting_points_and_targets():
    problem = bowls()
    result = minimize(
        problem, SMALL, budget=5000, x0=[problem._params[0][0], None, [[0] * 4, [1] * 4]], target=[1e-20, 1e-3, np.nan]
    )
    assert result.evaluations[0] == 20 and 20 < result.evaluations[1] < 2000 and result.evaluations[2] == 5000
    assert 1e-6 < result.best_f[1] <= 1e-3


def test_a_task_without_a_finite_value_is_reported():
    with pytest.warns(UserWarning, match="no finite value.*T2"):
        result = minimize(Problem.family(bowl, [[0.0] * 4, [np.nan] * 4, [0.0] * 4], [-1] * 4, 1), SMALL, budget=100)
    assert result.found.tolist() == [True, False, True] and np.isnan(result.best_x[1]).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_minimize_is_the_functional_core_despite_its_shrinking_arrays(x64):
    algorithm, problem = SMMFEADaS(population=40, final_population=10), bowls()
    state = finish(algorithm, problem, algorithm.init(jax.random.key(3), problem, 900), USUAL)
    np.testing.assert_allclose(minimize(problem, algorithm, budget=900, seed=3).best_f, state.best_f, rtol=1e-6)


@pytest.mark.slow
def test_new_seeds_rates_budgets_and_data_do_not_recompile(compilations):
    first, second = (Problem.family(bowl, np.full((2, 3), centre), [0] * 3, 1) for centre in (0.2, 0.7))
    minimize(first, MFEA(population=10), budget=200)
    compilations.clear()
    result = minimize(second, MFEA(population=10, rmp=0.9), budget=3000, seed=5)
    np.testing.assert_allclose(result.best_x, 0.7, atol=0.05)
    assert not compilations


@pytest.mark.slow
def test_a_sweep_is_a_vmap():
    problem = bowls()

    def best(scale):
        algorithm = DE(population=20, scale=scale)
        return finish(algorithm, problem, algorithm.init(jax.random.key(0), problem, 1000)).best_f.max()

    errors = jax.vmap(best)(jnp.array([0.6, 2.0]))
    assert errors[0] < 1e-3 < errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("spent", [3, 50])
def test_a_new_task_learns_from_running_or_finished_ones(spent):
    algorithm, old = (MaTDE(population=20, transfer_rate=0.3), Problem.family(bowl, np.full((2, 6), 0.3), [-1] * 6, 1))
    state = algorithm.init(jax.random.key(0), old, 1000)
    for _ in range(spent):
        state = algorithm.step(state, old)
    new = Problem.concatenate([old, Problem([Task(bowl, [-1] * 7, 1, params=0.3)])])
    extended = algorithm.extend(jax.random.key(1), state, new, 700)
    np.testing.assert_array_equal(extended.best_f[:2], state.best_f)
    final = finish(algorithm, new, extended)
    assert final.evaluations.tolist() == [1000, 1000, 700] and final.best_f[2] < 0.02
    assert algorithm.report(final)["count"][2, :2].sum() > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["matde", "ebs-de", "mfea"])
def test_two_objectives_give_a_front_for_each_task(name):
    problem = Problem.family(two_bowls, [[0.5, 0.0], [0.0, 0.5]], [-1, -1], 1)
    result = minimize(problem, jemto.get_algorithm(name, population=30), budget=3000, seeds=2)
    t = np.linspace(0, 1, 100)
    for task in range(2):
        values, points = result.front(task, 1)
        assert igd(values, np.stack([t**2, (1 - t) ** 2], 1)) < 0.03
        assert not ((values[:, None] < values).all(-1)).any()
        np.testing.assert_allclose([two_bowls(x, problem._params[0][task]) for x in points], values, atol=1e-6)


def test_a_seed_gives_one_result_however_it_is_batched():
    together = minimize(bowls(), SMALL, budget=500, seeds=[4, 9, 2], batch_size=2)
    assert together.best_f.shape == (3, 3) and together.history.best_f.shape[::2] == (3, 3)
    assert_same_runs(together.runs()[2], minimize(bowls(), SMALL, budget=500, seed=2))


BAD = {
    r'task 1 \("module"\): lower\[1\] = 5.0 is above upper\[1\] = 2.0': lambda: Problem(
        [Task(jnp.sum, 0, 1), Task(jnp.sum, [0, 5], [1, 2], name="module")]
    ),
    r"upper\[0\] = nan is no upper bound": lambda: Problem([Task(jnp.sum, [0], [np.nan])]),
    r"task 1: lower\[0\] = nan": lambda: Problem.family(bowl, [1, 2], [[0], [np.nan]], 1),
    r"lower has shape \(2,\) and upper \(3,\)": lambda: Problem([Task(jnp.sum, [0, 0], [1, 1, 1])]),
    r"returns shape \(2, 2\)": lambda: Problem([Task(lambda x: jnp.outer(x, x), [0, 0], 1)]),
    "cannot be traced.*host=True": lambda: Problem([Task(lambda x: float(np.sin(x[0])), [0], 1)]),
    "problems of their own": lambda: Problem([Task(jnp.sum, [0, 0], 1), Task(jnp.sin, [0, 0], 1)]),
    "same leading axis": lambda: Problem.family(bowl, {"a": np.ones(2), "b": np.ones(3)}, [0], 1),
    "non-empty list": lambda: Problem([]),
    "under one population of 100": lambda: minimize(bowls(), "ga", budget=99),
    "give a budget": lambda: minimize(bowls(), "ga", early_stop=False),
    "whole number": lambda: minimize(bowls(), "ga", budget=100.5),
    "budget must be between": lambda: minimize(bowls(), budget=1e12),
    "rmp must be between 0 and 1": lambda: MFEA(rmp=1.5),
    "scale must be between": lambda: jemto.get_algorithm("imde", scale=-1),
    "das must be true or false": lambda: MFEA(das="perhaps"),
    'did you mean "population"': lambda: jemto.get_algorithm("ga", populaton=5),
    'did you mean "sm-mfea-das"': lambda: minimize(bowls(), "sm-mfea-dsa"),
    'did you mean "mato10"': lambda: jemto.get_problem("mat010"),
    'did you mean "tasks"': lambda: jemto.get_problem("arm", task=4),
    "between 1 and 9": lambda: jemto.get_problem("cec17-mtso/10"),
    "is a suite": lambda: jemto.get_problem("cec17-mtso"),
    "above the limit": lambda: jemto.get_problem("synthetic", tasks=10**9),
    "pso takes tasks with one objective": lambda: minimize(jemto.get_problem("zdt4-mt"), "pso"),
    r"x0\[1\] = 3.0 is outside": lambda: minimize(bowls(), GA(), budget=100, x0=[0, 3, 0, 0]),
    "not both": lambda: minimize(bowls(), budget=100, seed=1, seeds=2),
    "float32 or float64": lambda: minimize(bowls(), budget=100, dtype="float16"),
    "too wide for float32": lambda: minimize(Problem([Task(jnp.sum, [0], 1e300)]), budget=100, dtype="float32"),
    "JAX has 1": lambda: minimize(bowls(), "ga", budget=100, devices=3),
    "needs about .*TiB.*reduce": lambda: minimize(bowls(100_000), GA(population=500_000), budget=10**6),
    "mfea-ii is quadratic": lambda: minimize(bowls(100_000), "mfea-ii", budget=1000),
    "sbo is quadratic": lambda: minimize(bowls(100_000), "sbo", budget=1000),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named_before_any_compiling(message, no_compiling):
    with pytest.raises(jemto.JemtoError, match=message):
        BAD[message]()
