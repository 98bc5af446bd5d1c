"""The CPU compiler's options, and the forms that operators take under them. None may change an answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowls
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto.backend import compiler, control, fastmath
from jemto.engine.job import Job
from jemto.operators import gaussian, learning_rates, ordering
from jemto.transfer import optimal_crossover, similarity

pytestmark = pytest.mark.optimised
FUNCTIONS = {
    "cosine": (jnp.cos, np.cos),
    "exponential": (jnp.exp, np.exp),
    "exponential_minus_one": (jnp.expm1, np.expm1),
    "log": (jnp.log, np.log),
    "log_plus_one": (jnp.log1p, np.log1p),
    "power": (lambda x: x**x, lambda x: x**x),
    "rsqrt": (jax.lax.rsqrt, lambda x: x**-0.5),
    "sine": (jnp.sin, np.sin),
    "sqrt": (jnp.sqrt, np.sqrt),
    "tan": (jnp.tan, np.tan),
    "tanh": (jnp.tanh, np.tanh),
}


def built(function, *arguments):
    lowered = jax.jit(function).lower(*arguments)
    return compiler.build(lowered, compiler.options("cpu", compiler.Traits(short_sums=True)))(*arguments)


def test_an_option_that_the_compiler_does_not_know_is_left_out():
    known = ("xla_backend_optimization_level", 1)
    assert compiler._accepted((("xla_cpu_of_another_version", True), known)) == (known,)
    assert compiler.options("gpu", compiler.Traits(brief=True)) == {}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_functions_that_get_wide_vectors_are_right(dtype, x64):
    def every(x):
        return {name: ours(x) for name, (ours, _) in FUNCTIONS.items()}

    x = np.geomspace(1e-6, 20, 1003).astype(dtype)
    assert FUNCTIONS.keys() == compiler._WIDE_FUNCTIONS
    assert compiler._suits_wide_vectors(jax.jit(every).lower(x).as_text())
    for name, values in built(every, x).items():
        np.testing.assert_allclose(values, FUNCTIONS[name][1](x), rtol=50 * np.finfo(dtype).eps, err_msg=name)


@pytest.mark.parametrize("function", [jnp.arctan, lambda x: jnp.arctan2(x, 1), lambda x: jnp.log(1 + 1j * x).imag])
def test_an_arctan_gets_none_and_is_right(function, x64):
    x = np.linspace(-3, 3, 1003)
    assert not compiler._suits_wide_vectors(jax.jit(function).lower(x).as_text())
    np.testing.assert_allclose(built(function, x), np.arctan(x), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["portfolio", "sm-mfea-das", "mfea"])
def test_the_main_methods_get_wide_vectors(method, x64):
    job = Job(bowls(), method, 1000, None, None, np.dtype(float))
    layout = job.lay_out(1)[0]
    assert compiler._suits_wide_vectors(layout.lower(job.advancing(job.run)).as_text())


def test_long_sums_stay_staged_and_large_generations_are_split(x64):
    def traits(problem, dtype):
        with jax.enable_x64(dtype == "float64"):
            return Job(problem, "ga", 1000, None, None, np.dtype(dtype)).traits

    data = np.linspace(0, 1, 5000)
    fit = jemto.Problem([jemto.Task(lambda x: jnp.sum((x[0] - data) ** 2), [0], [1])])
    assert traits(fit, "float64").short_sums and not traits(fit, "float32").short_sums
    assert traits(bowls(), "float64").fine_grained and not traits(bowls(5000), "float64").fine_grained


@pytest.mark.slow
@pytest.mark.parametrize("size", [7, 60, 150])
@pytest.mark.parametrize("fused", [False, True])
def test_every_way_to_order_agrees_with_a_stable_sort(size, fused, x64):
    def orders(cost, violation, chosen):
        with control.target("cpu"), control.short_sums(fused):
            among = ordering.ranks_among(ordering.ranks_by(cost), chosen)
            return ordering.argsort(cost), ordering.argsort(cost, violation), ordering.ranks(among)

    rng = np.random.default_rng(size)
    odd = [0.0, -0.0, np.inf, -np.inf, np.nan, -np.nan, 1, np.nextafter(1, 2), np.nextafter(1, 0)]
    cost = np.where(rng.random((20, size)) < 0.5, rng.choice(odd, (20, size)), rng.normal(size=(20, size)))
    violation, chosen = rng.choice([0, 0.5, np.inf], cost.shape), rng.random(cost.shape) < 0.4
    expected = np.argsort(cost, kind="stable"), np.lexsort((cost, violation)), np.lexsort((cost, ~chosen))
    np.testing.assert_array_equal(built(orders, cost, violation, chosen), expected)


@pytest.mark.slow
@pytest.mark.parametrize("fused", [False, True])
def test_tasks_taken_in_batches_get_the_same_answers(fused, monkeypatch, x64):
    def measures(points, count, dims, table):
        mean, covariance = gaussian.fit(points, count)
        divergence = similarity.symmetric_kl(mean, covariance, dims, table, 2)
        return mean, covariance, divergence, optimal_crossover.angle_entropy(points, count > 20)

    def on_cpu(*arguments):
        with control.target("cpu"), control.short_sums(fused):
            return measures(*arguments)

    rng = np.random.default_rng(0)
    table = (np.arange(23)[:, None] + np.arange(4)) % 23
    arguments = rng.random((23, 30, 5)), rng.integers(12, 30, 23), rng.choice([3, 5], 23), table
    monkeypatch.setattr(control, "_UNBATCHED_BYTES", 0)
    monkeypatch.setattr(control, "_BATCH_BYTES", 4000)  # No batch's length divides 23.
    assert "dynamic_update_slice" in str(jax.make_jaxpr(on_cpu)(*arguments))
    for found, expected in zip(built(on_cpu, *arguments), jax.jit(measures)(*arguments), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("fused", [False, True])
def test_rows_are_mapped_by_their_tasks_matrices(fused, x64):
    matrices, rows = (np.random.default_rng(0).normal(size=(3, count, 5)) for count in (5, 2))
    with control.target("cpu"), control.short_sums(fused):
        np.testing.assert_allclose(fastmath.mapped(jnp.asarray(matrices), jnp.asarray(rows)), rows @ matrices.mT)


@given(st.integers(4, 40), st.randoms(use_true_random=False))
def test_tabled_weights_are_hansens(size, rng):
    rank = np.array(rng.sample(range(40), 40))
    raw = np.where(rank < size, np.log((size + 1) / 2) - np.log(rank + 1), 0)
    good, bad = (part / part.sum() for part in (np.maximum(raw, 0), np.maximum(-raw, 0)))
    found = learning_rates.weights(jnp.asarray(rank[None]), jnp.array([size]), jnp.float32)
    for ours, expected in zip(found, (good, bad, 1 / (good @ good), 1 / (bad @ bad)), strict=True):
        np.testing.assert_allclose(ours[0], expected, rtol=1e-5, atol=1e-6)
