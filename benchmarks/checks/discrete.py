"""Orders and bits.

Mean gaps of six related tasks over ten seeds, in %. Tours of 50 cities get 20,000 evaluations. Quadratic assignments of
25 facilities, flow shops of 30 jobs and knapsacks of 200 items get 10,000. A gap is to the exact optimum for knapsacks,
and otherwise to the best value of any run, among them a peer's that is five or 25 times as long. The annealing has the
move that suits the problem, and the temperatures that led a grid on the seeds for tuning. Unrelated tours are five
sets of six maps.
"""

from collections.abc import Iterator

import jax
import numpy as np

import jemto
from benchmarks.figures import Figure, Options, at_least, at_most
from benchmarks.peers.local_search import annealing, iterated_two_opt
from benchmarks.workloads import discrete

_TOUR_BUDGET, _BUDGET = 20_000, 10_000
_UNRELATED_SETS = 5  # In one set, chance moves the gap by more than a tenth of the budget does.


def _ours(problem: jemto.Problem, budget: int, options: Options, transfer: bool) -> np.ndarray:
    method = jemto.get_algorithm("portfolio", transfer=transfer)
    return jemto.minimize(problem, method, budget=budget, seeds=options.seeds(10)).best_f


def _gaps(longer: np.ndarray, *runs: np.ndarray) -> list[float]:
    least = np.vstack([longer, *runs]).min(0)
    return [100 * (values / least - 1).mean() for values in runs]


def _long_runs(maps: np.ndarray, options: Options) -> np.ndarray:
    return np.array([iterated_two_opt(own, 25 * _TOUR_BUDGET, options.first_seed) for own in maps])


def _unrelated(options: Options, seed: int) -> list[float]:
    """The gaps of six unrelated tours with transfer, and without it in nine tenths of the evaluations."""
    maps = discrete.distances(seed, jitter=None)
    longer = _long_runs(maps, options)
    problem, short = discrete.tours(maps), _TOUR_BUDGET // 4  # With more, all gaps are too near 0 to tell apart.
    return _gaps(longer, _ours(problem, short, options, True), _ours(problem, short * 9 // 10, options, False))


def _tours(options: Options) -> Iterator[Figure]:
    maps = discrete.distances(options.first_seed)
    peer = np.array([[iterated_two_opt(own, _TOUR_BUDGET, seed) for own in maps] for seed in options.seeds(10)])
    longer = _long_runs(maps, options)
    problem = discrete.tours(maps)
    runs = (
        _ours(problem, budget, options, transfer)
        for budget, transfer in ((_TOUR_BUDGET, False), (_TOUR_BUDGET // 2, True))
    )
    theirs, alone, in_half = _gaps(longer, peer, *runs)
    yield Figure("tours, without transfer", alone, at_most(theirs), "iterated 2-opt", theirs)
    yield Figure("tours, with transfer in half the evaluations", in_half, at_most(theirs), "iterated 2-opt", theirs)

    together, alone = np.mean([_unrelated(options, options.first_seed + 1 + n) for n in range(_UNRELATED_SETS)], 0)
    yield Figure("unrelated tours, with transfer in 5,000", together, at_most(alone), "no transfer in 4,500", alone)


def _annealed(name: str, problem: jemto.Problem, options: Options, *settings: float | bool) -> Iterator[Figure]:
    hot, cold, inserting = settings
    peer = np.array([annealing(problem, seed, hot, cold, _BUDGET, inserting) for seed in options.seeds(10)])
    longer = np.asarray(annealing(problem, options.first_seed, hot, cold, 5 * _BUDGET, inserting))
    theirs, *ours = _gaps(longer, peer, *(_ours(problem, _BUDGET, options, transfer) for transfer in (False, True)))
    for label, gap in zip(("without", "with"), ours, strict=True):
        yield Figure(f"{name}, {label} transfer", gap, at_most(theirs), "annealing", theirs)


def measure(options: Options) -> Iterator[Figure]:
    jax.config.update("jax_enable_x64", True)
    yield from _tours(options)
    yield from _annealed("assignments", discrete.assignments(options.first_seed), options, 10.0, 2.0, False)
    yield from _annealed(
        "flow shops", jemto.get_problem("flow-shops", seed=options.first_seed), options, 3.0, 1.0, True
    )

    problem, optimum = discrete.knapsacks(options.first_seed)
    result = jemto.minimize(problem, budget=_BUDGET, seeds=options.seeds(10))
    penalised = _ours(discrete.knapsacks(options.first_seed, penalty=2)[0], _BUDGET, options, True)
    declared, by_hand = (100 * (1 - values / optimum).mean() for values in (result.best_f, penalised))
    yield Figure("knapsacks", declared, at_most(min(1, by_hand)), "jemto with a penalty by hand", by_hand)
    yield Figure("knapsacks that are feasible, %", 100 * result.feasible.mean(), at_least(100))
