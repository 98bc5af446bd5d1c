"""Input that is easily misread, and results that are easily mistaken for answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_runs, bowl, bowls

import jemto
from jemto import Problem, Task, minimize
from jemto.algorithms import DE
from jemto.engine import devices
from jemto.engine.job import Job
from jemto.system import machine

SMALL = DE(population=20)
both_kinds = pytest.mark.parametrize("host", [False, True], ids=["traced", "host"])
BEYOND = {
    "a constant": lambda x: x[0] + x[2],
    "a negative one": lambda x: x[-3],
    "an array": lambda x: x[np.array([0, 2])].sum(),
    "a range": lambda x: x[jnp.arange(2) + 1].sum(),
    "of a product": lambda x: (2 * x)[2],
    "under jit": jax.jit(lambda x: x[5]),
    "in a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, total: total + x[2], 0.0),
    "in a matrix": lambda x: jnp.outer(x, x)[0, 2],
}


@pytest.mark.parametrize("index", BEYOND)
def test_an_index_beyond_the_bounds_is_refused(index, no_compiling):
    with pytest.raises(jemto.JemtoError, match="objective reads index -?[235] of an array of length 2"):
        Problem([Task(BEYOND[index], [0, 0], 1)])
    with pytest.raises(jemto.JemtoError, match="constraint reads index"):
        Problem.family(lambda x, p: x[0], [1, 2], [0, 0], 1, constraint=lambda x, p: BEYOND[index](x))


def test_scalar_bounds_for_a_function_of_slices_warn():
    with pytest.warns(UserWarning, match="empty slice; the bounds give only one variable"):
        Problem([Task(lambda x: jnp.sum((x[1:] - x[:-1] ** 2) ** 2), -5, 5)])


def test_indices_that_are_meant_are_accepted():
    def fine(x):
        meant = x.at[5].get(mode="clip") + x[-2] + x[:9].sum() + x[x.argmax()] + jnp.interp(x[0], x, x)
        return meant + jnp.median(x) + jnp.roll(x, 3)[1] + jnp.linalg.det(jnp.outer(x, x)) + jnp.sort(x)[-1]

    assert Problem([Task(fine, [0, 0], 1)]).dim == 2


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("constraint", [lambda x: x[0] >= 1, lambda x: [x[0] - 4, x[1] > 1]], ids=["alone", "mixed"])
def test_a_boolean_constraint_warns(host, constraint):
    with pytest.warns(UserWarning, match="True counts as a violation") as caught:
        minimize(Task(lambda x: x @ x, [-5, -5], 5, constraint=constraint, host=host), SMALL, budget=40)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("missing", [np.ma.masked, np.ma.array([0.0], mask=True), [np.ma.masked], pd.NA], ids=repr)
def test_a_masked_value_counts_as_nan(missing):
    tasks = [
        Task(lambda x: missing if x[0] > 0 else 1 + x[0] ** 2, -1, 1, host=True),
        Task(lambda x: -x[0], -1, 1, constraint=lambda x: missing if x[0] > 0 else -1.0, host=True),
    ]
    result = minimize(Problem(tasks), SMALL, budget=400)
    np.testing.assert_allclose(result.best_f, [1, 0], atol=0.01)


def test_masked_data_counts_as_nan():
    problem = Problem.family(lambda x, p: jnp.nansum((x - p) ** 2), np.ma.masked_equal([[0.5, -99]], -99), [0], 1)
    assert minimize(problem, SMALL, budget=400).best_x[0, 0] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
@both_kinds
@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_an_array_of_one_is_a_number(host, shape):
    result = minimize(Task(lambda x: (x @ x).reshape(shape), [-1, -1], 1, host=host), SMALL, budget=np.array([400]))
    assert result.best_f.shape == (1,) and result.best_f[0] < 1e-3


def test_a_jax_key_is_a_seed():
    def run(**seed):
        return minimize(bowls(), SMALL, budget=100, **seed)

    for key in (jax.random.key(7), jax.random.PRNGKey(7)):
        assert_same_runs(run(seed=key), run(seed=7))
    keys = jax.random.split(jax.random.key(0), 3)
    several = run(seeds=keys)
    assert len(np.unique(several.best_f[:, 0])) == 3
    assert_same_runs(several.runs()[1], run(seed=keys[1]))
    assert_same_runs(several, run(seeds=jax.random.key_data(keys)))


@pytest.mark.slow
def test_a_front_holds_no_point_twice():
    tasks = [Task(lambda x: jnp.stack([x.sum(), 2 * x.sum()]), [-3] * size, 3) for size in (2, 3)]
    result = minimize(Problem(tasks), jemto.get_algorithm("matde", population=20), budget=4000)
    for task in range(2):
        points = result.front(task)[1]
        assert len(points) == len(np.unique(points, axis=0)) == np.isfinite(result.front_f[task, :, 0]).sum() < 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bound", "options", "name"),
    [(1e20, {}, "best_x"), (1e6, {"dtype": "float32"}, "best_x"), (1e9, {"x0": [1e-9]}, "x0")],
)
def test_a_box_too_wide_for_the_float_type_warns(bound, options, name):
    with pytest.warns(UserWarning, match=rf"too wide for float.. to resolve {name}\[0\]"):
        minimize(Task(lambda x: bowl(x, 1.234), -bound, bound), SMALL, budget=4000, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "dtype"), [(1e8, "float64"), (500, "float32")])
def test_a_box_that_is_merely_wide_does_not(bound, dtype):
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert minimize(Task(lambda x: bowl(x, 0), -bound, bound), SMALL, budget=4000, dtype=dtype).best_f < 1e-6


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/step/memory.max": "max", "slurm/job/memory.max": "5000"}),
        ("4:cpu,memory:/slurm/job\n0::/", {"memory/slurm/memory.limit_in_bytes": "5000"}),
        (
            "0::/job",
            {
                "job/memory.max": "9000",
                "job/memory.current": "7000",
                "job/memory.stat": "anon 4000\ninactive_file 3000",
            },
        ),
    ],
)
def test_memory_limits_of_control_groups_are_found(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    assert machine.free_memory() == 5000


def test_a_problem_too_large_to_build_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 8 * 10**9)
    with pytest.raises(jemto.JemtoError, match="2,000,000 tasks of dimension 50 need about 9.3 GiB"):
        jemto.get_problem("synthetic", tasks=2e6)


def test_float64_on_a_tpu_warns(monkeypatch, x64):
    class Tpu:
        platform, process_index = "tpu", 0

        def memory_stats(self):
            return {"bytes_limit": 2**30}

    monkeypatch.setattr(devices, "select", lambda _: (Tpu(),))
    with pytest.warns(UserWarning, match='TPU has no float64.*dtype="float32"'):
        Job(bowls(), SMALL, 100, None, None, np.dtype(float)).lay_out(1)
