"""What a search with shared variables knows, and its sizes."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jemto.backend.control import likely_form
from jemto.core.state import Guide
from jemto.problem import Problem

TEAM = 4  # The tasks on which a candidate for the shared values is screened.
FINALISTS = 8  # The candidates that then descend, each on an eighth of the lanes.
_FEWEST_TEAMS, _USUAL_TEAMS, _MOST_TEAMS, _ACCELERATOR_TEAMS = 16, 64, 256, 1024
_TASKS_A_TEAM = 256
_PASS_WORK = 3e7  # Operations in one evaluation of all lanes, beyond which there are fewer.


class Plan(NamedTuple):
    """For a problem.

    Attributes:
        teams: the lanes, over `TEAM`.
        searches: whether it looks beyond the nearest minimum.
    """

    teams: int
    searches: bool

    @classmethod
    def of(cls, problem: Problem, searches: bool) -> "Plan":
        """For a frozen problem."""
        most = _MOST_TEAMS if likely_form() == "cpu" else _ACCELERATOR_TEAMS
        work = max(group.needs.work for group in problem._groups) * (problem.dim + 1) * TEAM
        teams = min(
            np.clip(problem.num_tasks // _TASKS_A_TEAM, _USUAL_TEAMS, most), max(_PASS_WORK / work, _FEWEST_TEAMS)
        )
        return cls(1 << int(teams).bit_length() - 1, searches)

    @property
    def lanes(self) -> int:
        return self.teams * TEAM

    @property
    def sample(self) -> int:
        """The tasks on which the finalists are compared."""
        return self.lanes // FINALISTS


class Stage(IntEnum):
    """The first three work in the lanes, and the others on all tasks."""

    SCREEN = 0  # Many candidates for the shared values take a few steps, each on a few tasks.
    RACE = 1  # The best of them descend on the sample, and may replace the leader.
    RETRY = 2  # Tasks that may be stuck try other starts for their own variables.
    SPREAD = 3  # All tasks descend in their own variables, at the leader's shared values.
    DESCEND = 4  # All variables descend together.


class Search(NamedTuple):
    """Of the shared values.

    Attributes:
        shift: (S,) of the sequence from which the candidates come.
        screened, costs: (T, D) the points of the cube that the last screening has reached, and (C,) its teams' costs.
        leader, leading: (n, D) the best points of the sample, and (n,) their costs.
        rounds, fruitless, confirmed: of screening and race; and since the last new leader, those rounds and the
            finalists that have come to its cost.
    """

    shift: Array
    screened: Array
    costs: Array
    leader: Array
    leading: Array
    rounds: Array
    fruitless: Array
    confirmed: Array


class Retries(NamedTuple):
    """Of the own variables.

    Attributes:
        fruitless: (K,) each task's starts since its last improvement.
        wait: the most that an improvement of a usual task has taken.
        due: whether a joint descent is.
    """

    fruitless: Array
    wait: Array
    due: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Memory:
    """Of a run.

    Attributes:
        order: (K,) the tasks at random, but those first that have had a finite value. The first ones are the sample.
        alive: how many those are.
        height: a usual size of the first costs.
        passes: of the descent of all tasks; 0 before it has begun.
        rested: those in a row in which the shared values have had no more to gain.
        descent: its state, with the tasks on the first axis.
        spent: all evaluations, over the number of tasks.
    """

    plan: Plan = field(metadata={"static": True})
    guide: Guide | None
    order: Array
    alive: Array
    height: Array
    stage: Array
    search: Search
    retries: Retries
    passes: Array
    rested: Array
    descent: Any
    spent: Array
    over: Array
