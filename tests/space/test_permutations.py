"""Orders as variables: what the function gets, what comes back, and what is refused."""

from itertools import permutations

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, solve, stop_at
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import Choice, Integer, Permutation, Problem, Real, Task, get_algorithm, minimize
from jemto.space import axes

slow = pytest.mark.slow
MIXED = {"first": Permutation(5), "kind": Choice(["a", "b", "c"]), "second": Permutation(3), "speed": Real(1, 5)}


def misplaced(order):
    """0 for the items in falling order."""
    return abs(order[::-1] - np.arange(len(order))).sum() * 1.0


def mixed_cost(x):
    return misplaced(x["first"]) + misplaced(x["second"]) + (x["speed"] - 2) ** 2


@pytest.mark.parametrize("xp", [np, jnp])
@given(st.integers(0, 2**31 - 1), st.sampled_from([1, 3, 2**20]))
def test_any_keys_stand_for_orders_also_on_ties_and_those_encode_again(xp, seed, grid):
    problem = Problem([Task(mixed_cost, space=MIXED)])
    u = (np.random.default_rng(seed).integers(grid + 1, size=(1, 10)) / grid).astype("float32")
    x = np.asarray(axes.decode(xp.asarray(u), problem.axes, problem.kinds, xp))
    assert x[0, :5].tolist() == np.argsort(u[0, :5], kind="stable").tolist()
    assert x[0, 6:9].tolist() == np.argsort(u[0, 6:9], kind="stable").tolist()
    again = axes.encode(xp.asarray(x), problem.axes, problem.kinds, xp)
    np.testing.assert_allclose(axes.decode(again, problem.axes, problem.kinds, xp), x, rtol=1e-6)


@slow
@pytest.mark.parametrize("host", [False, True])
def test_the_default_solves_orders_among_other_variables(host, tmp_path):
    result = minimize(Task(mixed_cost, space=MIXED, host=host), budget=2500)
    result.save(tmp_path / "result.npz")
    for own in (result, jemto.Result.load(tmp_path / "result.npz")):
        x = own.solution(0)
        assert x["first"].tolist() == [4, 3, 2, 1, 0] and x["second"].tolist() == [2, 1, 0]
        assert x["first"].dtype.kind == "i" and x["speed"] == pytest.approx(2, abs=1e-3)


@slow
@pytest.mark.parametrize("method", ["portfolio", "mfea", "de"])
def test_tasks_may_have_orders_of_different_lengths(method):
    lengths = (1, 4, 7)
    result = minimize(Problem([Task(misplaced, space=Permutation(n)) for n in lengths]), method, budget=6000)
    assert [result.solution(task).tolist() for task, _ in enumerate(lengths)] == [[*range(n)][::-1] for n in lengths]


@slow
def test_tasks_with_and_without_orders_share_a_problem():
    ordered = Task(
        lambda x: misplaced(x["order"]) + abs(x["n"] - 3), space={"order": Permutation(8), "n": Integer(0, 9)}
    )
    result = minimize(Problem([ordered, Task(lambda x: jnp.sum((x - 0.3) ** 2), [0] * 4, 1)]), budget=4000)
    assert result.best_f.max() < 1e-8


@slow
def test_a_constrained_order_has_the_optimum_of_all_orders():
    weights, late = np.random.default_rng(0).random((2, 7, 7))

    def cost(order):
        return jnp.asarray(weights)[order, jnp.arange(7)].sum()

    def delay(order):
        return jnp.asarray(late)[order, jnp.arange(7)].sum() - 2.5

    every = np.array([*permutations(range(7))])
    allowed = jax.vmap(cost)(every)[jax.vmap(delay)(every) <= 0]
    result = minimize(Task(cost, space=Permutation(7), constraint=delay), budget=3000)
    assert allowed.min() > jax.vmap(cost)(every).min() and result.feasible.all()
    assert result.best_f[0] == pytest.approx(allowed.min())


@slow
def test_orders_have_fronts():
    def both(order):
        return jnp.stack([misplaced(order), misplaced(order[::-1])])

    every = np.unique(jax.vmap(both)(np.array([*permutations(range(6))])), axis=0)
    front = {tuple(own) for own in every if not ((every <= own).all(1) & (every < own).any(1)).any()}
    values, _ = minimize(Task(both, space=Permutation(6)), budget=4000).front(0)
    assert set(map(tuple, values)) == front


@slow
def test_a_walk_goes_on_from_a_checkpoint_and_under_jit(tmp_path):
    problem = jemto.get_problem("tours", tasks=2, cities=12)
    whole = minimize(problem, budget=3000)
    with pytest.raises(jemto.Interrupted):
        minimize(problem, budget=3000, checkpoint=tmp_path, progress=stop_at(0.3))
    assert_same_runs(minimize(problem, budget=3000, checkpoint=tmp_path), whole)
    pure = jax.jit(lambda key: jemto.solve(problem, key=key, budget=3000))(jax.random.key(0))
    assert pure.x.dtype.kind == "i" and (np.sort(pure.x) == np.arange(12)).all()
    np.testing.assert_allclose(pure.best_f, whole.best_f, rtol=1e-5)


def test_a_given_order_is_evaluated_as_given():
    wanted = np.random.default_rng(0).permutation(30)
    task = Task(lambda order: (order != wanted).sum() * 1.0, space=Permutation(30))
    assert solve(task, budget=20, x0=wanted).solution(0).tolist() == wanted.tolist()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Permutation(0), "Permutation: n"),
        (lambda: Permutation(2.5), "Permutation: n"),
        (lambda: minimize(Task(misplaced, space=Permutation(3)), x0=[0, 1, 1]), "0 to 2 once"),
        (lambda: minimize(Task(misplaced, space=Permutation(3)), x0=[1, 2, 3]), "0 to 2 once"),
        (lambda: jemto.around({"order": Permutation(3)}), "beside the other variables"),
        (lambda: jemto.shared(Permutation(3)), "Real"),
        (lambda: minimize(Task(misplaced, space=Permutation(3)), get_algorithm("local")), "local"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(jemto.JemtoError, match=cause):
        call()
