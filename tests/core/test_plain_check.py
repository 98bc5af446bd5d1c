"""best_f is what the user's own function returns, called plainly on the solution and the user's own data."""

import math
import random
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import solve
from hypothesis import given, settings
from hypothesis import strategies as st

import jemto
from jemto import Choice, Integer, JemtoError, Problem, Real, Task

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def guarded(x):
    try:
        return math.log(x[0]) ** 2
    except Exception:
        return 1e6


def box(fn, **options):
    return Task(fn, [-1, -1], [3, 1], **options)


def with_mode(fn):
    return Task(fn, space={"mode": Choice(["a", "b", None]), "v": Real(0, 1)})


PRICES = jnp.array([3.0, 1.0, 2.0])
GAPPED = np.ma.masked_equal([1.0, -99.0, 3.0], -99)
REFUSED = {
    "hidden error": (box(guarded), "try/except.*host=True"),
    "hidden in a constraint": (box(jnp.sum, constraint=guarded), "the constraint is"),
    "hidden in an equality": (box(jnp.sum, equality=guarded), "the equality is"),
    "test of type": (box(lambda x: x[0] + isinstance(x, np.ndarray)), "test of type"),
    "NumPy's noise": (box(lambda x, key: x @ x + np.random.normal(), noisy=True), "random noise.*key"),
    "Python's slight noise": (box(lambda x: x @ x + 1e-9 * random.random()), "random noise"),
    "choice and text": (with_mode(lambda x: jnp.where(x["mode"] == "b", 0, 1) + x["v"]), "index of a Choice"),
    "choice in a tuple": (with_mode(lambda x: PRICES[x["mode"]] * (x["mode"] in ("a", "b"))), "index of a Choice"),
    "choice and None": (with_mode(lambda x: x["v"] + (x["mode"] is None)), "index of a Choice"),
    "pandas' deviation": (box(lambda x, p: (x[0] - p.std()) ** 2, params=pd.Series([1.0, 2, 6])), "Series in params"),
    "masked sum": (box(lambda x, y: ((x[0] - y) ** 2).sum(), params=GAPPED), "masked entries"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSED)
def test_a_function_that_tracing_changes_is_refused_with_its_cause(name):
    task, cause = REFUSED[name]
    with pytest.raises(JemtoError, match=f"(?s)task 0 at x.*{cause}.*verify=False"):
        solve(task)


def test_init_checks_too_and_both_can_be_turned_off():
    method = jemto.get_algorithm("de", population=20)
    with pytest.raises(JemtoError, match="try/except"):
        method.init(jax.random.key(0), box(guarded), 100)
    assert not method.init(jax.random.key(0), box(guarded), 100, verify=False).done
    assert solve(box(guarded), verify=False).best_f == 1e6


def chaotic(x):
    state = jax.nn.sigmoid(x[0])
    for _ in range(70):
        state = 3.9 * state * (1 - state)
    return state


ACCEPTED = {
    "index compared with a number": with_mode(lambda x: jnp.where(x["mode"] == 1, 0, 1) + x["v"]),
    "index into an array": with_mode(lambda x: PRICES[x["mode"]] + x["v"]),
    "JAX's own methods": box(lambda x: x.at[0].add(1).sum()),
    "Booleans as JAX has them": Task(lambda x: ~(x["v"] > 0.5) + x["v"], space={"v": Real(0, 1)}),
    "root of a negative number": Task(lambda x: x["v"] ** 0.5, space={"v": Real(-1, 1)}),
    "chaos": box(chaotic),
    "float32 data": box(lambda x, p: jnp.sum(x * np.sum(p**3)), params=np.float32([0.1, 0.7])),
    "NaN-aware sum": box(lambda x, y: jnp.nansum((x[0] - y) ** 2), params=GAPPED),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ACCEPTED)
def test_a_sound_function_passes(name):
    assert solve(ACCEPTED[name], 100).found.all()


def test_a_repeat_makes_no_plain_call():
    plain = []

    def cost(x):
        plain.extend([x] * isinstance(x, np.ndarray))
        return x @ x

    solve(box(cost))
    first = len(plain)
    solve(box(cost), seed=1)
    assert first > 2 and len(plain) == first


def test_a_difference_that_shows_only_at_the_best_point_is_told():
    def cost(x):
        return x @ x + (isinstance(x, np.ndarray) and x @ x < 1e-3)

    with pytest.warns(UserWarning, match="best_f may be wrong"):
        solve(box(cost))


def test_data_that_float32_cannot_hold_are_named():
    stamps = 1.7e9 + np.arange(4.0)
    with pytest.warns(UserWarning, match="float32 is too coarse"):
        solve(box(lambda x, t: x[0] ** 2 + t.max() - t.min(), params=stamps), 100, dtype="float32")
    with pytest.raises(JemtoError, match="only 32 bits"):
        solve(box(lambda x, n: x[0] * n, params=2**40), dtype="float32")


VARIABLES = {
    "plain": Real(-2, 3),
    "log": Real(1e-2, 10, log=True),
    "one-sided": Real(0.5, np.inf),
    "guessed": Real(-np.inf, 4, guess=1.0),
    "whole": Integer(-3, 3),
    "whole log": Integer(1, 64, log=True),
    "choice": Choice(np.array([0.25, 2.0, 5.0])),
    "around": jemto.around(0.7),
    "per task": Real(jemto.per_task([0, 1, 2]), 4),
}
A, B = np.array([0.5, 1.5, 2.5]), np.array([3, 1, 2])
CONTAINERS = {
    "dict": {"a": A, "b": B},
    "lists": {"a": A.tolist(), "b": B.tolist()},
    "records": [{"a": a, "b": b} for a, b in zip(A.tolist(), B.tolist(), strict=True)],
    "JAX": {"a": jnp.asarray(A), "b": jnp.asarray(B)},
    "pandas": pd.DataFrame({"b": B, "site": list("xyz"), "a": A}),
    "shuffled series": {"a": pd.Series(A, list("xyz")), "b": pd.Series(B, list("xyz")).iloc[::-1]},
    "polars": pl.DataFrame({"b": B, "a": A}),
    "xarray": xr.Dataset({"a": ("task", A), "b": ("task", B)}),
    "structured": np.rec.fromarrays([A, B], names="a,b"),
}


@pytest.mark.slow
@settings(max_examples=30)
@given(
    st.lists(st.sampled_from(list(VARIABLES)), min_size=1, max_size=3, unique=True),
    st.sampled_from(list(CONTAINERS)),
    st.booleans(),
    st.sampled_from(["float32", "float64"]),
    st.booleans(),
)
def test_best_f_is_the_plain_call_on_the_solution(names, container, host, dtype, maximize):
    def cost(x, p):
        return sum(p["b"] / (1 + (x[name] - p["a"]) ** 2) for name in names)

    space = {name: VARIABLES[name] for name in names}
    problem = Problem.family(cost, CONTAINERS[container], space=space, host=host, maximize=maximize)
    with warnings.catch_warnings():  # Without a bound it has no minimum. A mark would lose against the module's.
        warnings.filterwarnings("ignore", ".*(near the end of the search|too wide for|is not resolved)")
        result = solve(problem, 60, dtype=dtype)
    plain = [cost(result.solution(k), {"a": A[k], "b": B[k]}) for k in range(3)]
    np.testing.assert_allclose(
        result.best_f, plain, rtol=1e-4 if dtype == "float32" else 1e-6, atol=np.finfo(dtype).tiny
    )
    gain = result.best_f - result.history.best_f[0]
    assert ((gain >= 0) if maximize else (gain <= 0)).all()
