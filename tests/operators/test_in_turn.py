import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowls, two_bowls

import jemto
from jemto.operators import random
from jemto.operators.in_turn import Turns


@pytest.mark.parametrize("donors", [1, 3])
def test_batches_give_what_one_child_after_another_would(donors):
    key, first = random.from_jax(jax.random.key(donors)), np.random.default_rng(0).random((1, 60, 2), np.float32)
    turns, expected = Turns.begun(key, jnp.array(first), donors), first[0].copy()
    for row in range(60):
        expected[row] = (expected[row] + sum(expected[own[0, row]] for own in turns.donors)) / 5
    u, tried, batches = jnp.array(first), 0, 0
    while tried < 60:
        order, count = turns.batch()
        ready = jnp.zeros((1, 60), bool).at[0, order[0, : count[0]]].set(True)
        u = jnp.where(ready[..., None], (u + sum(turns.points(u))) / 5, u)
        turns, tried, batches = turns.after(key, ready, u), tried + count[0], batches + 1
    np.testing.assert_allclose(u[0], expected, rtol=1e-6)
    assert tried == 60 and batches < 15 and not turns.done.any() and (turns.before == u).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["de", "matde"])
def test_a_method_whose_children_replace_at_once_keeps_its_budget_and_converges(name):
    result = jemto.minimize(bowls(), jemto.get_algorithm(name, population=20, survival="at-once"), budget=3_010)
    assert (result.evaluations == 3_010).all() and (result.best_f < 1e-6).all()
    if name == "matde":  # One generation in ten transfers, however many batches the others take.
        assert 5 < result.history.learned["count"][-1].sum(1).mean() < 25


def test_what_cannot_replace_at_once_is_refused(no_compiling):
    with pytest.raises(jemto.JemtoError, match="whole generation"):
        jemto.get_algorithm("imde", survival="at-once")
    with pytest.raises(jemto.JemtoError, match="one objective"):
        problem = jemto.Problem.family(two_bowls, [[0.5, 0.0]], [-1, -1], 1)
        jemto.minimize(problem, jemto.get_algorithm("matde", survival="at-once"), budget=500)
