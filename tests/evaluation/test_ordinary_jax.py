"""JAX code runs as its own documentation writes it."""

import subprocess
import sys

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import assert_same_runs, bowls, solve
from jax.experimental import io_callback

import jemto
from jemto import JemtoError, Problem, Task
from jemto.backend import jaxprs
from jemto.evaluation import pieces

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KEY = jax.random.key(0)


def assert_true_to(fn, result):
    assert result.best_f[0] == pytest.approx(float(fn(result.solution(0))), rel=1e-3, abs=1e-5)
    assert result.best_f[0] != result.history.best_f[0, 0]


@pytest.mark.slow
def test_an_equinox_convolution():
    layer, image = eqx.nn.Conv2d(1, 1, 2, key=KEY), jnp.arange(9.0).reshape(1, 3, 3)

    def loss(own):
        return jnp.mean((own(image) - 1) ** 2)

    assert_true_to(loss, result := solve(Task(loss, space=jemto.around(layer))))
    assert result.dtype == "float32"
    with pytest.warns(UserWarning, match="so the run is in float32"):
        solve(Task(loss, space=jemto.around(layer)), dtype="float64")


class Network(nnx.Module):
    def __init__(self, rngs):
        self.linear, self.norm = nnx.Linear(1, 2, rngs=rngs), nnx.BatchNorm(2, rngs=rngs)
        self.dropout, self.out = nnx.Dropout(0.2, rngs=rngs), nnx.Linear(2, 1, rngs=rngs)

    def __call__(self, x):
        return self.out(nnx.relu(self.dropout(self.norm(self.linear(x)))))


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eval", "train"])
def test_a_flax_network(mode):
    network, inputs = Network(nnx.Rngs(0)), jnp.linspace(-1, 1, 8)[:, None]
    getattr(network, mode)()

    def loss(own):
        return jnp.mean((own(inputs) - inputs**2) ** 2)

    result = solve(Task(loss, space=jemto.around(network, 0.3)))
    assert_true_to(loss, result)
    assert (result.solution(0).norm.var[...] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Pendulum-v1", "CartPole-v1"])
def test_a_gymnax_environment(name):
    env, env_params = pytest.importorskip("gymnax").make(name)

    def reward(weights):
        def step(carry, key):
            push = weights @ carry[0]
            action = push[None] if name == "Pendulum-v1" else (push > 0).astype(int)
            obs, state, reward, *_ = env.step(key, carry[1], action, env_params)
            return (obs, state), reward - obs @ obs

        return jax.lax.scan(step, env.reset(KEY, env_params), jax.random.split(KEY, 20))[1].sum()

    size = env.observation_space(env_params).shape[0]
    assert_true_to(reward, solve(Task(reward, [-2] * size, 2, maximize=True), 400))


@pytest.mark.slow
def test_a_float32_scan_state_and_a_fixed_key():
    start = jnp.zeros(2)

    def walk(x):
        return jnp.sum((jax.lax.scan(lambda state, _: (state / 2 + x, None), start, length=4)[0] - 1) ** 2)

    def drawn(x):
        return jnp.sum((x - jax.random.normal(KEY, (2,))) ** 2)

    for fn in (walk, lambda x: drawn(x + start)):
        assert_true_to(fn, solve(Task(fn, [-3, -3], 3)))
    with pytest.warns(UserWarning, match="other numbers in this float64 run"):
        solve(Task(drawn, [-3, -3], 3), 20)
    with jax.enable_x64(True):
        assert solve(Task(drawn, [-3, -3], 3), 20).dtype == "float64"


def decay(x):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    control = diffrax.PIDController(1e-5, 1e-5)
    found = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, x[0], stepsize_controller=control, max_steps=24)
    return (found.ys[0] - np.exp(-2)) ** 2


@pytest.mark.slow
def test_a_diffrax_model_that_sometimes_reaches_max_steps():
    with pytest.warns(UserWarning, match="failed.*maximum number of solver steps"):
        result = solve(Task(decay, space=jemto.Real(0.1, 300, log=True, shape=1)), 400, on_error="skip")
    assert result.best_x[0, 0] == pytest.approx(2, 0.01) and 0 < result.failures[0] < 100


