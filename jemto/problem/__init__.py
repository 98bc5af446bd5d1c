"""Tasks, their variables and data, and how they are evaluated."""

from jemto.data.labels import per_task
from jemto.data.series import padded
from jemto.evaluation.groups import Measured
from jemto.problem.problem import Constrained, Problem
from jemto.problem.task import Task
from jemto.space.around import around
from jemto.space.variables import Choice, Integer, Permutation, Real, shared

__all__ = [
    "Choice",
    "Constrained",
    "Integer",
    "Measured",
    "Permutation",
    "Problem",
    "Real",
    "Task",
    "around",
    "padded",
    "per_task",
    "shared",
]
