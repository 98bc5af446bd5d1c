"""5,000 related tasks with few evaluations each: the default beside MT-ME and MONET, and `predict` on unseen tasks.

python benchmarks/many_tasks.py [--only FAMILY ...] [--budgets 50 200]
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, show

import jemto
from jemto.suites import functions
from jemto.suites.shifted import random_rotation

TASKS, UNSEEN, DIM = 5000, 1000, 10
# The papers' settings, and those of their authors' code or the other usual choice. The better one counts.
RIVALS = {"mt-me": [{}, {"isotropic": 0.01, "directional": 0.2}], "monet": [{}, {"mate": "random"}]}


def family(
    base: Callable[..., Any], radius: float, *, jump: bool = False, useless: bool = False, width: int = 2
) -> Any:
    """Rotated tasks on [-1, 1] whose optima are a smooth, nonlinear map of their descriptors."""

    def build(tasks: int, seed: int) -> jemto.Problem:
        fixed, rng = np.random.default_rng(seed // 10_000), np.random.default_rng(seed)
        turn, slopes, phases = (
            random_rotation(fixed, DIM),
            fixed.normal(size=(width, DIM)),
            fixed.uniform(0, 7, (2, DIM)),
        )
        descriptors = rng.random((tasks, width))
        side = (descriptors[:, 0] > 0.3 + 0.4 * descriptors[:, 1]) * jump
        optima = 0.7 * np.sin(2 * descriptors @ slopes / np.sqrt(width) + phases[side.astype(int)])
        given = rng.random((tasks, width)) if useless else descriptors
        return jemto.Problem.family(
            lambda x, c: base(radius * (x - c) @ turn), optima, [-1] * DIM, 1, descriptors=given
        )

    return build


FAMILIES = {
    "arm": lambda tasks, seed: jemto.get_problem("arm", tasks=tasks, seed=seed),
    "archery": lambda tasks, seed: jemto.get_problem("archery", tasks=tasks, seed=seed),
    "elliptic": family(functions.elliptic, 1),
    "rosenbrock": family(functions.rosenbrock_centred, 2),
    "rastrigin": family(functions.rastrigin, 5),
    "ackley": family(functions.ackley, 30),
    "elliptic, a jump": family(functions.elliptic, 1, jump=True),
    "rastrigin, a jump": family(functions.rastrigin, 5, jump=True),
    "sphere, 5 descriptors": family(functions.sphere, 1, width=5),
    "sphere, useless descriptors": family(functions.sphere, 1, useless=True),
}


def mean_cost(problem: jemto.Problem, values: Any) -> float:
    """Archery's score becomes its shortfall from 1."""
    return float(np.mean(1 - values if problem.maximize[0] else values))


def main() -> None:
    flags = {
        "--only": {"nargs": "+"},
        "--budgets": {"nargs": "+", "type": int, "default": [50, 200]},
        "--alone": {"action": "store_true"},
    }
    options, rows = arguments(__doc__, 4, **flags), []
    for name in options.only or FAMILIES:
        # The landscape too is another one for tuning.
        seed = 10_000 * options.first_seed
        problem, unseen, row = FAMILIES[name](TASKS, seed), FAMILIES[name](UNSEEN, seed + 1), [name]
        for budget in options.budgets:
            result = jemto.minimize(problem, budget=budget, seeds=options.seeds)
            row.append(f"{mean_cost(problem, result.best_f):.5g}")
            for rival, variants in {} if options.alone else RIVALS.items():
                methods = [jemto.get_algorithm(rival, **own) for own in variants]
                runs = [jemto.minimize(problem, method, budget=budget, seeds=options.seeds) for method in methods]
                row.append(f"{min(mean_cost(problem, run.best_f) for run in runs):.5g}")
        with jax.enable_x64(True):
            predicted = jnp.swapaxes(result.predict(unseen.descriptors), 0, 1)
            values = np.asarray(unseen.evaluate(unseen.encode(predicted)))
        rows.append([*row, f"{mean_cost(unseen, values):.5g}"])
    header = [
        f"{name}, {budget}" for budget in options.budgets for name in ("default", *RIVALS)[: 1 if options.alone else 3]
    ]
    show(["mean cost", *header, "predicted"], rows)


if __name__ == "__main__":
    main()
