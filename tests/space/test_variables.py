"""Bounds that are infinite or differ by task, logarithmic integers, and guesses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import solve
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import Choice, Integer, JemtoError, Problem, Real, Task, around, per_task
from jemto.space import axes
from jemto.space.around import Unbounded

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@given(st.floats(-1e6, 1e6), st.floats(1e-9, 1e6), st.sampled_from([-1, 1]))
def test_an_open_axis_ends_on_its_bound_and_holds_its_guess(bound, distance, side):
    guess = bound + side * distance
    own = axes.of_variable(Real(*sorted([bound, side * np.inf]), guess=guess))
    x = axes.decode(np.linspace(0, 1, 50)[:, None], own, {axes.Kind.OPEN}, np)[:, 0]
    assert (np.diff(x) >= 0).all() and x[::side][0] == bound
    again = axes.decode(axes.encode(np.array(guess), own, {axes.Kind.OPEN}, np), own, {axes.Kind.OPEN}, np)
    assert again.item() == pytest.approx(guess, abs=1e-12 * max(abs(guess), 1))


@pytest.mark.slow
def test_the_default_finds_an_optimum_far_from_a_lone_bound_and_one_on_it():
    task = Task(lambda x: (x[0] - 500) ** 2 + (x[1] - 9) ** 2 + (x[2] + 7) ** 2, [0, None, -np.inf], [None, 5, np.inf])
    np.testing.assert_allclose(jemto.minimize(task, budget=3_000).best_x[0], [500, 5, -7], atol=1e-3)


@pytest.mark.slow
def test_the_search_starts_at_x0_or_the_guess_or_one_unit_inside():
    seen = []
    space = {"a": Real(2, np.inf), "b": Real(-np.inf, 0, guess=-3e-9), "c": Real(0, 1, guess=0.25)}
    task = Task(lambda x: seen.append(x) or 0, space=space, host=True)
    solve(task, 20)
    assert seen[0] == pytest.approx({"a": 3, "b": -3e-9, "c": 0.25}) and min(own["b"] for own in seen) > -1e-7
    solve(task, 20, x0={"a": 4e12, "b": -1, "c": 0.5})
    assert seen[20] == pytest.approx({"a": 4e12, "b": -1, "c": 0.5})


@pytest.mark.slow
def test_bounds_and_starts_may_differ_by_task():
    space = {"v": Real(per_task([0, 4, 8]), per_task([1, 6, 9])), "w": Real(0, per_task([1, 2, 3]), shape=2)}
    problem = Problem.family(lambda x, p: (x["v"] - p) ** 2 - x["w"].sum(), [5.0] * 3, space=space)
    np.testing.assert_allclose(solve(problem).best_x, [[1, 1, 1], [5, 2, 2], [8, 3, 3]], atol=0.02)
    for v in ([1, 5, 8], per_task([1, 5, 8])):
        np.testing.assert_allclose(solve(problem, 20, x0={"v": v, "w": [1, 1]}).best_f[0], 14)
    assert Problem.family(lambda x, p: x.sum(), [0, 0], 0, per_task([1, 2])).upper.tolist() == [[1], [2]]
    with pytest.raises(JemtoError, match="given for 3 tasks, and the family has 2"):
        Problem.family(len, [0, 0], space=space)
    with pytest.raises(JemtoError, match="only Problem.family takes per_task"):
        Problem([Task(len, space=space)])


def test_a_logarithmic_integer_spreads_over_its_decades(x64):
    problem = Problem([Task(lambda n: n * 1.0, space=Integer(1, 999, log=True))])
    x = np.asarray(problem.decode(np.linspace(0, 1, 3001)[None, :, None]))
    assert (x == np.floor(x)).all() and (x.min(), x.max()) == (1, 999) and np.mean(x < 10) == pytest.approx(1 / 3, 0.01)
    every = np.arange(1.0, 1000)[None, :, None]
    np.testing.assert_array_equal(problem.decode(problem.encode(every)), every)


def test_a_choice_among_an_arrays_numbers_hands_over_those():
    result = solve(Task(lambda v: (v - 3) ** 2, space=Choice(jnp.array([0.5, 9.0, 2.5]))), 100)
    assert result.solution(0) == 2.5 and result.best_f == 0.25


def test_the_scale_follows_a_tiny_or_huge_guess():
    space = around({"farad": 3e-14, "ohm": 2e6, "zero": 0.0})
    assert [leaf.scale for leaf in space.leaves] == [3e-14, 2e6, 1]
    task = Task(lambda x: (x["farad"] / 5e-14 - 1) ** 2 + (x["ohm"] / 1e6 - 1) ** 2 + (x["zero"] - 1) ** 2, space=space)
    assert solve(task, 3_000).solution(0) == pytest.approx({"farad": 5e-14, "ohm": 1e6, "zero": 1}, rel=0.01, abs=0)


def searched(guess):
    return sum(leaf.guess.size for leaf in around(guess).leaves if isinstance(leaf, Unbounded))


class Gate(eqx.Module):
    weight: object
    slope: float
    heads: int = 2


def test_around_leaves_a_networks_settings_and_statistics_alone():
    key, rngs = jax.random.key(0), nnx.Rngs(0)
    assert searched(eqx.nn.Sequential([eqx.nn.Linear(2, 3, key=key), eqx.nn.Dropout(0.2)])) == 9
    assert searched(eqx.nn.make_with_state(eqx.nn.BatchNorm)(3, "batch", mode="batch")) == 6
    assert searched(nnx.Sequential(nnx.BatchNorm(3, rngs=rngs), nnx.Dropout(0.2, rngs=rngs))) == 6
    assert searched({"params": {"w": np.ones(2)}, "batch_stats": {"mean": np.ones(2)}}) == 2
    assert searched({"bn.weight": np.ones(2), "bn.running_var": np.ones(2), "offset": 1}) == 3
    assert searched(Gate(1.0, 0.5)) == 3
    with pytest.warns(UserWarning, match="Gate.slope is a Python float"):
        assert searched(Gate(jnp.ones(4), 0.5)) == 4
