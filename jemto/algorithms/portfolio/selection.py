"""Which moves a problem gets, and how many rows a generation. Only what it declares, its sizes and its budget count."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jemto.algorithms.portfolio.move import Move
from jemto.algorithms.portfolio.moves.adam import Adam
from jemto.algorithms.portfolio.moves.borrow import Borrow
from jemto.algorithms.portfolio.moves.centres import Centres
from jemto.algorithms.portfolio.moves.coordinate import Coordinate
from jemto.algorithms.portfolio.moves.evolution import Evolution
from jemto.algorithms.portfolio.moves.field import Field
from jemto.algorithms.portfolio.moves.gaussian import Gaussian
from jemto.algorithms.portfolio.moves.least_squares import LeastSquares
from jemto.algorithms.portfolio.moves.neighbours import Neighbours
from jemto.algorithms.portfolio.moves.quasi_newton import QuasiNewton
from jemto.algorithms.portfolio.moves.scout import MANY_ROWS, Scout
from jemto.algorithms.portfolio.moves.sqp import SQP
from jemto.algorithms.portfolio.moves.steady import Steady
from jemto.algorithms.portfolio.moves.surrogate import Surrogate
from jemto.algorithms.portfolio.moves.trust_region import TrustRegion, model_work
from jemto.algorithms.portfolio.walk import Walk
from jemto.algorithms.portfolio.walk.neighbours import MOST_VALUES
from jemto.data.traced import is_traced
from jemto.descents.sqp import MOST_VARIABLES
from jemto.errors import MAX_COUNT
from jemto.problem import Problem
from jemto.space import axes

_GAUSSIAN_ROWS = 12  # The fewest in which a Gaussian and its helpers fit.
_RUNGS = (1, 2, 5, _GAUSSIAN_ROWS, 24, *(MANY_ROWS * 2**n for n in range(11)))
_GENERATIONS, _GENERATIONS_PER_DIM = 300, 6  # What it should get, if the budget allows.
_WIDER_BESIDE_MODELS = 1.7  # A generation has room for a trust region's rows, so fewer and fuller ones save time.
_HURRIED_DIM, _FULL_SHAPE_BUDGET = 60, 2  # From so many variables on, it is hurried by a budget under so many times D².
_HURRIED_GENERATIONS = 100
_WORKER_ROWS = 8  # Usual numbers of workers divide this.
_CROWD = 100  # From this many tasks on, neighbours can stand in for a population,
_CROWD_BUDGET, _BLIND_CROWD_BUDGET = 50, 20  # up to this many evaluations a variable, with descriptors and without,
_CROWD_DIMS = (5, 20)  # where the variables count as at least and at most this many.
_CROWD_GENERATIONS = 100
# A move is left out where it would take far longer than all else, or would get next to no turns.
_SMALL_DIM = 32  # The most variables for a Gaussian process, and for a full curvature where L-BFGS would do too;
_LARGE_DIM = 200  # for a quadratic model or a field, and for a Jacobian where there is a gradient;
_SQUARE_DIM, _FEWEST_STEPS = 4000, 3  # and for differences, which beyond the large need a budget for so many steps.
_SURROGATE_BUDGET = 4000
_MODEL_ROWS, _DIM_PER_MODEL_ROW, _SURROGATE_ROWS = 2, 10, 4
# Many tasks find their basins sooner together. From the first count to the second, a trust region waits ever longer.
_MODEL_DELAY, _DELAYING_TASKS = 0.4, (10, _CROWD)
_MODEL_WORK = 3e4  # The tasks times (D + 1)², beyond which it fits fewer models if evaluations are cheap.
_AMPLE_BUDGET, _AMPLE_MODEL_WORK = 200, 1e5  # With so many for each variable, only this much of K·(D + 1)³ is worth it.
# In operations on single numbers: the other moves' for one gene of one point, and a loop's of unknown length.
_WORK_PER_GENE, _OPEN_ENDED_WORK = 250, 5e4
_LEAST_MODEL_BUDGET, _LEAST_GUIDED_MODEL_BUDGET = 4, 15  # For each variable, after its wait; see `_trust_regions`.
_FRONT_GENERATIONS, _FRONT_SOLO_BUDGET = 250, 300
_FRONT_SIZES, _EVALUATIONS_PER_POINT, _LARGEST_FRONT = {2: 100, 3: 120}, 140, 400
_WALK_GENERATIONS = 200  # For each variable, if the budget allows.
_MANY_SMALL = 12  # So many small discrete variables get a walk beside real ones too.
_ROWS_BESIDE_ORDERS = 24
_NOISY_ROWS, _NOISY_GENERATIONS, _NOISY_GAUSSIAN_DIM = 16, 300, 40


def choose(
    settings: Any, problem: Problem, budget: int | None, least: int, whole_run: bool = True
) -> tuple[int, tuple[Move, ...]]:
    """The population, of at least `least`, and the moves. Without a `budget` the population stays as it is set.

    Through ask and tell an evaluation may take any time, so only a `whole_run` limits the work of its models.
    """
    dim, known = problem.dim, budget or MAX_COUNT
    crowded = settings.transfer and _is_crowd(problem, known)

    def rows(wanted: int) -> int:
        return settings.population if budget is None else min(max(wanted, least), settings.population)

    if _is_noisy(problem) and min(settings.population, known // 4) >= _NOISY_ROWS:
        steady = [Steady()] if dim <= _NOISY_GAUSSIAN_DIM else []
        size = rows(max(_rung(known // _NOISY_GENERATIONS), _NOISY_ROWS))
        return size, (*steady, Adam(), *_surrogates(settings, problem, known, crowded))
    solos = *_descents(settings, problem, known, crowded), *_surrogates(settings, problem, known, crowded)
    if not whole_run:
        solos = tuple(replace(solo, most_models=None) if isinstance(solo, TrustRegion) else solo for solo in solos)
    walk = _walk(problem)
    if walk and walk.alone:
        return rows(_in_calls(problem, _rung(max(known // (_WALK_GENERATIONS * dim), 2)), known)), (walk, *solos)
    if axes.Kind.ORDER in problem.kinds:
        size = rows(max(_general_rows(problem, known), _ROWS_BESIDE_ORDERS))
        return size, (*_general(settings, problem, size), *solos)
    if crowded or min(settings.population, known) < _GAUSSIAN_ROWS:
        field = [Field()] if crowded and problem.neighbourhood is not None and dim <= _LARGE_DIM else []
        return rows(_rung(known // _CROWD_GENERATIONS)), (*field, Neighbours(), *solos)
    limited = any(isinstance(solo, TrustRegion) and solo.most_models for solo in solos)
    size = rows(_general_rows(problem, round(known * _WIDER_BESIDE_MODELS) if limited else known))
    return size, (*_general(settings, problem, size, _is_hurried(problem, known)), *solos)


def for_fronts(settings: Any, problem: Problem, budget: int | None, least: int) -> tuple[int, tuple[Move, ...]]:
    """As `choose`, with several objectives. The moves are those of the aimed search."""
    known, size = budget or MAX_COUNT, settings.population
    if budget is not None:
        size = min(max(_rung(budget // _FRONT_GENERATIONS), _GAUSSIAN_ROWS, least), size, budget)
    team = [move for move in _general(settings, problem, aimed_rows(size)) if not isinstance(move, Neighbours)]
    # A generation of a solo takes as long as one of a hundred children, so plenty of cheap evaluations go without.
    scarce = problem.on_host or known <= _FRONT_SOLO_BUDGET * (problem.dim + 1)
    solos = (
        (*_descents(settings, problem, known, False), *_surrogates(settings, problem, known, False)) if scarce else ()
    )
    return size, (*team, *solos)


def traces(problem: Problem) -> bool:
    """Whether descents first follow its fronts."""
    return _has_reals(problem) and problem.dim <= _LARGE_DIM and not problem.declares("noisy")


def _has_reals(problem: Problem) -> bool:
    return bool(problem.kinds - axes.DISCRETE - {axes.Kind.UNREAD})


def aimed_rows(population: int) -> int:
    """Those of the aimed search, beside a `population` with several objectives."""
    return max(_rung(population // 2), _GAUSSIAN_ROWS)


def front_size(problem: Problem, budget: int | None) -> int:
    """Of the archive. A front of many dimensions needs more points, as far as the budget can find them."""
    if problem.objectives in _FRONT_SIZES:
        return _FRONT_SIZES[problem.objectives]
    return int(np.clip((budget or 0) // _EVALUATIONS_PER_POINT, max(_FRONT_SIZES.values()), _LARGEST_FRONT))


def _rung(rows: int) -> int:
    """The nearest of a few numbers of rows. Each is a program of its own, which most budgets then share."""
    return min(_RUNGS, key=lambda rung: abs(math.log(rung / max(rows, 1))))


def _rounded_up(count: int, unit: int) -> int:
    return -(-count // unit) * unit


def _is_noisy(problem: Problem) -> bool:
    return all(part.group.noisy for part in problem.parts) and not problem.constrained


def _is_crowd(problem: Problem, budget: int) -> bool:
    if problem.neighbourhood is None and problem.dim > _CROWD_DIMS[1]:
        return False  # With many variables, finding partners and averaging their centres pays sooner.
    each = _BLIND_CROWD_BUDGET if problem.neighbourhood is None else _CROWD_BUDGET
    few = budget <= each * np.clip(problem.dim, *_CROWD_DIMS)
    return few and problem.num_tasks >= _CROWD and not problem.declares("equalities")


def _is_hurried(problem: Problem, budget: int) -> bool:
    return problem.dim >= _HURRIED_DIM and budget < _FULL_SHAPE_BUDGET * problem.dim**2


def _general_rows(problem: Problem, budget: int) -> int:
    rows = max(_rung(budget // (_GENERATIONS + _GENERATIONS_PER_DIM * problem.dim)), _GAUSSIAN_ROWS)
    if _is_hurried(problem, budget):
        # Far fewer rows than variables go as far for an evaluation, and see through ripples.
        rows = max(rows, _rung(min(budget // _HURRIED_GENERATIONS, problem.dim // 2)))
    if problem.declares("equalities"):
        rows = min(rows, _GAUSSIAN_ROWS + problem.dim)  # Many short searches do better than a few long ones.
    return _in_calls(problem, rows, budget)


def _in_calls(problem: Problem, rows: int, budget: int) -> int:
    lone_call = problem.on_host and problem.num_tasks == 1
    return min(_rounded_up(rows, _WORKER_ROWS), budget) if lone_call else rows


def _funded(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) or value > 0


def _walk(problem: Problem) -> Walk | None:
    """For permutations, for many small discrete variables, or for a few that are all there is."""
    if not problem.kinds & axes.DISCRETE:
        return None
    own, has_orders = problem.axes, axes.Kind.ORDER in problem.kinds
    with_values = bool(problem.kinds & {axes.Kind.INTEGER, axes.Kind.CHOICE})
    only = not problem.kinds - {axes.Kind.UNREAD, axes.Kind.ORDER, axes.Kind.CHOICE, axes.Kind.INTEGER}
    if is_traced(own.kind, own.span):  # Integers may then be of any range.
        alone = only and axes.Kind.INTEGER not in problem.kinds
        return Walk(with_values, alone) if only or has_orders else None
    small = (own.kind == axes.Kind.CHOICE) | ((own.kind == axes.Kind.INTEGER) & (own.span <= MOST_VALUES))
    alone = only and bool((small | (own.kind != axes.Kind.INTEGER)).all())
    return Walk(with_values, alone) if alone or has_orders or small.sum(1).max() >= _MANY_SMALL else None


def _general(settings: Any, problem: Problem, rows: int, hurried: bool = False) -> list[Move]:
    walk = _walk(problem)
    if walk and (walk.alone or rows < _GAUSSIAN_ROWS):
        return [walk] if walk.alone else [Coordinate(), walk]
    together = settings.transfer and problem.num_tasks > 1
    scouted = _funded(settings.scout) and rows >= MANY_ROWS
    wanted = {
        Gaussian(scouted, hurried): True,
        Scout(): scouted,
        Centres(): together,
        Coordinate(): _funded(settings.coordinate),
        Evolution(): _funded(settings.evolution),
        Neighbours(): together and problem.neighbourhood is not None and problem.num_tasks >= _CROWD,
        Borrow(): together,
    }
    return [move for move, used in wanted.items() if used] + ([walk] if walk else [])


def _batch(settings: Any, problem: Problem, rows: int) -> int:
    """The rows of a solo's turn: at least so many, and on the host enough for the usual numbers of workers."""
    return min(max(rows, -(-_WORKER_ROWS // problem.num_tasks) * problem.on_host), settings.population)


def _trust_regions(settings: Any, problem: Problem, budget: int, crowded: bool) -> list[TrustRegion]:
    """One, or none where it would change little.

    Its models cost far more than a cheap evaluation. So as their work grows, each gets more rows, and then the first
    comes later, until too few evaluations are left to beat the team. That takes more where neighbours predict.
    Where a larger budget would do without, they take no more work in all than the rest of that run.
    """
    tasks, size, groups = problem.num_tasks, problem.dim + 1, [part.group for part in problem.parts]
    if problem.dim > _LARGE_DIM:
        return []
    objective = max(_OPEN_ENDED_WORK if group.needs.open_ended else group.needs.work for group in groups)
    point_work = math.inf if problem.on_host else _WORK_PER_GENE * problem.dim + objective
    cheapness = _WORK_PER_GENE * problem.dim / point_work
    wanted = (_MODEL_ROWS + problem.dim // _DIM_PER_MODEL_ROW) * max(cheapness * tasks * size**2 / _MODEL_WORK, 1)
    most_models, rows_of_work = None, model_work(problem.dim) / point_work
    if rows_of_work > wanted and tasks * size**3 > _AMPLE_MODEL_WORK:
        if budget > _AMPLE_BUDGET * size:
            return []  # A Gaussian gets as far.
        most_models = round(_AMPLE_BUDGET * size / rows_of_work)
    together = settings.transfer and problem.objectives == 1
    waiting = together * float(np.interp(math.log(tasks), np.log(_DELAYING_TASKS), (0, _MODEL_DELAY)))
    share = (1 - waiting) * float(np.interp(wanted, (size, 2 * size), (1, 0)))
    least = _LEAST_GUIDED_MODEL_BUDGET if crowded and problem.neighbourhood is not None else _LEAST_MODEL_BUDGET
    if share < 1 and share * budget < least * size:
        return []
    return [
        TrustRegion(batch=_batch(settings, problem, min(round(wanted), size)), delay=1 - share, most_models=most_models)
    ]


def _descents(settings: Any, problem: Problem, budget: int, crowded: bool) -> list[Move]:
    """For each kind of task the one that suits it. Only those that the problem has offered take derivatives."""
    if not _has_reals(problem):
        return []
    groups, small, large = [part.group for part in problem.parts], problem.dim <= _SMALL_DIM, problem.dim > _LARGE_DIM
    sqp = SQP(unconstrained=small)
    smooth = [group for group in groups if sqp.suits(group)]
    rows, differences = max((group.charge for group in smooth), default=0), not all(group.exact for group in smooth)
    affordable = problem.dim <= _SQUARE_DIM and budget >= _FEWEST_STEPS * (problem.dim + 2)
    differenced, gradients = not large or affordable, all(group.exact for group in groups if group.residuals)
    by_jacobian = not large or (affordable and not gradients)
    wanted = {
        LeastSquares(fallible=problem.on_host and not large): by_jacobian,
        replace(sqp, most_rows=rows, differences=differences): problem.dim <= MOST_VARIABLES,
        QuasiNewton(differences=problem.on_host and differenced, residuals_too=not by_jacobian): not small,
    }
    possible = [move for move, fits in wanted.items() if fits] + _trust_regions(settings, problem, budget, crowded)
    return [move for move in possible if any(map(move.suits, groups))]


def _surrogates(settings: Any, problem: Problem, budget: int, crowded: bool) -> list[Move]:
    fits = problem.on_host and problem.dim <= _SMALL_DIM and budget <= _SURROGATE_BUDGET and not crowded
    fits &= axes.Kind.ORDER not in problem.kinds
    return [Surrogate(batch=_batch(settings, problem, _SURROGATE_ROWS))] if fits else []


def released_history(tasks: int, dtype: Any, transfer: bool) -> dict[str, Any]:
    """The names that a history always has, with what they say when their move is absent."""
    zero = jnp.zeros(tasks, dtype)
    shares = {f"share_{name}": zero for name in ("gaussian", "scout", "coordinate", "de", "sbx", "borrow")}
    sources = {"source": jnp.arange(tasks, dtype=np.int32)[:, None], "credit": zero[:, None]} if transfer else {}
    return shares | sources | {"restarts": zero.astype(np.int32), "step": zero}
