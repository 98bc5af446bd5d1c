"""What several methods share."""

from jemto.algorithms.parts.bases import (
    DimensionAware,
    Elites,
    Framework,
    Partnered,
    Scalable,
    SeveralObjectives,
    Shrinking,
    Solver,
    per_task,
    stretch_for,
)

__all__ = [
    "DimensionAware",
    "Elites",
    "Framework",
    "Partnered",
    "Scalable",
    "SeveralObjectives",
    "Shrinking",
    "Solver",
    "per_task",
    "stretch_for",
]
