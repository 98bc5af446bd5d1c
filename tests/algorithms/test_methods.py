"""The methods' own claims, on few seeds. The shipped studies run them in full."""

import jax
import numpy as np
import pytest
from helpers import assert_same_runs, bowls

from jemto import get_algorithm, get_problem, minimize
from jemto.engine.job import Job

HELPERS = {4: 0, 5: 1, 6: 2}  # T1 helps T5, T2 helps T6, and T3 helps T7.


def favourites(weights):
    """Each hard task's favourite among the three spheres."""
    return {task: int(weights[task, :3].argmax()) for task in HELPERS}


@pytest.mark.slow
def test_das_solves_the_task_that_only_shares_half_its_optimum():
    problem = get_problem("mato10")
    result = minimize(problem, "sm-mfea-das", seeds=3)
    solved = np.median(result.error, 0) < 1e-6
    assert solved.sum() >= 9 and solved[9]
    assert favourites(result.history.learned["smp"].mean((0, 1))) == HELPERS
    np.testing.assert_allclose(result.history.matrix().sum(-1) + result.history.learned["mutation"][:, -1], 1)
    # A rate of 0 keeps every gene, which is SM-MFEA in the same compiled program.
    assert np.median(minimize(problem, get_algorithm("sm-mfea-das", das_rate=0), seeds=3).error[:, 9]) > 1


@pytest.mark.slow
def test_matde_finds_the_helpful_tasks():
    result = minimize(get_problem("mato10"), "matde", seeds=2)
    assert favourites(result.history.matrix("count").sum(0)) == HELPERS
    successes = result.history.matrix("successes")
    assert favourites(successes.sum(0)) == HELPERS and (successes <= result.history.matrix("count")).all()
    assert successes[:, 7].sum() < 0.3 * result.history.matrix("count")[:, 7].sum()  # Nothing helps T8.
    assert (result.error[:, 4:7] < 0.1).all()


VARIANTS = [
    *[("matde", {switch: False}) for switch in ("adaptive", "similarity", "reward")],
    *[("amtde-pd", {"transfer": kind}) for kind in ("none", "random", "elite")],
    ("amtde-pd", {"kernel": "gaussian"}),
    *[("mfea-oc", {"crossover": kind}) for kind in ("fixed", "random", "sbx")],
    ("mfea-oc", {"switch_at": 50}),
    ("mfea-oc", {"reading": "code"}),
    ("imde", {"communication": 1.0}),
    ("imde", {"trigger": "slower"}),
    ("emt-eae", {"solvers": "alternate"}),
    ("mfmp", {"halving": 0.25}),
    ("cma-es", {"covariance": "diagonal"}),
]


@pytest.mark.parametrize(("name", "settings"), VARIANTS, ids=str)
@pytest.mark.slow
def test_a_variant_works_and_differs_from_its_method(name, settings):
    plain, varied = (
        minimize(bowls(20), get_algorithm(name, population=20, **own), budget=2000) for own in ({}, settings)
    )
    assert varied.best_f.max() < 1e-2
    with pytest.raises(AssertionError):
        assert_same_runs(plain, varied)


@pytest.mark.parametrize("name", ["sm-mfea-das", "matde", "portfolio"])
@pytest.mark.slow
def test_partner_lists_find_the_clusters(name):
    problem = get_problem("synthetic", tasks=120, dim=10, clusters=10, similarity=1)
    result = minimize(problem, get_algorithm(name, population=20, exact_up_to=50, partners=5), budget=3000)
    source = result.history.learned["source"][-1]
    assert source.shape == (120, 6)
    assert (source[:, 1:] % 10 == np.arange(120)[:, None] % 10).mean() > 0.4  # Chance gives 0.1.


@pytest.mark.parametrize("name", ["sm-mfea-das", "matde", "amtde-pd", "mfea", "mfea-oc", "imde", "portfolio"])
@pytest.mark.slow
def test_state_and_program_are_linear_in_the_number_of_tasks(name):
    def measure(tasks):
        job = Job(bowls(tasks), get_algorithm(name, population=20), 1000, None, None, np.dtype("float32"))
        program = str(jax.make_jaxpr(job.inputs.algorithm.step)(job.run, job.inputs.problem))
        assert f"{tasks},{tasks}" not in program
        return job.bytes_needed(), program.count(" = ")

    (small, short), (large, long) = measure(10_001), measure(30_003)  # The default has the same moves at both.
    assert large <= 3 * small and long == short


@pytest.mark.parametrize(("base", "budget"), [("sphere", 4000), ("elliptic", 12_000), ("rosenbrock", 15_000)])
@pytest.mark.slow
def test_cma_es_needs_about_as_many_evaluations_as_the_cma_package(base, budget, x64):
    import cma

    problem = get_problem("synthetic", tasks=5, dim=8, functions=base, similarity=0, rotate=True)
    ours = minimize(problem, get_algorithm("cma-es", population=12), budget=budget, target=1e-8).evaluations
    evaluate, theirs = jax.jit(problem.evaluate), []
    for task in range(5):
        options = {
            "bounds": [0, 1],
            "popsize": 12,
            "seed": task + 1,
            "ftarget": 1e-8,
            "tolx": 0,
            "tolfun": 0,
            "verbose": -9,
            "maxfevals": budget,
        }
        search = cma.CMAEvolutionStrategy(np.random.default_rng(task).random(8), 0.3, options)
        while not search.stop():
            points = search.ask()
            search.tell(points, np.asarray(evaluate(np.tile(points, (5, 1, 1))))[task].tolist())
        theirs.append(search.countevals)
    assert np.median(theirs) < budget and 0.7 < np.median(ours) / np.median(theirs) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mfea", "mfea-oc", "matde", "matga", "amtde-pd"])
def test_offering_a_few_members_serves_as_well_as_whole_populations(name):
    problem = get_problem("synthetic", tasks=60, dim=5, clusters=2, similarity=1)
    few, whole = (
        minimize(problem, get_algorithm(name, population=20, exact_up_to=most), budget=1000, seeds=3)
        for most in (16, 256)
    )
    assert np.median(few.error) < 3 * np.median(whole.error)
    assert not np.array_equal(few.best_f, whole.best_f)
