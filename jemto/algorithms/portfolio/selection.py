"""Which moves a problem gets, and how many rows a generation. Only what it declares, its sizes and its budget count."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.algorithms.portfolio.adam import Adam
from jemto.algorithms.portfolio.borrow import Borrow
from jemto.algorithms.portfolio.centres import Centres
from jemto.algorithms.portfolio.coordinate import Coordinate
from jemto.algorithms.portfolio.evolution import Evolution
from jemto.algorithms.portfolio.field import Field
from jemto.algorithms.portfolio.gaussian import Gaussian
from jemto.algorithms.portfolio.least_squares import LeastSquares
from jemto.algorithms.portfolio.move import Move
from jemto.algorithms.portfolio.neighbours import Neighbours
from jemto.algorithms.portfolio.quasi_newton import QuasiNewton
from jemto.algorithms.portfolio.scout import MANY_ROWS, Scout
from jemto.algorithms.portfolio.steady import Steady
from jemto.algorithms.portfolio.surrogate import Surrogate
from jemto.core.state import State
from jemto.problem import Problem
from jemto.transfer import partners

_GAUSSIAN_ROWS = 12  # The fewest in which a Gaussian and its helpers fit.
_CROWD = 100  # From this many tasks on, neighbours can stand in for a population,
_CROWD_BUDGET = 50  # up to this many evaluations a variable,
_CROWD_GENERATIONS = 100  # in at least this many generations where the budget allows.
_FIELD_DIM = 200  # Beyond this, a shape for all samples costs too much.
_NEAR_AMONG_EQUALITIES = 0.1  # Their basins lie apart, so few restarts stay near the best.
_WORKER_ROWS = 8  # Usual numbers of workers divide this.
_MODEL_BUDGET, _MODEL_DIM, _MODEL_TASKS = 320, 20, 100  # Up to these, slow calls repay a surrogate's cost.
_MOST_DIFFERENCES = 200  # Variables for which a Jacobian or a gradient is taken row by row.
_NOISY_ROWS, _NOISY_GENERATIONS, _NOISY_GAUSSIAN_DIM = 16, 300, 40


def choose(settings: Any, problem: Problem, budget: int | None, least: int) -> tuple[int, tuple[Move, ...]]:
    """The population, of at least `least`, and the moves. Without a `budget` the population stays as it is set."""

    def rows(wanted: int, fewest: int) -> int:
        return settings.population if budget is None else min(max(wanted, fewest, least), settings.population)

    local, dim, groups = _local_searches(settings, problem), problem.dim, [part.group for part in problem.parts]
    known = np.inf if budget is None else budget
    if all(group.noisy for group in groups) and not problem.constrained and settings.population >= _NOISY_ROWS:
        size = rows((budget or 0) // _NOISY_GENERATIONS, _NOISY_ROWS)
        if known >= 4 * size:
            return size, (*[Steady()] * (dim <= _NOISY_GAUSSIAN_DIM), Adam())
    crowded = settings.transfer and problem.num_tasks >= _CROWD and known <= _CROWD_BUDGET * max(dim, 4)
    if (
        settings.population < _GAUSSIAN_ROWS
        or known < _GAUSSIAN_ROWS
        or (crowded and not problem.declares("equalities"))
    ):
        pooling = crowded and problem.kinship is not None and dim <= _FIELD_DIM
        return rows((budget or 0) // _CROWD_GENERATIONS, 1), (*[Field()] * pooling, Neighbours(), *local)
    slow = problem.on_host and not local and not problem.declares("equalities")
    if slow and known <= _MODEL_BUDGET and dim <= _MODEL_DIM and problem.num_tasks <= _MODEL_TASKS:
        return rows(0, _WORKER_ROWS), (Surrogate(capacity=-(-int(known) // 64) * 64),)

    wanted = max((budget or 0) // (300 + 6 * dim), _GAUSSIAN_ROWS)
    if problem.declares("equalities"):
        wanted = min(wanted, _GAUSSIAN_ROWS + dim)  # Many short searches do better than a few long ones.
    if problem.on_host and problem.num_tasks == 1 and known >= 2 * _GAUSSIAN_ROWS:
        wanted = -(-wanted // _WORKER_ROWS) * _WORKER_ROWS
    size = rows(_GAUSSIAN_ROWS if local else wanted, _GAUSSIAN_ROWS)
    return size, (*_general(settings, problem, size), *local)


def _funded(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) or value > 0


def _general(settings: Any, problem: Problem, rows: int) -> list[Move]:
    together = settings.transfer and problem.num_tasks > 1
    wanted = {
        Gaussian(near_share=_NEAR_AMONG_EQUALITIES) if problem.declares("equalities") else Gaussian(): True,
        Scout(): _funded(settings.scout) and rows >= MANY_ROWS and not problem.declares("equalities"),
        Centres(): together,
        Coordinate(): _funded(settings.coordinate),
        Evolution(): _funded(settings.evolution),
        Neighbours(): together and problem.kinship is not None and problem.num_tasks >= _CROWD,
        Borrow(): together,
    }
    return [move for move, used in wanted.items() if used]


def _local_searches(settings: Any, problem: Problem) -> list[Move]:
    """The moves that need derivatives, which the problem must have offered."""
    groups, small = [part.group for part in problem.parts], problem.dim <= _MOST_DIFFERENCES
    moves: list[Move] = [LeastSquares()] if small and problem.declares("residuals") else []
    smooth = [group for group in groups if group.differentiable and not (group.residuals and small)]
    differences = small and any(group.host for group in smooth)
    if differences or any(not group.host for group in smooth):
        moves.append(QuasiNewton(differences=differences, residuals_too=not small))
    return moves


def released_history(state: State, transfer: bool) -> dict[str, Array]:
    """The names that a history always has, with what they say when their move is absent."""
    zero = jnp.zeros(len(state.evaluations), state.best.u.dtype)
    shares = {f"share_{name}": zero for name in ("gaussian", "scout", "coordinate", "de", "sbx", "borrow")}
    sources = {"source": partners.own_task(len(zero)), "credit": zero[:, None]} if transfer else {}
    return shares | sources | {"restarts": zero.astype(jnp.int32), "step": zero}
