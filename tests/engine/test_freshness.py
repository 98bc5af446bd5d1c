"""A run solves the function as it is now, in the caller's JAX context, and compiles only what is new."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from helpers import bowl

import jemto
from jemto import Problem, Task, minimize
from jemto.algorithms import DE, Proposal
from jemto.evaluation import tracing

SMALL = DE(population=20)
data = SimpleNamespace(array=np.zeros(3), number=0.0, on_device=None, key=None, whole=0)


def change_to(value):
    data.array[:] = value
    data.number, data.on_device, data.whole = value, jnp.full(3, value), int(value)


def loop_body(_, total):
    return total[0], total[1] + bowl(total[0], data.array)


class Model:
    __hash__ = None

    def __call__(self, x):
        return bowl(x, data.number)


READERS = {
    "an array changed in place": lambda x: bowl(x, data.array),
    "a number": lambda x: bowl(x, data.number),
    "a whole number": lambda x: bowl(x, data.whole),
    "a JAX array": lambda x: bowl(x, data.on_device),
    "an unhashable object": Model(),
    "a method": Model().__call__,
    "a jitted partial": jax.jit(partial(lambda scale, x: scale * bowl(x, data.array), 2.0)),
    "a loop's body": lambda x: jax.lax.fori_loop(0, 2, loop_body, (x, 0 * x[0]))[1],
    "a custom derivative": lambda x: jax.nn.relu(x - data.array).sum() + jax.nn.relu(data.array - x).sum(),
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("reader", READERS)
def test_changed_data_is_seen_without_compiling(reader, dtype, compilations):
    def solve(problem):
        return minimize(problem, SMALL, budget=2000, dtype=dtype).best_x[0]

    change_to(1.0)
    old = Problem([Task(READERS[reader], [-5] * 3, 5)])
    np.testing.assert_allclose(solve(old), 1, atol=0.01)
    change_to(-3.0)
    compilations.clear()
    for problem in (old, Problem([Task(READERS[reader], [-5] * 3, 5)])):
        np.testing.assert_allclose(solve(problem), -3, atol=0.01)
    assert not compilations


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fixed key")
def test_a_new_lambda_or_key_does_not_recompile_but_new_code_does(compilations):
    def solve(fn, **options):
        return minimize(Task(fn, [-5] * 3, 5, **options), SMALL, budget=2000).best_x[0]

    keys = [jax.random.key(seed) for seed in range(2)]
    with jax.enable_x64(True):
        centres = [np.array(jax.random.normal(key, (3,))) for key in keys]
    for key, centre in zip(keys, centres, strict=True):
        compilations.clear()
        np.testing.assert_allclose(solve(lambda x, key=key: bowl(x, jax.random.normal(key, (3,)))), centre, atol=0.01)
        np.testing.assert_allclose(solve(lambda x, c=centre: np.sum((x - c) ** 2), host=True), centre, atol=0.01)
    assert not compilations
    np.testing.assert_allclose(solve(lambda x: bowl(x, -jax.random.normal(keys[1], (3,)))), -centres[1], atol=0.01)


@pytest.mark.slow
def test_the_users_earlier_float32_trace_leaves_no_stale_or_rounded_copy():
    centre = np.ones(3)
    loss = jax.jit(lambda x: bowl(x, centre))
    assert loss(jnp.zeros(3)) == 3
    centre[:] = 1 / 3
    assert minimize(Task(loss, [0] * 3, 1), SMALL, budget=20, x0=centre).best_f == 0


def test_under_the_users_own_jit_a_new_problem_sees_new_data():
    evaluate, values = jax.jit(Problem.evaluate), []
    for value in (1.0, -3.0):
        change_to(value)
        values.append(evaluate(Problem([Task(READERS["a number"], [0] * 3, 1)]), jnp.zeros((1, 1, 3))).item())
    assert values == [3, 27]


class Pinned(DE):
    def propose(self, key, state):
        return Proposal(0 * state.population.u + data.number)


@pytest.mark.slow
def test_a_users_method_sees_its_changed_globals(tmp_path):
    task = Task(lambda x: jnp.minimum(bowl(x, 0.25), bowl(x, 0.75)), [0] * 3, 1)
    for data.number in (0.25, 0.75):
        assert minimize(task, Pinned(population=4), budget=8).best_x.tolist() == [[data.number] * 3]
    minimize(task, Pinned(population=4), budget=8, checkpoint=tmp_path)
    assert minimize(task, Pinned(population=4), budget=8, checkpoint=tmp_path).complete
    data.number = 0.25
    with pytest.raises(jemto.JemtoError, match="another algorithm"):
        minimize(task, Pinned(population=4), budget=8, checkpoint=tmp_path)


def precision_of(problem):
    program = problem.frozen(np.float32).parts[0].group.program
    return next(str(eqn.params["precision"]) for eqn in program.jaxpr.eqns if eqn.primitive.name == "dot_general")


def test_matrix_products_are_exact_unless_the_user_asks_otherwise():
    problem = Problem([Task(lambda x: x @ x, [0] * 3, 1)])
    assert "HIGHEST" in precision_of(problem)
    assert "HIGHEST" in str(jax.make_jaxpr(problem.evaluate)(jnp.zeros((1, 2, 3))))
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in precision_of(problem)


@pytest.mark.slow
def test_the_callers_context_reaches_its_functions_and_spares_the_method():
    seen = []

    class Watchful(DE):
        def propose(self, key, state):
            seen.append(jax.config.jax_default_matmul_precision)
            return super().propose(key, state)

    def objective(x):
        seen.append((jax.config.jax_default_matmul_precision, jax.config.jax_numpy_rank_promotion))
        return x @ x

    with jax.default_matmul_precision("bfloat16"), jax.numpy_rank_promotion("raise"):
        for host in (False, True):
            minimize(Task(objective, [0] * 3, 1, host=host), Watchful(population=4), budget=8, seeds=2)
    assert set(seen) == {"bfloat16", ("bfloat16", "raise")}


def test_a_host_function_keeps_its_blas_threads():
    def threads():
        return max(
            library["num_threads"] for library in threadpoolctl.threadpool_info() if library["user_api"] == "blas"
        )

    with threadpoolctl.threadpool_limits(2, "blas"):
        assert minimize(Task(lambda x: threads(), 0, 1, host=True), DE(population=4), budget=8).best_f == threads() == 2


def test_programs_differ_in_whatever_changes_their_values():
    table = np.arange(3.0)
    functions = [
        lambda x: x**2.0,
        lambda x: x**3.0,
        lambda x: x[0],
        lambda x: x[1],
        lambda x: jax.lax.map(lambda v: v + 1.0, x),
        lambda x: jax.lax.map(lambda v: v + 1.0000001, x),
        lambda x: jax.lax.map(lambda v: jax.jit(lambda: table)()[0] + v, x),
        lambda x: jax.lax.map(lambda v: jax.jit(lambda: table + 1)()[0] + v, x),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: jax.pure_callback(np.cos, x, x),
    ]
    first, second = ([tracing.trace(lambda x, f=f: f(x), np.zeros(3, "f"))[0] for f in functions] for _ in range(2))
    assert len(set(first)) == len(functions) and first == second
