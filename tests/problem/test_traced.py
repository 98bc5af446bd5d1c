"""A problem that is built from traced numbers is the one that would be built from their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl

import jemto
from jemto import Choice, Integer, JemtoError, Problem, Real, Task, around, per_task, solve
from jemto.core.x0 import read_x0

CENTRES, INF = np.array([[0.2, 0.3], [0.5, 0.1], [0.6, 0.4]]), np.inf


def total(x, centre=0.0):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(x)) + jnp.sum(centre)


def spaced(**space):
    return Problem.family(total, CENTRES, space=space)


FORMS = {
    "box": lambda v: Problem.family(total, CENTRES, -v, 2 * v),
    "one side": lambda v: Problem.family(total, CENTRES, [0, -1, v[0]], INF),
    "for each task": lambda v: Problem.family(total, CENTRES, per_task(-v), per_task(v**2)),
    "infinite": lambda v: Problem.family(total, CENTRES, v * np.array([-INF, 0, -INF]), v * np.array([INF, INF, 1])),
    "real": lambda v: spaced(a=Real(-v[0], v), b=Real(per_task(v), 9, log=True), c=Real(0, INF)),
    "open log": lambda v: spaced(a=Real(v[0], v[1] * INF, log=True, guess=v[2])),
    "guess": lambda v: spaced(a=Real(-INF, INF, guess=per_task(1e3 * v)), b=Real(0, 9, guess=v[0])),
    "whole": lambda v: spaced(a=Integer(1, (4 * v[2]).astype(int)), b=Choice([2, 5])),
    "around": lambda v: spaced(a=around({"w": 1e3 * v, "b": v[0]}), b=around(v, scale=v[0])),
    "tasks": lambda v: Problem(
        [
            Task(total, space={"a": Real(0, v[0]), "b": Real(v[0], INF)}, params=v[1]),
            Task(total, space={"b": Real(0, v[1])}, params=v[2]),
            Task(total, [0], v[2]),
        ]
    ),
    "joined": lambda v: Problem.concatenate([Problem.family(total, CENTRES, -v, v * INF), spaced(a=Real(0, 1))]),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_decodes_and_evaluates_alike(form, x64):
    values = np.array([0.5, 1.5, 3.0])
    known = FORMS[form](values)
    u = np.random.default_rng(0).random((known.num_tasks, 5, known.dim))

    def looks(problem):
        return problem.decode(u), problem.evaluate(u), read_x0(problem, None, 5), problem.lower, problem.upper

    for ours, theirs in zip(jax.jit(lambda v: looks(FORMS[form](v)))(values), looks(known), strict=True):
        if theirs.size or not np.isnan(ours).all():  # Traced guesses that are all absent keep their row.
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize(("tasks", "features"), [(1, 2), (5, 1), (300, 2), (40, 12)])
def test_traced_descriptors_give_the_same_neighbours(tasks, features, x64):
    def rings(descriptors):
        return Problem.family(total, np.zeros(tasks), 0, 1, descriptors=descriptors).neighbourhood.rings

    descriptors = np.random.default_rng(0).random((tasks, features))
    np.testing.assert_array_equal(jax.jit(rings)(descriptors), rings(descriptors))


def test_a_traced_start_may_have_the_spaces_structure():
    problem = spaced(w=Real(0, 1, shape=2), n=Integer(0, 9), size=Choice([8, 16, 4]), kind=Choice(["a", "b"]))

    def start(w, n, size):
        return read_x0(problem, {"w": w, "n": n, "size": size, "kind": "b"}, 5)

    given = np.array([0.25, 0.5]), np.array([1, 2, 3]), np.array([4, 8, 16])
    np.testing.assert_array_equal(jax.jit(start)(*given), start(*given))
    with pytest.raises(JemtoError, match=r"w has shape \(4,\)"):
        jax.jit(start)(np.zeros(4), *given[1:])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["local", jemto.get_algorithm("de", population=20), None])
def test_bounds_that_are_no_range_spoil_only_their_own_task(method, x64):
    @jax.jit
    def solved(lower, upper):
        return solve(Problem.family(bowl, CENTRES, lower, upper, differentiable=True), method, budget=2_000)

    solution = solved(np.array([[0.3, -INF], [1, 0], [0, 0]]), np.array([[1, INF], [0, 1], [INF, 0.25]]))
    assert solution.feasible.tolist() == [True, False, True] and np.isnan(solution.x[1]).all()
    np.testing.assert_allclose(solution.x[::2], [[0.3, 0.3], [0.6, 0.25]], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (lambda v: Problem.family(total, CENTRES, v, [1, 1]), r"lower has shape \(3,\) and upper \(2,\)"),
        (lambda v: Problem.family(total, CENTRES, 0, 1, maximize=v > 1), "maximize cannot be traced"),
        (lambda v: Problem.family(total, CENTRES, 0, 1, descriptors=v[:2]), r"shape \(3, F\)"),
        (lambda v: Choice(v), "cannot be traced"),
    ],
)
def test_what_can_be_checked_is(build, text):
    with pytest.raises(JemtoError, match=text):
        jax.eval_shape(build, np.ones(3))
