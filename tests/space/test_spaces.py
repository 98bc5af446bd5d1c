"""Named, mixed and unbounded variables."""

import json
from collections import namedtuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_same_runs, bowl, stop_at
from hypothesis import given
from hypothesis import strategies as st

import jemto
from jemto import Choice, Integer, Problem, Real, Result, Task, around, minimize
from jemto.algorithms import DE
from jemto.core import starting_points
from jemto.core.x0 import read_x0
from jemto.study import Study, load_study, run_study, to_frame

SMALL = DE(population=20)
SPACE = {
    "rate": Real(1e-5, 1, log=True),
    "depth": Integer(1, 12),
    "kind": Choice(["relu", "tanh", "gelu"]),
    "width": Choice([16, 64, 256]),
    "w": Real(-1, 1, shape=(2, 2)),
}
POINT = {"rate": 0.003, "depth": 7, "kind": "tanh", "width": 256, "w": np.array([[0.1, 0.2], [0.3, 0.4]])}


def loss(x, kind=1, xp=jnp):
    discrete = (x["depth"] - 7) ** 2 + (x["kind"] != kind) + abs(x["width"] - 256) / 100
    return xp.log(x["rate"] / 0.003) ** 2 + discrete + xp.sum((x["w"] - POINT["w"]) ** 2)


def host_loss(x):
    assert [type(x[name]) for name in POINT] == [float, int, str, int, np.ndarray]
    return loss(x, "tanh", np)


def assert_is_the_point(found, tolerance):
    assert [type(found[name]) for name in POINT] == [float, int, str, int, np.ndarray]
    assert [found[name] for name in ("depth", "kind", "width")] == [7, "tanh", 256]
    np.testing.assert_allclose([found["rate"], *found["w"].ravel()], [0.003, 0.1, 0.2, 0.3, 0.4], rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "task", [Task(loss, space=SPACE), Task(host_loss, space=SPACE, host=True)], ids=["traced", "host"]
)
def test_a_mixed_space_is_solved_stored_and_resumed(task, tmp_path):
    with pytest.raises(jemto.Interrupted):
        minimize(task, SMALL, budget=4000, checkpoint=tmp_path, progress=stop_at(0.5))
    result = minimize(task, SMALL, budget=4000, checkpoint=tmp_path)
    assert_same_runs(result, minimize(task, SMALL, budget=4000))
    for own in (result, Result.load(tmp_path / "seed-0.npz")):
        assert_is_the_point(own.solution(0), 1e-2)
    row = to_frame(result).iloc[0]
    assert (row["kind"], row["depth"]) == ("tanh", 7) and row["w[1,0]"] == pytest.approx(0.3, rel=0.01)
    other = Task(task.fn, space=SPACE | {"kind": Choice(["tanh", "relu", "gelu"])}, host=task.host)
    with pytest.raises(jemto.JemtoError, match="another problem"):
        minimize(other, SMALL, budget=4000, checkpoint=tmp_path)


@pytest.mark.slow
def test_x0_has_the_structure_of_the_space():
    problem = Problem.family(lambda x, p: loss(x), np.zeros(3), space=SPACE)
    stacked = {name: np.stack([value] * 3) for name, value in POINT.items()}
    for x0 in (POINT, [POINT, [POINT | {"depth": 1}, POINT], POINT], stacked):
        result = minimize(problem, SMALL, budget=20, x0=x0)
        for task in range(3):
            assert_is_the_point(result.solution(task), 1e-12)
    several = minimize(problem, SMALL, budget=20, x0=[None, POINT, None], seeds=2).solution(1)
    assert several["kind"].tolist() == ["tanh"] * 2 and several["w"].shape == (2, 2, 2)


finite = st.floats(-1e6, 1e6, allow_subnormal=False)  # XLA reads those as 0.
variables = st.one_of(
    st.builds(lambda a, b: Real(min(a, b), max(a, b)), finite, finite),
    st.builds(lambda low, ratio: Real(low, low * ratio, log=True, shape=2), st.floats(1e-12, 10), st.floats(1, 1e12)),
    st.builds(lambda low, count: Integer(low, low + count), st.integers(-1000, 1000), st.integers(0, 1000)),
    st.builds(Choice, st.lists(st.text(max_size=2) | st.integers() | st.none(), min_size=1, max_size=5, unique=True)),
    st.builds(around, finite, st.floats(1e-3, 1e3)),
)


