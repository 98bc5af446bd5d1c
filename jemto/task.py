"""The import path of release 0.1.0."""

from jemto.problem.task import Task

__all__ = ["Task"]
