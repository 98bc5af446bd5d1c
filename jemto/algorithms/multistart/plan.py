"""Which problems a multistart takes, with which descent, and how many at a time. Only declarations and sizes count."""

import math
from typing import Any, NamedTuple

import numpy as np

from jemto.backend.control import likely_form
from jemto.descents.base import Descent
from jemto.descents.levenberg_marquardt import LevenbergMarquardt
from jemto.descents.quasi_newton import DENSE_DIM, QuasiNewton
from jemto.descents.sqp import MOST_VARIABLES, SQP
from jemto.evaluation import pieces
from jemto.evaluation.groups import Group
from jemto.problem import Problem
from jemto.space import axes

TIGHT_STEPS = 500  # A budget for fewer steps is tight: a fit's descents stop early, and only the best is finished.
_FIT_DIM = 64  # The work of a step grows with the cube of the variables.
_FEWEST_SAMPLED, _MOST_SAMPLED, _SAMPLED_PART = 384, 4096, 32
_SECTION_TASKS, _MOST_SECTIONS = 10_000, 16  # Of a smaller one, too many tasks would be in its sample.
_UNQUEUED, _UNQUEUED_IF_UNLIKE = 16, 128  # So few tasks each have a lane of their own; and so few of several groups.
_CACHED_BYTES = 2**18  # Of the derivatives in a CPU's lanes.
_CPU_LANES = 4, 128
# An accelerator has so many for the root of the tasks. More save launches, but idle while the sample is searched.
_LANES_PER_ROOT = 32
_TASKS_A_LANE = 4  # With more lanes, most would wait while the last tasks end.
_STEPS_A_PASS = 32  # A step looks at every task, so it also takes this part of them through the lanes.
_MOST_PACES = 16  # Of the descents, between two looks for a start.
# A step takes at most about so many operations, so that a run can stop. A loop of unknown length counts as the second.
_STEP_WORK, _OPEN_ENDED_WORK = 3e8, 1e6
# A signature has so many numbers, or fewer, down to the second, where all tasks' would be more than the third.
_LONGEST_SIGNATURE, _SHORTEST_SIGNATURE, _SIGNATURE_NUMBERS = 128, 16, 2**21
_ADAPTING_TASKS, _ADAPTING_NUMBERS = 4096, 2**22  # With more, or more in their Jacobians, adapting takes too long.


class Plan(NamedTuple):
    """For a problem, or for each of its sections.

    Attributes:
        fits: whether the descent works on residuals.
        sections: see `core.sections`.
        sample: how many tasks get the full search in any case.
        lanes: how many tasks are worked on at a time; None for all.
        turns, paces: a step has so many turns, and in each the descents take at most so many paces.
        signature: the numbers that stand for a fit's residuals; 0 if no task looks for others with like data.
        adapts: whether they also adapt each other's solutions, which pays on a tight budget.
        hands_over: whether it may leave the tasks to a search of another kind.
    """

    descent: Descent
    fits: bool
    sections: int
    sample: int
    lanes: int | None
    turns: int
    paces: int
    signature: int
    adapts: bool
    transfer: bool
    early_stop: bool
    hands_over: bool


def plan_for(problem: Problem, budget: int | None, transfer: bool, early_stop: bool, dtype: Any) -> Plan | None:
    """None unless JAX has all derivatives that one kind of descent needs. The problem is frozen."""
    groups, tasks = [part.group for part in problem.parts], problem.num_tasks
    if any(group.host or group.noisy or (group.program and group.program.calls_back) for group in groups):
        return None
    if problem.kinds & axes.DISCRETE or not problem._starts_at_once:
        return None
    if (descent := _descent(problem, groups)) is None:
        return None
    fits, transfer = isinstance(descent, LevenbergMarquardt), transfer and tasks > 1
    hands_over, on_cpu = not (fits and all(group.smooth for group in groups)), likely_form() == "cpu"
    divisible = on_cpu and len(groups) == 1 and problem.neighbourhood is None and not hands_over
    sections = 1 << int(np.clip(tasks // _SECTION_TASKS, 1, _MOST_SECTIONS)).bit_length() - 1 if divisible else 1
    sample = min(max(min(tasks // _SAMPLED_PART, _MOST_SAMPLED) // sections, _FEWEST_SAMPLED), tasks)
    lanes, size = _lanes(problem, fits, np.dtype(dtype).itemsize), tasks // sections
    work = max(map(_work, groups)) * (problem.dim + 1 if fits else 4) * (lanes or tasks)
    paces = int(np.clip(_STEP_WORK // work, 1, _MOST_PACES))
    turns = int(
        max(min(tasks // (_STEPS_A_PASS * (lanes or tasks)), size // (lanes or tasks), _STEP_WORK // (work * paces)), 1)
    )
    signature = int(np.clip(_SIGNATURE_NUMBERS // tasks, _SHORTEST_SIGNATURE, _LONGEST_SIGNATURE))
    signature = min(signature, max(group.length for group in groups)) * (fits and transfer)
    tight = budget is not None and budget <= TIGHT_STEPS * (problem.dim + 1)
    adapts = tight and tasks <= _ADAPTING_TASKS and 0 < tasks * problem.dim * signature <= _ADAPTING_NUMBERS
    return Plan(
        descent, fits, sections, sample, lanes, turns, paces, signature, adapts, transfer, early_stop, hands_over
    )


def _descent(problem: Problem, groups: list[Group]) -> Descent | None:
    fits = all(group.residuals and (group.smooth or group.slopes_program) for group in groups)
    if fits and not problem.constrained and problem.dim <= _FIT_DIM:
        return LevenbergMarquardt(in_manner=True)
    if not all(group.exact and not group.residuals for group in groups):
        return None
    if problem.constrained:
        return SQP() if problem.dim <= MOST_VARIABLES else None
    return QuasiNewton(limited=problem.dim > DENSE_DIM)


def _work(group: Group) -> float:
    return _OPEN_ENDED_WORK if group.needs.open_ended else max(group.needs.work, group.dim)


def _lanes(problem: Problem, fits: bool, itemsize: int) -> int | None:
    """A CPU takes as many as keep their derivatives in its cache, and an accelerator at most as fit in a piece."""
    tasks, parts = problem.num_tasks, problem.parts
    if tasks <= (_UNQUEUED if len(parts) == 1 else _UNQUEUED_IF_UNLIKE):
        return None
    length = sum(part.group.length * len(part.members) for part in parts) // tasks
    rows = length if fits else min(problem.dim, DENSE_DIM) + problem.slots
    size = (problem.dim + 1) * rows * itemsize
    if likely_form() != "cpu":
        most = min(_LANES_PER_ROOT * math.isqrt(tasks), tasks)
        return int(np.clip(pieces.room() // (8 * size), 1, most))
    return 1 << int(np.clip(min(_CACHED_BYTES // size, tasks // _TASKS_A_LANE), *_CPU_LANES)).bit_length() - 1