@pytest.mark.slow
@given(st.lists(variables, min_size=1, max_size=4), st.lists(st.floats(0, 1), min_size=8, max_size=8))
def test_decoded_points_lie_in_the_space_and_survive_the_round_trip(leaves, genes):
    problem = Problem([Task(len, space={"a": leaves[0], "b": tuple(leaves[1:])}, host=True)])
    with jax.enable_x64(True):
        x = np.asarray(problem.decode(np.array(genes[: problem.dim])[None, None]))
        point = problem.solution(0, x[0, 0])
        again = problem.decode(
            starting_points.first_points(jnp.uint32([0, 1]), problem, read_x0(problem, point, 4), 4, float)[0]
        )
    for variable, value in zip(leaves, [point["a"], *point["b"]], strict=True):
        if isinstance(variable, Choice):
            assert value in variable.options
        elif isinstance(variable, Real | Integer):
            assert np.all((variable.low <= value) & (value <= variable.high))
            assert isinstance(value, int) == isinstance(variable, Integer)
    np.testing.assert_allclose(again[0, 0], x[0, 0], rtol=1e-12, atol=1e-9)


def test_every_value_of_an_integer_is_equally_likely():
    problem = Problem([Task(len, space=Integer(-1, 2), host=True)])
    values = problem.decode(np.linspace(0, 1, 400, dtype="f")[None, :, None])
    assert np.unique(values, return_counts=True)[1].tolist() == [100] * 4


def named(*names):
    return Task(lambda x: sum((x[name] - ord(name) / 200) ** 2 for name in x), space=dict.fromkeys(names, Real(0, 1)))


@pytest.mark.slow
def test_variables_line_up_by_name():
    first, second = [named("a", "z"), named("b", "z")], [named("z"), named("a", "b", "c", "z")]
    joined = Problem.concatenate([Problem(first), Problem(second)])
    assert Problem(first).dim == 2 and joined.spaces[:2] == Problem(first).spaces
    for problem in (Problem(first + second), joined):
        x = problem.decode(np.tile(np.linspace(0.1, 0.9, problem.dim), (4, 1, 1)))
        points = [problem.solution(task, x[task, 0]) for task in range(4)]
        assert problem.dim == 4 and len({point["z"] for point in points}) == 1 and points[0]["a"] == points[3]["a"]
        result = minimize(problem, SMALL, budget=2000)
        assert np.isfinite(result.best_x).sum(1).tolist() == [2, 2, 1, 4]
        for name, value in (item for task in range(4) for item in result.solution(task).items()):
            assert value == pytest.approx(ord(name) / 200, abs=1e-3)


@pytest.mark.slow
def test_a_network_is_searched_from_its_guess_and_comes_back_whole(tmp_path):
    network = eqx.nn.MLP(2, "scalar", 3, 1, activation=jax.nn.tanh, key=jax.random.key(0))
    task = Task(lambda net: (net(jnp.ones(2)) - 2) ** 2, space=around(network, 0.1))
    assert minimize(task, SMALL, budget=20, x0=network).best_f <= task.fn(network) + 1e-6
    result = minimize(task, SMALL, budget=1000)
    result.save(tmp_path / "net.npz")
    loaded = Result.load(tmp_path / "net.npz")
    for found in (result.solution(0), loaded.solution(0, like=network)):
        assert found(np.ones(2)) == pytest.approx(2, abs=1e-2)
    np.testing.assert_array_equal(loaded.solution(0)["layers"][1]["weight"], result.solution(0).layers[1].weight)