@pytest.mark.slow
def test_an_error_in_a_traced_function_keeps_the_run_which_can_go_on_past_it(tmp_path):
    def cost(x):
        return eqx.error_if(x @ x, x @ x < 1e-5, "singular")

    with pytest.raises(Exception, match='(?s)singular.*on_error="skip"') as caught:
        solve(Task(cost, [-1, -1], 1), 600, checkpoint=tmp_path, progress=lambda _: None)
    kept = caught.value.result
    assert kept.best_f[0] == pytest.approx(kept.best_x[0] @ kept.best_x[0])
    with pytest.warns(UserWarning, match="failed.*singular"):
        result = solve(Task(cost, [-1, -1], 1), 600, checkpoint=tmp_path, on_error="skip")
    assert result.complete and 1e-5 <= result.best_f[0] <= kept.best_f[0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pure", "in a loop", "io", "complex"])
def test_a_callback_works_in_float64(kind):
    seen = set()

    def routine(x):
        seen.add(x.real.dtype.name)
        return np.sum(np.abs(np.asarray(x) - 0.1) ** 2, -1)

    def cost(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        if kind == "io":
            return io_callback(routine, shape, x)
        once = lambda y: jax.pure_callback(routine, shape, y, vmap_method="expand_dims")  # noqa: E731
        return (
            jax.lax.map(once, jnp.stack([x, x])).mean() if kind == "in a loop" else once(x + 0j * (kind == "complex"))
        )

    result = solve(Task(cost, [-1, -1], 1), 200, seeds=2)
    np.testing.assert_allclose(result.best_f, np.sum((result.best_x - 0.1) ** 2, -1), rtol=1e-10)
    assert seen == {"float64"}


def test_each_run_reads_a_captured_ref_and_memmap_anew(tmp_path):
    ref, mapped = jax.new_ref(jnp.zeros(())), np.memmap(tmp_path / "data", float, "w+", shape=1)
    cost = jax.jit(lambda x: (x[0] - ref[...]) ** 2 + jnp.sum((x[1:] - mapped) ** 2))
    assert cost(jnp.zeros(2)) == 0
    for value in (0.5, -0.5):
        ref[...], mapped[:] = value, -value
        np.testing.assert_allclose(
            solve(Task(cost, [-1, -1], 1), dtype="float32").best_x[0], [value, -value], atol=0.01
        )


@pytest.mark.slow
def test_an_index_beyond_the_end_is_refused_only_if_its_value_counts():
    after = np.arange(3) + 1
    for masked in (lambda x: jnp.where(after < 3, x[after], 0).sum(), lambda x: x[after] @ (after < 3)):
        assert solve(Task(masked, [0] * 3, 1), 20).found.all()
    with pytest.raises(JemtoError, match="reads index 3"):
        Problem([Task(lambda x: jnp.where(x > 0, x[after], 0).sum(), [0] * 3, 1)])


def test_an_error_shows_its_whole_message_and_advises_the_host_only_if_that_helps():
    def wordy(x):
        raise ValueError("first line\nsecond line")

    for fn, text, host_helps in [
        (wordy, "second line", False),
        (lambda x: x @ jnp.ones(3), "dot_general", False),
        (lambda x: 1 if x[0] > 0 else 2, "boolean conversion", True),
        (lambda x: np.linalg.norm(x), "__array__", True),
        (lambda x: x.__setitem__(0, 1), "immutable", True),
    ]:
        with pytest.raises(JemtoError, match=text) as caught:
            Problem([Task(fn, [0, 0], 1)])
        assert ("host=True" in str(caught.value)) == host_helps


def algebra(x, shift):
    matrix = jnp.outer(x, x) + shift * jnp.eye(3)
    stacked = jax.lax.scan(lambda _, scale: (None, jnp.linalg.eigvalsh(scale * matrix)), None, jnp.ones(2))[1]
    return (
        jnp.linalg.solve(matrix, x).sum()
        + jnp.linalg.cholesky(matrix).sum()
        + jnp.linalg.svd(matrix)[1][0]
        + stacked.sum()
    )


@pytest.mark.slow
def test_no_factorisation_is_batched_on_a_cpu(x64):
    problem = Problem.family(algebra, [1.0, 2.0], [-1] * 3, 1, differentiable=True)
    u = np.random.default_rng(0).random((2, 5, 3))
    traced = jax.make_jaxpr(lambda u: problem.frozen(float).measure_traced(u, None, gradient=True))(u)
    ranks = [eqn.invars[0].aval.ndim for eqn in jaxprs.equations(traced) if eqn.primitive.name in jaxprs.LAPACK]
    assert len(ranks) > 4 and set(ranks) == {2}
    np.testing.assert_allclose(problem.evaluate(u)[1, 4], algebra(2 * u[1, 4] - 1, 2.0))


@pytest.mark.slow
def test_large_factorisations_and_transforms_do_not_deadlock_with_a_seed_for_each_core(environment):
    code = """
import os
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax.numpy as jnp, numpy as np, jemto
gaps = np.subtract.outer(*[np.arange(48.0)] * 2) ** 2
def cost(x, noise):
    kernel = jnp.exp(-x[0] * gaps) + noise * jnp.eye(48)
    spectrum = jnp.abs(jnp.fft.fft2(kernel)).mean()
    return jnp.linalg.slogdet(kernel)[1] + jnp.linalg.cholesky(kernel).sum() + jnp.linalg.inv(kernel).sum() + spectrum
print(jemto.minimize(jemto.Problem.family(cost, np.arange(1.0, 7), 0.1, 1), "de", budget=300, seeds=2).found.all())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=environment, timeout=200) == "True\n"


@pytest.mark.slow
def test_a_generation_that_would_not_fit_is_evaluated_in_pieces(x64, monkeypatch):
    grid = np.linspace(0, 1, 200_000)
    problem = Problem.family(lambda x, p: jnp.sort(jnp.sin(x[0] * grid + p))[7], np.arange(30.0), 0, 1).frozen(float)
    compiled = jax.jit(problem.evaluate).lower(np.zeros((30, 100, 1))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 300e6  # All at once would take 4.8 GB.
    whole = solve(bowls(5), 100)
    monkeypatch.setattr(pieces, "room", lambda: 200)
    with jax.make_user_context(0)(1):
        assert_same_runs(solve(bowls(5), 100), whole)
