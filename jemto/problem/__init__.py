"""Tasks, their variables and data, and how they are evaluated."""

from jemto.problem.problem import Constrained, Problem
from jemto.problem.task import Task

__all__ = ["Constrained", "Problem", "Task"]