@pytest.mark.slow
def test_each_leaf_has_its_own_scale_and_the_guess_is_tried_first():
    Pair, seen = namedtuple("Pair", "small large"), []
    space = around(Pair([1, 2], 3e6), scale=Pair(1e-3, 1e3))
    minimize(Task(lambda x: seen.append(x) or 0, space=space, host=True), DE(population=200), budget=200)
    assert seen[0].small.tolist() == [1, 2] and seen[0].large == 3e6
    np.testing.assert_allclose(np.std([[*x.small, x.large] for x in seen], 0), [1e-3, 1e-3, 1e3], rtol=0.2)


@pytest.mark.slow
def test_a_search_that_runs_off_warns():
    with pytest.warns(UserWarning, match="near the end of the search"):
        minimize(Task(lambda x: x, space=around(0.0)), "cma-es", budget=4000)


def test_a_study_keeps_names_and_options(tmp_path):
    space = {"seed": Integer(0, 3), "shape": Choice([(1, 2), None, len])}
    task = Task(lambda x: x["seed"] + (x["shape"] != (1, 2)), space=space, host=True)
    run_study(Study([task], [SMALL], seeds=2, budget=100), tmp_path)
    frame = load_study(tmp_path).frame
    assert frame["seed"].tolist() == [0, 1] and frame["x.seed"].tolist() == [0, 0] and frame["shape"][0] == (1, 2)


@pytest.mark.slow
def test_the_command_shows_named_values(jemto_command, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jemto\nspace = {'kind': jemto.Choice(['[b]a', 'b']), 'n': jemto.Integer(1, 5)}\n"
        "task = jemto.Task(lambda x: abs(x['n'] - 4) - len(x['kind']), space=space, host=True)\n"
    )
    line = ["run", "mine.py:task", "-a", "de", "--budget", 200]
    assert jemto_command(*line, "--seeds", 2)[1].split("Best point")[1].split()[7:10] == ["T1", "[b]a", "4"]
    assert json.loads(jemto_command(*line, "--json")[1])["variables"] == [{"kind": "[b]a", "n": 4}]


def start(x0):
    return lambda: minimize(Task(loss, space=SPACE), SMALL, budget=100, x0=x0)


BAD = {
    "log=True needs a range above zero": lambda: Real(0, 1, log=True),
    "low = 2 is above high = 1": lambda: Integer(2, 1),
    "high must be a whole number": lambda: Integer(0, 1.5),
    "is no range": lambda: Real(0, np.nan),
    "must be finite.*log=True": lambda: Integer(0, np.inf),
    "guess = 2 is outside": lambda: Real(0, 1, guess=2),
    r"do not fit shape=\(3,\)": lambda: Real([0, 0], 1, shape=3),
    "at least one option": lambda: Choice([]),
    "list of options, not a str": lambda: Choice("abc"),
    "or space, not both": lambda: Problem([Task(loss, 0, 1, space=SPACE)]),
    "both lower and upper, or a space": lambda: Problem.family(bowl, [1.0]),
    r"space\['a'\]\[0\] is a int": lambda: Problem([Task(len, space={"a": (0, 1)})]),
    "holds no variables": lambda: Problem([Task(len, space={})]),
    "scale must be finite and above zero": lambda: around([1.0], 0),
    "have the guess's structure": lambda: around({"a": 1.0}, {"b": 1.0}),
    r"guess\['a'\] is not finite": lambda: around({"a": np.nan}),
    "x0: it must have the structure of the space, which holds depth, kind": start({"rate": 0.1}),
    "structure of the space": start([0.1] * 8),
    "'elu' is not among its options": start(POINT | {"kind": "elu"}),
    "depth must be whole": start(POINT | {"depth": 1.5}),
    "x0's rate = 2.0 is outside": start(POINT | {"rate": 2}),
    r"w has shape \(4,\), not \(2, 2\)": start(POINT | {"w": np.zeros(4)}),
    "x0 is a dict": lambda: minimize(Task(jnp.sum, 0, 1), SMALL, budget=100, x0={"a": 0}),
}


@pytest.mark.parametrize("message", BAD)
def test_misuse_is_named_before_any_compiling(message, no_compiling):
    with pytest.raises(jemto.JemtoError, match=message):
        BAD[message]()
