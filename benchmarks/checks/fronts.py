"""Several objectives.

The default's IGD on the 18 tasks of `cec17-mtmo`, as a mean over three seeds, against the better of DDMTOLab 1.0.10's
MTDE-MKTA and MTEA-DCK. It was tuned on the odd problems, apart from when it begins to trace. Runs go through ask and
tell, so that they share programs.
"""

from collections.abc import Iterator

import jax
import moocore
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, no_higher, no_lower
from benchmarks.peers.published import BEST_IGD
from jemto.suites import expand, true_front

_measured = jax.jit(lambda problem, batch: problem.measure(batch))


def _igd(problem: jemto.Problem, seed: int) -> Iterator[float]:
    method = jemto.get_algorithm("portfolio")
    state = method.init(jax.random.key(seed), problem, problem.default_budget, verify=False)
    while np.asarray(state.evaluations).min() < problem.default_budget:
        batch, state = method.ask(state)
        state = method.tell(state, batch, _measured(problem, batch))
    for task, costs in enumerate(np.asarray(state.members.cost)):
        truth = true_front(problem.name, task)
        yield moocore.igd(moocore.filter_dominated(costs[np.isfinite(costs[:, 0]), : truth.shape[1]]), ref=truth)


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    problems = map(jemto.get_problem, expand("cec17-mtmo"))
    means = [np.mean([list(_igd(problem, seed)) for seed in options.seeds(3)], 0) for problem in problems]
    ratios = np.array(means) / np.reshape(BEST_IGD, (-1, 2))
    for label, half in (("odd", ratios[::2]), ("even", ratios[1::2])):
        yield Figure(f"{label} problems, of {half.size} tasks within 1.1 times", (half <= 1.1).sum(), no_lower(1))
        yield Figure(f"{label} problems, median ratio", np.median(half), no_higher(1.1))
